# sb3-youla train RotaryPendulum-v0 --config pretrained/RotaryPendulum-v0_robust_start --out start
# The weights from which RotaryPendulum-v0_robust goes on.
algo: youla_ars

RotaryPendulum-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 2200000000
  n_delta: 16
  n_eval_episodes: 80
  shared_starts: false
  learning_rate: 0.02
  delta_std: 0.04
  lr_decay: cosine
  keep_margins: false
  keep_best: false
  attack_size: 0.105
  attack_horizon: 5
  attack_share: 0.2
  validation_interval: 200
  n_validation_episodes: 1024
