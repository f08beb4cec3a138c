"""The wiring of a task, its imperfections, and stepping it."""

from youla_envs.moves import earlier_names

__getattr__ = earlier_names(__name__)
