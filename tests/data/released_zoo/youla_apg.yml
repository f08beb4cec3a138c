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

# The swing-up law switches, which an exact gradient cannot see.
RotaryPendulum-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 300000000
  n_eval_episodes: 256
  learning_rate: 0.0025
  nudge_size: 0.2
  lr_decay: cosine
  validation_interval: 200
  policy_kwargs: {init: slow}

# These train on wrong models too. The files in pretrained/ do not, like the published runs that they are compared with.
DoyleLQG-v0: &smooth
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 30000000
  n_eval_episodes: 16
  learning_rate: 0.005
  lr_decay: cosine
  whiten: true
  validation_interval: 200
  n_validation_episodes: 256
  policy_kwargs: {init: slow}

EconomicPlant-v0:
  <<: *smooth
  n_eval_episodes: 64
  episode_clip: 300
  n_validation_episodes: 4096

# Each gamma is just below what safe_gamma allows.
UncertainCartPole-v0:
  <<: *smooth
  policy_kwargs: {init: slow, gamma: 115.5}

UncertainCartPoleFiltered-v0:
  <<: *smooth
  policy_kwargs: {init: slow, gamma: 1.688}
