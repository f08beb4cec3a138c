"""Which column of a table holds which of a task's signals."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from sb3_youla.identification.units import SECONDS, name_and_unit
from youla_envs.modelling.model import Model

Names = str | Sequence[str] | None
_TIME = re.compile(r"(t|(elapsed |date ?)?time( ?stamp)?|elapsed|seconds|millis)( \w{1,7})?")
OPTIONS = {"u": "inputs", "y": "measurements", "r": "setpoints", "d": "disturbances"}
_USUAL_NAMES = {
    "u": ("u", "input"),
    "y": ("y", "measurement"),
    "r": ("r", "setpoint", "reference"),
    "d": ("disturbance", "load"),
}


class Columns:
    """The headers of a table. A column also answers to its letter in a spreadsheet."""

    def __init__(self, source: str, headers: Sequence[str]) -> None:
        self.source = source
        self.headers = [header or letter(i) for i, header in enumerate(headers)]
        self._names = [name_and_unit(header)[0] for header in headers]

    def search(self, wanted: str) -> int | None:
        exact = [i for i, header in enumerate(self.headers) if header == wanted]
        found = exact or [i for i, name in enumerate(self._names) if name == name_and_unit(wanted)[0]]
        if len(found) > 1:
            letters = " or ".join(map(letter, found))
            raise ValueError(
                f"{self.source} has {len(found)} columns called {wanted!r}. Name it by its letter: {letters}."
            )
        return found[0] if found else None

    def find(self, wanted: str) -> int:
        found = self.search(str(wanted))
        letters = [letter(i) for i in range(len(self.headers))]
        if found is None and wanted not in letters:
            raise ValueError(f"{self.source} has no column {wanted!r}. {self}")
        return letters.index(wanted) if found is None else found

    def time(self) -> int | None:
        for i, header in enumerate(self.headers):
            is_temperature = re.match(r"T\b|T_", header) and name_and_unit(header)[1] not in SECONDS
            if _TIME.fullmatch(self._names[i]) and not is_temperature:
                return i
        return None

    def __str__(self) -> str:
        return f"Its columns are {', '.join(map(repr, self.headers[:40]))}."


def letter(i: int) -> str:
    """Name column i as a spreadsheet does: A, B, ..., Z, AA."""
    return (letter(i // 26 - 1) if i >= 26 else "") + chr(ord("A") + i % 26)


def labels_of(model: Model) -> dict[str, Sequence[str]]:
    """Return the labels of a task's signals, by their symbols.

    A setpoint has no label, but the unit of the measurement that follows it.
    """
    tracked = [name_and_unit(model.measurement_names[i])[1] for i in model.law.tracked]
    units = tracked if model.has_setpoint and len(tracked) == model.n_references else [""] * model.n_references
    return {
        "u": model.input_names,
        "y": model.measurement_names,
        "r": [f"r{i + 1} [{unit}]" for i, unit in enumerate(units)],
        "d": model.disturbance_names,
    }


def choose_all(
    columns: Columns, model: Model, asked: Mapping[str, Names], scaled: Mapping[int, float]
) -> dict[str, list[int]]:
    """Choose the columns of each signal, by its symbol. Of the disturbances, the measured ones will do."""
    labels = labels_of(model)
    named = asked["d"]
    if named is None:
        has_all = bool(choose(columns, "d", None, labels["d"], scaled))
    else:
        has_all = np.size(named) != len(model.measured) or len(model.measured) == len(labels["d"])
    if model.measured and not has_all:
        labels["d"] = [labels["d"][i] for i in model.measured]
    return {key: choose(columns, key, asked[key], labels[key], scaled) for key in labels}


def choose(columns: Columns, key: str, asked: Names, labels: Sequence[str], scaled: Mapping[int, float]) -> list[int]:
    """Choose the columns of one signal. There may be none for a setpoint or a disturbance."""
    option = OPTIONS[key]
    chosen = []
    if asked is not None:
        chosen = [columns.find(name) for name in ([asked] if isinstance(asked, str) else asked)]
        if len(chosen) != len(labels):
            raise ValueError(f"The task has {len(labels)} {option}, but {len(chosen)} columns are named for them.")
    for i, label in enumerate(labels if asked is None else ()):
        names = label, f"{key}{i + 1}", *(_USUAL_NAMES[key] if len(labels) == 1 else ())
        found = next((j for j in map(columns.search, names) if j is not None), None)
        if found is None:
            if key in "rd":
                return []
            raise ValueError(
                f"{columns.source} has no column {label!r}. Name one with {option}= (--{option}). {columns}"
            )
        chosen.append(found)
    for i, label in zip(chosen, labels, strict=True):
        theirs = name_and_unit(columns.headers[i])[1]
        ours = name_and_unit(label)[1]
        if theirs and ours and theirs.lower() != ours.lower() and i not in scaled:
            raise ValueError(
                f"The column {columns.headers[i]!r} is in {theirs}, but the task's signal is in {ours}. Give the "
                f"factor from one to the other in scales (--scale {letter(i)}=FACTOR), or 1 if they are the same."
            )
    return chosen
