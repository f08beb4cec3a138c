"""The base controller of an env that cannot be traced, and an observer for it that is fitted to a run."""

import copy
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from youla_envs.checks import Array, as_array, is_finite
from youla_envs.modelling.laws import Law
from youla_envs.progress import waiting
from youla_envs.tracing.arguments import arguments_for
from youla_envs.tracing.graph import Batched
from youla_envs.tracing.tracer import describe

#: The fitted predictor looks this many steps back.
_ORDER = 3
_copy = np.ndarray.copy


class StatefulLaw:
    """A traced law on numbers. Its memory is z, then a flag that it has started.

    :param setpoint: A constant one, for an env that gives none.
    """

    def __init__(self, law: Law, setpoint: Array) -> None:
        self._output, self._update, self._initial = (Batched(f, 1) for f in (law.output, law.update, law.initial))
        self._r = setpoint
        self._gains = np.array(list(law.gains.values()))
        self.size = law.n_states + 1
        self.settings = law.gains | {"setpoint": setpoint}

    def act(
        self, memory: Array, x_hat: Array, y: Array, action: Array, low: Array, high: Array, r: Array | None = None
    ) -> tuple[Array, Array]:
        r = self._r if r is None else r
        z = memory[:-1] if memory[-1] else self._initial(y, r, self._gains)[0]
        u = np.minimum(np.maximum(self._output(z, x_hat, y, r, self._gains)[0][0] + action, low), high)
        return u, np.append(self._update(z, x_hat, y, r, u - action, self._gains)[0], 1.0)


@dataclass(frozen=True, eq=False)
class NumpyController:
    """A base controller made of plain functions. Its memory is the observer's estimate, then the law's own.

    It computes on lists, since for a few numbers each call of numpy costs more than the arithmetic.

    :ivar law_reads_estimate: If not, the law gets the measurement in place of x̂.
    :ivar setpoint_center: What is taken from the setpoints where Q sees them. If there are any, each `y` ends in them.
    :ivar resettable: The user's objects that have a memory of their own.
    """

    base_law: Callable[..., ArrayLike] | StatefulLaw
    observer: Callable[..., ArrayLike]
    measure: Callable[..., ArrayLike]
    initial: Array
    low: Array
    high: Array
    law_reads_estimate: bool = True
    setpoint_center: tuple[float, ...] = ()
    resettable: tuple[Any, ...] = ()

    def restart(self) -> None:
        """Begin an episode."""
        for each in self.resettable:
            each.reset()

    @cached_property
    def n_estimates(self) -> int:
        return len(self.initial) - getattr(self.base_law, "size", 0)

    @cached_property
    def _limits(self) -> tuple[list[float], list[float]]:
        return self.low.tolist(), self.high.tolist()

    @cached_property
    def _functions(self) -> list["_Checked"]:
        names = ("x_hat", "y", "r") if self.setpoint_center else ("x_hat", "y")
        law = _Checked("base_law", self.base_law, *names)
        return [_Checked("measure", self.measure, "x_hat"), law, _Checked("observer", self.observer, "x_hat", "u", "y")]

    def observe(self, memory: Array, y: Array, dtype: DTypeLike = float) -> Array:
        predicted = self._functions[0].call(len(y) - len(self.setpoint_center), memory[: self.n_estimates])
        return np.fromiter(map(operator.sub, y.tolist(), (*predicted, *self.setpoint_center)), dtype, len(y))

    def act(self, memory: Array, y: Array, action: Array) -> tuple[Array, Array]:
        _, law, observer = self._functions
        x_hat = memory[: self.n_estimates]
        setpoints = []
        if self.setpoint_center:
            y, *setpoints = np.split(y, [-len(self.setpoint_center)])
        known = x_hat if self.law_reads_estimate else y
        if isinstance(self.base_law, StatefulLaw):
            u, z = self.base_law.act(memory[len(x_hat) :], known, y, action, self.low, self.high, *setpoints)
            return u, np.concatenate([observer.call(len(x_hat), x_hat, u, y), z])
        base = law.call(len(self.low), known, y, *setpoints)
        u = np.fromiter(map(_corrected, base, action.tolist(), *self._limits), float, len(base))
        return u, np.fromiter(observer.call(len(x_hat), x_hat, u, y), float, len(x_hat))


def _corrected(base: float, action: float, low: float, high: float) -> float:
    return _within(_within(base, low, high) + action, low, high)


def _within(value: float, low: float, high: float) -> float:
    if value < low:
        return low
    return high if value > high else value


class _Checked:
    """A user's function, which gets copies and must return finite numbers. Its signature is read once."""

    def __init__(self, role: str, user: Any, *names: str) -> None:
        self._role = role
        self._user = user
        self._names = names
        self._takes: tuple[int, dict[str, int]] | None = None

    def call(self, size: int, *offered: Array) -> list[float]:
        n_leading, named = self._takes or self._read_signature(offered)
        if named or n_leading != 1:
            by_name = {name: offered[i].copy() for name, i in named.items()} if named else named
            result = self._user(*map(_copy, offered[:n_leading]), **by_name)
        else:
            result = self._user(offered[0].copy())
        try:
            if type(result) is list:
                values = result
            else:
                values = [result] if isinstance(result, float) else result.tolist()
            total = sum(values)
            if len(values) == size and isinstance(total, float) and math.isfinite(total):
                return values
        except (AttributeError, TypeError, ValueError):
            pass  # another kind of result, or a wrong one
        array = np.atleast_1d(result)
        if array.shape == (size,) and array.dtype.kind in "fiub" and is_finite(array):
            return array.astype(float).tolist()
        who = describe(self._role, self._user)
        arguments = dict(zip(self._names, offered, strict=True))
        array = as_array(f"{who}: its result", array, (size,), finite=False)
        if not is_finite(array):
            raise FloatingPointError(f"{who} returned {array} for {arguments}. Keep it finite.")
        return array.tolist()

    def _read_signature(self, offered: tuple[Array, ...]) -> tuple[int, dict[str, int]]:
        copies = {name: value.copy() for name, value in zip(self._names, offered, strict=True)}
        leading, named = arguments_for(self._user, copies)
        index = {id(copied): i for i, copied in enumerate(copies.values())}
        self._takes = len(leading), {name: index[id(copied)] for name, copied in named.items()}
        return self._takes


class Predictor(NamedTuple):
    """An observer whose ŷ is an affine function of the last few (y, u), which are its state.

    So it forgets its start altogether.
    """

    weights: Array
    offset: Array
    initial: Array
    innovation_size: Array
    action_size: Array
    #: The lowest and the highest of each setpoint.
    setpoint_range: Array

    def measure(self, past: Array) -> Array:
        return self.weights @ past + self.offset

    def observer(self, past: Array, u: Array, y: Array) -> Array:
        return np.concatenate([y, u, past[: -len(y) - len(u)]])


def _record(
    env: gym.Env[Array, Array], base: NumpyController, entries: list[int], dither: Array, n_steps: int
) -> list[Array]:
    """Record episodes of rows (y, r, u)."""
    rng = np.random.default_rng(0)
    episodes: list[Array] = []
    left = n_steps
    while left > 0:
        y = env.reset(seed=len(episodes))[0]
        base.restart()
        memory = base.initial
        rows: list[Array] = []
        ended = False
        while not ended and len(rows) < left:
            y = np.array(y, dtype=float)[entries]
            u, memory = base.act(memory, y, dither * rng.uniform(-1, 1, len(dither)))
            rows.append(np.append(y, u))
            y, _, terminated, truncated, _ = env.step(u.astype(env.action_space.dtype))
            ended = terminated or truncated
        episodes.append(as_array("A run of the wrapped env under its base law", rows, (None, None)))
        left -= len(rows)
    return episodes


@waiting("Fitting an observer")
def fit_predictor(env: gym.Env[Array, Array], base: NumpyController, n_steps: int, entries: list[int]) -> Predictor:
    """Fit a `Predictor` to runs of `env`, by least squares. `entries` are those of y and then of r in its observation.

    A first run finds the input's spread; the second adds a third of that as dither.
    """
    m = len(base.low)
    generator = copy.deepcopy(env.unwrapped.np_random)
    inputs = np.vstack(_record(env, base, entries, np.zeros(m), n_steps // 4))[:, -m:]
    fallback = np.where(np.isfinite(base.high - base.low), (base.high - base.low) / 20, 1.0)
    action_size = np.where(inputs.std(axis=0) > 1e-9, inputs.std(axis=0), fallback)
    episodes = _record(env, base, entries, action_size / 3, n_steps - n_steps // 4)
    of_setpoints = slice(len(entries) - len(base.setpoint_center), len(entries))
    r = np.vstack(episodes)[:, of_setpoints]
    setpoint_range = np.array([r.min(axis=0), r.max(axis=0)])
    episodes = [np.delete(rows, of_setpoints, axis=1) for rows in episodes]
    env.unwrapped.np_random = generator  # or all copies of the env would go on with the same episodes
    pairs = [(rows[k - _ORDER : k][::-1].ravel(), rows[k, :-m]) for rows in episodes for k in range(_ORDER, len(rows))]
    if len(pairs) < 5 * _ORDER * episodes[0].shape[1]:
        raise ValueError(
            f"Only {len(pairs)} steps could be used to fit an observer. Raise fitting_steps, check that the base law "
            "keeps an episode going, or pass observer=, measure= and initial_estimate=."
        )
    past, y = map(np.array, zip(*pairs, strict=True))
    mean = past.mean(axis=0)
    scale = np.where(past.std(axis=0) > 0, past.std(axis=0), 1.0)
    weights = np.linalg.lstsq((past - mean) / scale, y - y.mean(axis=0), rcond=1e-4)[0].T / scale
    offset = y.mean(axis=0) - weights @ mean
    predictor = Predictor(weights, offset, mean, np.ones(len(offset)), action_size, setpoint_range)
    # With the first steps of each episode, in which it knows nothing yet: Q meets those too.
    squares = np.square([error for rows in episodes for error in _innovations(predictor, rows, m)])
    sizes = np.maximum(np.sqrt(squares.mean(axis=0)), y.std(axis=0) / 10)
    return predictor._replace(innovation_size=np.where(sizes > 0, sizes, 1.0))


def _innovations(predictor: Predictor, rows: Array, n_inputs: int) -> Iterator[Array]:
    past = predictor.initial
    for y, u in zip(rows[:, :-n_inputs], rows[:, -n_inputs:], strict=True):
        yield y - predictor.measure(past)
        past = predictor.observer(past, u, y)
