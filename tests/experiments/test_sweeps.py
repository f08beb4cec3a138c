import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
from distributed import LocalCluster
from helpers import ROOT

from sb3_youla.cli import main
from sb3_youla.experiments.plans import paper_runs, sweep_runs
from sb3_youla.experiments.published import PUBLISHED
from sb3_youla.experiments.recipes import Recipe
from sb3_youla.experiments.report import write_report
from sb3_youla.experiments.superseded import superseded_by
from sb3_youla.experiments.sweep import read_record, run_sweep

SWEEP = ROOT / "tests/data/sweep_v1/sweep.yml"


def numbers(folder):
    results = {path.name: read_record(path)["result"] for path in Path(folder).glob("runs/*.json")}
    return {name: result | {"training_seconds": None} for name, result in results.items()}


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_killed_local_and_dask_sweeps_give_the_same_numbers(capsys):
    command = ["sweep", str(SWEEP), "--out", "local", "--workers", "1"]
    with subprocess.Popen([sys.executable, "-m", "sb3_youla", *command]) as process:
        wait_for(lambda: len(numbers("local")) >= 2)
        workers = psutil.Process(process.pid).children()
        process.kill()
    wait_for(lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers))
    finished = {path: path.stat().st_mtime_ns for path in Path("local/runs").glob("*.json")}
    assert main(command) == 0
    assert f"{len(finished)} of 5 runs are already done" in capsys.readouterr().out
    assert len(finished) < len(numbers("local")) == 5
    assert finished == {path: path.stat().st_mtime_ns for path in finished}

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        victim, killed = cluster.workers[0], []

        def kill_a_busy_worker():
            wait_for(lambda: all(worker.processing for worker in list(cluster.scheduler.workers.values())))
            killed.append(victim.pid)
            os.kill(victim.pid, signal.SIGKILL)

        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        assert main(["sweep", str(SWEEP), "--out", "dask", "--scheduler", cluster.scheduler_address]) == 0
    assert killed
    assert numbers("dask") == numbers("local")
    assert Path("dask/results.md").read_text() == Path("local/results.md").read_text()


def test_a_stored_sweep_of_version_1_is_whole_and_its_labels_stay_text():
    shutil.copytree(SWEEP.parent, "old")
    lines = []
    table = write_report(run_sweep(sweep_runs(SWEEP), "old", report=lines.append), "old")
    assert lines == ["5 of 5 runs are already done."]
    assert r"| a\|b \$x\$ ../c, γ = 2 | 2 |" in table
    assert Path("old/learning_curves.png").stat().st_size > 10_000


def test_a_stored_sweep_of_version_2_is_whole():
    shutil.copytree(ROOT / "tests/data/sweep_v2", "old")
    lines = []
    run_sweep(sweep_runs("old/sweep.yml"), "old", report=lines.append)
    assert lines == ["2 of 2 runs are already done."]


@pytest.mark.parametrize("config", ["youla_ars", "youla_apg", "ars", "ppo", "ppo_lstm", "proved"])
def test_a_sweep_finds_the_runs_of_each_released_entry(config):
    released = yaml.safe_load((ROOT / f"tests/data/released_zoo/{config}.yml").read_text())
    algo = released.pop("algo", config)
    for key, settings in released.items():
        recipe = Recipe.read("ScalarSine-v0" if key == "default" else key, algo, config)
        assert (superseded_by(recipe) or recipe).settings == settings


@pytest.mark.slow
def test_a_sweep_from_before_keep_margins_goes_on_without():
    shutil.copytree(SWEEP.parent, "old")
    base, first, *_ = sweep_runs(SWEEP)
    stated, lines = replace(first, settings=first.settings | {"keep_margins": False}), []
    records = run_sweep([base, stated, replace(first, seed=7)], "old", report=lines.append)
    assert "before keep_margins" in lines[0]
    assert lines[1] == "2 of 3 runs are already done."
    assert records[2]["run"]["settings"]["keep_margins"] is False


def test_damaged_and_newer_records():
    for content, message in (("{", "damaged"), (json.dumps({"format": "sb3-youla run", "version": 99}), "newer")):
        Path("record.json").write_text(content)
        with pytest.raises(ValueError, match=message):
            read_record(Path("record.json"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: [1]\nmodels: [{env: MagSusp-v0}]", "Did you mean 'seeds'"),
        ("models: [{env: MagSusp-v0, gamma: [1, -1]}]", "gamma must be"),
        ("models: [{env: MagSusp-v0}, {env: MagSusp-v0}]", "Give each a `name`"),
        ("seeds: []\nmodels: [{env: MagSusp-v0}]", "seeds"),
        ("attack_sizes: [-1]\nmodels: [{env: MagSusp-v0}]", "zero or positive"),
        ("test_starts: none.npy\nmodels: [{env: MagSusp-v0}]", "number of starts"),
        ("models: [{env: MagSusp-v0, settings: [learning_rate: 0.1]}]", "without dashes"),
        ("models: [{env: MagSusp-v0, settings: {callback: sb3_youla.CostCalback}}]", "Did you mean"),
        ("models: [{env: MagSusp-v0, algo: youla_ars, settings: {policy: MlpPolicy}}]", "A policy file holds"),
        ("models: [{env: Pendulum-v1}]", "A sweep needs the traced model"),
    ],
)
def test_a_bad_sweep_file_is_refused_before_any_run(text, message):
    Path("sweep.yml").write_text(text)
    np.save("none.npy", np.zeros((0, 3)))
    with pytest.raises(ValueError, match=message):
        sweep_runs("sweep.yml")


def test_each_plant_of_a_sweep_has_its_own_base_row():
    models = """
      - {name: a, env: MagSusp-v0, settings: {policy_kwargs: 'dict(n_states=4)'}}
      - {name: b, env: MagSuspFeedback-v0}
      - {name: c, env: MagSusp-v0, settings: {env_kwargs: {target: 0.03}}}"""
    Path("sweep.yml").write_text(f"models:{models}")
    assert [(run.label, run.settings) for run in sweep_runs("sweep.yml") if run.algo == "base"] == [
        ("base controller", {}),
        ("base controller of c", {"env_kwargs": {"target": 0.03}}),
    ]


def test_the_study_has_every_published_row_with_six_seeds():
    runs = paper_runs(6, quick=False, reference=None)
    assert len({run.name for run in runs}) == 2 * (8 * 6 + 2)
    assert set(PUBLISHED) <= {(run.task, run.label) for run in runs}


@pytest.mark.slow
def test_quick_study(monkeypatch):
    def one_in_three(*arguments):
        runs = paper_runs(*arguments)
        assert len(runs) == 20
        return [replace(r, settings=r.settings | {"n_timesteps": 1}) if "youla" in r.algo else r for r in runs[::3]]

    monkeypatch.setattr("sb3_youla.cli.sweeps.paper_runs", one_in_three)
    assert main(["reproduce", "--quick", "--out", "study"]) == 0
    assert Path("study/results.md").read_text().count("\n") == 2 + 7
