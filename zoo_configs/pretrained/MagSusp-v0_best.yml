# sb3-youla train MagSusp-v0 --config pretrained/MagSusp-v0_best
algo: youla_apg

MagSusp-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 300000000
  n_eval_episodes: 256
  learning_rate: 0.007
  episode_clip: 2
  lr_decay: cosine
  validation_interval: 200
  policy_kwargs: {n_states: 12, n_neurons: 64, rank: 24}
