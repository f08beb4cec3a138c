ScalarSine-v0:
  n_timesteps: 320000
  policy_kwargs: {n_states: 1, n_neurons: 2}
