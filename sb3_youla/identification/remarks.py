"""What a fit's report says of its parameters and of the model, in words."""

from collections.abc import Sequence

import numpy as np

from sb3_youla.identification.comparison import Comparison
from sb3_youla.identification.intervals import Tie, Uncertainty
from sb3_youla.identification.unknowns import Unknowns
from youla_envs.checks import Array
from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.fitted import observer_follows
from youla_envs.modelling.task import Task


def _tie_note(tie: Tie, names: Sequence[str], values: Array) -> str:
    *most, last = (names[i] for i in tie.members)
    text = f"The log cannot tell {', '.join(most)} and {last} apart"
    if tie.powers is not None:
        factors = [(names[i], int(power)) for i, power in zip(tie.members, tie.powers, strict=True)]
        term = "".join(f"{'·/'[k < 0]}{name}{f'^{abs(k)}' * (abs(k) > 1)}" for name, k in factors)[1:]
        value = np.prod(values[tie.members] ** tie.powers)
        kind = "product" if tie.powers.min() > 0 else "ratio"
        share = tie.share * np.abs(tie.powers).max()
        text += f": only their {kind} counts, {term} = {value:.5g} ± {abs(value) * share:.2g}"
    return f"{text}. These values are one choice of many. Measure one of them, and leave it out of free."


def parameter_notes(
    task: Task, names: Sequence[str], parameters: Unknowns, values: Array, doubt: Uncertainty
) -> list[str]:
    notes = [_tie_note(tie, names, values) for tie in doubt.ties]
    widths = doubt.widths
    tied = {i for tie in doubt.ties for i in tie.members}
    for i, name in enumerate(names):
        size = parameters.step[i] or abs(parameters.guess[i])
        if i not in tied and np.isinf(widths[i]):
            notes.append(f"The log says nothing of {name}, so it gets no spread. Leave it out, or excite it.")
        elif i not in tied and not parameters.step[i] and widths[i] > abs(values[i]):
            advice = "Check its sign and the log's columns; or else leave it out, or give it bounds."
            notes.append(f"The interval of {name} reaches 0, and so does its spread. {advice}")
        elif min(values[i] - parameters.low[i], parameters.high[i] - values[i]) < 1e-9 * size:
            notes.append(f"{name} ended at one of its bounds, so its interval means little. Widen them.")
        if isinstance(task.model.parameters[name], Distribution):
            notes.append(f"The interval of {name} replaces its range in the task. Do not fit what varies between runs.")
    return notes


def model_notes(task: Task, comparison: Comparison) -> list[str]:
    notes = []
    if comparison.spikes > 0.001:
        notes.append(f"{comparison.spikes:.1%} of the measurements are spikes for this model, and had little say.")
    if not observer_follows(task):
        notes.append("The task's own observer keeps its old values. To follow a fit, it needs an argument p=None.")
    return notes
