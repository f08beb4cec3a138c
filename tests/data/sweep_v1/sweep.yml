seeds: [0, 1]
test_episodes: 4
attack_sizes: [0, 0.1]
models:
  - name: a|b $x$ ../c
    env: ScalarSine-v0
    config: model.yml
    gamma: [0.5, 2]
