# sb3-youla train MagSusp-v0 --config pretrained/MagSusp-v0_robust
algo: youla_apg

MagSusp-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 36000000
  n_eval_episodes: 64
  learning_rate: 0.008
  episode_clip: 2
  lr_decay: cosine
  attack_size: 0.0058
  attack_share: 0.5
  attack_warmup: 0.5
  validation_interval: 200
  n_validation_episodes: 256
