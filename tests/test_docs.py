"""The code in the README, docs/ and examples/ runs, on small budgets."""

import re
import runpy
import shlex

import pytest
from helpers import ROOT
from sb3_contrib import ARS, RecurrentPPO
from stable_baselines3 import PPO

import sb3_youla as sy
from sb3_youla.cli import make_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def _small_budgets(monkeypatch):
    for algorithm in (sy.ARS, sy.APG, ARS, RecurrentPPO, PPO):
        monkeypatch.setattr(
            algorithm, "learn", lambda self, _, *rest, learn=algorithm.learn, **more: learn(self, 1, *rest, **more)
        )


@pytest.mark.usefixtures("_small_budgets")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page.name == "README.md" else pytest.mark.slow)
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_in_the_docs(page, capsys):
    exec("\n".join(blocks(page, "python")), {"__name__": "page"})
    assert not re.search(r"\bnan\b|NOT CERTIFIED", capsys.readouterr().out)


@pytest.mark.slow
@pytest.mark.usefixtures("_small_budgets")
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
def test_examples(script, capsys):
    runpy.run_path(script, run_name="__main__")
    assert re.search(r"relative cost: \d|the ball ends at 0\.0[45]", capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_lead_somewhere(page):
    for command in re.findall(r"\bsb3-youla ([^#&\n]+)", "".join(blocks(page, "sh")).replace("\\\n", "")):
        assert make_parser().parse_args(shlex.split(command)).run
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()
