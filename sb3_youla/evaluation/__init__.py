"""What simulation shows: cost, margins, attacks, NMPC and figures."""

from youla_envs.moves import earlier_names

__getattr__ = earlier_names(__name__)
