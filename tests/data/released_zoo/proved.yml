# What `sb3-youla train` uses for these envs, unless it is given --config, --algo, --gamma or --margin-share 0.
algo: youla_apg

MagSusp-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 40000000
  n_eval_episodes: 64
  learning_rate: 0.01
  episode_clip: 3
  lr_decay: cosine
  validation_interval: 200
  policy_kwargs: {margin_share: 0.4}
