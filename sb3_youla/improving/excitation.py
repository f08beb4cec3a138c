"""Logs the base law on the env, with a dither, and stops early if that cannot lead anywhere."""

from collections.abc import Iterator, Sequence

import numpy as np

from sb3_youla.improving.base_law import BaseLaw
from sb3_youla.improving.dither import dither_size, dithered
from sb3_youla.improving.probe import Episode, Layout, Probe, ended_early
from youla_envs.checks import Array
from youla_envs.modelling.operating import NotHeld
from youla_envs.modelling.settling import diverges

#: It logs for this share of the budget, or until it has so many steps and episodes.
LOGGED_SHARE = 0.4
_ENOUGH_STEPS = 4000
_ENOUGH_EPISODES = 10
#: So many episodes tell whether the base law holds the env.
_FIRST_LOOK = 4
SHORTEST_EPISODE = 20
_NOT_HELD = "The base law does not hold the env"
_CHECK = "Check the signs of its gains, dt, and which entries are measurements= and setpoints=."


def log_base(probe: Probe, law: BaseLaw, episodes: list[Episode], dither: Array | None, seed: int) -> Iterator[None]:
    """Add to `episodes` until they are enough, and yield after each. The first has no dither, unless that is given."""
    while probe.steps_used < LOGGED_SHARE * probe.budget:
        if probe.steps_used >= _ENOUGH_STEPS and len(episodes) >= _ENOUGH_EPISODES:
            break
        rng = np.random.default_rng([seed, len(episodes)])
        size = dither_size(episodes, law, probe.layout) if dither is None else dither
        n_steps_each = max((len(each.u) for each in episodes), default=probe.longest)
        probe.run(dithered(law, size, n_steps_each, rng), int(rng.integers(2**31)), episodes)
        if len(episodes) == _FIRST_LOOK:
            require_use(episodes, law, probe.layout)
        yield
    require_use(episodes, law, probe.layout)


def require_use(episodes: Sequence[Episode], law: BaseLaw, layout: Layout) -> None:
    """Refuse episodes from which no model of a working loop can come."""
    _require_held(episodes, law, layout)
    if np.median([len(each.u) for each in episodes]) < SHORTEST_EPISODE:
        raise ValueError(f"Most episodes end within {SHORTEST_EPISODE} steps, which is too soon for a model. {_CHECK}")
    if not np.vstack([each.dither for each in episodes]).any(axis=0).all():
        raise ValueError("An input never moves under the base law, so its dither has no size. Give dither=.")
    steps = np.vstack([np.diff(layout.y(each.observations), axis=0) for each in episodes])
    spans = np.ptp(np.vstack([layout.y(each.observations) for each in episodes]), axis=0)
    for entry, changes, span in zip(layout.measurements, np.abs(steps).T, spans, strict=True):
        jumps = changes[changes > 0]
        if not len(jumps) or (len(jumps) < len(changes) / 10 and jumps.mean() > span / 8):
            raise ValueError(
                f"Entry {entry} of the observation stands still or only jumps, so the input does not move it. If it "
                f"is a setpoint, list it in setpoints=[{entry}]. Otherwise leave it out of measurements=."
            )


def _require_held(episodes: Sequence[Episode], law: BaseLaw, layout: Layout) -> None:
    if ended_early(episodes).mean() > 0.5:
        raise NotHeld(f"{_NOT_HELD}: most of its episodes are terminated early. {_CHECK}")
    lost = []
    latched = []
    for each in episodes:
        sizes = np.abs(layout.y(each.observations)).max(axis=1)
        early = sizes[: len(sizes) // 10 + 2].max()
        lost.append(early > 0 and diverges(early, sizes[-1]))
        late = each.u[len(each.u) // 2 :]
        margin = np.abs(each.dither).max(axis=0)
        latched.append((late <= law.low + margin).all(axis=0) | (late >= law.high - margin).all(axis=0))
    if np.mean(lost) > 0.5:
        raise NotHeld(f"{_NOT_HELD}: the measurements diverge. {_CHECK}")
    is_latched = np.mean(latched, axis=0) > 0.5
    if is_latched.any():
        raise NotHeld(f"{_NOT_HELD}: input {is_latched.argmax()} runs to its limit and stays there. {_CHECK}")
