import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import FRAGILE, IS_POSIX, ROOT, random_policy, read_events, scalar_task, weights

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.cli import main, make_parser
from sb3_youla.cli.preparation import asked_shares, prepare
from sb3_youla.cli.stored import algorithm_of
from sb3_youla.cli.verdict import lead_with_stored_verdict, store_report
from sb3_youla.experiments.recipes import ALGORITHMS, Recipe

CONFIG = """\
# A small run: γ is free.
MagSusp-v0:
  policy: sb3_youla.YoulaRENPolicy
  n_timesteps: 20000
  n_delta: 4
  n_eval_episodes: 8
  learning_rate: 0.001
  policy_kwargs: {gamma: 500.0}
"""


@pytest.fixture
def _without_margins(monkeypatch):
    monkeypatch.setattr("sb3_youla.reports.comparing.measure_margins", lambda *_, **__: None)


def train(*arguments, out="run"):
    return main(["train", "MagSusp-v0", "--out", out, *map(str, arguments)])


@pytest.mark.slow
def test_train_then_evaluate_then_export(capsys, monkeypatch):
    assert train("-n", "1e6", "--gamma", 2000, "--seed", 1) == 0
    printed = capsys.readouterr().out
    verdict = json.loads(Path("run/margins.json").read_text())["comparison"]["verdict"]
    assert (
        0
        < printed.index(verdict)
        < printed.index("At steady state, with noise")
        < printed.index("new episodes")
        < printed.index("Relative cost: 0.")
    )
    assert Path("run/margins.png").exists()
    assert Path("run/training.png").read_bytes().startswith(b"\x89PNG")
    assert "validation/relative_cost" in read_events("run").Tags()["scalars"]

    quick = ["--episodes", "8", "--iterations", "1"]
    assert main(["evaluate", "run/policy.npz", "--json", *quick]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["relative_cost"] == sy.evaluate(sy.APG.load("run/model"), "MagSusp-v0", 8).relative_cost
    assert report["certificate"]["gamma"] == 2000
    assert 0 < report["critical_attack_size"] < report["attack_curve"]["sizes"][-1]
    assert Path(report["figure"]).exists()
    assert main(["evaluate", "run", *quick]) == 0
    printed = capsys.readouterr().out
    assert "Lipschitz bound 2000" in printed
    assert printed.startswith(report["comparison"]["verdict"])
    assert all(line in verdict for line in printed.splitlines()[:3] if "95% interval" not in line)  # of other episodes
    assert report["margins"]["verdict"][:60] in verdict

    monkeypatch.setattr("sb3_youla.cli.verdict.compare", None)  # the folder holds the verdict
    assert main(["export", "run", "--name", "k"]) == main(["export", "run", "--format", "onnx"]) == 0
    assert {path.name for path in Path("export").iterdir()} == {"k.c", "k.h", "k_selftest.c", "controller.onnx"}
    assert capsys.readouterr().out.startswith(verdict)
    assert "K_HAS_GUARD 1" in Path("export/k.h").read_text()
    assert verdict[:40] in Path("export/k.h").read_text()


def test_a_stored_verdict_is_stated_only_for_its_own_weights_and_loop(capsys):
    task = scalar_task(measurement_noise=0.01)
    policy, other = (random_policy(ye.YoulaEnv(task), seed=seed) for seed in (0, 1))
    report = sy.compare(policy, task, margins=sy.margins(policy, task, n_episodes=16, n_draws=16))
    store_report(report, policy, task, Path())
    assert report.verdict.splitlines() == lead_with_stored_verdict(policy, task, Path()).paragraphs[:4]
    assert report.verdict in capsys.readouterr().out
    assert lead_with_stored_verdict(other, task, Path()) is None
    assert lead_with_stored_verdict(policy, ye.YoulaEnv(task, sensor_delay=1), Path()) is None
    assert lead_with_stored_verdict(policy, scalar_task(measurement_noise=0.02), Path()) is None
    for content in (report.margins.to_json(), "[]", "{"):  # of an earlier release, or damaged
        Path("margins.json").write_text(content)
        assert lead_with_stored_verdict(policy, task, Path()) is None


@pytest.mark.slow
def test_export_warns_of_a_lost_margin_and_adds_the_guard_on_request(capsys):
    assert main(["export", str(FRAGILE), "--guard"]) == 0
    assert capsys.readouterr().out.startswith("WARNING: The learned controller has lost")
    header = Path("export/controller.h").read_text()
    assert "WARNING: The learned controller has lost" in header
    assert "HAS_GUARD 1" in header
    assert main(["export", str(FRAGILE), "--guard", "--format", "onnx"]) == 2


@pytest.mark.parametrize(
    "saved",
    [
        CONFIG.encode("utf-8-sig"),
        CONFIG.encode("utf-16"),
        CONFIG.encode("utf-16-be"),
        CONFIG.replace("\n", "\r\n").encode(),
        CONFIG.replace("0.001", "1e-3").replace("20000", "2e4").replace("500.0", "5e2").encode(),
        CONFIG.replace("{gamma: 500.0}", '"dict(gamma=500)"')
        .replace("n_eval_episodes: 8", "n_eval_episodes: 08")
        .encode(),
    ],
)
def test_a_config_gives_the_same_run_however_it_is_saved(saved):
    models = []
    for content in (CONFIG.encode(), saved):
        Path("config.yml").write_bytes(content)
        recipe = Recipe.read("MagSusp-v0", config="config.yml")
        models.append(recipe.make_model(0).learn(recipe.n_timesteps))
    np.testing.assert_array_equal(*map(weights, models))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("learning_rate", "lerning_rate", "Did you mean 'learning_rate'"),
        ("n_delta: 4", "keep_response: {setling: 2}", "Did you mean 'settling'"),
        ("gamma", "gama", "Did you mean 'gamma'"),
        ("YoulaRENPolicy", "YoulaRenPolicy", "Did you mean 'YoulaRENPolicy'"),
        ("0.001", "0,001", "learning_rate must be a number"),
        ("n_delta: 4", "n_delta: 4\n  n_delta: 5", "line 6: the key 'n_delta' stands twice"),
        ("gamma: 500.0", "gamma: ", "'gamma' has no value"),
        ("gamma: 500.0", "feedthrough: 'false'", "feedthrough must be True or False"),
        ("  n_delta", "\tn_delta", "line 5"),
        ("MagSusp-v0", "MagSusp", "no entry `MagSusp-v0:`"),
        ("{gamma: 500.0}", "\"dict(gamma=open('touched', 'w'))\"", "plain values"),
    ],
)
def test_a_bad_config_is_explained_and_nothing_is_written(old, new, message, capsys):
    Path("config.yml").write_text(CONFIG.replace(old, new), encoding="utf-8")
    assert train("--config", "config.yml") == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["config.yml"]


@pytest.mark.slow
@pytest.mark.skipif(not IS_POSIX, reason="Windows sends Ctrl-C to a whole console")
@pytest.mark.usefixtures("_without_margins")
def test_ctrl_c_keeps_the_model_and_resume_finishes_the_same_run(capsys):
    arguments = ["--algo", "youla_ars", "-n", "4e7"]
    command = [sys.executable, "-m", "sb3_youla", "train", "MagSusp-v0", "--out", "cut", *arguments]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(
            b"grad_norm" in path.read_bytes() for path in Path().rglob("events.*")
        ):
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
    assert process.returncode == 130
    assert 0 < sy.ARS.load("cut/model").num_timesteps < 4e7
    assert train("--resume", "cut", out="resumed") == train(*arguments, out="whole") == 0
    np.testing.assert_array_equal(weights(sy.ARS.load("resumed/model")), weights(sy.ARS.load("whole/model")))
    assert train(out="whole") == 2
    assert "would be lost" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.usefixtures("_without_margins")
def test_resume_hands_a_policy_from_one_algorithm_to_the_next():
    source = ROOT / "tests/data/policy_v1.npz"
    for algo in ("ppo_lstm", "ppo"):
        assert train("--algo", algo, "--resume", source, "-n", 1, out=algo) == 0
        assert algorithm_of(Path(algo, "model.zip")) == algo
        assert sy.evaluate(sy.load_policy(f"{algo}/policy.npz"), "MagSusp-v0").relative_cost < 0.8
        stored = ALGORITHMS[algo].load(source := f"{algo}/model.zip"), sy.load_policy(f"{algo}/policy.npz")
        controllers = [sy.Controller(policy, "MagSusp-v0", guard=False) for policy in stored]
        measurements = sy.simulate(None, "MagSusp-v0").y[0]
        from_zip, from_file = ([controller.step(y).item() for y in measurements] for controller in controllers)
        assert from_zip == pytest.approx(from_file)
        assert max(from_zip) > 0


@pytest.mark.slow
def test_own_task_from_a_module_in_this_folder(capsys):
    shutil.copy(ROOT / "examples/two_tanks.py", ".")
    assert main(["train", "two_tanks:TwoTanks-v0", "-n", "2e5", "--out", "run"]) == 0
    exporting = [sys.executable, "-m", "sb3_youla", "export", "run"]
    assert "--env module:TwoTanks-v0" in subprocess.run(exporting, capture_output=True, text=True, check=False).stderr
    assert main(["export", "run", "--env", "two_tanks:TwoTanks-v0"]) == 0
    assert "pump 2 [m/s]" in Path("export/controller.h").read_text()


@pytest.mark.slow
def test_tune_then_learn_on_top_then_report_against_the_users_own_gains(capsys):
    assert main(["train", "CruiseControl-v0", "--tune", "-n", "2e6", "--out", "run"]) == 0
    printed = capsys.readouterr().out
    assert printed.index("Retuned gains: kp = ") < printed.index("Trying APG and ARS") < printed.index("Retuning alone")
    assert Path("run/response.png").exists()
    assert main(["evaluate", "run", "--json", "--episodes", "64", "--iterations", "1"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["base_cost"] == pytest.approx(sy.evaluate(None, "CruiseControl-v0", 64).mean_cost)
    assert report["retuned_cost"] < report["base_cost"]
    assert main(["export", "run", "--dtype", "double"]) == 0
    assert f"= {report['retuned_gains']['kp']};" in Path("export/controller.c").read_text()
    assert main(["train", "CruiseControl-v0", "--tune", "--resume", "run"]) == 2


@pytest.mark.slow
def test_a_sweep_of_a_field_task():
    Path("sweep.yml").write_text("n_timesteps: 1e6\ntest_episodes: 8\nmodels: [{env: CSTR-v0, algo: youla_apg}]")
    assert main(["sweep", "sweep.yml", "--out", "out", "--workers", "1"]) == 0
    assert "Q certified" in Path("out/results.md").read_text()


USERS_TASKS = """\
import numpy as np
from helpers import heater, scalar_task
import youla_envs as ye
ye.register_task("ProvedHeater-v0", heater())
ye.register_task("Relay-v0", scalar_task(base_law=lambda x_hat: -0.1 * np.sign(x_hat)))
"""


@pytest.fixture
def _users_tasks(monkeypatch):
    Path("own_tasks.py").write_text(USERS_TASKS)
    monkeypatch.syspath_prepend(Path.cwd())


def prepared_options(env_id, *flags):
    arguments = make_parser().parse_args(["train", env_id, *flags])
    (share,) = asked_shares(arguments)
    return prepare(arguments, share)[0].policy.net.options


@pytest.mark.usefixtures("_users_tasks")
@pytest.mark.parametrize(
    ("env_id", "flags", "share"),
    [
        ("own_tasks:ProvedHeater-v0", ["--algo", "youla_apg"], 0.5),
        ("own_tasks:ProvedHeater-v0", ["--algo", "youla_ars", "--margin-share", "0.8"], 0.8),
        ("own_tasks:ProvedHeater-v0", ["--algo", "youla_apg", "--margin-share", "0"], None),
        ("own_tasks:ProvedHeater-v0", ["--algo", "youla_apg", "--gamma", "3"], None),
        ("MagSusp-v0", [], 0.4),
        ("MagSusp-v0", ["--margin-share", "0"], None),
        ("MagSusp-v0", ["--config", "paper/youla_gren_250", "--margin-share", "0.3"], 0.3),
        ("RotaryPendulum-v0", [], None),
    ],
)
def test_which_share_a_command_asks_for(env_id, flags, share):
    assert prepared_options(env_id, *flags).get("margin_share") == share


@pytest.mark.usefixtures("_users_tasks")
def test_without_a_design_the_default_says_why_and_a_stated_share_is_refused(capsys):
    assert "margin_share" not in prepared_options("own_tasks:Relay-v0", "--algo", "youla_ars")
    assert "without a proved share of the margins. Without noise the loop does not come" in capsys.readouterr().out
    for flags, message in ((["0.5"], "No design exists"), (["0.5", "2"], "from 0 to 1")):
        assert main(["train", "own_tasks:Relay-v0", "--algo", "youla_ars", "--margin-share", *flags]) != 0
        assert message in capsys.readouterr().err
    assert not Path("runs").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("_users_tasks")
def test_several_shares_are_trained_and_compared_and_each_resumes_and_exports(capsys):
    command = ["train", "own_tasks:ProvedHeater-v0", "--algo", "youla_apg", "-n", "1e6"]
    assert main([*command, "--out", "run", "--margin-share", "1", "0", "0.5"]) == 0
    assert "retuning alone" in capsys.readouterr().out
    assert Path("run/shares.png").read_bytes().startswith(b"\x89PNG")
    reports = [json.loads(Path(f"run/share_{share}/margins.json").read_text()) for share in (0, 0.5, 1)]
    assert [report["proved_share"] for report in reports] == [None, 0.5, 1]
    assert read_events("run/share_0.5").Scalars("margins/proved_share")[0].value == 0.5

    assert main([*command, "--resume", "run/share_0.5", "--margin-share", "0.3"]) != 0
    assert main([*command, "--resume", "run/share_0.5/policy.npz", "--out", "more"]) == 0
    assert main(["export", "more", "--env", "own_tasks:ProvedHeater-v0"]) == 0
    header = " ".join(Path("export/controller.h").read_text().replace(" * ", " ").split())
    for words in ("(0.5 proved)", "phase margin", "closed loop is stable under every stable linear error"):
        assert words in header
