"""One step of ẋ = f(x), for numpy arrays, traced values and CasADi symbols alike."""

from collections.abc import Callable
from typing import Any

Field = Callable[[Any], Any]


def euler(f: Field, x: Any, dt: float) -> Any:
    return x + dt * f(x)


def midpoint(f: Field, x: Any, dt: float) -> Any:
    return x + dt * f(x + dt / 2 * f(x))


def rk4(f: Field, x: Any, dt: float) -> Any:
    k1 = f(x)
    k2 = f(x + dt / 2 * k1)
    k3 = f(x + dt / 2 * k2)
    k4 = f(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)


INTEGRATORS = {"euler": euler, "midpoint": midpoint, "rk4": rk4}
