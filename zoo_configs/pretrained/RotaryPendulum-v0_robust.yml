# It goes on from the "best" policy:
# sb3-youla train RotaryPendulum-v0 --config pretrained/RotaryPendulum-v0_robust \
#     --resume sb3_youla/pretrained/RotaryPendulum-v0_best.npz
algo: youla_ars

RotaryPendulum-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 600000000
  n_delta: 16
  n_eval_episodes: 64
  shared_starts: false
  learning_rate: 0.006
  delta_std: 0.03
  lr_decay: cosine
  attack_size: 0.11
  attack_share: 0.25
  validation_interval: 200
  n_validation_episodes: 1024
