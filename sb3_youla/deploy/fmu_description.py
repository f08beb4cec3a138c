"""The modelDescription.xml of an FMU."""

import itertools
import re
from xml.etree import ElementTree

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


def model_description(loop: ClosedLoop, name: str, guid: str, about: str, first_inputs: Array) -> bytes:
    """Its inputs are y and r, with the start values `first_inputs`, and its outputs u."""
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
    if units := sorted({unit for _, unit, _ in signals if unit}):
        definitions = _add(root, "UnitDefinitions")
        for unit in units:
            _add(definitions, "Unit", name=unit)
    categories = _add(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        _add(categories, "Category", name=category)
    dt = float(loop.task.dt)
    _add(root, "DefaultExperiment", startTime=0.0, stopTime=loop.n_steps * dt, stepSize=dt)

    variables, taken = _add(root, "ModelVariables"), {flag[0] for flag in _FLAGS}
    for i, (title, unit, meaning) in enumerate(signals):
        numbered = (f"{title}_{n}" for n in itertools.count(2))
        taken.add(title := next(free for free in itertools.chain([title], numbered) if free not in taken))
        start = {"start": float(first_inputs[i])} if i < len(first_inputs) else {}
        variable = _variable(variables, title, i, "input" if start else "output", meaning)
        _add(variable, "Real", **start, **{"unit": unit} if unit else {})
    for title, kind, number, causality, meaning in _FLAGS:
        _add(
            _variable(variables, title, number, causality, meaning),
            kind,
            **{"start": "false"} if causality == "input" else {},
        )
    structure = _add(root, "ModelStructure")
    for listing in (_add(structure, "Outputs"), _add(structure, "InitialUnknowns")):
        for index, variable in enumerate(variables, 1):
            if variable.get("causality") == "output":
                _add(listing, "Unknown", index=index)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)


def _add(parent: ElementTree.Element, tag: str, **attributes: object) -> ElementTree.Element:
    return ElementTree.SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})


def _variable(parent: ElementTree.Element, name: str, number: int, causality: str, meaning: str) -> ElementTree.Element:
    about = {"valueReference": number, "causality": causality, "variability": "discrete", "description": meaning}
    return _add(parent, "ScalarVariable", name=name, **about)


def _text(text: str) -> str:
    """One line, without the characters that XML has no way to hold."""
    return " ".join("".join(character if character.isprintable() else " " for character in text).split())


def _signals(loop: ClosedLoop) -> list[tuple[str, str, str]]:
    """The name, the unit and the description of each of y, r and u. "speed [m/s]" has the name "speed"."""

    def split(label: str, symbol: str) -> tuple[str, str, str]:
        found = re.fullmatch(r"(.*?) ?\[([^\[\]]*\D[^\[\]]*)\]", label := _text(label))
        return (found[1] if found else label) or symbol[0], found[2].strip() if found else "", f"{symbol}: {label}"

    model = loop.model
    y = [split(label, f"y[{i}]") for i, label in enumerate(model.measurement_names)]
    u = [split(label, f"u[{i}]") for i, label in enumerate(model.input_names)]
    followed = u if model.adds_reference else [y[i] for i in model.law.tracked]
    word = "reference" if model.adds_reference else "setpoint"
    r = [(f"{name}_{word}", unit, f"r[{i}]: the {word} of {name}") for i, (name, unit, _) in enumerate(followed)]
    if len(r) != model.n_references:
        r = [(f"{word}_{i + 1}", "", f"r[{i}]") for i in range(model.n_references)]
    return [*y, *r, *u]
