# It goes on from the "best" policy: from scratch, an attack of this size gives no usable gradient.
# sb3-youla train MagSusp-v0 --config pretrained/MagSusp-v0_robust --resume sb3_youla/pretrained/MagSusp-v0_best.npz
algo: youla_apg

MagSusp-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 20000000
  n_eval_episodes: 64
  learning_rate: 0.003
  episode_clip: 2
  lr_decay: cosine
  attack_size: 0.0055
  attack_share: 0.75
  validation_interval: 200
  n_validation_episodes: 256
  policy_kwargs: {n_states: 12, n_neurons: 64, rank: 24}
