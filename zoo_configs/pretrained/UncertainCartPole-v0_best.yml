# sb3-youla train UncertainCartPole-v0 --config pretrained/UncertainCartPole-v0_best
# gamma is just below what safe_gamma allows.
algo: youla_apg

UncertainCartPole-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 40000000
  env_kwargs: {episode_length: 1600}
  n_eval_episodes: 16
  learning_rate: 0.01
  lr_decay: cosine
  whiten: true
  keep_margins: false
  validation_interval: 400
  n_validation_episodes: 256
  policy_kwargs: {gamma: 115.5, init: slow}
