"""From logged episodes to the description of a task, with what there is to say of its model."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sb3_youla.improving.base_law import BaseLaw
from sb3_youla.improving.choice import find_plant
from sb3_youla.improving.model_error import error_share
from sb3_youla.improving.reward import fit_cost
from sb3_youla.improving.runs import Runs
from sb3_youla.improving.work import describe_work
from sb3_youla.logs.notes import Kind, Note
from youla_envs.modelling.described import plain_limits
from youla_envs.modelling.doubts import Doubt
from youla_envs.probed.equations import Equations
from youla_envs.progress import waiting
from youla_envs.tracing.graph import reads
from youla_envs.tracing.stored import plain_graph
from youla_envs.tracing.tracer import trace

#: Below these shares of the rewards' variance, a fitted cost is refused, or warned of.
_USELESS = 0.3
_DOUBTFUL = 0.8
_ON_COST = (
    "Check measurements= and setpoints=, where the first measurements follow the setpoints. Or write the cost "
    "yourself, as cost=lambda y, u, r, du: ..."
)


class Described(NamedTuple):
    """The entries of a description that come from the log, a line on each part of them, and any notes."""

    entries: dict[str, Any]
    lines: list[str]
    notes: list[Note]


def own_cost(cost: Callable[..., Any], n_measurements: int, n_setpoints: int, n_inputs: int) -> dict[str, Any]:
    """Return the entry of a cost that the user wrote."""
    traced = trace("cost", cost, {"y": n_measurements, "u": n_inputs, "r": n_setpoints, "du": n_inputs}, 1)
    if n_setpoints and not reads(traced, 2):
        raise ValueError("The cost ignores the setpoint. Give its function the arguments (y, u, r), and use r.")
    return {"own_cost": plain_graph(traced)}


def describe_cost(runs: Runs, tracked: Sequence[int]) -> Described:
    terms, explained = fit_cost(runs, tracked)
    share = f"{np.floor(1000 * explained) / 10:g}% of the rewards' variance"
    if explained < _USELESS:
        raise ValueError(f"The observation and the input explain only {share}. {_ON_COST}")
    if tracked and not any(term.signal == "error" for term in terms):
        raise ValueError(f"The reward does not depend on how well the setpoints are followed. {_ON_COST}")
    notes = []
    if explained < _DOUBTFUL:
        notes.append(Note(f"The fitted cost explains only {share}, so training may aim amiss. {_ON_COST}"))
    entries = {"cost": [term._asdict() for term in terms]}
    return Described(entries, [f"Fitted cost: it explains {share}."], notes)


@waiting("Fitting a model")
def describe_plant(runs: Runs, law: BaseLaw, dt: float, margin_share: float) -> Described:
    with threadpool_limits(1):  # on these many small products, threads only wait for each other
        plant = find_plant(runs, law)
        work = describe_work(runs, plant, dt)
        error = error_share(runs, plant, law)
    entries = {"dt": dt, "equations": plant.plain(), "input_limits": plain_limits(law.low, law.high), **work}
    line = (
        f"Fitted model: {_in_words(plant)}, from {runs.is_logged.sum():,} steps. Its error may be "
        f"{max(error, 0.01):.2g} of what the base controller is sure to tolerate."
    )
    return Described(entries, [line], [_on_error(error)] if error > (margin_share or 1) else [])


def _in_words(plant: Equations) -> str:
    form = plant.form
    words = f"{'nonlinear' if form.products else 'linear'}, of order {form.order} in each measurement"
    if any(form.delays):
        words += f", with a dead time of {' and '.join(map(str, form.delays))} in samples"
    return words


def _on_error(error: float) -> Note:
    """A doubt that a large enough share settles. It is not grave, since the env itself gets the last word."""
    text = (
        f"The model's error may be {error:.2g} of what the base controller is sure to tolerate. So a proof of a "
        "smaller share need not hold on the env itself. A larger dither= makes the model surer."
    )
    return Note.of(Doubt(text, settled_by=error if error < 1 else None), Kind.FORM)
