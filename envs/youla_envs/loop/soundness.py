"""Checks before training that the user's own controller works: it is the yardstick, and what a guard falls back to."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import Episodes
from youla_envs.modelling.observer_design import has_diverged
from youla_envs.modelling.operating import NotHeld
from youla_envs.modelling.settling import diverges
from youla_envs.tracing.graph import Batched

_N_EPISODES = 8
#: The runs are this many times as long as the task's episode, up to a number of steps.
_LONG = 10
_MOST_STEPS = 5000
_NOT_HELD = "The base controller does not hold its plant"
_verdicts: dict[Hashable, str | None] = {}


class _Run(NamedTuple):
    """Episodes under the base controller, (steps, episodes, ...), and the loop's last state."""

    x: Array
    y: Array
    u: Array
    innovation: Array
    last: Array


def require_sound(loop: ClosedLoop) -> None:
    """Raise `NotHeld` if most episodes show that the base controller or Q's observer fails on the nominal plant."""
    loop = loop.base.changed(spread=None, episode_length=None, innovation_filter=None)
    if loop.identity not in _verdicts:
        if len(_verdicts) >= 64:
            _verdicts.clear()
        with np.errstate(all="ignore"):
            _verdicts[loop.identity] = _fault_at_rest(loop) or _fault_in_motion(loop)
    if _verdicts[loop.identity]:
        raise NotHeld(_verdicts[loop.identity])


def _run(loop: ClosedLoop) -> _Run:
    rng = np.random.default_rng(0)
    episodes = Episodes(loop, _N_EPISODES)
    episodes.reset(rng)
    innovation = Batched(loop.controller.innovation, _N_EPISODES)
    silent = np.zeros((_N_EPISODES, loop.model.n_inputs))
    rows = []
    for _ in range(min(loop.steps_in(_LONG), _MOST_STEPS)):
        x = episodes.state
        y = episodes.measurement
        (error,) = innovation(episodes.controller_memory, y)
        _, u = episodes.step(rng, silent)
        rows.append((x, y, u, error))
    x, y, u, error = map(np.array, zip(*rows, strict=True))
    return _Run(x, y, u, error, episodes.loop_state)


def _is_most(episodes: Array) -> bool:
    return bool(episodes.mean() > 0.5)


def _divergence(run: _Run, is_batch: bool) -> str | None:
    early, late = (np.abs(part).max(axis=(0, 2)) for part in np.array_split(run.x, [len(run.x) // _LONG]))
    usual = np.where(np.isfinite(early), early, 0.0).max()
    if is_batch or usual == 0:  # a batch may grow, and from 0 anything has
        usual = np.inf
    if not _is_most(diverges(usual, late)):
        return None
    return (
        f"{_NOT_HELD}: the loop is unstable, and diverges within {len(run.x):,} steps. Check the signs of its gains, "
        "the delay, and that dt is short enough (or raise substeps)."
    )


def _fault_at_rest(loop: ClosedLoop) -> str | None:
    """Look for an input that latches at a limit, or keeps swinging against one, with no noise and constant signals."""
    model = loop.model
    if model.is_batch or not (np.isfinite(model.input_low) | np.isfinite(model.input_high)).any():
        return None
    centres = {"setpoint": model.setpoint_center, "disturbance": model.disturbance_center}
    quiet = loop.changed(noise_scale=0.0, **{name: value.tolist() for name, value in centres.items() if value.size})
    run = _run(quiet)
    late = run.u[len(run.u) // 2 :]
    is_limited = (late <= model.input_low) | (late >= model.input_high)
    is_whole = len(run.u) == _LONG * loop.n_steps
    for i, name in enumerate(model.input_names):
        is_latched = is_limited[:, :, i].all(axis=0) & (np.ptp(late[:, :, i], axis=0) == 0)
        if _is_most(is_latched) and _is_most(_gains_by_letting_go(quiet, run, i)):
            return (
                f"{_NOT_HELD}: {name} runs to its limit and stays there, although less of it would do better. Check "
                "the signs of its gains. They are negative for a plant in which more input gives less output."
            )
        # An on-off law is always at a limit, and swings by design.
        arrivals = np.diff(is_limited[:, :, i].astype(int), axis=0) > 0
        keeps_arriving = np.all([part.any(axis=0) for part in np.array_split(arrivals, 3)], axis=0)
        if is_whole and _is_most(keeps_arriving):
            return (
                f"{_NOT_HELD}: the loop is unstable, and {name} swings against its limit for ever, even with no noise "
                "and a constant setpoint. Lower its gains, or check the delay and dt."
            )
    return None


def _gains_by_letting_go(loop: ClosedLoop, run: _Run, i: int) -> Array:
    """Tell for each episode whether input `i` does better a fifth of the way back from its limit.

    An input may rest at its limit for a good reason, as under a setpoint that is out of reach. Then it does not.
    """
    model = loop.model
    held = run.u[-1]
    span = model.input_high[i] - model.input_low[i]
    reach = span if np.isfinite(span) else np.maximum(np.abs(run.u[:, :, i]).max(), 1e-6)
    eased = held.copy()
    eased[:, i] += np.where(held[:, i] >= model.input_high[i], -reach, reach) / 5

    def error_under(u: Array) -> Array:
        rng = np.random.default_rng(0)
        episodes = Episodes(loop.changed(wiring="direct"), _N_EPISODES)
        episodes.start(rng, run.last)
        for _ in range(len(run.u) // _LONG + model.delay):
            cost, _ = episodes.step(rng, np.nan_to_num(u))
        if model.deviation is None:
            return cost
        return Batched(model.deviation, _N_EPISODES)(episodes.state, episodes.reference)[0][:, 0]

    return error_under(eased) < error_under(held)


def _fault_in_motion(loop: ClosedLoop) -> str | None:
    run = _run(loop)
    divergence = _divergence(run, loop.model.is_batch)
    if divergence or loop.circuit.wiring != "youla":
        return divergence
    is_held = np.isfinite(run.y).all(axis=(0, 2))
    if is_held.any() and _is_most(has_diverged(run.innovation[:, is_held], run.y[:, is_held])):
        return (
            f"The observer diverges under the base controller, within {len(run.x):,} steps. So Q would act on an error "
            "that is not the plant's. Leave out observer= to have one designed, or give it a gain that holds wherever "
            "the plant moves."
        )
    return None
