# sb3-youla train EconomicPlant-v0 --config pretrained/EconomicPlant-v0_best
algo: youla_apg

EconomicPlant-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 200000000
  env_kwargs: {episode_length: 100}  # nearly all of the cost is in the first steps
  n_eval_episodes: 64
  learning_rate: 0.004
  episode_clip: 300  # and in rare starts, whose gradients must count
  lr_decay: cosine
  keep_margins: false
  validation_interval: 1000
  n_validation_episodes: 4096
  policy_kwargs: {n_states: 16, n_neurons: 64, rank: 32, init: slow}
