"""The modelDescription.xml of an FMU."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree import ElementTree

from sb3_youla.runtime.watch import MEANINGS
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop

#: Name, type, number, causality and description, in the order of fmu.c.in.
_FLAGS = (
    ("rearm", "Boolean", 1, "input", "While true, the guard starts anew at each sample. Send a pulse."),
    ("fell_back", "Boolean", 0, "output", "The guard has fired, and only the base controller acts."),
    (
        "status",
        "Integer",
        0,
        "output",
        "0, or 1 for an input that is not finite, or 2 for an overflow. Then u is held.",
    ),
)
#: Likewise. A signal whose label is one of these names keeps it, and the flag gets another.
_LATER_FLAGS = (
    ("track", "Boolean", 2, "input", "While true, something else drives the plant, with the applied inputs."),
    ("reset", "Boolean", 3, "input", "At a sample, start anew without a bump from the applied inputs. Send a pulse."),
    ("reason", "Integer", 1, "output", "; ".join(f"{int(reason)}: {text}" for reason, text in MEANINGS.items())),
)
#: An importer delays u by one communication step, so the preferred one is this many times shorter than a sample.
_STEPS_IN_A_SAMPLE = 10


class _Signal(NamedTuple):
    name: str
    unit: str
    meaning: str


def model_description(loop: ClosedLoop, name: str, guid: str, about: str, first_inputs: Array, first_u: Array) -> bytes:
    """Write the XML. Its inputs are the controller's, which start at `first_inputs`, and its outputs are u."""
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=_text(about),
        generationTool="sb3-youla",
        variableNamingConvention="flat",
    )
    abilities = "canHandleVariableCommunicationStepSize", "canNotUseMemoryManagementFunctions", "canGetAndSetFMUstate"
    slave = _add(root, "CoSimulation", modelIdentifier=name, **dict.fromkeys(abilities, "true"))
    _add(_add(slave, "SourceFiles"), "File", name=f"{name}_fmu.c")
    signals = _signals(loop)
    units = sorted({unit for _, unit, _ in signals if unit})
    if units:
        definitions = _add(root, "UnitDefinitions")
        for unit in units:
            _add(definitions, "Unit", name=unit)
    categories = _add(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        _add(categories, "Category", name=category)
    dt = float(loop.task.dt)
    _add(root, "DefaultExperiment", startTime=0.0, stopTime=loop.n_steps * dt, stepSize=dt / _STEPS_IN_A_SAMPLE)

    variables = _add_variables(root, signals, first_inputs, first_u)
    structure = _add(root, "ModelStructure")
    for listing in (_add(structure, "Outputs"), _add(structure, "InitialUnknowns")):
        for index, variable in enumerate(variables, 1):
            if variable.get("causality") == "output":
                _add(listing, "Unknown", index=index)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)


def _add_variables(
    root: ElementTree.Element, signals: list[_Signal], first_inputs: Array, first_u: Array
) -> ElementTree.Element:
    variables = _add(root, "ModelVariables")
    taken = {flag[0] for flag in _FLAGS}

    def free_name(wanted: str) -> str:
        name = _free_name(wanted, taken)
        taken.add(name)
        return name

    def add_real(number: int, signal: _Signal, start: float | None) -> None:
        causality = "output" if start is None else "input"
        real = _add(_variable(variables, free_name(signal.name), number, causality, signal.meaning), "Real")
        if start is not None:
            real.set("start", str(float(start)))
        if signal.unit:
            real.set("unit", signal.unit)

    def add_flag(title: str, kind: str, number: int, causality: str, meaning: str) -> None:
        flag = _add(_variable(variables, title, number, causality, meaning), kind)
        if causality == "input":
            flag.set("start", "false")

    for i, signal in enumerate(signals):
        add_real(i, signal, first_inputs[i] if i < len(first_inputs) else None)
    for flag in _FLAGS:
        add_flag(*flag)
    for i, (name, unit, _) in enumerate(signals[len(first_inputs) :]):
        applied = _Signal(f"{name}_applied", unit, f"What is being applied as u[{i}]. Only track and reset read it.")
        add_real(len(signals) + i, applied, first_u[i])
    for title, kind, number, causality, meaning in _LATER_FLAGS:
        add_flag(free_name(title), kind, number, causality, meaning)
    # A parameter, since tools feed 0 to an input that is left open.
    about = "From 0 to 1: the factor on the network's correction."
    authority = _variable(variables, free_name("authority"), len(signals) + len(first_u), "parameter", about)
    authority.set("variability", "tunable")
    _add(authority, "Real", start=1.0, min=0.0, max=1.0)
    return variables


def _add(parent: ElementTree.Element, tag: str, **attributes: object) -> ElementTree.Element:
    return ElementTree.SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})


def _variable(parent: ElementTree.Element, name: str, number: int, causality: str, meaning: str) -> ElementTree.Element:
    about = {"valueReference": number, "causality": causality, "variability": "discrete", "description": meaning}
    return _add(parent, "ScalarVariable", name=name, **about)


def _text(text: str) -> str:
    """Turn text into one line, without the characters that XML has no way to hold."""
    return " ".join("".join(character if character.isprintable() else " " for character in text).split())


def _free_name(wanted: str, taken: set[str]) -> str:
    name = wanted
    for number in itertools.count(2):
        if name not in taken:
            break
        name = f"{wanted}_{number}"
    return name


def _signals(loop: ClosedLoop) -> list[_Signal]:
    """List each entry of the controller's inputs, and then of u."""
    found = []
    for each in loop.controller.inputs:
        if each.labels:
            found += _labelled(each.labels, each.symbol)
        elif len(each.follows) == each.size:
            for i, (name, unit, _) in enumerate(_labelled(each.follows, "u" if loop.model.adds_reference else "y")):
                found.append(_Signal(f"{name}_{each.word}", unit, f"{each.symbol}[{i}]: the {each.word} of {name}"))
        else:
            found += [_Signal(f"{each.word}_{i + 1}", "", f"{each.symbol}[{i}]") for i in range(each.size)]
    return found + _labelled(loop.model.input_names, "u")


def _labelled(labels: Sequence[str], symbol: str) -> list[_Signal]:
    """Name signals by their labels: "speed [m/s]" has the name "speed". One with an empty label gets `symbol`."""
    signals = []
    for i, label in enumerate(map(_text, labels)):
        found = re.fullmatch(r"(.*?) ?\[([^\[\]]*\D[^\[\]]*)\]", label)
        name = found[1] if found else label
        unit = found[2].strip() if found else ""
        signals.append(_Signal(name or symbol, unit, f"{symbol}[{i}]: {label}"))
    return signals
