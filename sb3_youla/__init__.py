from sb3_youla.algorithms.apg import APG
from sb3_youla.algorithms.ars import ARS
from sb3_youla.evaluation import evaluate
from sb3_youla.nets.ren import REN
from sb3_youla.policies.lstm import LSTMPolicy
from sb3_youla.policies.ren import YoulaRENPolicy
from sb3_youla.vec_env import YoulaVecEnv
from youla_envs import HistoryWrapper
