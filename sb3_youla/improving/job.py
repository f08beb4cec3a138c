"""The env and the base law that `improve` is given, checked before a single step is taken."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from sb3_youla.common.env_access import as_env
from sb3_youla.improving.base_law import BaseLaw
from sb3_youla.improving.confirmation import FEWEST_PAIRS
from sb3_youla.improving.excitation import LOGGED_SHARE, SHORTEST_EPISODE
from sb3_youla.improving.probe import Layout, Probe
from youla_envs.checks import Array, as_count, as_positive, as_sizes
from youla_envs.fmu import FMUEnv
from youla_envs.probed.stored_law import plain_law
from youla_envs.spaces import stated_ends, vector_space

#: By default, an episode is cut off so that the budget holds so many. One of the user's own length needs the fewest.
_N_EPISODES = 25
_FEWEST_EPISODES = round((2 * FEWEST_PAIRS + 1) / (1 - LOGGED_SHARE))
_MOST_SIGNALS = 30


@dataclass(frozen=True, eq=False)
class Job:
    """`entries` are those of a description that need no log."""

    probe: Probe
    law: BaseLaw
    dt: float
    dither: Array | None
    observation_space: Box
    action_space: Box
    entries: dict[str, Any]

    @classmethod
    def of(
        cls,
        given: Any,
        base_law: Any,
        dt: float | None,
        measurements: Sequence[int] | None,
        setpoints: Sequence[int] | None,
        budget: int,
        episode_length: int | None,
        dither: ArrayLike | None,
    ) -> Self:
        env = as_env(given)
        if not isinstance(env, gym.Env):
            raise ValueError("improve steps one Gymnasium env, not a VecEnv. Pass the env itself, or its id.")
        observations = vector_space("observation", env.observation_space)
        actions = vector_space("action", env.action_space)
        if not np.issubdtype(actions.dtype, np.floating):
            raise ValueError(f"The action must be continuous, got {actions}. Use an env whose actions are floats.")
        entry_names = [f"observation {i}" for i in range(observations.shape[0])]
        input_names = [f"action {i}" for i in range(actions.shape[0])]
        if isinstance(env, FMUEnv):
            entry_names = env.observation_names
            input_names = env.inputs
            setpoints = env.setpoint_entries if setpoints is None else setpoints
        layout = Layout.of(env, measurements, () if setpoints is None else setpoints)
        n_signals = len(layout.measurements) + len(input_names)
        as_count("The number of measurements= and inputs together", n_signals, most=_MOST_SIGNALS)
        dt = getattr(env.unwrapped, "dt", None) if dt is None else dt
        dt = as_positive("dt, the env's sample time in seconds,", dt)
        low, high = stated_ends(actions)
        law = BaseLaw.of(base_law, dt, len(layout.measurements), len(layout.setpoints), low, high)
        entries = plain_law(base_law, law.traced) | {
            "tracked": list(law.traced.tracked),
            "measurement_names": [entry_names[i] for i in layout.measurements],
            "input_names": list(input_names),
        }
        sizes = None if dither is None else as_sizes("dither", dither, len(low))
        probe = Probe(env, layout, budget, longest_episode(budget, episode_length))
        return cls(probe, law, dt, sizes, observations, actions, entries)

    def on_cut(self) -> list[str]:
        """Say so if episodes were cut off."""
        if not self.probe.has_cut:
            return []
        return [f"Episodes were cut off after {self.probe.longest:,} steps. For more, raise episode_length or budget."]


def longest_episode(budget: int, episode_length: int | None) -> int:
    """Check both, and return after how many steps an episode is cut off."""
    if episode_length is None:
        return as_count("budget", budget, _N_EPISODES * SHORTEST_EPISODE) // _N_EPISODES
    longest = as_count("episode_length", episode_length, SHORTEST_EPISODE)
    as_count(f"For episodes of {longest:,} steps, budget", budget, _FEWEST_EPISODES * longest)
    return longest
