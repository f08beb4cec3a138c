"""sb3-youla train"""

import argparse
import itertools
import math
import re
import signal
from contextlib import suppress
from pathlib import Path

from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_youla.algorithms.callbacks import CostCallback, plant_env, record_margins, record_response
from sb3_youla.algorithms.checkpoints import Checkpoints
from sb3_youla.algorithms.trainer import Trainer
from sb3_youla.cli.interruption import Interruption
from sb3_youla.cli.preparation import Prepared, asked_shares, note_command, prepare
from sb3_youla.cli.shares import Outcome, report_shares
from sb3_youla.cli.verdict import REPORT_FILE, lead_with_verdict, store_report
from sb3_youla.common.env_access import EnvLike, NotTraced, traced_loop
from sb3_youla.common.files import claimed, save_atomically
from sb3_youla.deploy.corrector import range_text
from sb3_youla.deploy.description import certificate_text
from sb3_youla.deploy.policy_file import save_policy
from sb3_youla.evaluation.figures import save_figure, training_figure
from sb3_youla.evaluation.simulation import response_figure
from sb3_youla.policies.base import NetworkPolicy
from sb3_youla.reports.costs import Costs, gains_text
from sb3_youla_launcher.parser import add_train as add_commands  # noqa: F401  (a released name)
from youla_envs.identified import is_fit_file
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.progress import waiting

_RESULTS = "model.zip", "policy.npz", "training.png", "response.png", "steps.png", REPORT_FILE, "margins.png"
_SHARES_FIGURE = "shares.png"
_INTERRUPTED = 130


def _check_free(chosen: Path | None) -> None:
    for name in (*_RESULTS, _SHARES_FIGURE) if chosen else ():
        if Path(chosen or "", name).exists():
            raise ValueError(f"{chosen} already holds {name}, which would be lost. Choose another --out.")


def _folder(chosen: Path | None, env_id: str) -> Path:
    _check_free(chosen)
    if chosen is not None:
        chosen.mkdir(parents=True, exist_ok=True)
        return chosen
    Path("runs").mkdir(exist_ok=True)
    name = re.sub(r"[^\w-]", "_", Path(env_id).stem if is_fit_file(env_id) else env_id.rpartition(":")[2])
    numbers = itertools.count(1)
    while True:
        with suppress(FileExistsError):  # also if another run has only just made it
            folder = Path("runs", f"{name}_{next(numbers)}")
            folder.mkdir()
            return folder


def _print_costs(costs: Costs) -> None:
    print(f"Cost on {costs.n_episodes} fresh starts: {costs.cost:.4g}, base controller: {costs.base_cost:.4g}")
    relative = costs.relative(costs.cost)
    if relative is not None:
        print(f"Relative cost: {relative:.3f}")
    relative = costs.relative(costs.retuned_cost)
    if relative is not None:
        print(f"Retuning alone: {relative:.3f}, with {gains_text(costs.retuned_gains)}")
    if math.isfinite(costs.base_cost) and costs.cost >= min(costs.base_cost, costs.retuned_cost or costs.base_cost):
        rival = "the base controller" if costs.cost >= costs.base_cost else "retuning alone"
        print(f"Training found no improvement on {rival}.")


def train(arguments: argparse.Namespace) -> int:
    shares = asked_shares(arguments)
    _check_free(arguments.out)
    if len(shares) == 1:
        with waiting("Preparing"):
            prepared = prepare(arguments, shares[0])
        status, _ = _run(prepared, _folder(arguments.out, arguments.env_id))
        return status

    # All that can be refused is, before the first run.
    names = {share: f"share_{share:g}" for share in shares if share is not None}
    for name in names.values():
        _check_free(arguments.out and arguments.out / name)
    with waiting("Preparing"):
        runs = {share: prepare(arguments, share) for share in names}
    folder = _folder(arguments.out, arguments.env_id)
    outcomes = []
    for share, name in names.items():
        print(f"\nA share of {share:g}:")
        status, outcome = _run(runs[share], _folder(folder / name, arguments.env_id))
        if outcome is None:
            return status
        outcomes.append(outcome)
    report_shares(list(names), outcomes, folder / _SHARES_FIGURE)
    return 0


def _run(prepared: Prepared, folder: Path) -> tuple[int, Outcome | None]:
    """Train, report and save. Return the exit status, and the outcome unless the run was interrupted."""
    with claimed(folder):
        _check_free(folder)  # again, since another run may have ended there in the meantime
        return _run_alone(prepared, folder)


def _run_alone(prepared: Prepared, folder: Path) -> tuple[int, Outcome | None]:
    model, recipe, n_timesteps = prepared
    env = plant_env(recipe.make_env(0))
    loop = None
    callbacks = recipe.make_callbacks()
    with suppress(NotTraced):
        loop = traced_loop(env)
    watcher = model
    if not isinstance(model, Trainer) or loop is None:
        watcher = CostCallback(n_episodes=256 if loop else 10, env=env)
        callbacks.append(watcher)
    interruption = Interruption()
    model.tensorboard_log = str(folder / "tensorboard")
    note_command(model, recipe, finished=False)
    with interruption.listening():
        print(
            f"Training {recipe.algo} on {recipe.env_id} for {n_timesteps:,} timesteps. Ctrl-C keeps the model so far.",
            flush=True,
        )
        try:
            model.learn(
                n_timesteps,
                [Checkpoints(folder / "model.zip"), *callbacks, interruption],
                log_interval=25 if isinstance(model, Trainer) and loop else 1,
                tb_log_name=recipe.algo,
                reset_num_timesteps=model.num_timesteps == 0,
                progress_bar=True,
            )
        finally:
            save_atomically(folder / "model.zip", model.save)
    if interruption.signal:
        with suppress(OSError):  # the terminal may be gone
            print(f"Interrupted. To go on: sb3-youla train {recipe.env_id} --resume {folder}", flush=True)
        if interruption.signal == signal.SIGINT:
            _report(model, env, loop, folder, watcher.learning_curve, whole=False)
        return _INTERRUPTED, None
    outcome = _report(model, env, loop, folder, watcher.learning_curve, whole=True)
    note_command(model, recipe, finished=True)
    save_atomically(folder / "model.zip", model.save)
    return 0, outcome


@waiting("Reporting")
def _report(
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
    if report.has_figure:
        print(f"Steps: {save_figure(report.figure(), folder / 'steps.png')}")
    record_response(model.logger, report)
    if report.margins is not None:
        store_report(report, model, env, folder)
        print(f"Margins: {save_figure(report.margins.figure(), folder / 'margins.png')}")
        record_margins(model.logger, report.margins)
    model.logger.dump(model.num_timesteps)
    print(f"TensorBoard: tensorboard --logdir {folder / 'tensorboard'}")
    return Outcome(report.costs, report.margins)
