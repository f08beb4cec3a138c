"""What the cells of all networks share."""

from collections.abc import Callable

from sb3_youla.engine.calls import Signals, Value
from sb3_youla.engine.layout import SPAN
from sb3_youla.engine.simd import choose, device, dot, load, relu, tanh

#: `forward`, `backward` and `learn`; see `layout`.
CellFunctions = tuple[Callable[..., None], Callable[..., None], Callable[..., None]]


@device
def _relu_back(w: Value, adjoint: Value) -> Value:
    return choose(0.0 < w, adjoint, 0.0)  # noqa: SIM300  (lanes have only <)


@device
def tanh_back(w: Value, adjoint: Value) -> Value:
    return adjoint * (1.0 - w * w)


ACTIVATIONS = {"relu": (relu, _relu_back), "tanh": (tanh, tanh_back)}


@device
def outer(gradient: Signals, stride: int, one: Signals, others: Signals, count: int) -> None:
    """Add to gradient[stride·j] the sum over a span of `one` times entry j of `others`."""
    span = load(one, SPAN)
    for j in range(count):
        gradient[stride * j] = dot(gradient[stride * j], others + SPAN * j, span)
