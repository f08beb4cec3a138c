"""How much worse than the base a controller may be, in each figure."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import TypeAlias

from youla_envs.checks import check_choice

#: What a user passes as `keep_response`.
KeepResponse: TypeAlias = bool | Mapping[str, float | None]
#: Each is a multiple of the base controller's figure in the same test.
CEILINGS = {"settling": 1.0, "error": 1.0, "overshoot": 1.0, "travel": 2.0, "limits": 1.0}
#: A report calls a figure worse, or its ceiling missed, from this factor on. Its tests are not those of training.
NOTICEABLE = 1.1


def read_ceilings(given: KeepResponse, name: str = "keep_response") -> dict[str, float]:
    """Return the ceilings that are in force, by the names of `CEILINGS`."""
    if isinstance(given, bool):
        return dict(CEILINGS) if given else {}
    if not isinstance(given, Mapping):
        raise ValueError(f'{name} must be True, False or ceilings such as {{"travel": 3}}, got {given!r}.')
    for figure, ceiling in given.items():
        check_choice(f"ceiling in {name}", figure, CEILINGS)
        is_number = isinstance(ceiling, Real) and not isinstance(ceiling, bool)
        if ceiling is not None and not (is_number and ceiling > 0):
            raise ValueError(
                f"The ceiling on {figure} is a multiple of the base controller's, so it must be above 0, or None for "
                f"no ceiling. Got {ceiling!r}."
            )
    merged = {**CEILINGS, **given}
    return {figure: float(ceiling) for figure, ceiling in merged.items() if ceiling is not None and ceiling < math.inf}
