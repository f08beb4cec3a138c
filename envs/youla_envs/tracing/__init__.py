"""A Python function becomes a graph."""

from youla_envs.moves import earlier_names

__getattr__ = earlier_names(__name__)
