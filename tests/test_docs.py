"""The code in the README, docs/ and examples/ runs: on small budgets, or in full where its output is checked."""

import inspect
import json
import re
import runpy
import shlex
from pathlib import Path

import gymnasium as gym
import nbformat
import numpy as np
import pandas as pd
import pytest
import sb3_contrib
import torch
from helpers import ROOT
from nbclient import NotebookClient
from sb3_contrib import ARS, RecurrentPPO
from stable_baselines3 import PPO

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.cli import main, make_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL, NOTEBOOK, MARGINS = (ROOT / "docs" / name for name in ("tutorial.md", "tutorial.ipynb", "margins.md"))
IN_FULL = [TUTORIAL, MARGINS]
#: These run in full, among the tests of `replay` and of the setpoint block.
IN_FULL_ELSEWHERE = "log_to_c.py", "beside_your_pid.py"
EXAMPLES = [script for script in sorted((ROOT / "examples").glob("*.py")) if script.name not in IN_FULL_ELSEWHERE]
PUBLIC = {name: getattr(package, name) for package in (sy, ye) for name in package.__all__}
NUMBER = re.compile(r"\d+(?:\.\d+)?")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def _small_budgets(monkeypatch):
    for algorithm in (sy.ARS, sy.APG, ARS, RecurrentPPO, PPO):
        monkeypatch.setattr(
            algorithm, "learn", lambda self, _, *rest, learn=algorithm.learn, **more: learn(self, 1, *rest, **more)
        )


@pytest.mark.slow
@pytest.mark.usefixtures("_small_budgets")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page not in IN_FULL], ids=lambda page: page.name
)
def test_python_in_the_docs(page, capsys):
    exec("\n".join(blocks(page, "python")), {"__name__": "page"})
    assert not re.search(r"\bnan\b|NOT CERTIFIED", capsys.readouterr().out)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_explains_its_arguments_and_its_result_with_an_example(name):
    thing = PUBLIC[name]
    text = inspect.getdoc(thing)
    assert re.search(rf"```python\n.*\b{name}\b.*```", text, re.DOTALL)
    function = thing if inspect.isfunction(thing) else vars(thing).get("__init__", lambda: None)
    signature = inspect.signature(function)
    arguments = [argument for argument in signature.parameters if argument != "self" and argument[0] != "_"]
    assert [argument for argument in arguments if not re.search(rf"`{argument}`| {argument}:", text)] == []
    if inspect.isfunction(thing) and signature.return_annotation is not None:
        assert ":return:" in text


@pytest.mark.slow
@pytest.mark.usefixtures("_small_budgets")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_of_a_public_name_runs(name, capsys):
    (code,) = re.findall(r"```python\n(.*?)```", inspect.getdoc(PUBLIC[name]), re.DOTALL)
    exec(code, {"sy": sy, "ye": ye, "gym": gym, "np": np, "pd": pd, "torch": torch, "sb3_contrib": sb3_contrib})
    assert not re.search(r"\bnan\b|NOT CERTIFIED", capsys.readouterr().out)


def is_alike(shown, printed):
    """The same words, up to any "[...]". The numbers may differ a little, as each CPU rounds in its own way."""
    if shown.endswith(" [...]"):
        shown = shown.removesuffix(" [...]")
        printed = " ".join(printed.split()[: len(shown.split())])
    words = [NUMBER.sub("0", line).split() for line in (shown, printed)]
    numbers = [[float(number) for number in NUMBER.findall(line)] for line in (shown, printed)]
    return words[0] == words[1] and numbers[0] == pytest.approx(numbers[1], rel=0.05)


def cells(page):
    """Each block of Python, with what the page shows as its output."""
    return re.findall(r"```python\n(.*?)```\s*(?:```text\n(.*?)```)?", page.read_text("utf-8"), re.DOTALL)


def assert_as_shown(page, outputs):
    assert any(shown for _, shown in cells(page))
    for (_, shown), output in zip(cells(page), outputs, strict=True):
        printed = iter(output.splitlines())
        for line in shown.splitlines():
            assert line.strip() == "..." or any(is_alike(line, other) for other in printed), f"{line}\n\n{output}"


@pytest.mark.slow
def test_the_margins_page_prints_what_it_shows(capsys):
    names, outputs = {"__name__": "page"}, []
    for code, _ in cells(MARGINS):
        exec(code, names)
        outputs.append(capsys.readouterr().out)
    assert_as_shown(MARGINS, outputs)


@pytest.mark.slow
def test_the_readmes_command_gives_the_readmes_table():
    readme = (ROOT / "README.md").read_text("utf-8")
    command = shlex.split(re.search(r"&& sb3-youla (.+)", readme)[1])
    assert not main([*command, "--out", "run"])
    report = json.loads(Path("run/margins.json").read_text("utf-8"))
    costs = report["comparison"]["costs"]
    large_step = {}
    for each in report["comparison"]["measures"]:
        if re.fullmatch(r"Steps of the setpoint of level 1 by 0\.(79|80)\d* V", each["test"]):
            large_step[each["name"]] = [each["values"][who] for who in ("base", "retuned", "learned")]

    rows = re.findall(r"\| ([\d.]+) \| ([\d.]+) \| ([\d.]+) \|$", readme, re.MULTILINE)
    shown_costs, shown_settling, shown_moves = np.array(rows, float)
    absolute_costs = np.array([costs["base_cost"], costs["retuned_cost"], costs["cost"]])
    relative_costs = absolute_costs / costs["base_cost"]
    settling = large_step["settling time to 2% [s]"]
    moves = large_step["peak change of pump 1 [V]"]
    assert relative_costs[:2] == pytest.approx(shown_costs[:2], abs=0.01)
    assert settling[:2] == pytest.approx(shown_settling[:2], abs=2)  # one sample
    assert moves[:2] == pytest.approx(shown_moves[:2], abs=0.1)
    # The last column comes from training, which each CPU's rounding takes another way.
    assert relative_costs[2] == pytest.approx(shown_costs[2], abs=0.025)
    assert settling[2] == pytest.approx(shown_settling[2], abs=15)
    assert moves[2] == pytest.approx(shown_moves[2], rel=0.12)
    assert "(0.5 proved)" in report["comparison"]["verdict"]
    assert not report["comparison"]["has_objection"]


def test_the_notebook_is_the_tutorial():
    made = runpy.run_path(ROOT / "docs/notebook.py")["notebook_of"](TUTORIAL.read_text("utf-8"))
    assert made == nbformat.read(NOTEBOOK, 4), "Run python docs/notebook.py."


@pytest.mark.slow
def test_the_notebook_prints_what_the_tutorial_shows_and_draws_its_picture():
    notebook = NotebookClient(nbformat.read(NOTEBOOK, 4), timeout=900).execute()
    outputs = [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]
    assert_as_shown(TUTORIAL, ["".join(each.text for each in cell if each.get("name") == "stdout") for cell in outputs])
    assert any("image/png" in each.get("data", ()) for cell in outputs for each in cell)


@pytest.mark.slow
@pytest.mark.usefixtures("_small_budgets")
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_examples(script, capsys):
    runpy.run_path(script, run_name="__main__")
    assert re.search(r"relative cost: \d|the ball ends at 0\.0[45]", capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_lead_somewhere(page):
    for command in re.findall(r"\bsb3-youla ([^#&\n]+)", "".join(blocks(page, "sh")).replace("\\\n", "")):
        assert make_parser().parse_args(shlex.split(command)).run
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()
