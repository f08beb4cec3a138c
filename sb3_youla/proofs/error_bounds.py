"""The two ways to say how wrong the plant may be: a share of the base's margins, or a size at each frequency.

The real plant is the model times (1 + Δ), at its input. A bound is a size W(ω) that |Δ| stays below.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from sb3_youla.linear.responses import Enclosure
from youla_envs.checks import Array, as_array, as_positive
from youla_envs.modelling.systems import check_sample_time, is_system

#: A complementary sensitivity counts as at least this, which leaves out errors of over 50 times the model.
FLOOR = 0.02


@dataclass(frozen=True)
class Share:
    """The bound W = `share`/max(|T|, 0.02), where T is the complementary sensitivity under the user's controller.

    :ivar through_saturation: Whether it must be tolerated from any start, with the input at its limits too.
    """

    share: float
    through_saturation: bool = False
    name: ClassVar[str] = "margin_share"

    def as_option(self) -> dict[str, Any]:
        return {self.name: self.share} | _saturation_option(self.through_saturation)

    def sizes(self, angles: Array, dt: float, T_own: Array) -> Array:
        return self.share / np.maximum(T_own, FLOOR)

    def largest(self, middles: Array, radii: Array, dt: float, least_T_own: Array) -> Array:
        """Bound W from above in bands of frequency."""
        return self.sizes(middles, dt, least_T_own)


@dataclass(frozen=True)
class Weight:
    """The bound W = |num/den|. These are polynomials in s, or in z if it `is_discrete`, highest power first."""

    num: tuple[float, ...]
    den: tuple[float, ...] = (1.0,)
    is_discrete: bool = False
    through_saturation: bool = False
    name: ClassVar[str] = "model_error"

    def as_option(self) -> dict[str, Any]:
        weight = {"num": list(self.num), "den": list(self.den), "discrete": self.is_discrete}
        return {self.name: weight} | _saturation_option(self.through_saturation)

    def sizes(self, angles: Array, dt: float, T_own: Array) -> Array:
        return self.enclose(angles, 0 * angles, dt).value

    def largest(self, middles: Array, radii: Array, dt: float, least_T_own: Array) -> Array:
        return self.enclose(middles, radii, dt).high

    def enclose(self, middles: Array, radii: Array, dt: float) -> Enclosure:
        """Enclose W in bands of frequency. In each, no distance to a pole or a zero changes by more than its radius."""
        points = np.exp(1j * middles) if self.is_discrete else 1j * middles / dt
        reach = radii[:, None] if self.is_discrete else radii[:, None] / dt
        to_zeros = np.abs(points[:, None] - np.roots(self.num))
        to_poles = np.abs(points[:, None] - np.roots(self.den))
        factor = abs(self.num[0] / self.den[0])

        def size(shift: Array | float) -> Array:
            above = np.maximum(to_zeros + shift, 0).prod(axis=1)
            below = np.maximum(to_poles - shift, 0).prod(axis=1)
            with np.errstate(divide="ignore"):
                return factor * above / below

        return Enclosure(size(0.0), size(-reach), size(reach))


ErrorBound = Share | Weight


def _saturation_option(is_asked: bool) -> dict[str, bool]:
    """State it only if it is on, since stored designs are found by their options."""
    return {"through_saturation": True} if is_asked else {}


def take_bound(options: dict[str, Any], dt: float | None = None) -> ErrorBound | None:
    """Take the entries that state a bound out of these `policy_kwargs`, and read them."""
    bound = read_bound(options.pop("margin_share", None), options.pop("model_error", None), dt)
    through_saturation = options.pop("through_saturation", False)
    if not isinstance(through_saturation, bool | np.bool_):
        raise ValueError(f"through_saturation must be True or False, got {through_saturation!r}.")
    if not through_saturation:
        return bound
    if bound is None:
        raise ValueError("through_saturation extends the proof of a margin_share or a model_error. Give one of them.")
    return replace(bound, through_saturation=True)


def require_share(margin_share: Any) -> None:
    if as_positive("margin_share", margin_share, or_zero=True) > 1:
        raise ValueError(f"margin_share is a share of your controller's margins, from 0 to 1, got {margin_share}.")


def read_bound(margin_share: Any, model_error: Any, dt: float | None = None) -> ErrorBound | None:
    """Read these two entries of `policy_kwargs`. Return None if neither asks for anything."""
    if margin_share is not None:
        require_share(margin_share)
    if margin_share and model_error is not None:
        raise ValueError("margin_share and model_error each say how wrong the plant may be. Give only one.")
    if margin_share:
        return Share(float(margin_share))
    if model_error is None:
        return None
    if isinstance(model_error, Real):
        return Weight((as_positive("model_error", model_error),))
    if is_system(model_error):
        return _from_system(model_error, dt)
    if isinstance(model_error, Mapping) and {"num", "den"} <= set(model_error) <= {"num", "den", "discrete"}:
        num, den = (_polynomial(name, model_error[name]) for name in ("num", "den"))
        is_discrete = model_error.get("discrete", False)
        if not isinstance(is_discrete, bool):
            raise ValueError(f"model_error's discrete must be true or false, got {is_discrete!r}.")
        return Weight(num, den, is_discrete)
    raise ValueError(
        "model_error must be a number, a python-control system, or the polynomials of a transfer function in s, as in "
        f"{{'num': [1.0, 0.2], 'den': [0.5, 1.0]}}. Got {model_error!r}."
    )


def _from_system(system: Any, dt: float | None) -> Weight:
    import control  # takes a second

    if not (isinstance(system, control.TransferFunction | control.StateSpace) and system.issiso()):
        raise ValueError(
            "model_error is one size for all inputs, so it must be a transfer function or a state-space system with "
            "one input and one output."
        )
    check_sample_time("model_error", system, dt)
    transfer = control.tf(system)
    num = _polynomial("num", transfer.num[0][0])
    den = _polynomial("den", transfer.den[0][0])
    return Weight(num, den, is_discrete=system.isdtime(strict=True))


def _polynomial(name: str, coefficients: Any) -> tuple[float, ...]:
    found = np.trim_zeros(as_array(f"model_error's {name}", np.atleast_1d(coefficients), (None,)), "f")
    if not len(found):
        raise ValueError(f"model_error's {name} must not be 0. For no bound, leave model_error out.")
    return tuple(found.tolist())
