# sb3-youla train RotaryPendulum-v0 --config pretrained/RotaryPendulum-v0_robust --resume start/policy.npz
# It goes on from the result of RotaryPendulum-v0_robust_start.
algo: youla_ars

RotaryPendulum-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 600000000
  n_delta: 16
  n_eval_episodes: 64
  shared_starts: false
  learning_rate: 0.007
  delta_std: 0.03
  lr_decay: cosine
  keep_margins: false
  keep_best: false
  attack_size: 0.105
  attack_horizon: 5
  attack_share: 0.125
  attack_bank: 0.07
  validation_interval: 200
  n_validation_episodes: 1024
