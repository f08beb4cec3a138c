"""The logged episodes as a CSV file, from which an interrupted run goes on.

It has a row for each observation, with the columns `episode`, `observation 0`, ..., `input 0`, ..., `dither 0`, ...,
`reward` and `terminated`. An episode's last row has only its observation, and whether it was terminated.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sb3_youla.common.deferred import pd
from sb3_youla.common.files import PathLike, write_atomically
from sb3_youla.improving.base_law import BaseLaw
from sb3_youla.improving.probe import Episode, Layout


def _headers(n_entries: int, n_inputs: int) -> list[str]:
    sizes = {"observation": n_entries, "input": n_inputs, "dither": n_inputs}
    return ["episode", *(f"{name} {i}" for name, size in sizes.items() for i in range(size)), "reward", "terminated"]


def free_path() -> Path:
    paths = (Path("runs", f"steps_{number}.csv") for number in itertools.count(1))
    return next(path for path in paths if not path.exists())


def write_steps(path: PathLike, episodes: Sequence[Episode]) -> Path:
    tables = []
    for number, each in enumerate(episodes):
        steps = np.column_stack([each.u, each.dither, each.rewards])
        steps = np.pad(steps, ((0, 1), (0, 0)), constant_values=np.nan)
        is_terminated = each.is_terminated & (np.arange(len(steps)) == len(each.u))
        tables.append(np.column_stack([np.full(len(steps), number), each.observations, steps, is_terminated]))
    table = pd.DataFrame(np.vstack(tables), columns=_headers(each.observations.shape[1], each.u.shape[1]))
    return write_atomically(path, table.astype({"episode": int, "terminated": int}).to_csv(index=False))


def read_steps(path: PathLike, layout: Layout, law: BaseLaw) -> list[Episode]:
    """Read the episodes, which must be of an env with these spaces and of this very law."""
    m = len(law.low)
    advice = "Give the file that improve wrote for this env and this base law, or a new name as log=."
    try:
        table = pd.read_csv(path, dtype=float)
    except ValueError as error:
        raise ValueError(f"{path} holds no logged steps. {advice}") from error
    if list(table.columns) != _headers(layout.n_entries, m):
        raise ValueError(f"{path} does not have the columns of this env's observation and action. {advice}")
    episodes = []
    for _, rows in table.groupby("episode"):
        _, observations, u, dither, ends = np.hsplit(rows.to_numpy(), np.cumsum([1, layout.n_entries, m, m]))
        episodes.append(Episode(observations, u[:-1], dither[:-1], ends[:-1, 0], bool(ends[-1, 1])))
    if not all(len(each.u) and all(np.isfinite(part).all() for part in each) for each in episodes):
        raise ValueError(f"{path} has an empty cell, or an episode that is cut off. {advice}")
    if not all(_is_under(law, each, layout) for each in episodes):
        raise ValueError(f"{path} was logged under another base law, or with other indices. {advice}")
    return episodes


def _is_under(law: BaseLaw, episode: Episode, layout: Layout) -> bool:
    runner = law.runner(1)
    rows = zip(layout.y(episode.observations), layout.r(episode.observations), episode.dither, strict=False)
    u = np.array([runner(*row, k == 0)[0] for k, row in enumerate(rows)])
    return bool(np.abs(u - episode.u).max() <= 1e-6 * np.abs(episode.u).max())
