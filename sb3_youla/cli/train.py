"""sb3-youla train"""

import argparse
import signal
from contextlib import suppress
from pathlib import Path

from sb3_youla.algorithms.callbacks import CostCallback, plant_env
from sb3_youla.algorithms.checkpoints import Checkpoints
from sb3_youla.algorithms.convergence import EndWhenConverged
from sb3_youla.algorithms.trainer import Trainer
from sb3_youla.cli.interruption import Interruption
from sb3_youla.cli.preparation import Prepared, asked_shares, note_command, prepare
from sb3_youla.cli.run_folder import SHARES_FIGURE, check_free, make_folder, report_run
from sb3_youla.cli.shares import Outcome, report_shares
from sb3_youla.common.env_access import NotTraced, traced_loop
from sb3_youla.common.files import claimed, save_atomically
from sb3_youla_launcher.parser import add_train as add_commands  # noqa: F401  (a released name)
from youla_envs.progress import waiting

_INTERRUPTED = 130


def train(arguments: argparse.Namespace) -> int:
    shares = asked_shares(arguments)
    check_free(arguments.out)
    if len(shares) == 1:
        with waiting("Preparing"):
            prepared = prepare(arguments, shares[0])
        status, _ = _run(prepared, make_folder(arguments.out, arguments.env_id))
        return status

    # All that can be refused is, before the first run.
    names = {share: f"share_{share:g}" for share in shares if share is not None}
    for name in names.values():
        check_free(arguments.out and arguments.out / name)
    with waiting("Preparing"):
        runs = {share: prepare(arguments, share) for share in names}
    folder = make_folder(arguments.out, arguments.env_id)
    outcomes = []
    for share, name in names.items():
        print(f"\nA share of {share:g}:")
        status, outcome = _run(runs[share], make_folder(folder / name, arguments.env_id))
        if outcome is None:
            return status
        outcomes.append(outcome)
    report_shares(list(names), outcomes, folder / SHARES_FIGURE)
    return 0


def _run(prepared: Prepared, folder: Path) -> tuple[int, Outcome | None]:
    """Train, report and save. Return the exit status, and the outcome unless the run was interrupted."""
    with claimed(folder):
        check_free(folder)  # again, since another run may have ended there in the meantime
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
    may_end_early = any(isinstance(callback, EndWhenConverged) for callback in callbacks)
    length = f"up to {n_timesteps:,}" if may_end_early else f"{n_timesteps:,}"
    last_timestep = model.num_timesteps + n_timesteps
    with interruption.listening():
        print(
            f"Training {recipe.algo} on {recipe.env_id} for {length} timesteps. Ctrl-C keeps the model so far.",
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
            report_run(model, env, loop, folder, watcher.learning_curve, whole=False)
        return _INTERRUPTED, None
    if may_end_early and model.num_timesteps < last_timestep:
        print("Training ended early, since its second half gained less than 2%. With --timesteps it runs to the end.")
    outcome = report_run(model, env, loop, folder, watcher.learning_curve, whole=True)
    note_command(model, recipe, finished=True)
    save_atomically(folder / "model.zip", model.save)
    return 0, outcome
