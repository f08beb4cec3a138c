# Youla-REN with gamma = 1000.
# The recipe of Barbara, Wang and Manchester (CDC 2023), Table I: 9,375 updates.
algo: youla_ars

MagSusp-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 1500000000
  n_delta: 16
  n_eval_episodes: 50
  learning_rate: 0.005
  delta_std: 0.05
  lr_decay: step
  keep_margins: false
  keep_best: false
  policy_kwargs: {n_states: 32, n_neurons: 64, rank: 16, gamma: 1000, init: paper, input_scale: 1, output_scale: 1}
