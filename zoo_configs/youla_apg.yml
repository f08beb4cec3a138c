# sb3_youla.APG. `sb3-youla train --algo youla_apg` uses `default` for your own tasks.
default:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 60000000
  learning_rate: 0.01
  lr_decay: cosine

MagSusp-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 40000000
  n_eval_episodes: 64
  learning_rate: 0.01
  episode_clip: 3
  lr_decay: cosine
  validation_interval: 200

# The swing-up law switches, which a gradient cannot see: prefer youla_ars here.
RotaryPendulum-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 100000000
  n_eval_episodes: 512
  learning_rate: 0.005
  episode_clip: 1
  lr_decay: cosine
