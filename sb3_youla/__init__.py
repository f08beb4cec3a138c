"""The Youla-REN for Stable-Baselines3. Importing it registers the envs, and compiles nothing."""

from sb3_youla import _early  # noqa: F401
from sb3_youla.algorithms.apg import APG
from sb3_youla.algorithms.ars import ARS
from sb3_youla.algorithms.callbacks import (
    CertificateCallback,
    CostCallback,
    MarginCallback,
    ResponseCallback,
    RobustnessCallback,
)
from sb3_youla.algorithms.lqg import LQGStart, lqg_q
from sb3_youla.algorithms.vec_env import YoulaVecEnv
from sb3_youla.attacks.attacks import attack, attack_curve, critical_attack_size
from sb3_youla.attacks.lipschitz import lipschitz_lower_bound, lipschitz_upper_bound
from sb3_youla.deploy.c_export import export_c
from sb3_youla.deploy.controller import Controller, RejectedMeasurement
from sb3_youla.deploy.corrector import SetpointCorrector
from sb3_youla.deploy.fmu_export import export_fmu
from sb3_youla.deploy.onnx_export import export_onnx
from sb3_youla.deploy.policy_file import load_policy, load_pretrained, save_policy
from sb3_youla.deploy.replaying import replay
from sb3_youla.evaluation.cost import evaluate
from sb3_youla.evaluation.nmpc import NMPC
from sb3_youla.evaluation.simulation import response_figure, simulate
from sb3_youla.evaluation.transfer import loop_transfer
from sb3_youla.fitting.fitting import fit
from sb3_youla.guard.guard import Guard
from sb3_youla.identification.identifying import identify
from sb3_youla.improving.improving import improve
from sb3_youla.improving.result import Improvement
from sb3_youla.logs.log import Log
from sb3_youla.logs.reading import read_log
from sb3_youla.margin.margin_search import margin_spread
from sb3_youla.margin.margins import margins
from sb3_youla.nets.lstm import LSTM
from sb3_youla.nets.ren import REN
from sb3_youla.policies.lstm import LSTMPolicy
from sb3_youla.policies.provenance import follow_every_algorithm
from sb3_youla.policies.ren import YoulaRENPolicy
from sb3_youla.proofs.assumptions import check_task
from sb3_youla.proofs.certificate import certify
from sb3_youla.proofs.converse import EquivalentQ
from sb3_youla.proofs.safe_gamma import safe_gamma
from sb3_youla.reports.comparing import compare
from sb3_youla.reports.two_logs import compare_logs
from sb3_youla.retuning.tuning import tune
from youla_envs import HistoryWrapper
from youla_envs.moves import earlier_names

__all__ = [
    "APG",
    "ARS",
    "LSTM",
    "NMPC",
    "REN",
    "CertificateCallback",
    "Controller",
    "CostCallback",
    "EquivalentQ",
    "Guard",
    "HistoryWrapper",
    "Improvement",
    "LQGStart",
    "LSTMPolicy",
    "Log",
    "MarginCallback",
    "RejectedMeasurement",
    "ResponseCallback",
    "RobustnessCallback",
    "SetpointCorrector",
    "YoulaRENPolicy",
    "YoulaVecEnv",
    "attack",
    "attack_curve",
    "certify",
    "check_task",
    "compare",
    "compare_logs",
    "critical_attack_size",
    "evaluate",
    "export_c",
    "export_fmu",
    "export_onnx",
    "fit",
    "identify",
    "improve",
    "lipschitz_lower_bound",
    "lipschitz_upper_bound",
    "load_policy",
    "load_pretrained",
    "loop_transfer",
    "lqg_q",
    "margin_spread",
    "margins",
    "read_log",
    "replay",
    "response_figure",
    "safe_gamma",
    "save_policy",
    "simulate",
    "tune",
]

follow_every_algorithm()
__getattr__ = earlier_names(__name__)
