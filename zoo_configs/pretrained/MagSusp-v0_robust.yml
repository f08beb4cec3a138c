# sb3-youla train MagSusp-v0 --config pretrained/MagSusp-v0_robust
algo: youla_apg

MagSusp-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 40000000
  n_eval_episodes: 64
  learning_rate: 0.01
  episode_clip: 3
  lr_decay: cosine
  attack_size: 0.003
  attack_aim: deviation
  attack_warmup: 0.3
  validation_interval: 200
