"""Where the base loop runs: what the designed observer, the centres and the penalty are taken from."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.model import Model
from youla_envs.tracing.graph import Batched, evaluate_once, function

_N_EPISODES = 32
#: Runs that measure a task at its definition are cut off here.
LONGEST_RUN = 2000
#: Episodes run side by side for as long as all their states are no more numbers than this.
_MOST_NUMBERS = 4_000_000
#: States that have grown by this factor since their first step are no longer held.
_GROWTH = 1e12


class NotHeld(ValueError):
    """The error for a base controller that does not hold its plant."""


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The point about which the base loop runs, and how far it moves from there.

    `x`, the law's state `z` and `u` are their means in the fourth episode with every signal at its centre; for a batch,
    where it begins. The others are over ordinary episodes. A slow loop is then still short of its point of rest. But
    stored policies rely on the observer that is designed here, so this point must never move.
    """

    x: Array
    z: Array
    u: Array
    x_spread: Array
    u_spread: Array
    d_spread: Array
    mean_cost: float


def draw_parameters(parameters: dict[str, float | Distribution], rng: np.random.Generator) -> Array:
    columns = [
        value.sample(rng, _N_EPISODES) if isinstance(value, Distribution) else np.full((_N_EPISODES, 1), value)
        for value in parameters.values()
    ]
    return np.hstack([np.zeros((_N_EPISODES, 0)), *columns])


def _run(model: Model, x: Array, r: Array, d: Array) -> list[Array]:
    """Simulate the loop in which the law knows the state and nothing is late. It needs no observer, and so no `Task`.

    :return: After each step the plant's state and the law's, then the step's input and cost; (steps, episodes, ...).
    """
    law = model.law
    gains = list(model.law.gains.values())
    z, state, *_ = law.output.sx_in()
    setpoint = ca.SX.sym("r", model.n_references)
    load = ca.SX.sym("d", model.disturbance.size)
    known = model.known(setpoint, model.measured_part(load))
    y = model.measure(state, model.nominal)
    u = model.saturate(law.output(z, state, y, known, gains))
    after = model.constraint(
        model.disturbed_step(state, model.with_reference(u, setpoint), model.nominal, load), model.nominal
    )
    results = [after, law.update(z, state, y, known, u, gains), u, model.cost(state, u, setpoint)]
    step = Batched(function("ideal", [state, z, setpoint, load], results), len(x))
    first = function("first", [state, setpoint, load], [law.initial(y, known, gains)])
    (memory,) = Batched(first, len(x))(x, r[0], d[0])
    steps = []
    for signals in zip(r, d, strict=True):
        x, memory, *rest = step(x, memory, *signals)
        steps.append((x, memory, *rest))
    return [np.array(signal) for signal in zip(*steps, strict=True)]


def _draw(model: Model, start: Distribution, n_steps: int, n_episodes: int) -> tuple[Array, Array, Array]:
    """Draw the starts, the setpoints and the disturbances."""
    rng = np.random.default_rng(0)
    starts = start.sample(rng, n_episodes)
    p = draw_parameters(model.parameters, rng)[:n_episodes]
    return starts, model.setpoint.sample(rng, p, n_steps), model.disturbance.sample(rng, p, n_steps)


def ideal_episodes(model: Model, start: Distribution, n_steps: int, n_episodes: int = _N_EPISODES) -> list[Array]:
    """Draw episodes and run them as `_run` does. Return its signals, and then the setpoints and the disturbances."""
    starts, r, d = _draw(model, start, n_steps, n_episodes)
    return [*_run(model, starts, r, d), r, d]


def _held_episodes(model: Model, start: Distribution, n_steps: int) -> tuple[Array, Array]:
    """Run such episodes, and keep those that are held. Return their means and variances, (episodes, entries).

    The entries are those of the state, the input and the disturbance, and then the size of the cost.
    """
    starts, r, d = _draw(model, start, n_steps, _N_EPISODES)
    at_once = max(1, _MOST_NUMBERS // (n_steps * model.n_states))
    means = []
    variances = []
    for first in range(0, _N_EPISODES, at_once):
        batch = slice(first, first + at_once)
        x, _, u, cost = _run(model, starts[batch], r[:, batch], d[:, batch])
        signals = np.concatenate([x, u, d[:, batch], np.abs(cost)], axis=2)[:, is_held(x)]
        means.append(signals.mean(axis=0))
        variances.append(signals.var(axis=0))
    return np.vstack(means), np.vstack(variances)


def first_step(model: Model, x: Array) -> OperatingPoint:
    """Return the point at which the base law takes its first step from the state `x`. It has no spread."""
    y = evaluate_once(model.measure, x, model.nominal)[0][0]
    known = known_at_center(model)
    gains = np.array(list(model.law.gains.values()))
    z = evaluate_once(model.law.initial, y, known, gains)[0][0]
    v = evaluate_once(model.law.output, z, x, y, known, gains)[0][0]
    u = np.clip(np.nan_to_num(v, posinf=0, neginf=0), model.input_low, model.input_high)
    return OperatingPoint(x, z, u, 0 * x, 0 * u, 0 * model.disturbance_center, 0.0)


def known_at_center(model: Model) -> Array:
    """Return `Model.known` with every signal at its centre."""
    return np.array(model.known(model.setpoint_center)).ravel()


def is_held(x: Array) -> Array:
    """Tell for each episode whether its states, (steps, episodes, states), are still numbers to design with."""
    first = np.abs(x[:1])
    unit = np.max(first, initial=1.0, where=np.isfinite(first))
    return np.asarray((np.abs(x) < _GROWTH * unit).all(axis=(0, 2)))


def operating_point(model: Model, start: Distribution, n_steps: int) -> OperatingPoint:
    if not model.is_batch:
        n_steps = min(n_steps, LONGEST_RUN)
    means, variances = _held_episodes(model, start, n_steps)
    point = first_step(model, start.center) if model.is_batch else _fourth_episode(model, start, n_steps)
    if len(means) < _N_EPISODES / 2 or point is None:
        raise NotHeld(
            "The base law does not hold this plant, even when it knows the true state, so there is no operating "
            "point. Check the signs of its gains, its bias, and that dt is short enough (or raise substeps)."
        )
    spreads = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    x_spread, u_spread, d_spread = np.split(spreads[:-1], np.cumsum([model.n_states, model.n_inputs]))
    return OperatingPoint(point.x, point.z, point.u, x_spread, u_spread, d_spread, float(means[:, -1].mean()))


def _fourth_episode(model: Model, start: Distribution, n_steps: int) -> OperatingPoint | None:
    """Return that point without any spread, or None if the loop diverges."""
    centres = (np.tile(center, (4 * n_steps, 1, 1)) for center in (model.setpoint_center, model.disturbance_center))
    signals = _run(model, start.center[None], *centres)
    if not is_held(signals[0]).all():
        return None
    x, z, u = (signal[-n_steps:, 0].mean(axis=0) for signal in signals[:3])
    return OperatingPoint(x, z, u, 0 * x, 0 * u, 0 * model.disturbance_center, 0.0)
