# Stock sb3_contrib.ARS, which steps one episode at a time. youla_ars is far faster.
MagSusp-v0: &magnet
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 4000000
  vec_env_wrapper:
    - sb3_youla.YoulaVecEnv: {replays: 16}  # 2 * n_delta: all candidates of an update get the same draws
  n_delta: 8
  n_eval_episodes: 2
  learning_rate: lin_0.02
  delta_std: 0.05
  policy_kwargs: {n_states: 4, n_neurons: 8, rank: 8}

RotaryPendulum-v0:
  <<: *magnet
  learning_rate: lin_0.05
  delta_std: 0.1
  n_timesteps: 2000000
