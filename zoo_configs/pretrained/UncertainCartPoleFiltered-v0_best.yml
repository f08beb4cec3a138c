# sb3-youla train UncertainCartPoleFiltered-v0 --config pretrained/UncertainCartPoleFiltered-v0_best
# gamma is just below what safe_gamma allows.
algo: youla_apg

UncertainCartPoleFiltered-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 160000000
  env_kwargs: {episode_length: 1600}
  n_eval_episodes: 16
  learning_rate: 0.01
  lr_decay: cosine
  whiten: true
  keep_margins: false
  validation_interval: 400
  n_validation_episodes: 256
  policy_kwargs: {gamma: 1.688, n_states: 10, rank: 20, init: slow, input_scale: 0.01}
