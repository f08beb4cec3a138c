# sb3-youla train RotaryPendulum-v0 --config pretrained/RotaryPendulum-v0_best
algo: youla_ars

RotaryPendulum-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 6000000000
  n_delta: 64
  n_eval_episodes: 16
  shared_starts: false
  learning_rate: 0.025
  delta_std: lin_0.05
  lr_decay: cosine
  keep_margins: false
  validation_interval: 200
  n_validation_episodes: 4096
  keep_best: true
