"""The modelDescription.xml of an FMU."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree import ElementTree

from sb3_youla.runtime.watch import MEANINGS
from youla_envs.checks import Array
from youla_envs.loop.circuit import input_parts
from youla_envs.loop.closed_loop import ClosedLoop

#: Name, type, number, causality and description, in the order of fmu.c.in.
_Flag = tuple[str, str, int, str, str]
_FLAGS = (
    ("rearm", "Boolean", 1, "input", "While true, the guard starts anew at each sample. Send a pulse."),
    ("fell_back", "Boolean", 0, "output", "The guard has fired, and only the base controller acts."),
    (
        "status",
        "Integer",
        0,
        "output",
        "0, or 1 for an input that is not finite, or 2 for an overflow. Then u is held, or the setpoint passes.",
    ),
)
#: An importer delays u by one communication step, so the preferred one is this many times shorter than a sample.
_STEPS_IN_A_SAMPLE = 10


class _Signal(NamedTuple):
    name: str
    unit: str
    meaning: str


def model_description(
    loop: ClosedLoop, name: str, guid: str, about: str, first_inputs: Array, first_u: Array, is_block: bool
) -> bytes:
    """Write the XML. Its inputs are the controller's, which start at `first_inputs`, and its outputs are u.

    If it `is_block`, in the setpoint form, they are the corrected setpoints.
    """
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
    arguments = _arguments(loop)
    inputs = _labelled(loop.model.input_names, "u")
    signals = arguments + (_corrected(arguments, loop) if is_block else inputs)
    use = "in the last sample" if is_block else "now. Only track and reset read it"
    applied = [
        _Signal(f"{name}_applied", unit, f"u[{i}] as it is applied {use}.") for i, (name, unit, _) in enumerate(inputs)
    ]
    units = sorted({unit for _, unit, _ in signals + applied if unit})
    if units:
        definitions = _add(root, "UnitDefinitions")
        for unit in units:
            _add(definitions, "Unit", name=unit)
    categories = _add(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        _add(categories, "Category", name=category)
    dt = float(loop.task.dt)
    _add(root, "DefaultExperiment", startTime=0.0, stopTime=loop.n_steps * dt, stepSize=dt / _STEPS_IN_A_SAMPLE)

    variables = _add_variables(root, signals, applied, first_inputs, first_u, _later_flags(loop, is_block))
    structure = _add(root, "ModelStructure")
    for listing in (_add(structure, "Outputs"), _add(structure, "InitialUnknowns")):
        for index, variable in enumerate(variables, 1):
            if variable.get("causality") == "output":
                _add(listing, "Unknown", index=index)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)


def _later_flags(loop: ClosedLoop, is_block: bool) -> list[_Flag]:
    """List more of the `_FLAGS`. A signal whose label is one of these names keeps it, and the flag gets another."""
    start = "begin a new batch" if loop.model.is_batch else "start anew without a bump from the applied inputs"
    flags = [
        ("track", "Boolean", 2, "input", "While true, something else drives the plant, with the applied inputs."),
        ("reset", "Boolean", 3, "input", f"At the next sample, {start}. Send a pulse."),
        ("reason", "Integer", 1, "output", "; ".join(f"{int(reason)}: {text}" for reason, text in MEANINGS.items())),
    ]
    return flags[1:] if is_block else flags


def _add_variables(
    root: ElementTree.Element,
    signals: list[_Signal],
    applied: list[_Signal],
    first_inputs: Array,
    first_u: Array,
    later_flags: Sequence[_Flag],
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
    for i, signal in enumerate(applied):
        add_real(len(signals) + i, signal, first_u[i])
    for title, kind, number, causality, meaning in later_flags:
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


def _corrected(arguments: list[_Signal], loop: ClosedLoop) -> list[_Signal]:
    setpoints = arguments[input_parts(loop.controller.inputs)["r"]]
    return [
        _Signal(f"{name}_corrected", unit, "The setpoint to hand to your controller.") for name, unit, _ in setpoints
    ]


def _arguments(loop: ClosedLoop) -> list[_Signal]:
    """List each entry of the controller's inputs."""
    found = []
    for each in loop.controller.inputs:
        if each.labels:
            found += _labelled(each.labels, each.symbol)
        elif len(each.follows) == each.size:
            for i, (name, unit, _) in enumerate(_labelled(each.follows, "u" if loop.model.adds_reference else "y")):
                found.append(_Signal(f"{name}_{each.word}", unit, f"{each.symbol}[{i}]: the {each.word} of {name}"))
        else:
            found += [_Signal(f"{each.word}_{i + 1}", "", f"{each.symbol}[{i}]") for i in range(each.size)]
    return found


def _labelled(labels: Sequence[str], symbol: str) -> list[_Signal]:
    """Name signals by their labels: "speed [m/s]" has the name "speed". One with an empty label gets `symbol`."""
    signals = []
    for i, label in enumerate(map(_text, labels)):
        found = re.fullmatch(r"(.*?) ?\[([^\[\]]*\D[^\[\]]*)\]", label)
        name = found[1] if found else label
        unit = found[2].strip() if found else ""
        signals.append(_Signal(name or symbol, unit, f"{symbol}[{i}]: {label}"))
    return signals
