"""A base law as plain data: a PID by its arguments, and any other by its graphs."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.laws import DynamicLaw, Law
from youla_envs.modelling.parameters import entry_names
from youla_envs.modelling.pid import PID
from youla_envs.tracing.stored import StoredFunction, plain_graph


def plain_law(given: object, traced: Law) -> dict[str, Any]:
    """Return the entry of a description. `traced` must have been given the measurement in place of x̂."""
    if isinstance(given, PID):
        return {"pid": {name: np.asarray(value).tolist() for name, value in vars(given).items()}}
    gains = {}
    for name, shape in traced.gain_shapes.items():
        gains[name] = np.reshape([traced.gains[entry] for entry in entry_names(name, shape)], shape).tolist()
    law = {
        "is_plain": traced.is_plain,
        "gains": gains,
        "state_names": list(traced.state_names),
        "tracked": list(traced.tracked),
        **{name: plain_graph(getattr(traced, name)) for name in ("output", "update", "initial")},
    }
    return {"law": law}


def read_law(description: Mapping[str, Any]) -> Any:
    """Return the `base_law` of a `Task`."""
    if "pid" in description:
        return PID(**description["pid"])
    law = description["law"]
    output, update, initial = (StoredFunction(law[name]) for name in ("output", "update", "initial"))
    if law["is_plain"]:
        return lambda x_hat, y, r: output([], y, y, r, [])

    def entries(g: SimpleNamespace) -> list[Any]:
        return [entry for name in law["gains"] for entry in np.asarray(getattr(g, name), dtype=object).flat]

    def next_state(z: Array, x_hat: Array, y: Array, r: Array, u: Array, g: SimpleNamespace) -> Any:
        return update(z, y, y, r, u, entries(g))

    has_state = bool(law["state_names"])
    return DynamicLaw(
        output=lambda z, x_hat, y, r, g: output(z, y, y, r, entries(g)),
        update=next_state if has_state else None,
        initial=(lambda y, r, g: initial(y, r, entries(g))) if has_state else (),
        gains=law["gains"],
        state_names=law["state_names"],
        tracked=law["tracked"],
    )
