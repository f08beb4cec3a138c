"""The versions of the model zip, and how an earlier one is brought up to date."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sb3_youla.algorithms.descent import Adam, Part, WhitenedAdam
from sb3_youla.algorithms.guided_search import GuidedSearch, Momentum
from sb3_youla.algorithms.pace import Pace, SelfSizing
from sb3_youla.common.files import require_whole
from sb3_youla.common.policy_access import is_rescaled
from sb3_youla.policies.provenance import algorithm_name, annotate

#: Stored as `_zip_version`. What each version added:
#: 13: whether ARS's `n_eval_episodes` was left out, and in a command's recipe the early end.
#: 12: from `improve`, its outcome, and a fitted task with equations.
#: 11: the doubts on the model, `through_saturation`, and in a design what that proof and short lags need.
#: 10: `keep_response`, its prices among the parts, and which weights were handed back.
#: 9: the trainer's `_parts`, each with its own state.
#: 8: the state of steps that size themselves. An earlier zip goes on at its stored rate.
#: 7: the design of a `margin_share` or a `model_error`.
#: 6: the best and the last weights apart. `upgrade` splits the one tensor of an earlier zip.
#: 5: ARS's `attack_bank` and its stored attacks.
#: 4: a bounded REN's `balance`, `attack_aim`, and APG's `nudge_size` and `whiten` with its state.
#: 3: APG's `piece_length`, and the states between two pieces.
#: 2: `keep_margins`, and the version itself.
ZIP_VERSION = 13
#: SB3 reads these entries of an earlier zip into attributes that must be there.
EARLIER_TENSORS = "_moments", "_whitening", "_best_and_last"


def stored_version(path: Path) -> int:
    require_whole(path)
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("data")).get("_zip_version", 1)


def upgrade(model: Any, given: Mapping[str, Any]) -> None:
    """Bring a model that has just been loaded up to date. `given` are the options that the user passed.

    Any other option that its zip lacked has kept its default, unless that would change how the run began.
    """
    if model._zip_version < 9:
        model._parts = _take_parts(vars(model))
    if model._zip_version == 1:
        model.keep_margins = given.get("keep_margins", False)
        if is_rescaled(model):  # which only the last observation tells
            annotate(model, training={"algorithm": algorithm_name(type(model)), "rescaled": True})
    if len(model._best_and_last):  # before version 6, with zeros for weights that were absent
        best, last = model._best_and_last.numpy(force=True)
        model._best_weights = best
        model._last_weights = last if last.any() else None
    if model._zip_version < 10:
        model.keep_response = given.get("keep_response", False)
        model._handed_back = model._best_weights


def _take_parts(attributes: dict[str, Any]) -> list[Part]:
    """Take out the attributes in which earlier zips held the state of the parts, and make those."""

    def take(names: str) -> list[Any]:
        return [attributes.pop(name, None) for name in names.split()]

    sizes_itself, n_steps, momentum = take("_sizes_itself _n_adam_steps _momentum")
    pace = SelfSizing(*take("_step_sizes _cost_size _safe_weights _rate_left _is_behind"))
    search = GuidedSearch(pace, *take("_directions _width _mean_square"))
    mean, square = attributes["_moments"].numpy(force=True)
    parts: list[Part] = [pace if sizes_itself else Pace(), Adam(mean, square, n_steps)]
    if len(attributes["_whitening"]):
        parts.append(WhitenedAdam(mean, square, n_steps, attributes["_whitening"].numpy(force=True)))
    if sizes_itself and search.width:
        parts += [search, Momentum(momentum)]
    return parts
