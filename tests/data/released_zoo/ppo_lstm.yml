# sb3_contrib.RecurrentPPO. Here `gamma` is the discount; the Lipschitz bound goes in policy_kwargs.
MagSusp-v0: &magnet
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 3000000
  n_envs: 64
  vec_env_wrapper: sb3_youla.YoulaVecEnv
  normalize: {norm_obs: false, norm_reward: true}
  n_steps: 100
  batch_size: 3200
  n_epochs: 5
  gamma: 0.97
  gae_lambda: 0.95
  learning_rate: lin_0.005
  policy_kwargs: {log_std_init: -0.5}

RotaryPendulum-v0:
  <<: *magnet
  n_timesteps: 5000000
  n_envs: 256
  batch_size: 6400
  n_epochs: 2
  gamma: 0.98
  learning_rate: lin_0.002
  policy_kwargs: {log_std_init: -1.2, critic_cells: 16}
