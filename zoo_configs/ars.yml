# Stock sb3_contrib.ARS, which steps the env from Python. youla_ars is far faster.
# It counts each step of n envs as n * n timesteps, so n_timesteps is larger than the number that it simulates.
default: &default
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 150000000
  vec_env_wrapper:
    # replays is 2 * n_delta: all candidates of an update get the same draws.
    - sb3_youla.YoulaVecEnv: {n_envs: 16, replays: 16, keep_margins: true}
  n_delta: 8
  n_eval_episodes: 16
  learning_rate: lin_0.03
  delta_std: 0.03
  policy_kwargs: {n_states: 4, n_neurons: 8, rank: 8, margin_share: 0.5}

MagSusp-v0:
  <<: *default
  n_timesteps: 850000000
  # So short a run cannot learn all 26 axes of the margin_spread. These are the ones that it would lose.
  vec_env_wrapper:
    - sb3_youla.YoulaVecEnv:
        n_envs: 32
        replays: 16
        spread: {m up: 0.12, g up: 0.12, m down: 0.09, "sensor_gain[0] down": 0.06, "sensor_gain[1] up": 0.25, "sensor_gain[1] down": 0.4, sensor_delay: 2.3}
  n_eval_episodes: 32
  learning_rate: lin_0.06
  policy_kwargs: {n_states: 4, n_neurons: 8, rank: 8, margin_share: 0.4, input_scale: [30.0, 0.5], output_scale: 0.8}

RotaryPendulum-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 2000000
  vec_env_wrapper:
    - sb3_youla.YoulaVecEnv: {replays: 16}
  n_delta: 8
  n_eval_episodes: 2
  learning_rate: lin_0.05
  delta_std: 0.1
  policy_kwargs: {n_states: 4, n_neurons: 8, rank: 8}
