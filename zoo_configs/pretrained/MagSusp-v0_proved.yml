# sb3-youla train MagSusp-v0 --config pretrained/MagSusp-v0_proved
algo: youla_apg

MagSusp-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 300000000
  n_eval_episodes: 256
  learning_rate: 0.007
  episode_clip: 3
  lr_decay: cosine
  validation_interval: 200
  policy_kwargs: {margin_share: 0.4, n_neurons: 48}
