"""A program that was written against a release keeps working: its imports, calls, fields, envs, flags and C."""

import dataclasses
import importlib
import json
import pickle
import pkgutil
import tomllib

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, run_python, scalar_task
from surface import arguments_of, c_interface, fields_of, flags_of

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.cli import make_parser
from youla_envs.loop.closed_loop import ClosedLoop

#: A line for each module of the first release: its path, then its public names.
RELEASED = [line.split() for line in (ROOT / "tests/data/released_names.txt").read_text().splitlines()]
#: What `surface.py` listed at each release, oldest first.
SURFACES = {
    commit: json.loads((ROOT / f"tests/data/released/{commit}.json").read_text())
    for commit in ("35d2128", "83b527c", "47968ce")
}
FIRST, *_, LATEST = SURFACES
each_release = pytest.mark.parametrize("commit", SURFACES)
#: With the earlier defaults the search ended before the base's limits, and called fragile controllers "kept".
CORRECTED = {"sb3_youla:margins": ["has a new default of max_error", "has a new default of max_delay"]}
#: These defaults now suit the plant, and are the earlier ones again for whoever gives a learning rate.
SIZED = "learning_rate", "delta_std", "n_eval_episodes", "shared_starts", "validation_interval", "n_validation_episodes"
CORRECTED["sb3_youla:ARS"] = [f"has a new default of {name}" for name in SIZED]
CORRECTED["sb3_youla:APG"] = ["has a new default of learning_rate"]
#: These now take by `**` some keywords that they once listed. Each is tried with those.
TAKE_ANY = {
    "sb3_youla:evaluate": lambda **options: sy.evaluate(None, TASK, 1, **options),
    "sb3_youla:simulate": lambda **options: sy.simulate(None, TASK, 1, **options),
}
TASK = scalar_task()


def broken_calls(then, now, same_defaults):
    """Say how a call that fitted the arguments `then` could fail with those `now`. Also return what `**` must take."""

    def split(arguments):
        in_place = arguments[: arguments.index("*")] if "*" in arguments else arguments
        defaults = {text.partition("=")[0]: text.partition("=")[2] for text in arguments if not text.startswith("*")}
        return [text.partition("=")[0] for text in in_place if text != "**"], defaults

    (order_then, defaults_then), (order_now, defaults_now) = split(then), split(now)
    faults = [
        f"needs {name}" for name, default in defaults_now.items() if not default and defaults_then.get(name) != ""
    ]
    if order_now[: len(order_then)] != order_then:
        faults.append(f"has the order {order_now}")
    if "**" in then and "**" not in now:
        faults.append("takes no other keywords")
    if same_defaults:
        faults += [
            f"has a new default of {name}"
            for name, old in defaults_then.items()
            if old and defaults_now.get(name, old) != old
        ]
    return faults, [name for name in defaults_then if name not in defaults_now]


@pytest.mark.parametrize(
    ("now", "is_broken"),
    [
        (["a", "b=1", "new=0", "*", "c=2"], False),
        (["a=0", "b=1", "c=2"], False),
        (["a", "new=0", "b=1", "*", "c=2"], True),
        (["a", "*", "b=1", "c=2"], True),
        (["a", "b", "*", "c=2"], True),
        (["a", "b=1", "*", "c=3"], True),
        (["a", "b=1", "*", "c=2", "new"], True),
        (["a", "b=1"], True),
    ],
)
def test_the_comparison_of_arguments_finds_each_kind_of_break(now, is_broken):
    assert any(broken_calls(["a", "b=1", "*", "c=2"], now, same_defaults=True)) == is_broken


@each_release
def test_every_module_and_every_exported_name_still_imports(commit):
    names = SURFACES[commit]["names"]
    modules = {path: importlib.import_module(path) for path in names}
    assert [(path, name) for path in names for name in names[path] if not hasattr(modules[path], name)] == []
    for package in (sy, ye):
        assert set(names[package.__name__]) <= set(package.__all__)


@each_release
def test_every_call_still_fits(commit):
    broken = {}
    for path, then in SURFACES[commit]["calls"].items():
        function = pkgutil.resolve_name(path)
        if path.endswith(":ClosedLoop") or isinstance(function, property):  # see the test of the flat loop
            continue
        faults, absorbed = broken_calls(then, arguments_of(function), same_defaults=commit != FIRST)
        if absorbed and path in TAKE_ANY:
            TAKE_ANY[path](**dict.fromkeys(absorbed))
        elif absorbed:
            faults.append(f"lacks {absorbed}")
        faults = [fault for fault in faults if fault not in CORRECTED.get(path, ())]
        if faults:
            broken[path] = faults
    assert broken == {}


@each_release
def test_every_class_still_has_its_fields_and_methods(commit):
    missing = {}
    for path, names in SURFACES[commit]["fields"].items():
        cls = pkgutil.resolve_name(path)
        missing[path] = [name for name in set(names) - set(fields_of(cls)) if not hasattr(cls, name)]
    assert {path: names for path, names in missing.items() if names} == {}


@each_release
def test_every_env_is_still_there_with_its_options(commit):
    surface = SURFACES[commit]
    assert {env_id: gym.spec(env_id).kwargs["task"] for env_id in surface["envs"]} == surface["envs"]
    env = ye.YoulaEnv(TASK, **dict.fromkeys(surface["options"]["YoulaEnv"]))
    assert env.closed_loop.same_as(ye.YoulaEnv(TASK).closed_loop)


@each_release
def test_every_flag_still_means_the_same(commit):
    now = flags_of(make_parser())
    for flag, (n_values, choices, default) in SURFACES[commit]["flags"].items():
        assert now[flag][0] == n_values, flag
        assert not now[flag][1] or set(choices) <= set(now[flag][1]), flag
        assert commit == FIRST or now[flag][2] == default, flag


def test_the_c_still_has_its_functions_constants_and_fields():
    for env_id in SURFACES[LATEST]["c"]:
        now = set(c_interface(env_id))
        for surface in SURFACES.values():
            assert set(surface["c"][env_id]) - now == set()


def test_a_model_still_has_its_reference_as_a_function():
    assert scalar_task(reference=lambda t: 2 * t).model.reference(1.5, []) == 3
    assert TASK.model.reference.nnz_out(0) == 0


def test_the_loop_still_works_as_the_flat_record_that_it_was():
    surface = SURFACES["83b527c"]
    names = [text.partition("=")[0] for text in surface["calls"]["youla_envs.loop.closed_loop:ClosedLoop"]]
    values = [TASK, "feedback", 0.5, 7, 1.0, {}, None, 2.0, 3.0, 0.9, 1.1, {"sensor_delay": 1.0}, True, None, None, {}]
    loop = ClosedLoop(*values)
    assert [getattr(loop, name) for name in names] == values
    assert ClosedLoop(**dict(zip(names, values, strict=True))).same_as(loop)
    assert pickle.loads(pickle.dumps(loop)).same_as(loop)
    changed = dataclasses.replace(loop, sensor_gain=1.2, episode_length=9)
    assert (changed.sensor_gain, changed.n_steps, changed.actuator_lag) == (1.2, 9, 3.0)

    assert all(hasattr(loop, name) for name in surface["fields"]["youla_envs.loop.closed_loop:ClosedLoop"])
    starts, values = loop.draw_starts(np.random.default_rng(0), n=2, x0=None)
    moved = loop.with_errors(loop.with_gains(values, gains={}), errors={"sensor_delay": 0.5})
    assert (moved - values).sum() == pytest.approx(1.0)
    assert loop.first_states(starts, moved).shape == (2, loop.graphs.n_states)


def test_every_name_of_the_first_release_imports_from_its_path():
    modules = {importlib.import_module(path): names for path, *names in RELEASED}
    missing = [(module, name) for module, names in modules.items() for name in names if not hasattr(module, name)]
    assert missing == []


def test_earlier_paths_are_the_same_modules_also_as_attributes_and_in_pickles():
    code = (
        "import pickle; assert pickle.loads(b'csb3_youla.robustness.certificate\\nCertificate\\n.')(True);"
        "import sb3_youla as sy, youla_envs as ye; from sb3_youla.baselines import nmpc;"
        "print(sy.callbacks is sy.algorithms.callbacks, sy.robustness.attacks.attack is sy.attack,"
        "sy.evaluation.evaluate is sy.evaluate, ye.task.Task is ye.Task, nmpc.NMPC is sy.NMPC)"
    )
    assert run_python("-c", code).split() == ["True"] * 5


def test_what_never_existed_is_still_an_error():
    with pytest.raises(ImportError):
        importlib.import_module("sb3_youla.robustness.nothing")
    assert not hasattr(importlib.import_module("youla_envs.loop"), "nothing")


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    for root, name in ((ROOT, "sb3_youla"), (ROOT, "sb3_youla_launcher"), (ROOT / "envs", "youla_envs")):
        assert {".".join(path.parent.relative_to(root).parts) for path in (root / name).rglob("*.py")} <= set(listed)
