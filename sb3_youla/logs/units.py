"""The names and units in a column's header or a task's label. Only time is ever converted."""

import re

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_SPELLINGS = {
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("usec", "micros", "microseconds"), "us"),
    **dict.fromkeys(("minute", "minutes"), "min"),
    **dict.fromkeys(("hr", "hour", "hours"), "h"),
    **dict.fromkeys(("volt", "volts"), "V"),
    **dict.fromkeys(("amp", "amps"), "A"),
    **dict.fromkeys(("°", "degree", "degrees"), "deg"),
    **dict.fromkeys(("°C", "degC"), "C"),
    **dict.fromkeys(("-", "1"), ""),
}
_SYMBOL = r"(?:[kmcun]?(?:[smgVAWNJKCLl]|Pa|bar|Hz|Nm|mol|rad)|deg|rpm|min|h|%)[23]?"


def _spelled(unit: str) -> str:
    unit = re.sub(r"[\s·*^]", "", unit).translate(str.maketrans("µμ²³", "uu23"))
    return _SPELLINGS.get(unit, _SPELLINGS.get(unit.lower(), unit))


def is_unit(cell: str) -> bool:
    """Tell whether a cell under a column's name is likely to be its unit."""
    return bool(re.fullmatch(r"[\[(].*[\])]|-", cell) or re.fullmatch(f"{_SYMBOL}(/{_SYMBOL})?", _spelled(cell)))


def name_and_unit(label: str) -> tuple[str, str]:
    """Split a label into its name and its unit.

    "Tank_level (cm)" gives "tank level" and "cm". So do "tank level [cm]" and "tank level / cm".
    """
    found = re.fullmatch(r"(.+?)\s*(?:[\[(](?!\d+[\])])(.*)[\])]| / (.+))", label.strip())
    name, unit = (found[1], found[2] or found[3] or "") if found else (label, "")
    return " ".join(name.lower().replace("_", " ").split()), _spelled(unit)


def unit_in_name(label: str) -> str:
    """Read the unit at the end of a name such as "angle_deg", if there is one."""
    found = re.fullmatch(r".+[_ ](\S+?)", label.strip())
    return _spelled(found[1]) if found and is_unit(found[1]) else ""


def are_same_unit(first: str, second: str) -> bool:
    """Compare units whatever their case, but for milli and mega."""
    is_prefix = len(first) > 1 and is_unit(first[1:]) and is_unit(second[1:]) and {first[0], second[0]} == {"m", "M"}
    return first.lower() == second.lower() and not is_prefix


def states_time_unit(label: str) -> bool:
    name, unit = name_and_unit(label)
    return bool(unit) or _spelled(name.rpartition(" ")[2]) in SECONDS


def time_unit(label: str) -> str:
    """Read the unit of a time column, also from a name such as "time_ms". Without any, seconds."""
    name, unit = name_and_unit(label)
    last_word = _spelled(name.rpartition(" ")[2])
    return unit.lower() or (last_word if last_word in SECONDS else "s")
