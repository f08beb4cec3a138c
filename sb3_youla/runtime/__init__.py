"""The controller as it runs on the machine: how it starts, when Q may act, and what it does about a fault."""

from youla_envs.moves import earlier_names

__getattr__ = earlier_names(__name__)
