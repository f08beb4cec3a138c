"""Logs the base law on an env, fits a task to that, trains on the task, and confirms on the env."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike
from tqdm import tqdm

from sb3_youla.algorithms.apg import APG
from sb3_youla.common.env_access import traced_loop
from sb3_youla.common.files import PathLike
from sb3_youla.improving import training
from sb3_youla.improving.acting import Acting
from sb3_youla.improving.confirmation import Confirmation
from sb3_youla.improving.description import describe_cost, describe_plant, own_cost
from sb3_youla.improving.excitation import log_base
from sb3_youla.improving.job import Job
from sb3_youla.improving.probe import Episode, Probe
from sb3_youla.improving.result import NOT_CONFIRMED, Improvement, Outcome, improvement_of
from sb3_youla.improving.runs import Runs
from sb3_youla.improving.steps_file import free_path, read_steps, write_steps
from sb3_youla.logs.notes import announced, doubts_among
from sb3_youla.policies.provenance import annotate
from sb3_youla.proofs.error_bounds import require_share
from sb3_youla.reports.comparing import compare
from sb3_youla.response.ceilings import KeepResponse, read_ceilings
from youla_envs.checks import as_count, as_positive
from youla_envs.modelling.doubts import Doubt, plain_doubts
from youla_envs.progress import is_quiet

#: While it logs, a `log` file is brought up to date after so many seconds.
_SAVE_EVERY = 10.0


def improve(
    env: gym.Env[Any, Any] | str,
    base_law: Any,
    *,
    dt: float | None = None,
    measurements: Sequence[int] | None = None,
    setpoints: Sequence[int] | None = None,
    budget: int = 10_000,
    seed: int = 0,
    cost: Callable[..., Any] | None = None,
    dither: ArrayLike | None = None,
    episode_length: int | None = None,
    margin_share: float = 0.5,
    keep_response: KeepResponse = True,
    wide_spread: bool = False,
    n_timesteps: int | None = None,
    log: PathLike | None = None,
    margins: bool = True,
) -> Improvement:
    """Improve a controller on a Gymnasium env of which you have no equations, in a few thousand of its steps.

    It logs your controller with a dither, which is a small signal added to the input. It fits a model and a cost to
    that log, and trains on those. Then it runs the result and your controller on the env, with the same seeds. Unless
    that confirms a gain, it warns, and the result acts as your controller alone.

    ```python
    def pump_and_balance(y):
        cos, sin, rate = y
        return ye.where(cos > 0.88, -10 * sin - 2 * rate, -0.05 * rate * (rate**2 / 2 + 15 * (cos - 1)))

    print(sy.improve("Pendulum-v1", pump_and_balance, budget=20_000))
    ```

    :param env: An env or its id. Its observation and its action must be vectors, and the action is the plant's input.
    :param base_law: The controller that holds it today: a `PID`, a python-control system from r − y to u, a
        `DynamicLaw`, the matrix K of the state feedback u = −K·y, or a function `(y)` or `(y, r)` that is written as
        a `Task`'s are. With setpoints, K acts on y less them.
    :param dt: The sample time in seconds. By default, the env's attribute `dt`.
    :param measurements: The entries of the observation that are y. By default, all but the setpoints.
    :param setpoints: The entries that are r. The first measurements follow them, unless the law names others.
    :param budget: The env is never stepped more often than this, the confirmation included.
    :param seed: Fixes the whole run, if the env can be seeded.
    :param cost: `(y, u, r, du) -> ` what to train for, in place of a fit to the rewards. The env's own return still
        decides whether the result is accepted.
    :param dither: Its size for each input. By default it begins at 0.4 of that input's standard deviation. While
        it is lost in the noise it grows, up to ten times that. It never passes a tenth of the input's range.
    :param episode_length: Episodes are cut off after so many steps: by default, a 25th of the budget.
    :param margin_share: The share of your controller's margins to prove on the fitted model, or 0 for none.
    :param keep_response: The ceilings on the response to a step of a setpoint, as for `APG`.
    :param wide_spread: Train on wrong models up to the base law's own margins, as `APG` does. That keeps more of the
        simulated margins, and gains a little less. By default they reach 17% in a gain and a sample of delay.
    :param n_timesteps: How long to train on the fitted model, in its steps. The default takes seconds.
    :param log: A CSV file that keeps the logged steps. If it exists, they are not logged again, but count against
        the budget. Without it, a run that is stopped writes them to the folder runs/, and says so.
    :param margins: Simulate the margins on the fitted model, so that the report can warn of them. It takes seconds.
    :return: The controller, with the report of the confirmation.
    """
    job = Job.of(env, base_law, dt, measurements, setpoints, budget, episode_length, dither)
    as_count("seed", seed, 0)
    require_share(margin_share)
    if n_timesteps is not None:
        as_positive("n_timesteps", n_timesteps)
    read_ceilings(keep_response)
    probe = job.probe
    layout = probe.layout
    tracked = list(job.law.traced.tracked)
    description = job.entries
    if cost is not None:
        description |= own_cost(cost, len(layout.measurements), len(layout.setpoints), len(job.law.low))

    episodes = read_steps(log, layout, job.law) if log is not None and Path(log).exists() else []
    probe.steps_used = sum(len(each.u) for each in episodes)
    _log(job, episodes, seed, log)
    with _keeping(episodes, log):
        runs = Runs.of(episodes, layout)
        parts = [] if cost is not None else [describe_cost(runs, tracked)]
        parts.append(describe_plant(runs, job.law, job.dt, margin_share))
        notes = announced(note for part in parts for note in part.notes)
        for part in parts:
            description |= part.entries
        description["doubts"] = plain_doubts(doubts_among(notes))
        model = training.make_model(description, margin_share, keep_response, wide_spread, seed)
        objection = training.train(model, n_timesteps, progress_bar=not is_quiet())
        confirmation = Confirmation.none() if objection else _confirm(model, probe, tracked, runs.n_steps, seed)

    objection = objection or confirmation.objection
    if objection:
        _refuse(model, objection)
    else:
        notes += announced([*confirmation.notes(), *_objections_on_model(model, margins, wide_spread)])
    outcome = Outcome(
        observation_space=job.observation_space,
        action_space=job.action_space,
        layout=layout,
        steps_used=probe.steps_used,
        confirmation=confirmation,
        objection=objection,
        lines=[*(line for part in parts for line in part.lines), _on_proof(margin_share), *job.on_cut()],
        notes=list(map(str, notes)),
    )
    return improvement_of(model, outcome)


@contextmanager
def _keeping(episodes: list[Episode], log: PathLike | None, spared: Any = ()) -> Iterator[None]:
    """Write the episodes if anything stops this block, and say so in its error.

    Without a `log`, errors of the kind `spared` write nothing.
    """
    try:
        yield
    except BaseException as error:
        if episodes and not (log is None and isinstance(error, spared)):
            path = write_steps(log or free_path(), episodes)
            error.add_note(f"The steps that were logged are in {path}. To go on from them, pass log={str(path)!r}.")
        raise


def _log(job: Job, episodes: list[Episode], seed: int, log: PathLike | None) -> None:
    """A `ValueError` here means that the steps are of no use, as under a law that does not hold the env."""
    saved_at = time.monotonic()
    with _keeping(episodes, log, spared=ValueError), _progress("Logging the base controller", job.probe):
        for _ in log_base(job.probe, job.law, episodes, job.dither, seed):
            if log is not None and time.monotonic() > saved_at + _SAVE_EVERY:
                write_steps(log, episodes)
                saved_at = time.monotonic()
    if log is not None:
        write_steps(log, episodes)


@contextmanager
def _progress(title: str, probe: Probe) -> Iterator[None]:
    with tqdm(desc=title, total=probe.budget, initial=probe.steps_used, unit=" steps", disable=is_quiet()) as bar:
        probe.on_step = bar.update
        yield


def _confirm(model: APG, probe: Probe, tracked: Sequence[int], n_steps: int, seed: int) -> Confirmation:
    loop = traced_loop(model.env)
    base, learned = (Acting(policy, loop, probe.layout) for policy in (None, model.policy))  # type: ignore[arg-type]
    with _progress("Confirming on the env", probe):
        return Confirmation.on(probe, base, learned, tracked, n_steps, seed)


def _objections_on_model(model: APG, margins: bool, wide_spread: bool) -> list[str]:
    """The env's own episodes hold no step for long and have no wrong plant, so those are tested on the model."""
    report = compare(model, traced_loop(model.env).task, retune=False, margins=margins)
    warned = [line.removeprefix("WARNING: ") for line in report.verdict.splitlines() if line.startswith("WARNING")]
    if not warned:
        return []
    cure = "Training for longer" if wide_spread else "A larger n_timesteps, or wide_spread=True,"
    return [f"On the fitted model: {' '.join(warned)} {cure} may mend that."]


def _refuse(model: APG, objection: str) -> None:
    """Warn, and leave a grave doubt on the model, so that no export of it passes in silence."""
    warnings.warn(f"{NOT_CONFIRMED} {objection}", stacklevel=3)
    doubt = Doubt(f"The env has confirmed no gain. {objection}", is_grave=True)
    earlier = model.observation_space.doubts  # type: ignore[attr-defined]
    annotate(model, doubts=[*earlier, *plain_doubts([doubt])])


def _on_proof(share: float) -> str:
    if not share:
        return "Proof: none of the margins."
    return (
        f"Proof: near its operating point, the loop tolerates {share:g} of any error at the input that the base "
        "controller is sure to tolerate. That is proved for the fitted model, not for the env."
    )
