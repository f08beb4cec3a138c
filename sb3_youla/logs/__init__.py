"""Reads a log of a machine, as people save them."""

from youla_envs.moves import earlier_names

__getattr__ = earlier_names(__name__)
