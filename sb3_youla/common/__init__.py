"""What the other packages share: files, logs, and finding the loop behind an env."""

from youla_envs.moves import earlier_names

__getattr__ = earlier_names(__name__)
