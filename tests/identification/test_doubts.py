"""What `identify` doubts reaches training, the policy's files, the verdict and the exports."""

import json
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, heater, heater_log, random_policy, small_ars

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.cli import main
from youla_envs.identified import ENV_ID, env_options, identified_task

DATA = ROOT / "tests/data"
QUICK = {"guard": False, "margins": False}


@cache
def curved():
    """A lag behind which the gain rises sevenfold across the setpoint's range, taken for linear."""
    rng = np.random.default_rng(0)
    r = np.repeat(rng.permutation(np.linspace(6.0, 8.4, 12)), 60)
    state = integral = 0.0
    rows = []
    for wanted in r:
        y = 5.6 + 1.4 * np.exp(state) + rng.normal(0, 0.01)
        u = 0.2 * (wanted - y) + integral
        integral += 0.04 * (wanted - y)
        state += (u - state) / 5
        rows.append((u, y))
    u, y = np.transpose(rows)
    with warnings.catch_warnings(action="ignore"):
        return sy.identify(sy.Log(u, y, np.arange(len(r), dtype=float), r=r), ye.PID(0.2, 0.04), (-5, 5), linear=True)


def with_doubts(*doubts):
    description = json.loads((DATA / "fit_v2_identified.json").read_text())["identified"]
    return identified_task(description | {"doubts": list(doubts)})


def header_of(policy, env, **options):
    _, header = sy.export_c(policy, env, "export", overwrite=True, **QUICK | options)
    return " ".join(header.read_text().replace("\n *", "").split())


def test_a_grave_doubt_reaches_training_the_policy_file_and_every_export():
    assert "Do not deploy" in str(curved())
    task = replace(curved().task, episode_length=60)
    with pytest.warns(UserWarning, match="grave doubt.*Do not deploy"):
        model = small_ars(task, keep_margins=False, keep_response=False).learn(1000)
    policy = sy.load_policy(sy.save_policy(model, "policy.npz"))
    undoubted = replace(task, step=lambda x, u, p, d: task.step(x, u, p, d))
    assert not ye.YoulaEnv(undoubted).observation_space.doubts
    for export, path in ((sy.export_c, "export"), (sy.export_fmu, "q.fmu"), (sy.export_onnx, "q.onnx")):
        with pytest.raises(ValueError, match=r"Do not deploy.*insist=True"):
            export(policy, undoubted, path)
        assert not Path(path).exists()
    header = header_of(policy, undoubted, insist=True)
    assert "WARNING: The model is in grave doubt: The model's error may be" in header
    assert "Doubt on the model: The linear model misses a nonlinearity" in header
    with pytest.warns(UserWarning, match="grave doubt"):
        sy.Controller(policy, undoubted)
    model.set_env(undoubted)
    assert "doubt" not in header_of(model.learn(1000), undoubted)


@pytest.mark.slow
def test_the_commands_lead_with_it_and_export_only_on_insistence(capsys):
    curved().save("fit.json")
    with pytest.warns(UserWarning, match="grave doubt"):
        assert main(["train", "fit.json", "--algo", "youla_apg", "--timesteps", "1e5", "--out", "run"]) == 0
    said = capsys.readouterr().out
    assert "WARNING: The model is in grave doubt" in said
    assert "Advice: Do not deploy it. All this was measured on a model that may be wrong" in said
    assert main(["export", "run", "--out", "export"]) != 0
    assert "--insist" in capsys.readouterr().err
    assert main(["export", "run", "--out", "export", "--insist"]) == 0
    assert "WARNING: The model is in grave doubt" in Path("export/controller.h").read_text()[:400]


def test_gains_that_the_log_contradicts_are_a_grave_doubt():
    run = sy.simulate(None, heater(), 1, episode_length=1500)
    with pytest.warns(UserWarning, match="gains do not match"):
        found = sy.identify(sy.Log(run.u[0], run.y[0], run.t, r=run.r[0]), ye.PID(1.5, 0.5), (-5, 5))
    with pytest.raises(ValueError, match=r"you gave kp = 1\.5"):
        header_of(random_policy(ye.YoulaEnv(found.task)), found.task)


def test_a_share_that_covers_the_models_error_settles_that_doubt():
    task = with_doubts({"text": "It may be 0.6 off.", "is_grave": False, "settled_by": 0.6})
    assert "0.6 off" in header_of(random_policy(ye.YoulaEnv(task), margin_share=0.5), task)
    assert "0.6 off" not in header_of(random_policy(ye.YoulaEnv(task), margin_share=0.7), task)


def test_a_doubt_on_the_form_of_a_fit_stays_with_its_file():
    t, u, y = heater_log(delay=4)
    with pytest.warns(UserWarning, match="dead time"):
        fit = sy.fit(heater(), sy.Log(u, y, t), ["gain", "loss"])
    env = ye.YoulaEnv(heater(), fitted=fit.save("fit.json"))
    assert "Doubt on the model: The log fits clearly better with a dead time" in header_of(random_policy(env), env)


def test_a_fit_file_of_either_version_has_its_doubts():
    record = json.loads((DATA / "fit_v3_identified.json").read_text())
    stored = record["identified"].pop("doubts")
    Path("earlier.json").write_text(json.dumps(record | {"version": 2}))
    assert [doubt["is_grave"] for doubt in stored] == [False, True]
    for path in (DATA / "fit_v3_identified.json", "earlier.json"):
        assert gym.make(ENV_ID, **env_options(path)).observation_space.doubts == stored
