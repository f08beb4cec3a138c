"""Names for the parts of a vector, so that no code counts offsets."""

import casadi as ca
import numpy as np

from youla_envs.checks import Array
from youla_envs.tracing.graph import Symbolic, pieces, stack


class Parts:
    """The layout of a vector whose named parts follow each other. `vector[..., parts["plant"]]` is one of them."""

    def __init__(self, **sizes: int) -> None:
        self.sizes = sizes
        self.size = 0
        self._slices: dict[str, slice] = {}
        for name, size in sizes.items():
            self._slices[name] = slice(self.size, self.size + size)
            self.size += size

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def entries(self, name: str) -> range:
        return range(self.size)[self[name]]

    def symbols(self) -> tuple[ca.SX, dict[str, ca.SX]]:
        """Make a new vector of symbols, and return it with its parts."""
        vector, parts = pieces("part", list(self.sizes.values()))
        return vector, dict(zip(self.sizes, parts, strict=True))

    def split(self, vector: ca.SX) -> dict[str, ca.SX]:
        return {name: vector[part, :] for name, part in self._slices.items()}

    def join(self, **parts: Symbolic) -> ca.SX:
        """Put these parts in their order. One that is left out is zero."""
        return stack(*(parts.get(name, ca.SX.zeros(size)) for name, size in self.sizes.items()))

    def rows(self, n_rows: int, **parts: Array | float) -> Array:
        """Do as `join` does with numbers, for so many vectors at once."""
        rows = np.zeros((n_rows, self.size))
        for name, values in parts.items():
            rows[:, self[name]] = values
        return rows
