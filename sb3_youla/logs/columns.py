"""Which column of a table holds which of a task's signals."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sb3_youla.logs.units import SECONDS, are_same_unit, name_and_unit, unit_in_name
from youla_envs.modelling.model import Model

Names = str | Sequence[str] | None
_TIME_WORDS = r"(elapsed |date ?|sampl\w+ |sim |x |relative )?(time|zeit|temps|tiempo|tempo)( ?stamp)?"
_TIME = re.compile(rf"(t|tout|{_TIME_WORDS}|stamp|elapsed|seconds|millis)( \w{{1,7}})?|micros|ms|x value")
OPTIONS = {"u": "inputs", "y": "measurements", "r": "setpoints", "d": "disturbances"}
_USUAL_NAMES = {
    "u": ("u", "input", "op", "co", "mv"),
    "y": ("y", "measurement", "pv"),
    "r": ("r", "setpoint", "reference", "sp"),
    "d": ("disturbance", "load"),
}
#: The labels of a task's signals, by their symbols.
Labels = dict[str, Sequence[str]]


class Columns:
    """The headers of a table. A column also answers to its letter in a spreadsheet."""

    def __init__(self, source: str, headers: Sequence[str]) -> None:
        self.source = source
        self.headers = [header or letter(i) for i, header in enumerate(headers)]
        self._names = [name_and_unit(header)[0] for header in headers]

    def _matches(self, wanted: str) -> list[int]:
        """List the columns with this very header; or else with this name, whatever its case, unit or comment mark."""
        exact = [i for i, header in enumerate(self.headers) if header == wanted]
        name = name_and_unit(wanted.lstrip("#% "))[0]
        return exact or [i for i, own in enumerate(self._names) if own == name]

    def has(self, wanted: str) -> bool:
        return bool(self._matches(wanted)) or wanted in map(letter, range(len(self.headers)))

    def search(self, wanted: str) -> int | None:
        found = self._matches(wanted)
        if len(found) > 1:
            letters = " or ".join(map(letter, found))
            raise ValueError(
                f"{self.source} has {len(found)} columns called {wanted!r}. Name it by its letter: {letters}."
            )
        return found[0] if found else None

    def find(self, wanted: str) -> int:
        wanted = str(wanted)
        letters = [letter(i) for i in range(len(self.headers))]
        if wanted not in letters:
            found = self.search(wanted)
            if found is None:
                raise ValueError(f"{self.source} has no column {wanted!r}. {self}")
            return found
        place = letters.index(wanted)
        by_name = self._matches(wanted)
        if len(by_name) != 1 or by_name == [place]:
            return place
        other = self.headers[by_name[0]]
        if not other.startswith(wanted):
            raise ValueError(
                f"{wanted!r} may be the column {other!r}, or column {wanted}, which is {self.headers[place]!r}. "
                "Write one of these headers."
            )
        return by_name[0]

    def time(self, used: Collection[int] = ()) -> int | None:
        """Find the time among the columns that are not `used`: by its name, or else as the first one, by its unit."""
        units = [name_and_unit(header)[1] for header in self.headers]
        for i, header in enumerate(self.headers):
            is_temperature = re.match(r"T\b|T_", header) and units[i] not in SECONDS
            if i not in used and _TIME.fullmatch(self._names[i]) and not is_temperature:
                return i
        return 0 if 0 not in used and units[0] in SECONDS else None

    def __str__(self) -> str:
        return f"Its columns are {', '.join(map(repr, self.headers[:40]))}."


def letter(i: int) -> str:
    """Name column i as a spreadsheet does: A, B, ..., Z, AA."""
    return (letter(i // 26 - 1) if i >= 26 else "") + chr(ord("A") + i % 26)


def labels_of(model: Model) -> Labels:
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


@dataclass(frozen=True)
class Choice:
    """The way to choose a table's columns.

    :ivar asked: What the user named, by the signals' symbols.
    :ivar scaled: The columns whose unit the user has converted.
    """

    columns: Columns
    asked: Mapping[str, Names]
    scaled: Collection[int]
    notes: list[str]

    def of_all(self, labels: Labels, measured: Sequence[int]) -> dict[str, list[int]]:
        """Choose the columns of each signal. Of the disturbances, the `measured` ones will do."""
        named = self.asked["d"]
        has_all = bool(self._by_labels("d", labels["d"])) if named is None else np.size(named) == len(labels["d"])
        if measured and not has_all:
            labels = labels | {"d": [labels["d"][i] for i in measured]}
        return {key: self._of(key, labels[key]) for key in labels}

    def _of(self, key: str, labels: Sequence[str]) -> list[int]:
        """Choose the columns of one signal. There may be none for a setpoint or a disturbance."""
        if self.asked[key] is None:
            chosen = self._by_labels(key, labels)
        else:
            chosen = [self.columns.find(name) for name in as_list(self.asked[key])]
            if len(chosen) != len(labels):
                option = OPTIONS[key]
                raise ValueError(f"The task has {len(labels)} {option}, but {len(chosen)} columns are named for them.")
        for i, label in zip(chosen, labels, strict=False):
            if i not in self.scaled:
                self._check_unit(i, name_and_unit(label)[1])
        return chosen

    def _by_labels(self, key: str, labels: Sequence[str]) -> list[int]:
        columns = self.columns
        chosen = []
        for i, label in enumerate(labels):
            with_unit = "_".join(name_and_unit(label))
            names = label, with_unit, f"{key}{i + 1}", *(_USUAL_NAMES[key] if len(labels) == 1 else ())
            found = next((j for j in map(columns.search, names) if j is not None), None)
            if found is None and key in "rd":
                return []
            if found is None:
                option = OPTIONS[key]
                raise ValueError(
                    f"{columns.source} has no column {label!r}. Name one with {option}= (--{option}). {columns}"
                )
            chosen.append(found)
        return chosen

    def _check_unit(self, i: int, ours: str) -> None:
        header = self.columns.headers[i]
        stated = name_and_unit(header)[1]
        theirs = stated or unit_in_name(header)
        if not (theirs and ours) or are_same_unit(theirs, ours):
            return
        advice = (
            f"but the task's signal is in {ours}. Give the factor from one to the other in scales "
            f"(--scale {letter(i)}=FACTOR), or 1 if they are the same."
        )
        if stated:
            raise ValueError(f"The column {header!r} is in {theirs}, {advice}")
        self.notes.append(f"The column {header!r} seems to be in {theirs}, {advice}")


def as_list(names: Names) -> list[str]:
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(map(str, names))
