"""The way from one input to one measurement, in the terms of a step test: a gain, lags and a dead time."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np


class Path(NamedTuple):
    """The transfer function

        gain·(1 + lead·s)·e^(−delay·dt·s) / ((1 + lag·s)···(1 + 2·damping·mode·s + mode²·s²)),

    divided by s if it `integrates`. Times are in seconds, but `delay` is in samples. A `mode` or a `lead` of 0 is none.
    """

    gain: Any
    lags: tuple[Any, ...] = ()
    mode: Any = 0.0
    damping: Any = 0.0
    lead: Any = 0.0
    integrates: bool = False
    delay: float = 0.0

    @property
    def has_mode(self) -> bool:
        return not isinstance(self.mode, float | int) or self.mode != 0

    @property
    def order(self) -> int:
        return len(self.lags) + 2 * self.has_mode + self.integrates

    def denominator(self) -> list[Any]:
        """Return its coefficients, lowest power first. They may be traced values."""
        factors = [[1, lag] for lag in self.lags]
        if self.has_mode:
            factors.append([1, 2 * self.damping * self.mode, self.mode**2])
        if self.integrates:
            factors.append([0, 1])
        product: list[Any] = [1]
        for factor in factors:
            longer: list[Any] = [0] * (len(product) + len(factor) - 1)
            for i, j in np.ndindex(len(product), len(factor)):
                longer[i + j] = longer[i + j] + product[i] * factor[j]
            product = longer
        return product

    def numbers(self) -> dict[str, float]:
        """Name those that a real plant may have otherwise, but for the dead time."""
        found = {"gain": self.gain} | {f"lag{i + 1}": lag for i, lag in enumerate(self.lags)}
        if self.has_mode:
            found |= {"mode": self.mode, "damping": self.damping}
        if self.lead:
            found["lead"] = self.lead
        return found

    def with_numbers(self, numbers: Mapping[str, Any]) -> Self:
        lags = tuple(numbers[f"lag{i + 1}"] for i in range(len(self.lags)))
        return self._replace(
            lags=lags, **{name: value for name, value in numbers.items() if not name.startswith("lag")}
        )

    def in_seconds(self, dt: float) -> Self:
        """Convert one whose times are all in samples."""
        gain = self.gain / dt if self.integrates else self.gain
        lags = tuple(lag * dt for lag in self.lags)
        return self._replace(gain=gain, lags=lags, mode=self.mode * dt, lead=self.lead * dt)
