"""No way of ending a run loses it, and no command costs a file."""

import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import IS_POSIX, ROOT, small_ars, weights

import sb3_youla as sy
from sb3_youla.algorithms.checkpoints import SECONDS_BETWEEN
from sb3_youla.algorithms.descent import Adam
from sb3_youla.cli import main
from sb3_youla.cli import train as train_command
from sb3_youla.experiments.runs import Run, checkpoint_path, execute
from sb3_youla.experiments.runs import Test as Measures

CONFIG = "default: {n_timesteps: 3e5, n_delta: 4, n_eval_episodes: 4, lr_decay: cosine, validation_interval: 5}"


def train(*arguments):
    return main(["train", "MagSusp-v0", *map(str, arguments)])


def started(*arguments):
    """A run into the folder "cut", once it has written its first checkpoint."""
    command = [sys.executable, "-m", "sb3_youla", "train", "MagSusp-v0", "--out", "cut", *arguments]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None and not Path("cut/model.zip").exists():
        time.sleep(0.02)
    return process


@pytest.fixture
def _heeding_a_hangup():
    """Under nohup, a run would inherit that it is ignored."""
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, before)


@pytest.fixture
def _without_reports(monkeypatch):
    monkeypatch.setattr(train_command, "report_run", lambda *_, **__: None)


@pytest.mark.slow
@pytest.mark.usefixtures("_without_reports")
def test_a_run_that_is_killed_resumes_to_the_weights_of_an_unbroken_one():
    Path("long.yml").write_text(CONFIG.replace("3e5", "1.2e8").replace("n_delta: 4", "n_delta: 64"))
    with started("--config", "long.yml") as process:
        time.sleep(SECONDS_BETWEEN + random.Random(0).uniform(1, 3))
        process.kill()
    assert time.time() - Path("cut/model.zip").stat().st_mtime < 30
    assert sy.ARS.load("cut/model").num_timesteps > 0
    assert train("--resume", "cut", "--out", "resumed") == train("--config", "long.yml", "--out", "whole") == 0
    np.testing.assert_array_equal(weights(sy.ARS.load("resumed/model")), weights(sy.ARS.load("whole/model")))


@pytest.mark.slow
@pytest.mark.usefixtures("_without_reports")
def test_any_checkpoint_resumes_to_the_same_weights_with_the_first_runs_config(monkeypatch):
    kept, calls = [], iter(range(10**9))

    def step(callback):
        if next(calls) % 23 == 0:
            callback.save()
            kept.append(callback.path.read_bytes())
        return True

    Path("c.yml").write_text(CONFIG.replace("{", "{vec_env_wrapper: [sb3_youla.YoulaVecEnv: {keep_margins: true}], "))
    with monkeypatch.context() as patch:
        patch.setattr("sb3_youla.algorithms.checkpoints.Checkpoints._on_step", step)
        patch.setattr(train_command, "report_run", lambda *_, **__: kept.append(Path("whole/model.zip").read_bytes()))
        assert train("--config", "c.yml", "--out", "whole") == 0
    whole = sy.ARS.load("whole/model")
    assert len(kept) > 4
    for i, checkpoint in enumerate(kept):  # the last is from during the reports
        Path("cut.zip").write_bytes(checkpoint)
        assert train("--resume", "cut.zip", "--out", i) == 0
        resumed = sy.ARS.load(f"{i}/model")
        assert (resumed.num_timesteps, resumed._command) == (whole.num_timesteps, whole._command)
        np.testing.assert_equal(vars(resumed._part(Adam)), vars(whole._part(Adam)))
        np.testing.assert_array_equal(weights(resumed), weights(whole))


@pytest.mark.slow
@pytest.mark.skipif(not IS_POSIX, reason="Windows ends a process without a signal")
@pytest.mark.usefixtures("_heeding_a_hangup")
@pytest.mark.parametrize(("algo", "name"), [("youla_ars", "SIGHUP"), ("ars", "SIGTERM")])
def test_a_closed_terminal_or_a_kill_ends_the_run_and_keeps_it(algo, name):
    with started("--algo", algo, "-n", "1e12") as process:
        first = Path("cut/model.zip").stat().st_mtime_ns
        process.send_signal(signal.Signals[name])
        try:
            assert process.wait(120) == 130
        finally:
            process.kill()
    assert Path("cut/model.zip").stat().st_mtime_ns > first


@pytest.mark.slow
def test_a_run_of_a_sweep_goes_on_from_its_checkpoint():
    settings = {"n_timesteps": 64_000, "n_delta": 4, "n_eval_episodes": 8, "keep_best": False}
    run = Run("t", "l", "MagSusp-v0", "youla_ars", settings, test=Measures(n_episodes=2, n_draws=1, attack_sizes=[0.0]))
    small_ars(learning_rate=0.0).learn(32_000).save(checkpoint_path(".", run))
    curve = execute(run, ".")[0]["learning_curve"]
    assert [row[0] for row in curve] == [0, 32_000, 64_000]
    assert curve[0][1] == curve[-1][1]


@pytest.mark.usefixtures("_without_reports")
def test_resume_takes_a_config_or_refuses_it(capsys):
    small_ars().learn(1).save("old")
    Path("c.yml").write_text("default: {n_timesteps: 1, learning_rate: 1e-4, n_delta: 3}")
    assert train("--resume", "old.zip", "--config", "c.yml", "--out", "run") == 0
    model = sy.ARS.load("run/model")
    assert (model.learning_rate, model.num_timesteps) == (1e-4, 6400 + 4800)
    for setting in ("policy_kwargs: {gamma: 100}", "policy: sb3_youla.LSTMPolicy"):
        Path("c.yml").write_text(f"default: {{n_timesteps: 1, {setting}}}")
        assert train("--resume", "old.zip", "--config", "c.yml") == 2
        assert "Leave out" in capsys.readouterr().err


def test_train_refuses_a_folder_with_any_of_its_results(capsys):
    Path("policy.npz").write_text("mine")
    assert train("--out", ".") == 2
    assert "policy.npz, which would be lost" in capsys.readouterr().err


@pytest.mark.slow
def test_evaluate_reports_without_its_figures_and_keeps_what_was_there(capsys):
    sy.save_policy(sy.load_policy(ROOT / "tests/data/policy_v2.npz"), "p.npz")
    Path("a_file").touch()
    quick = ["evaluate", "p.npz", "--episodes", "4", "--iterations", "1"]
    assert main([*quick, "--figure", "a_file/figure.png"]) == 0
    printed = capsys.readouterr()
    assert "relative cost" in printed.out
    assert printed.err.count("was not written") == 3
    Path("p_attacks.png").write_text("mine")
    assert main(quick) == 0
    assert Path("p_attacks.png.1.bak").read_text() == "mine"
