# sb3-youla sweep examples/sweep.yml
seeds: [0, 1]
n_timesteps: 10000000
models:
  - name: APG
    env: MagSusp-v0
    algo: youla_apg
    gamma: [250, 2000]
