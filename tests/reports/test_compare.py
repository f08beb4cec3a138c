import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import heater, random_policy, read_events, servo
from trained import fragile, proved_servo, slow_servo

import sb3_youla as sy
import youla_envs as ye
from benchmarks.held_steps import ratios
from sb3_youla.cli import main
from sb3_youla.evaluation.cost import Evaluation
from sb3_youla.margin.at_rest import Pair
from sb3_youla.margin.margin_report import Failures
from sb3_youla.reports.costs import Costs
from sb3_youla.reports.verdict import Findings

QUICK = {"retune": False, "margins": False, "n_episodes": 200}


@cache
def report_of(keep_response):
    return sy.compare(proved_servo() if keep_response else slow_servo(), servo(), **QUICK)


def test_the_verdict_leads_with_a_slow_settling_and_says_what_to_do():
    report = report_of(False)
    first, *_, advice = report.verdict.splitlines()
    assert first.startswith("WARNING: The response is worse than allowed")
    assert "it settles up to" in first
    assert "keep_response" in advice
    assert "settling" in report.missed
    assert report.has_objection
    _, row = (each for each in report.measures if each.figure == "settling")  # of the large steps
    by_simulation = ratios(slow_servo(), servo())[1]
    assert row.values["learned"] / row.values["base"] == pytest.approx(by_simulation, rel=0.4)


def test_a_kept_response_gets_no_warning_but_what_has_grown_is_named():
    report = report_of(True)
    assert (report.missed, report.has_objection) == ([], False)
    assert set(report.worse) == {"travel", "reach"}
    assert "travels up to" in report.verdict
    assert "margins are unknown" in report.verdict
    assert json.loads(report.to_json())["costs"]["is_lower"]
    assert sy.compare(proved_servo(), servo(), ceilings={"travel": 1}, **QUICK).missed == ["travel"]


@pytest.mark.parametrize("env", [servo(), "MagSusp-v0", "QuadrupleTank-v0", heater(batch=True)], ids=range(4))
def test_the_base_alone_is_worse_in_nothing(env):
    report = sy.compare(None, env, **QUICK)
    assert report.worse == []
    assert "settl" not in report.verdict
    assert "WARNING" not in report.verdict
    assert report.verdict.endswith("Keep your controller.")
    assert all(each.values["learned"] == each.values["base"] for each in report.measures)


def test_where_retuning_does_as_well_it_says_so_with_gains_that_can_be_used():
    report = sy.compare(None, heater(), margins=False)
    gains = report.costs.retuned_gains
    assert set(gains) == {"kp", "ki", "setpoint_weight"}
    assert "Retuning alone does about as well" in report.verdict
    assert f"kp = {gains['kp']:.4g}" in report.verdict.splitlines()[-1]
    written_out = sy.evaluate(None, heater(base_law=ye.PID(**gains))).costs
    np.testing.assert_allclose(sy.evaluate(None, heater(), gains=gains).costs, written_out)
    np.testing.assert_allclose(sy.evaluate(None, heater(retuned=gains)).costs, written_out)
    assert not any(each.misses(report.ceilings, "retuned") for each in report.measures)


@pytest.mark.parametrize(
    ("retuned", "learned", "advice"), [(99.7, 98.0, "Keep your"), (90.0, 89.0, "Retune"), (99.7, 90.0, "Its margins")]
)
def test_new_gains_are_advised_only_if_they_gain_something(retuned, learned, advice):
    costs = Costs(100, learned, 100.0, None, True, retuned, {"kp": 2.0})
    assert Findings(costs, [], {}, None).lines()[-1].startswith(f"Advice: {advice}")


def test_a_controller_that_diverges_is_reported_without_a_nan():
    task = heater(input_limits=(-np.inf, np.inf), state_limits=(-3.0, 3.0))
    report = sy.compare(None, ye.YoulaEnv(task, gains={"kp": 300.0}), **QUICK)
    assert {"settling", "error", "limits"} <= set(report.missed)
    assert "nan" not in str(report)
    report.figure().savefig("steps.png")


def test_labels_stay_text_in_the_table_and_the_figure():
    task = heater(measurement_names=["a $\\b$\nc [K]"])
    report = sy.compare(random_policy(ye.YoulaEnv(task)), task, **QUICK)
    assert "overshoot of a $\\b$ c [K]" in report.table()
    report.figure().savefig("steps.png")


def test_an_env_without_a_model_gets_the_cost_and_is_told_what_is_missing():
    report = sy.compare(None, gym.make("Pendulum-v1"), n_episodes=3)
    assert report.verdict.count("NOT MEASURED") == 2
    with pytest.raises(ValueError, match="nothing to draw"):
        report.figure()


@pytest.mark.parametrize(("count", "other", "is_far"), [(10, 1, True), (400, 30, True), (3, 0, False), (50, 40, False)])
def test_kept_does_not_head_a_controller_that_fails_far_more_often(count, other, is_far):
    kept = sy.margins(None, heater(), n_episodes=16, n_draws=16)
    failures = {"within the base's margins": Pair(Failures(count, 4603), Failures(other, 4603))}
    margins = replace(kept, failures=failures)
    assert margins.verdict.startswith("The learned controller fails far more often") == is_far
    assert sy.compare(None, heater(), retune=False, margins=margins).verdict.startswith("WARNING") == is_far


def test_the_header_has_the_whole_verdict():
    header = sy.export_c(slow_servo(), servo(), ".", guard=False, margins=report_of(False))[1]
    assert " ".join(report_of(False).verdict.split()) in " ".join(header.read_text().replace("\n *", "").split())


def test_lost_margins_come_before_a_lower_cost():
    report = sy.compare(fragile().policy, "MagSusp-v0", margins=fragile().report, n_episodes=100)
    assert report.costs.is_lower
    assert report.verdict.startswith("WARNING: The learned controller has lost")
    assert "Advice: Do not deploy it." in report.verdict


def test_the_callback_writes_to_tensorboard():
    callback = sy.ResponseCallback(every=1e9)
    sy.APG(sy.YoulaRENPolicy, heater(), keep_margins=False, tensorboard_log="logs", seed=0).learn(200_000, callback)
    tags = read_events("logs").Tags()
    assert {"response/settling", "response/travel", "response/n_missed"} <= set(tags["scalars"])
    assert "response/steps" in tags["images"]
    assert callback.report.costs.is_lower


@pytest.mark.parametrize("sigma", [0.3, 1.5])
def test_the_interval_of_the_relative_cost_covers_the_truth(sigma):
    """Lognormal costs, whose means are known. With the larger sigma a few episodes are most of a mean."""
    rng = np.random.default_rng(0)
    n_covered = 0
    for _ in range(400):
        base = rng.lognormal(0, sigma, 100)
        low, high = Evaluation(0.3 * base + rng.lognormal(0, 0.3, 100), base).interval
        n_covered += low < 0.3 + np.exp((0.3**2 - sigma**2) / 2) < high
    assert 0.9 < n_covered / 400 < 0.99


@pytest.mark.slow
def test_train_takes_ceilings_and_prints_the_comparison(capsys):
    command = ["train", "CruiseControl-v0", "--algo", "youla_apg", "-n", "3e5"]
    assert main([*command, "--ceiling", "travel=3", "--ceiling", "overshoot=none", "--out", "run"]) == 0
    assert "settling time to 2% [s]" in capsys.readouterr().out
    assert sy.APG.load("run/model").keep_response == {"travel": 3.0, "overshoot": None}
    assert Path("run/steps.png").exists()
    for wrong, message in (["--ceiling", "trave=3"], "'travel'"), (["--resume", "run", "--no-keep-response"], "keeps"):
        assert main([*command, *wrong]) == 2
        assert message in capsys.readouterr().err
