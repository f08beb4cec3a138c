"""Lists what the installed code offers to programs. A release stores that list, and later code is held to it:

python tests/surface.py > tests/data/released/COMMIT.json
"""

import argparse
import ast
import importlib
import inspect
import json
import pkgutil
import re
import tempfile
import textwrap

import gymnasium as gym

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.cli import make_parser

#: Classes that no export list names, but whose objects a program gets from us. The manual's reference shows some.
RESULTS = {
    *("Evaluation", "Simulation", "Attack", "AttackCurve", "Certificate", "Finding", "TaskReport", "SmallGain"),
    *("Margins", "AxisMargin", "Failures", "Linearised", "Pair", "ClassicalMargins", "Violation", "Fit", "Replay"),
    *("Trainer", "NetworkPolicy", "Network", "SignalBox", "Canvas", "YoulaVectorEnv"),
    *("Model", "ControllerGraphs", "LoopGraphs"),
    *("Identified", "ModelError", "Gains", "Compared", "LoopProof", "JointMargins", "MeasuredShare", "AtRest"),
    *("Envelope", "Bounds"),
}
#: Classes that stored files name, beside those above and the exported ones.
STORED = {"Bank", "YoulaRENPolicy", "LSTMPolicy", "LoopLink"}


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith(("sb3_youla", "youla_envs"))


def arguments_of(function):
    """As in the function's definition: "x", "n=3", "*" before those that need their name, and "**"."""
    found = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            found.append("**")
            continue
        if parameter.kind >= parameter.VAR_POSITIONAL and "*" not in found:
            found.append("*")
        if parameter.kind is parameter.VAR_POSITIONAL or parameter.name == "self":
            continue
        if parameter.default is parameter.empty:
            found.append(parameter.name)
        elif isinstance(parameter.default, bool | int | float | str | tuple | None):
            found.append(f"{parameter.name}={parameter.default!r}")
        else:
            found.append(f"{parameter.name}=...")
    return found


def fields_of(cls):
    """The public methods and attributes that our classes give it, also those that a method sets."""
    names = set()
    for parent in filter(is_ours, cls.__mro__):
        names |= {*vars(parent), *vars(parent).get("__annotations__", ())}
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(parent)))):
            if (
                isinstance(node, ast.Attribute)
                and isinstance(node.ctx, ast.Store)
                and ast.unparse(node.value) == "self"
            ):
                names.add(node.attr)
    return sorted(name for name in names if not name.startswith("_"))


def flags_of(parser):
    """For each command: its arguments by their flag or their place, with their number, choices and default."""
    (commands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    found = {}
    for command, own in commands.choices.items():
        in_place = [action for action in own._actions if not action.option_strings]
        for action in own._actions:
            default = None if action.dest == "reference" else action.default  # which is from the environment
            for flag in action.option_strings or [in_place.index(action) + 1]:
                found[f"{command} {flag}"] = [action.nargs, sorted(action.choices or ()), str(default)]
    return found


def c_interface(env_id):
    """The header's functions and constants, and the fields of its state."""
    with tempfile.TemporaryDirectory() as folder:
        header = sy.export_c(None, env_id, folder, name="k")[1].read_text()
    code = re.sub(r"/\*.*?\*/", "", header, flags=re.DOTALL)
    lines = [" ".join(line.split()) for line in code.splitlines()]
    declared = [line for line in lines if line.startswith("#define") or line.endswith(";")]
    return [re.sub(r"\[\d+\];", "[];", line) for line in declared]  # the state's arrays may grow


def modules():
    for package in (sy, ye):
        yield package
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if "._" not in found.name:
                yield importlib.import_module(found.name)


def surface():
    names, calls, fields = {}, {}, {}
    for module in modules():
        exported = list(vars(module).get("__all__", ()))
        own = {name for name, thing in vars(module).items() if getattr(thing, "__module__", None) == module.__name__}
        offered = {*exported, *own & RESULTS}
        names[module.__name__] = sorted(offered | own & STORED)
        for name in sorted(offered):
            thing, path = getattr(module, name), f"{module.__name__}:{name}"
            is_error = isinstance(thing, type) and issubclass(thing, Exception)
            if is_ours(thing) and name not in RESULTS and not is_error:
                calls[path] = arguments_of(thing)
            if is_ours(thing) and isinstance(thing, type):
                fields[path] = fields_of(thing)
                methods = [field for field in fields[path] if inspect.isroutine(getattr(thing, field, None))]
                calls |= {
                    f"{path}.{m}": arguments_of(getattr(thing, m)) for m in methods if callable(getattr(thing, m))
                }
    tasks = {env_id: spec.kwargs.get("task") for env_id, spec in gym.registry.items()}
    tasks = {env_id: task for env_id, task in tasks.items() if str(task).startswith("youla_envs.")}
    calls |= {task: arguments_of(pkgutil.resolve_name(task)) for task in tasks.values()}
    return {
        "names": names,
        "calls": calls,
        "fields": fields,
        "envs": tasks,
        "options": {"YoulaEnv": list(ye.env._LOOP_OPTIONS)},
        "flags": flags_of(make_parser()),
        "c": {env_id: c_interface(env_id) for env_id in ("MagSusp-v0", "ScalarSine-v0")},
    }


if __name__ == "__main__":
    parts = []
    for title, entries in surface().items():
        rows = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(entries.items()))
        parts.append(f' "{title}": {{\n{rows}\n }}')
    print("{\n" + ",\n".join(parts) + "\n}")
