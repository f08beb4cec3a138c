"""Quick answers, and a word on every long wait."""

import importlib.metadata
import re
import subprocess
import sys
import threading

import pytest

from sb3_youla.cli import main
from sb3_youla.experiments.recipes import ALGORITHMS
from youla_envs import progress

COMMAND = "import sys; from sb3_youla_launcher import main; sys.exit(main())"


@pytest.mark.parametrize("start", [["-c", COMMAND], ["-m", "sb3_youla"]], ids=["installed", "module"])
@pytest.mark.parametrize(
    ("words", "answer"),
    [
        (["--help"], "evaluate"),
        (["train", "--help"], "--resume"),
        (["--version"], f"sb3-youla {importlib.metadata.version('sb3-youla')}"),
        (["trian"], "invalid choice"),
    ],
)
def test_answers_come_before_any_library_loads(start, words, answer):
    done = subprocess.run([sys.executable, "-X", "importtime", *start, *words], capture_output=True, text=True)
    assert answer in done.stdout + done.stderr
    assert "argparse" in done.stderr
    assert not re.search(r"\| +(torch|numpy|gymnasium)$", done.stderr, re.MULTILINE)


def test_help_names_every_algorithm(capsys):
    with pytest.raises(SystemExit):
        main(["train", "--help"])
    assert f"one of {', '.join(ALGORITHMS)} (" in " ".join(capsys.readouterr().out.split())


@pytest.fixture
def said(monkeypatch):
    """The lines so far, and an event that the first one sets."""
    lines, event = [], threading.Event()
    monkeypatch.delenv("SB3_YOULA_QUIET", raising=False)
    monkeypatch.setattr(progress, "print", lambda line, **_: (lines.append(line), event.set()), raising=False)
    return lines, event


def test_a_long_wait_says_what_it_is_for(said, monkeypatch):
    monkeypatch.setattr(progress, "FIRST", 0.2)
    with progress.waiting("Measuring"), progress.waiting("Compiling"):
        assert said[1].wait(30)
    assert re.fullmatch(r"Measuring: compiling \.\.\. \d+ s", said[0][0])


@pytest.mark.parametrize(("first", "quiet"), [(1000.0, "0"), (0.0, "1")])
def test_a_short_or_silenced_wait_says_nothing(said, monkeypatch, first, quiet):
    monkeypatch.setattr(progress, "FIRST", first)
    monkeypatch.setenv("SB3_YOULA_QUIET", quiet)
    with progress.waiting("Measuring"):
        assert not said[1].wait(0.1)


@pytest.mark.slow
def test_the_import_leaves_out_what_training_does_not_need():
    modules = "'pandas', 'matplotlib', 'scipy.signal', 'scipy.optimize', 'control', 'fmpy'"
    code = f"import sys, sb3_youla; print([name for name in ({modules}) if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
