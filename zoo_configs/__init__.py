"""The shipped rl-zoo files. Installed as the package sb3_youla_configs."""
