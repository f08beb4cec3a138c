"""Sizes a trainer's steps to the plant, from how its first few probes are answered."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sb3_youla.algorithms.objective import Compiled
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.nets.network import Network
from youla_envs.checks import Array
from youla_envs.loop.episodes import Episodes, signal_sizes

#: A probe is this many pairs of opposite changes, on so many episodes.
N_PAIRS = 4
_N_EPISODES = 16
#: The read-out of an input moves slowly enough that random changes of this size add at most that share to the cost.
_TRIAL_CHANGE = 0.02
_MOST_ADDED = 0.1
#: Through a wrong model, an action comes back as an innovation. Q starts deaf enough to keep this gain on that way.
_MOST_LOOP_GAIN = 3.0
_ECHO_EPISODES = 64
_ECHO_STEPS = 200


class Probes:
    """Experiments on the episodes that a trainer learns from. Like validation, they count as no timesteps.

    :ivar hearing: The weights on the innovations are made smaller, where that changes no action; and by this factor
        more, if Q has feedforward to learn too. With None they stay as they are.
    :ivar update: The number of updates so far.
    """

    def __init__(self, path: Compiled, rng: np.random.Generator, hearing: float | None = None, update: int = 0) -> None:
        self.loop, self.net = path
        self.rng = rng
        self.hearing = hearing
        self.update = update

    def episodes(self, n_episodes: int) -> Rollouts:
        return Rollouts.drawn(self.loop, self.rng, n_episodes)

    def costs(self, candidates: Array) -> Array:
        """Return the costs of rows of weights on the same new episodes, (candidates, episodes)."""
        # They are few. The kernel that packs a whole population would take seconds to compile.
        each = [self.net.pack_population(row) for row in candidates.astype(np.float32)]
        population = replace(each[0], weights=np.vstack([net.weights for net in each]))
        return self.episodes(_N_EPISODES).run(population).costs

    def added_cost(self, weights: Array, changes: Array) -> float:
        """Measure the share that a typical row of `changes` adds to the cost, in the mean over both its signs."""
        costs = self.costs(np.vstack([weights, weights + changes, weights - changes]))
        costs = costs[:, np.isfinite(costs[0])]
        typical = typical_cost(costs[0])
        if not typical:
            return 0.0
        added = np.minimum(costs[1:] - costs[0], 100 * typical).mean(axis=1)
        return float(np.median(added.reshape(2, -1).mean(axis=0))) / typical

    def echo(self) -> Array:
        """Measure the gain from the actions to each of Q's inputs, in typical sizes, that 90% of plants stay below."""
        loop = self.loop
        observation_sizes, action_sizes = signal_sizes(loop)
        n_steps = min(loop.n_steps, _ECHO_STEPS)
        seed = int(self.rng.integers(2**62))
        small = 0.01
        levels = self.rng.standard_normal((n_steps // 10 + 1, _ECHO_EPISODES, len(action_sizes)))
        seen = np.zeros((2, n_steps, _ECHO_EPISODES, loop.n_observations))
        with np.errstate(all="ignore"):
            for run, size in enumerate((0.0, small)):
                rng = np.random.default_rng(seed)
                episodes = Episodes(loop.smoothed, _ECHO_EPISODES)
                episodes.reset(rng)
                for t in range(n_steps):
                    seen[run, t] = episodes.observation
                    episodes.step(rng, size * action_sizes * levels[t // 10])
            gains = np.sqrt(np.mean((seen[1] - seen[0]) ** 2, axis=0)) / (small * observation_sizes)
        return np.quantile(np.nan_to_num(gains, posinf=0.0), 0.9, axis=0)


def typical_cost(costs: Array) -> float:
    """Return the size of an episode's cost, which a few that explode do not change. It is 0 if none is finite."""
    sizes = np.abs(costs[np.isfinite(costs)])
    if not sizes.size:
        return 0.0
    return float(np.minimum(sizes, np.quantile(sizes, 0.8)).mean())


def factor_towards(target: float, added: float, low: float, high: float) -> float:
    """Return the factor on a change that takes what it `added` to the cost to `target`, if that grows as a square."""
    if added <= 0:
        return high
    return min(max(math.sqrt(target / added), low), high)


class Sizing(NamedTuple):
    """The `weights` to start from, the size of a step in each of them, and that of the cost."""

    weights: Array
    steps: Array
    cost: float


def size_steps(probes: Probes, weights: Array) -> Sizing:
    """Find how far each weight should move, beside the others."""
    net = probes.net
    places = net.places()
    steps = net.typical_changes()
    weights = weights.copy()
    theta = net.initial.numpy() + weights
    is_silent = not theta[_readout(net)].any()
    # A gain bound ties those weights to the poles, and is there to limit that very loop.
    is_bounded = getattr(net, "gamma", None) is not None
    is_on_wrong_models = probes.loop.circuit.wiring == "youla" and bool(probes.loop.draws.spread)
    if probes.hearing is not None and is_silent and is_on_wrong_models and not is_bounded:
        factors = 1 / np.maximum(probes.echo() / _MOST_LOOP_GAIN, 1.0)
        n_innovations = probes.loop.model.n_measurements
        if net.n_inputs > n_innovations:
            factors[:n_innovations] *= probes.hearing
        for columns in (places[name] for name in net.by_input if name in places):
            steps[columns] *= factors
            weights[columns] -= (1 - factors) * theta[columns]
    for row in _readout(net):
        steps[row] *= _readout_factor(probes, weights, steps, row)
    return Sizing(weights, steps, typical_cost(probes.costs(weights[None])))


def _readout(net: Network) -> Array:
    """Return the places of the read-out in θ, with a row for each output."""
    places = net.places()
    return np.hstack([places[name].reshape(net.n_outputs, -1) for name in net.by_output if name in places])


def _readout_factor(probes: Probes, weights: Array, steps: Array, row: Array) -> float:
    changes = np.zeros((N_PAIRS, len(weights)))
    changes[:, row] = _TRIAL_CHANGE * steps[row] * probes.rng.standard_normal((N_PAIRS, len(row)))
    found = 1.0
    for _ in range(5):
        factor = factor_towards(_MOST_ADDED, probes.added_cost(weights, found * changes), 0.2, 1.0)
        found *= factor
        if factor > 0.5:
            break
    return found
