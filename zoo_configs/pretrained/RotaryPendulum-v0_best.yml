# sb3-youla train RotaryPendulum-v0 --config pretrained/RotaryPendulum-v0_best
algo: youla_apg

RotaryPendulum-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 400000000
  n_eval_episodes: 256
  learning_rate: 0.0025
  lr_decay: cosine
  nudge_size: 0.2
  keep_margins: false
  validation_interval: 300
  policy_kwargs: {init: slow}
