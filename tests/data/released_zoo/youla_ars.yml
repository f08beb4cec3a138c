# sb3_youla.ARS. `sb3-youla train` uses `default` for your own tasks.
default:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 300000000
  n_delta: 32
  n_eval_episodes: 16
  shared_starts: false
  learning_rate: 0.01
  delta_std: 0.02
  lr_decay: cosine
  keep_best: true

MagSusp-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 1000000000
  n_delta: 64
  n_eval_episodes: 16
  shared_starts: false
  learning_rate: 0.03
  delta_std: 0.02
  lr_decay: cosine

RotaryPendulum-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 1000000000
  n_delta: 64
  n_eval_episodes: 16
  shared_starts: false
  learning_rate: 0.04
  delta_std: 0.05
  lr_decay: cosine
