"""The folder of a run: its name, and the report that goes into it."""

import itertools
import math
import re
from contextlib import suppress
from pathlib import Path

from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_youla.algorithms.callbacks import record_margins, record_response
from sb3_youla.cli.shares import Outcome
from sb3_youla.cli.verdict import REPORT_FILE, lead_with_verdict, store_report
from sb3_youla.common.env_access import EnvLike
from sb3_youla.deploy.corrector import range_text
from sb3_youla.deploy.description import certificate_text
from sb3_youla.deploy.policy_file import save_policy
from sb3_youla.evaluation.figures import save_figure, training_figure
from sb3_youla.evaluation.simulation import response_figure
from sb3_youla.policies.base import NetworkPolicy
from sb3_youla.reports.costs import Costs, gains_text
from youla_envs.fmu import is_fmu
from youla_envs.identified import is_fit_file
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.progress import waiting

_RESULTS = "model.zip", "policy.npz", "training.png", "response.png", "steps.png", REPORT_FILE, "margins.png"
SHARES_FIGURE = "shares.png"


def check_free(chosen: Path | None) -> None:
    for name in (*_RESULTS, SHARES_FIGURE) if chosen else ():
        if Path(chosen or "", name).exists():
            raise ValueError(f"{chosen} already holds {name}, which would be lost. Choose another --out.")


def make_folder(chosen: Path | None, env_id: str) -> Path:
    check_free(chosen)
    if chosen is not None:
        chosen.mkdir(parents=True, exist_ok=True)
        return chosen
    Path("runs").mkdir(exist_ok=True)
    is_file = is_fit_file(env_id) or is_fmu(env_id)
    name = re.sub(r"[^\w-]", "_", Path(env_id).stem if is_file else env_id.rpartition(":")[2])
    numbers = itertools.count(1)
    while True:
        with suppress(FileExistsError):  # also if another run has only just made it
            folder = Path("runs", f"{name}_{next(numbers)}")
            folder.mkdir()
            return folder


def _print_costs(costs: Costs) -> None:
    print(f"Cost in {costs.n_episodes:,} new episodes: {costs.cost:.4g}, base controller: {costs.base_cost:.4g}")
    relative = costs.relative(costs.cost)
    if relative is not None:
        print(f"Relative cost: {relative:.3f}")
    relative = costs.relative(costs.retuned_cost)
    if relative is not None:
        print(f"Retuning alone: {relative:.3f}, with {gains_text(costs.retuned_gains)}")
    if math.isfinite(costs.base_cost) and costs.cost >= min(costs.base_cost, costs.retuned_cost or costs.base_cost):
        rival = "the base controller" if costs.cost >= costs.base_cost else "retuning alone"
        print(f"Training found no improvement on {rival}.")


@waiting("Reporting")
def report_run(
    model: BaseAlgorithm, env: EnvLike, loop: ClosedLoop | None, folder: Path, curve: list[list[float]], whole: bool
) -> Outcome:
    report = lead_with_verdict(model, env, retune=whole, margins=whole)
    print(f"\n{report.table()}\n")
    _print_costs(report.costs)
    if loop is not None and loop.controller.n_offsets:
        print(range_text(model.policy, loop))
    if isinstance(model.policy, NetworkPolicy):
        print(f"Network Q: {certificate_text(model.policy, env)}")
        print(f"Policy file: {save_policy(model, folder / 'policy.npz')}")
    print(f"Model: {folder / 'model.zip'}")
    print(f"Figure: {save_figure(training_figure(model.policy, loop, curve), folder / 'training.png')}")
    if loop is not None and loop.model.has_setpoint:
        print(f"Response: {save_figure(response_figure(model, env), folder / 'response.png')}")
    steps = report.figure() if report.has_figure else None
    if steps is not None:
        print(f"Steps: {save_figure(steps, folder / 'steps.png')}")
    record_response(model.logger, report, steps)
    if report.margins is not None:
        store_report(report, model, env, folder)
        figure = report.margins.figure()
        print(f"Margins: {save_figure(figure, folder / 'margins.png')}")
        record_margins(model.logger, report.margins, figure)
    model.logger.dump(model.num_timesteps)
    if model.tensorboard_log:
        print(f"TensorBoard: tensorboard --logdir {model.tensorboard_log}")
    return Outcome(report.costs, report.margins)
