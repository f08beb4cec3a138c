# sb3-youla train RotaryPendulum-v0 --config pretrained/RotaryPendulum-v0_best
algo: youla_apg

RotaryPendulum-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 800000000
  n_eval_episodes: 256
  learning_rate: 0.0025
  lr_decay: cosine
  nudge_size: 0.2
  validation_interval: 300
  n_validation_episodes: 4096
  policy_kwargs: {init: slow}
  # About half of margin_spread, which costs less and is enough here, but for a shorter arm.
  env_kwargs:
    spread: {
      sensor_delay: 0.42, actuator_delay: 0.4, actuator_lag: 0.41, Lr down: 0.345, Lr up: 0.17,
      Rm down: 0.09, Rm up: 0.11, km down: 0.1, km up: 0.11, Lp down: 0.07, Lp up: 0.12, g down: 0.17, g up: 0.15,
      Mr down: 0.17, Mr up: 0.17, mp down: 0.17, mp up: 0.17, Dr down: 0.17, Dr up: 0.17, Dp down: 0.17, Dp up: 0.11,
      "actuator_gain[0] down": 0.1, "actuator_gain[0] up": 0.1, "sensor_gain[0] down": 0.17, "sensor_gain[0] up": 0.17,
      "sensor_gain[1] down": 0.0015, "sensor_gain[1] up": 0.0015,
    }
