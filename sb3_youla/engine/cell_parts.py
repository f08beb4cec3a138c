"""What the cells of all networks share."""

from typing import Any

from sb3_youla.engine.layout import SPAN
from sb3_youla.engine.simd import choose, device, dot, load, relu, tanh


@device
def _relu_back(w: Any, adjoint: Any) -> Any:
    return choose(0.0 < w, adjoint, 0.0)  # noqa: SIM300  (lanes have only <)


@device
def tanh_back(w: Any, adjoint: Any) -> Any:
    return adjoint * (1.0 - w * w)


ACTIVATIONS = {"relu": (relu, _relu_back), "tanh": (tanh, tanh_back)}


@device
def outer(gradient: Any, stride: int, one: Any, others: Any, count: int) -> None:
    """gradient[stride·j] += the sum over a span of `one` times entry j of `others`."""
    span = load(one, SPAN)
    for j in range(count):
        gradient[stride * j] = dot(gradient[stride * j], others + SPAN * j, span)
