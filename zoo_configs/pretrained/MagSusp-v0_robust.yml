# sb3-youla train MagSusp-v0 --config pretrained/MagSusp-v0_robust
algo: youla_apg

MagSusp-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 90000000
  n_eval_episodes: 128
  learning_rate: 0.01
  episode_clip: 2
  lr_decay: cosine
  attack_size: 0.005
  attack_share: 0.125
  attack_warmup: 0.5
  validation_interval: 200
  n_validation_episodes: 1024
