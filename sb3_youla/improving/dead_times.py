"""Finds each input's dead time: its newest values are left out of a long regression while they explain nothing."""

from dataclasses import replace

import numpy as np
import scipy

from sb3_youla.estimation.rules import unexplained_by
from sb3_youla.improving.estimator import regressors
from sb3_youla.improving.runs import Runs
from youla_envs.checks import Array
from youla_envs.probed.equations import Form

#: It is looked for up to this share of an episode, and so many samples, by a regression of this order.
_SHARE_OF_EPISODE = 0.25
_LONGEST = 100
_ORDER = 8
#: Values explain nothing if chance would explain as much once in so many logs, or if it is this share of all that
#: the input explains. A PID's output tells a little of the loads, long before it reaches the plant.
_FALSE_ALARMS = 1e-4
_SLIGHT = 0.05
#: An env without noise is taken to have this share of its changes.
_LEAST_NOISE = 1e-3


def dead_times(runs: Runs, plain: Form) -> tuple[int, ...]:
    """Return them in samples. `plain` has none, and nor has an input whose effect is too weak to tell."""
    longest = int(min(_SHARE_OF_EPISODE * runs.n_steps, _LONGEST))
    order = min(_ORDER, longest)
    form = replace(plain, order=order, n_inputs_back=longest + order)
    terms, changes, is_logged = regressors(runs, form)
    by_chance = scipy.special.chdtri(changes.shape[2] * np.arange(1, form.n_inputs_back + 1), _FALSE_ALARMS)
    matters = []
    for own in np.arange(form.n_terms)[form.parts["inputs"]].reshape(-1, form.n_inputs).T:
        losses = _losses(terms[is_logged], own, changes[is_logged])
        matters.append((losses > np.maximum(by_chance, _SLIGHT * losses[-1]))[: longest + 1])
    if not np.any(matters):
        raise ValueError(
            f"The action shows no effect on the measurements within {longest} steps. Check measurements=, or give a "
            "larger dither=. For so long a dead time, give a longer episode_length=."
        )
    return tuple(np.argmax(matters, axis=1).tolist())


def _losses(terms: Array, own: Array, changes: Array) -> Array:
    """Return twice the loss in log-likelihood without the first of the terms `own`, the first two, and so on."""
    columns = unexplained_by(np.delete(terms, own, axis=1), np.hstack([terms[:, own[::-1]], changes]))
    # Each row of R holds what its column explains beyond all before it.
    R = np.linalg.qr(columns).R
    explained, left = np.split(np.square(R[:, len(own) :]), [len(own)])
    variances = left.sum(axis=0) / len(terms) + np.square(_LEAST_NOISE * changes.std(axis=0))
    return len(terms) * np.log1p(np.cumsum(explained[::-1], axis=0) / len(terms) / variances).sum(axis=1)
