# sb3-youla train DoyleLQG-v0 --config pretrained/DoyleLQG-v0_best
algo: youla_apg

# It starts at the optimal LQG controller, so there is next to nothing left to learn.
DoyleLQG-v0:
  policy: sb3_youla.YoulaRENPolicy
  callback: sb3_youla.LQGStart
  n_timesteps: 10000000
  env_kwargs: {episode_length: 10000}
  n_eval_episodes: 16
  learning_rate: 0.00001
  lr_decay: cosine
  keep_margins: false
  n_validation_episodes: 128
