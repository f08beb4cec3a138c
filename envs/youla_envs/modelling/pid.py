"""The PID controller."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_count, as_subset, as_vector, check_choice
from youla_envs.modelling.angles import periods_of, shortest
from youla_envs.modelling.laws import DynamicLaw, Sizes, read_indices
from youla_envs.modelling.pid_settings import parallel_arguments
from youla_envs.modelling.windup import WINDUPS, Integrating

#: The name of the setpoint weight among the gains. It is there only on request, since a gain changes the draws.
WEIGHT = "setpoint_weight"


@dataclass(frozen=True, eq=False)
class PID:
    """One PID for each input. Input i acts on r[i] − y[i], or on −y[i] in a task without a setpoint.

        v = bias + kp·(b·r − y) + I + kd·s/(1 + Tf·s)·(c·r − y)
        İ = ki·(r − y) + anti_windup·(sat(v) − v)

    The integral is by forward Euler, and the derivative by a backward difference. It starts without a bump: as if
    it had been at rest at `bias`, with its setpoint at the first measurement. Each argument is one number,
    or one for each input. For a plant in which more input gives less output, make the gains negative.

    ```python
    law = ye.PID(kp=4.0, ki=5.0, kd=0.6)
    ```

    :param kp: The proportional gain, in units of the input per unit of the measurement.
    :param ki: kp/Ti, per second; `kd` is kp·Td.
    :param derivative_filter: Tf, in seconds; by default Td/10.
    :param setpoint_weight: b; `derivative_weight` is c, so by default a step of the setpoint gives no kick.
    :param anti_windup: Per second, and at most 1/dt; by default 1/Ti, and 0 for none. Or another kind, for all inputs:
        "velocity" adds each change to the limited input, "clamp" keeps the integral within the input's limits, and
        "freeze" stops it while it would push further beyond one.
    :param measurements: For each input, the index of the measurement that it acts on. If that is one of the task's
        `angles`, it goes the short way round.
    :param inputs: The indices of the inputs that have a PID, if not all do. The others stay at their `bias`, which
        alone has an entry for every input.
    """

    kp: ArrayLike
    ki: ArrayLike = 0.0
    kd: ArrayLike = 0.0
    bias: ArrayLike = 0.0
    derivative_filter: ArrayLike | None = None
    setpoint_weight: ArrayLike = 1.0
    derivative_weight: ArrayLike = 0.0
    anti_windup: ArrayLike | str | None = None
    measurements: Sequence[int] | int | None = None
    inputs: Sequence[int] | int | None = None

    @classmethod
    def from_settings(cls, **settings: Any) -> Self:
        """Make one loop's PID from the settings that its maker shows.

        ```python
        law = ye.PID.from_settings(band=40, ti=2.5, td=0.4, time_unit="min", series=True, anti_windup="clamp")
        ```

        :param settings: `kp`, or the proportional `band`, which is 100/kp. `ki`, `ti` (0 for none) or
            `repeats_per_minute`. `kd` or `td`. `derivative_filter`, or `filter_ratio`, which is Td/Tf.
            `time_unit` is that of all these: "s", "min", "ms", or for gains per sample the period in seconds.
            `scale` multiplies gains that are in percent per percent: the input's span over the measurement's.
            `series=True` is the series, or interacting, form. `cooling=True` means that more input lowers the
            measurement. `bias`, `setpoint_weight`, `derivative_weight` and `anti_windup` are those of `PID`.
        """
        return cls(**parallel_arguments(settings))

    def _windup(self, sizes: Sizes, driven: list[int]) -> tuple[Any, Array, Array]:
        """Return its kind of anti-windup or any rates, and the limits of the `driven` inputs."""
        unlimited = np.full(sizes.n_inputs, np.inf)
        low, high = (end[driven] for end in sizes.input_limits or (-unlimited, unlimited))
        if not isinstance(self.anti_windup, str):
            return self._read("anti_windup", len(driven)), low, high
        check_choice("anti_windup", self.anti_windup, WINDUPS)
        if self.anti_windup != "velocity" and not np.isfinite([low, high]).all():
            raise ValueError(f'anti_windup="{self.anti_windup}" needs a Task with both input_limits.')
        return self.anti_windup, low, high

    def _read(self, name: str, size: int) -> Any:
        given = getattr(self, name)
        count = f"n_inputs={size}" if self.inputs is None or name == "bias" else "one for each of its inputs"
        vector = None if given is None else as_vector(f"PID's {name} ({count})", given, size)
        if name in ("derivative_filter", "anti_windup") and vector is not None and (vector < 0).any():
            raise ValueError(f"PID's {name} must not be negative, got {given!r}.")
        return vector

    def dynamic_law(self, sizes: Sizes, tunes_weight: bool = False) -> DynamicLaw:
        """Write the law. With `tunes_weight`, its setpoint weight is one of the gains."""
        every_input = range(sizes.n_inputs)
        chosen = every_input if self.inputs is None else self.inputs
        driven = list(as_subset("PID's inputs", chosen, sizes.n_inputs, "inputs"))
        m = as_count("The number of a PID's inputs", len(driven))
        dt = sizes.dt
        gains = {name: self._read(name, m) for name in ("kp", "ki", "kd")}
        bias = self._read("bias", sizes.n_inputs)
        b, c = (self._read(name, m) for name in ("setpoint_weight", "derivative_weight"))
        stated_filter = self._read("derivative_filter", m)
        stated_windup, low, high = self._windup(sizes, driven)
        seen = read_indices("PID's measurements", self.measurements, m, sizes.n_measurements)
        if sizes.n_setpoints not in (0, m):
            raise ValueError(
                f"A PID needs one setpoint for each of its {m} inputs, got {sizes.n_setpoints}. To leave some inputs "
                "at their bias, name the others in inputs=."
            )
        angles = periods_of(seen, sizes.angles)
        if any(b[i] != 1 or c[i] not in (0, 1) for i, _ in angles):
            raise ValueError(
                "A share of an angle has no meaning. For one, a PID's setpoint_weight must be 1, and its "
                "derivative_weight 0 or 1."
            )
        if tunes_weight and not angles:
            gains[WEIGHT] = b
        # The state is the integrals, then the derivatives' filters: only of those terms that are there.
        integrals = np.flatnonzero(gains["ki"])
        derivatives = np.flatnonzero(gains["kd"])
        filtered_angles = periods_of(derivatives.tolist(), angles)

        def signals(y: Array, r: Array, g: SimpleNamespace) -> tuple[Array, ...]:
            kp, ki, kd = (np.atleast_1d(gain) for gain in (g.kp, g.ki, g.kd))
            own_filter = abs(kd) / (10 * abs(kp) + 1e-30)
            own_filter[gains["kp"] == 0] = dt  # without kp there is no Td
            lag = dt + (own_filter if stated_filter is None else stated_filter)
            return y[seen], r if sizes.n_setpoints else np.zeros(m), kp, ki, kd, lag

        def weight(g: SimpleNamespace) -> Any:
            return getattr(g, WEIGHT, b)

        def unfiltered(z: Array, y: Array, r: Array) -> Any:
            """Return how far each derivative's filter is behind its input."""
            return shortest((c * r - y)[derivatives] - z[len(integrals) :], filtered_angles)

        def initial(y: Array, r: Array, g: SimpleNamespace) -> Any:
            y, r, kp, *_ = signals(y, r, g)
            return [(kp * (1 - weight(g)) * y)[integrals], shortest(((c - 1) * y)[derivatives], filtered_angles)]

        def of_driven(z: Array, y: Array, r: Array, g: SimpleNamespace) -> Any:
            y, r, kp, _, kd, lag = signals(y, r, g)
            v = bias[driven] + kp * shortest(weight(g) * r - y, angles)
            v[integrals] += z[: len(integrals)]
            v[derivatives] += (kd / lag)[derivatives] * unfiltered(z, y, r)
            return v

        def output(z: Array, x_hat: Array, y: Array, r: Array, g: SimpleNamespace) -> Any:
            v = dict(zip(driven, of_driven(z, y, r, g), strict=True))
            return [v.get(i, bias[i]) for i in every_input]

        def update(z: Array, x_hat: Array, y: Array, r: Array, u: Array, g: SimpleNamespace) -> Any:
            wanted = of_driven(z, y, r, g)
            y, r, kp, ki, _, lag = signals(y, r, g)
            windup = abs(ki) / (abs(kp) + 1e-30) if stated_windup is None else stated_windup
            shares = bias[driven] - kp * (1 - weight(g)) * y
            shares[integrals] += z[: len(integrals)]
            integrating = Integrating(dt * ki * shortest(r - y, angles), shares, wanted, u[driven] - wanted)
            increments = integrating.change(windup, dt, low, high)
            filtered = z[len(integrals) :] + unfiltered(z, y, r) * (dt / lag)[derivatives]
            return [z[: len(integrals)] + increments[integrals], shortest(filtered, filtered_angles)]

        names = [f"integral {i + 1}" for i in integrals] + [f"derivative filter {i + 1}" for i in derivatives]
        return DynamicLaw(
            output=output,
            update=update if names else None,
            initial=initial,
            gains=gains,
            state_names=names,
            tracked=seen,
        )
