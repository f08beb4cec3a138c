"""`identify`: a task from a log and a PID's gains alone."""

from youla_envs.moves import earlier_names

__getattr__ = earlier_names(__name__)
