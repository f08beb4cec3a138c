# stable_baselines3.PPO, on a window of innovations. Here `gamma` is the discount.
default: &default
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 2000000
  n_envs: 64
  env_wrapper:
    - sb3_youla.HistoryWrapper: {window: 16}
  vec_env_wrapper:
    - sb3_youla.YoulaVecEnv: {keep_margins: true}
  normalize: {norm_obs: false, norm_reward: true}
  n_steps: 100
  batch_size: 3200
  n_epochs: 5
  gamma: 0.97
  gae_lambda: 0.95
  learning_rate: lin_0.005
  policy_kwargs: {log_std_init: -1.5, critic_cells: 16, margin_share: 0.5}

# On a window, a proved share leaves the magnet next to nothing to gain. So this only trains on wrong models, with small
# weights on the current's innovation. It still falls short of some margins: ppo_lstm keeps them.
MagSusp-v0:
  <<: *default
  n_timesteps: 3200000
  vec_env_wrapper:
    - sb3_youla.YoulaVecEnv:
        spread: {m up: 0.12, g up: 0.12, m down: 0.09, "sensor_gain[0] down": 0.06, "sensor_gain[0] up": 0.055, "sensor_gain[1] up": 0.2, "sensor_gain[1] down": 0.4, sensor_delay: 2.3}
  policy_kwargs: {log_std_init: -0.5, critic_cells: 16, n_states: 4, n_neurons: 16, rank: 8, input_scale: [100.0, 0.1], feedthrough: false}

RotaryPendulum-v0:
  <<: *default
  n_timesteps: 8000000
  n_envs: 512
  env_wrapper:
    - sb3_youla.HistoryWrapper: {window: 32}
  vec_env_wrapper: sb3_youla.YoulaVecEnv
  batch_size: 6400
  n_epochs: 1
  gamma: 0.98
  learning_rate: lin_0.0015
  policy_kwargs: {log_std_init: -1.4, critic_cells: 16}
