"""The task of a description that has `equations`.

Its keys are those of any fit file, but for the following.

- `equations`: the fields of `Equations` and of its `Form`, in place of `paths` and `curves`.
- `law`: for any base law but a `pid`, its gains and its graphs.
- `cost`: the fields of each `Term`; or `own_cost`, the graph of a function (y, u, r, du).
- `tracked`: the measurement that follows each setpoint. `setpoint` may be empty, and an entry may have `noise`: the
  arguments of `Noise`.
- `start`: the range of each first coordinate. `rest`: the coordinates and then the inputs at the episodes' ends.
- `load`, `load_hold`: the largest unknown load on each input, and the seconds between its steps.
- `pushes`: the standard deviation of white noise on each coordinate's change.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from youla_envs.checks import Array, as_array, as_positive, check_choice
from youla_envs.modelling.described import described_limits, described_setpoint
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.gains import jacobians, kalman_gain
from youla_envs.modelling.signals import Noise, Steps
from youla_envs.modelling.task import Task
from youla_envs.probed.cost_terms import SHAPES, Term, cost_signals
from youla_envs.probed.equations import Equations
from youla_envs.probed.stored_law import read_law
from youla_envs.tracing.stored import StoredFunction
from youla_envs.tracing.tracer import trace

Description = Mapping[str, Any]


def probed_task(description: Description) -> Task:
    plant = Equations.read(description)
    n = plant.form.coordinates.size
    m = plant.form.n_inputs
    setpoint, parameters = described_setpoint(description["setpoint"], description["hold"])
    loads = as_array("load", description["load"], (m,))
    pushes = as_array("pushes", description["pushes"], (n,))
    low, high = plant.from_rest(as_array("start", description["start"], (n, 2))).T
    observing: dict[str, Any] = {}
    if not setpoint or plant.form.coordinates.circles:
        observing = _linear_observer(plant, description)
    return Task(
        dt=as_positive("dt", description["dt"]),
        step=plant.step,
        measure=plant.measure,
        parameters=parameters,
        exact_parameters=list(parameters),
        n_inputs=m,
        delay=plant.form.delays,
        base_law=read_law(description),
        input_limits=described_limits(description["input_limits"]),
        setpoint=setpoint or None,
        disturbance=[Steps(-loads, loads, description["load_hold"]), *(Noise(std) if std else 0.0 for std in pushes)],
        start=Uniform(low, high),
        cost=_cost(plant, description),
        measurement_noise=description["measurement_noise"],
        episode_length=description["episode_length"],
        measurement_names=description["measurement_names"],
        input_names=description["input_names"],
        disturbance_names=[*(f"unknown load {i + 1}" for i in range(m)), *(f"noise {i + 1}" for i in range(n))],
        **observing,
    )


def _cost(plant: Equations, description: Description) -> Callable[..., Any]:
    if "own_cost" in description:
        own = StoredFunction(description["own_cost"])
        return lambda x, u, r, du, y: own(y, u, r, du)
    terms = [Term(**entry) for entry in description["cost"]]
    for term in terms:
        check_choice("shape of a cost's term", term.shape, SHAPES)

    def cost(x: Array, u: Array, r: Array, du: Array, y: Array) -> Any:
        errors = [y[i] - goal for i, goal in zip(description["tracked"], r, strict=True)]
        signals = cost_signals(x[: plant.form.coordinates.size], errors, u, du)
        return sum(term(signals) for term in terms)

    return cost


def _linear_observer(plant: Equations, description: Description) -> dict[str, Any]:
    """Return the arguments of a `Task` for the Kalman filter of the plant as it is at rest.

    Q sees only what surprises the observer. With no setpoint to go by, it would be blind behind an exact one. And a
    linear filter cannot diverge, however far an angle turns.
    """
    form = plant.form
    n = form.coordinates.size
    q, u0 = np.split(as_array("rest", description["rest"], (n + form.n_inputs,)), [n])
    x0 = plant.from_rest(q)
    step = trace("step", plant.advance, {"x": len(x0), "u": len(u0), "pushes": n}, len(x0))
    A, B, E = jacobians(step, x0, u0, np.zeros(n), by=[0, 1, 2])
    (C,) = jacobians(trace("measure", plant.measure, {"x": len(x0)}, None), x0, by=[0])
    of_coordinates, of_inputs = np.split(np.ptp(form.ranges, axis=1), [n])
    # As in the observer that a `Task` designs, floors keep both covariances definite for an env without noise.
    loads = np.add(description["load"], of_inputs / 40)
    pushes = np.hstack([B * loads, E * np.add(description["pushes"], of_coordinates / 1000)])
    variances = np.square(description["measurement_noise"]) + (of_coordinates[form.coordinates.owners] / 1000) ** 2
    L = kalman_gain(A, C, pushes @ pushes.T, variances)
    after = np.array(plant.advance(x0, u0, np.zeros(n)))
    y0 = np.array(plant.measure(x0))

    def observer(x_hat: Array, u: Array, y: Array) -> Any:
        return after + (A - L @ C) @ (x_hat - x0) + B @ (u - u0) + L @ (y - y0)

    return {"observer": observer, "initial_estimate": x0}
