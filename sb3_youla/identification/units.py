"""The names and units in a column's header or a task's label. Only time is ever converted."""

import re

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_SPELLINGS = {
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("msec", "millis", "milliseconds"), "ms"),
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


def time_unit(label: str) -> str:
    """Read the unit of a time column, also from a name such as "time_ms". Without any, seconds."""
    name, unit = name_and_unit(label)
    last_word = _spelled(name.rpartition(" ")[2])
    return unit.lower() or (last_word if last_word in SECONDS else "s")
