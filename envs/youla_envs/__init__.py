"""Gymnasium envs that hold a plant, its base controller and an observer. Importing registers them."""

from youla_envs.env import YoulaEnv
from youla_envs.fmu import FMUEnv
from youla_envs.history import HistoryWrapper
from youla_envs.modelling.distributions import Normal, Uniform
from youla_envs.modelling.gains import linearize, lqr_gain
from youla_envs.modelling.laws import DynamicLaw
from youla_envs.modelling.linear import linear_task
from youla_envs.modelling.observers import Kalman, Luenberger
from youla_envs.modelling.pid import PID
from youla_envs.modelling.signals import Noise, Steps
from youla_envs.modelling.task import Task
from youla_envs.moves import earlier_names
from youla_envs.registration import register_built_in_tasks, register_task
from youla_envs.tracing.tracer import TraceError, clip, where
from youla_envs.wrapper import YoulaWrapper

__all__ = [
    "PID",
    "DynamicLaw",
    "FMUEnv",
    "HistoryWrapper",
    "Kalman",
    "Luenberger",
    "Noise",
    "Normal",
    "Steps",
    "Task",
    "TraceError",
    "Uniform",
    "YoulaEnv",
    "YoulaWrapper",
    "clip",
    "linear_task",
    "linearize",
    "lqr_gain",
    "register_task",
    "where",
]

__getattr__ = earlier_names(__name__)

register_built_in_tasks()
