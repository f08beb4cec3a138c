"""From the settings that makers show for a PID to the parallel gains per second that `PID` takes."""

import math
from typing import Any

from youla_envs.checks import as_array, as_positive, check_choice

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0}
_TERMS = ("kp", "band"), ("ki", "ti", "repeats_per_minute"), ("kd", "td"), ("derivative_filter", "filter_ratio")
_PASSED_ON = "bias", "setpoint_weight", "derivative_weight", "anti_windup"
_OTHERS = "time_unit", "scale", "series", "cooling"


def parallel_arguments(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of `PID` for the settings that `PID.from_settings` explains."""
    given = _terms(settings)
    unit = _time_unit(settings.get("time_unit", "s"))
    kp = given["kp"] if "kp" in given else 100 / as_positive("band", given["band"])
    ki = given.get("ki", 0.0) / unit + kp * given.get("repeats_per_minute", 0.0) / 60
    if given.get("ti"):
        ki = kp / (given["ti"] * unit)
    kd = (given.get("kd", 0.0) + kp * given.get("td", 0.0)) * unit
    found = {name: settings[name] for name in _PASSED_ON if name in settings}
    if "derivative_filter" in given:
        found["derivative_filter"] = given["derivative_filter"] * unit
    if "filter_ratio" in given:
        found["derivative_filter"] = abs(_over_kp(kd, kp)) / as_positive("filter_ratio", given["filter_ratio"])
    found |= {"kp": kp, "ki": ki, "kd": kd}
    if _is_on(settings, "series") and kd:
        found |= _from_series(found)
    factor = as_positive("scale", settings.get("scale", 1.0))
    if _is_on(settings, "cooling"):
        if kp < 0:
            raise ValueError("cooling makes the gains negative, and kp is so already. Leave out one of the two.")
        factor = -factor
    return found | {name: factor * found[name] for name in ("kp", "ki", "kd")}


def _terms(settings: dict[str, Any]) -> dict[str, float]:
    """Check the names, and return the numbers of the terms."""
    names = [name for term in _TERMS for name in term]
    for name in settings:
        check_choice("setting of a PID", name, [*names, *_PASSED_ON, *_OTHERS])
    for term in _TERMS:
        stated = [name for name in term if name in settings]
        if len(stated) > 1:
            raise ValueError(f"{' and '.join(stated)} state the same term of a PID. Give one of them.")
    if "kp" not in settings and "band" not in settings:
        raise ValueError("A PID needs its gain as kp, or its proportional band as band.")
    given = {name: float(as_array(name, settings[name], ())) for name in names if name in settings}
    for name in ("ti", "td", "repeats_per_minute"):
        if given.get(name, 0.0) < 0:
            raise ValueError(f"{name} must not be negative. If more input lowers the measurement, set cooling.")
    return given


def _time_unit(unit: Any) -> float:
    if not isinstance(unit, str):
        return as_positive("time_unit", unit)
    check_choice("time_unit", unit, _SECONDS)
    return _SECONDS[unit]


def _is_on(settings: dict[str, Any], name: str) -> bool:
    value = settings.get(name, False)
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False (in the shell, yes or no), got {value!r}.")
    return bool(value)


def _over_kp(gain: float, kp: float) -> float:
    if not kp:
        raise ValueError("A series form or a filter_ratio needs a kp that is not 0.")
    return gain / kp


def _from_series(series: dict[str, Any]) -> dict[str, float]:
    """Multiply out kp·(1 + 1/(Ti·s))·(1 + Td·s)/(1 + Tf·s)."""
    kp = series["kp"]
    rate = _over_kp(series["ki"], kp)
    td = _over_kp(series["kd"], kp)
    lag = series.get("derivative_filter", math.fabs(td) / 10)
    lead = td - lag
    weight = series.get("setpoint_weight", 1.0) + series.get("derivative_weight", 0.0) * lead * rate
    return {
        "kp": kp * (1 + lead * rate),
        "kd": kp * lead * (1 - lag * rate),
        "derivative_filter": lag,
        "setpoint_weight": weight / (1 + lead * rate),
    }
