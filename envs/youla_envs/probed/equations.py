"""A plant as difference equations: the next change of each coordinate is a weighted sum of terms.

The terms are, in this order: 1; the coordinates that are no angles; their last `order` − 1 changes, with those of the
angles; the last `n_inputs_back` inputs; and the `products`, which make it nonlinear.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from youla_envs.checks import Array, as_array, as_count
from youla_envs.modelling.doubts import Doubt, DoubtedPlant, read_doubts
from youla_envs.probed.coordinates import Coordinates
from youla_envs.tracing.symbols import clip


@dataclass(frozen=True, eq=False)
class Form:
    """Which terms the equations have.

    :ivar ranges: The lowest and the highest logged value of each coordinate, and then of each input.
    :ivar delays: Each input's dead time in samples. The inputs in the terms are those that have passed it.
    :ivar products: Each lists its `factors`, by their numbers.
    """

    coordinates: Coordinates
    ranges: Array
    order: int
    n_inputs_back: int
    delays: tuple[int, ...]
    products: tuple[tuple[int, ...], ...]

    @property
    def n_inputs(self) -> int:
        return len(self.delays)

    @cached_property
    def middles(self) -> Array:
        return self.ranges.mean(axis=1)

    @cached_property
    def parts(self) -> dict[str, slice]:
        """Where each kind of term is."""
        sizes = {
            "constant": 1,
            "levels": len(self.coordinates.plain),
            "changes": (self.order - 1) * self.coordinates.size,
            "inputs": self.n_inputs_back * self.n_inputs,
            "products": len(self.products),
        }
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}

    @property
    def n_terms(self) -> int:
        return self.parts["products"].stop

    @property
    def n_states(self) -> int:
        return self.order * self.coordinates.size + (self.n_inputs_back - 1) * self.n_inputs

    def factors(self, q: Sequence[Any], u: Sequence[Any]) -> list[Any]:
        """List the cosine and the sine of each angle, and then the other coordinates and the inputs.

        Those are scaled to ±1 over their `ranges`, and stay there beyond. So the plant goes on linearly where it was
        never logged, as no polynomial would.
        """
        signals = [*q, *u]
        half_widths = np.ptp(self.ranges, axis=1) / 2
        found = [wave(q[i]) for i, _ in self.coordinates.angles for wave in (np.cos, np.sin)]
        for i in [*self.coordinates.plain, *range(len(q), len(signals))]:
            found.append(clip((signals[i] - self.middles[i]) / half_widths[i], -1.0, 1.0))
        return found

    def terms(self, q: Sequence[Any], changes: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        """List all terms but the constant. `changes` and `inputs` are flat, with the newest first."""
        input_middles = np.tile(self.middles[len(q) :], self.n_inputs_back)
        factors = self.factors(q, inputs[: self.n_inputs]) if self.products else []
        products = []
        for first, *others in self.products:
            product = factors[first]
            for other in others:
                product = product * factors[other]
            products.append(product)
        levels = [q[i] - self.middles[i] for i in self.coordinates.plain]
        return [*levels, *changes, *(u - middle for u, middle in zip(inputs, input_middles, strict=True)), *products]


@dataclass(frozen=True, eq=False)
class Equations(DoubtedPlant):
    """A `form` with its `weights`, (coordinates, terms).

    The state is the coordinates, their earlier changes, and how far the earlier inputs were from the one that would
    hold the coordinates where they are. So a state whose other entries are 0 has come from rest.
    """

    form: Form
    weights: Array
    doubts: tuple[Doubt, ...] = ()

    @classmethod
    def read(cls, description: Mapping[str, Any]) -> Self:
        plain = description["equations"]
        circles = tuple((cosine, sine) for cosine, sine in plain["circles"])
        coordinates = Coordinates(len(description["measurement_names"]), circles)
        delays = tuple(as_count("A dead time", delay, 0, 10_000) for delay in plain["delays"])
        ranges = as_array("ranges", plain["ranges"], (coordinates.size + len(delays), 2))
        order, n_inputs_back = (as_count(name, plain[name], most=100) for name in ("order", "n_inputs_back"))
        form = Form(coordinates, ranges, order, n_inputs_back, delays, tuple(map(tuple, plain["products"])))
        weights = as_array("weights", plain["weights"], (coordinates.size, form.n_terms))
        return cls(form, weights, read_doubts(description.get("doubts", ())))

    def plain(self) -> dict[str, Any]:
        form = self.form
        return {
            "circles": list(map(list, form.coordinates.circles)),
            "ranges": form.ranges.tolist(),
            "order": form.order,
            "n_inputs_back": form.n_inputs_back,
            "delays": list(form.delays),
            "products": list(map(list, form.products)),
            "weights": self.weights.tolist(),
        }

    @cached_property
    def input_weights(self) -> Array:
        """What a constant input adds to each change, (coordinates, inputs)."""
        form = self.form
        return self.weights[:, form.parts["inputs"]].reshape(-1, form.n_inputs_back, form.n_inputs).sum(axis=1)

    @cached_property
    def as_load(self) -> Array:
        """The matrix that takes changes of the coordinates to the constant inputs that come nearest to making them."""
        form = self.form
        sizes = np.ptp(form.ranges, axis=1)
        of_coordinates, of_inputs = np.split(sizes, [form.coordinates.size])
        scaled = self.input_weights * of_inputs / of_coordinates[:, None]
        return of_inputs[:, None] * np.linalg.pinv(scaled) / of_coordinates

    def _holding(self, q: Sequence[Any]) -> list[Any]:
        """Return the inputs that hold the linear terms at rest at `q`, once for each earlier input."""
        form = self.form
        levels = [q[i] - form.middles[i] for i in form.coordinates.plain]
        needed = _sums(-self.as_load @ self.weights[:, : form.parts["levels"].stop], levels)
        holding = [middle + more for middle, more in zip(form.middles[len(q) :], needed, strict=True)]
        return holding * (form.n_inputs_back - 1)

    def advance(self, x: Any, u: Any, pushes: Any) -> list[Any]:
        """Take one step, in which `pushes` add to the changes. Entries are on the first axis."""
        n = self.form.coordinates.size
        q = list(x[:n])
        changes = list(x[n : self.form.order * n])
        offsets = x[self.form.order * n :]
        inputs = [*u, *(offset + held for offset, held in zip(offsets, self._holding(q), strict=True))]
        expected = _sums(self.weights, self.form.terms(q, changes, inputs))
        change = [each + push for each, push in zip(expected, pushes, strict=True)]
        after = [level + each for level, each in zip(q, change, strict=True)]
        next_offsets = [earlier - held for earlier, held in zip(inputs, self._holding(after), strict=False)]
        return [*after, *[*change, *changes][: len(changes)], *next_offsets]

    def step(self, x: Array, u: Array, p: Any, d: Array) -> list[Any]:
        """As a `Task` has it. The disturbance is a load on each input, and then a push on each coordinate."""
        return self.advance(x, u + d[: len(u)], d[len(u) :])

    def measure(self, x: Any) -> list[Any]:
        return self.form.coordinates.measurements(x[: self.form.coordinates.size])

    def from_rest(self, q: Array) -> Array:
        """Return the state that has come from rest at `q`."""
        return np.concatenate([q, np.zeros((self.form.n_states - len(q), *q.shape[1:]))])


def _sums(weights: Array, terms: Sequence[Any]) -> list[Any]:
    """Weigh 1 and the `terms` by each row."""
    rows = weights.tolist()
    return [sum((weight * term for weight, term in zip(row[1:], terms, strict=True) if weight), row[0]) for row in rows]
