# sb3-youla train DoyleLQG-v0 --config pretrained/DoyleLQG-v0_best
# It learns from the base controller, as the published runs did, and not from lqg_q.
algo: youla_apg

DoyleLQG-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 80000000
  env_kwargs: {episode_length: 2000}
  n_eval_episodes: 16
  learning_rate: 0.005
  lr_decay: cosine
  whiten: true
  keep_margins: false
  validation_interval: 400
  n_validation_episodes: 128
  policy_kwargs: {n_states: 6, n_neurons: 8, rank: 12, init: slow}
