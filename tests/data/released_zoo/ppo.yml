# stable_baselines3.PPO, on a window of innovations. Here `gamma` is the discount.
MagSusp-v0: &magnet
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 2000000
  n_envs: 64
  env_wrapper:
    - sb3_youla.HistoryWrapper: {window: 16}
  vec_env_wrapper: sb3_youla.YoulaVecEnv
  normalize: {norm_obs: false, norm_reward: true}
  n_steps: 100
  batch_size: 3200
  n_epochs: 5
  gamma: 0.97
  gae_lambda: 0.95
  learning_rate: lin_0.005
  policy_kwargs: {log_std_init: -0.5, critic_cells: 16}

RotaryPendulum-v0:
  <<: *magnet
  n_timesteps: 8000000
  n_envs: 512
  env_wrapper:
    - sb3_youla.HistoryWrapper: {window: 32}
  batch_size: 6400
  n_epochs: 1
  gamma: 0.98
  learning_rate: lin_0.0015
  policy_kwargs: {log_std_init: -1.4, critic_cells: 16}
