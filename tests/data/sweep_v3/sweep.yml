n_timesteps: 320000
test_episodes: 4
attack_sizes: [0, 0.1]
models:
  - env: ScalarSine-v0
    settings: {policy_kwargs: {n_states: 1, n_neurons: 2}}
