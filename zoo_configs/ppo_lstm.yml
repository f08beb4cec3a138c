# sb3_contrib.RecurrentPPO. Here `gamma` is the discount; the Lipschitz bound goes in policy_kwargs.
default: &default
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 3000000
  n_envs: 64
  vec_env_wrapper:
    - sb3_youla.YoulaVecEnv: {keep_margins: true}
  normalize: {norm_obs: false, norm_reward: true}
  n_steps: 100
  batch_size: 3200
  n_epochs: 5
  gamma: 0.97
  gae_lambda: 0.95
  learning_rate: lin_0.005
  policy_kwargs: {log_std_init: -1.5, margin_share: 0.5}

MagSusp-v0:
  <<: *default
  n_timesteps: 4000000
  # So short a run cannot learn all 26 axes of the margin_spread. These are the ones that it would lose.
  vec_env_wrapper:
    - sb3_youla.YoulaVecEnv:
        spread: {m up: 0.12, g up: 0.12, m down: 0.09, "sensor_gain[0] down": 0.06, "sensor_gain[0] up": 0.055, "sensor_gain[1] up": 0.2, "sensor_gain[1] down": 0.4, sensor_delay: 2.3}
  policy_kwargs: {log_std_init: -0.5, margin_share: 0.4}

RotaryPendulum-v0:
  <<: *default
  n_timesteps: 5000000
  n_envs: 256
  vec_env_wrapper: sb3_youla.YoulaVecEnv
  batch_size: 6400
  n_epochs: 2
  gamma: 0.98
  learning_rate: lin_0.002
  policy_kwargs: {log_std_init: -1.2, critic_cells: 16}
