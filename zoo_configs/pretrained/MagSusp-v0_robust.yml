# sb3-youla train MagSusp-v0 --config pretrained/MagSusp-v0_robust
algo: youla_apg

MagSusp-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 90000000
  n_eval_episodes: 128
  learning_rate: 0.01
  episode_clip: 2
  lr_decay: cosine
  attack_size: 0.005
  attack_share: 0.125
  attack_warmup: 0.5
  validation_interval: 200
  n_validation_episodes: 1024
  # Training under attack gives up on offsets, so the axes that cause them go twice as far as margin_spread's.
  env_kwargs:
    spread: {
      sensor_delay: 2.3, actuator_delay: 2.3, actuator_lag: 2.3,
      k down: 0.345, k up: 0.345, a down: 0.345, a up: 0.345, L1 down: 0.345, L1 up: 0.345,
      m down: 0.18, m up: 0.24, g down: 0.18, g up: 0.24, L0 down: 0.22, L0 up: 0.2, R down: 0.07, R up: 0.09,
      "actuator_gain[0] down": 0.09, "actuator_gain[0] up": 0.07,
      "sensor_gain[0] down": 0.12, "sensor_gain[0] up": 0.11, "sensor_gain[1] down": 0.345, "sensor_gain[1] up": 0.23,
    }
