"""Torch modules that need no SB3."""

from youla_envs.moves import earlier_names

__getattr__ = earlier_names(__name__)
