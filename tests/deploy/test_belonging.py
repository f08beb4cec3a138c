"""After any change of the loop and more training, nothing claims more than a fresh check on the new loop."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, heater, random_policy, small_ars
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sb3_contrib import RecurrentPPO

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.cli import main
from sb3_youla.proofs.proof import round_down

pytestmark = pytest.mark.filterwarnings("ignore:On this loop the policy's filter")
SMALL = {"margin_share": 0.5, "n_states": 1, "n_neurons": 2, "rank": 2}
QUICK = {"keep_margins": False, "keep_response": False, "policy_kwargs": SMALL}
CHANGES = {
    "gains": lambda size: ye.YoulaEnv(heater(base_law=ye.PID(1.0 - 0.7 * size, 0.5 - 0.3 * size))),
    "retuned": lambda size: ye.YoulaEnv(heater(), gains={"kp": 1.0 + 0.5 * size}),
    "delay": lambda size: ye.YoulaEnv(heater(delay=1 + int(3 * size))),
    "limits": lambda size: ye.YoulaEnv(heater(input_limits=(-5.0 + 4.9 * size, 5.0 + 4.9 * size))),
    "rate": lambda size: ye.YoulaEnv(heater(input_rate=10 + 50 * size)),
    "parameters": lambda size: ye.YoulaEnv(heater(parameters={"gain": 1.0 + 2 * size, "loss": 0.7})),
    "plant": lambda size: ye.YoulaEnv(heater(), plant_parameters={"gain": 1.0 + size}),
    "episode": lambda size: ye.YoulaEnv(heater(episode_length=100, delay=int(3 * size))),
}


def first_model():
    return small_ars(ye.YoulaEnv(heater()), **QUICK).learn(10_000)


def by_set_env(env):
    model = first_model()
    model.set_env(env)
    return model


def by_load(env):
    first_model().save("first.zip")
    return sy.ARS.load("first.zip", env)


def by_start_from(env):
    model = small_ars(env, **QUICK | {"policy_kwargs": first_model().policy.net.options})
    model.policy.start_from(first_model())
    return model


def claims(certificate):
    loop = certificate.loop
    return np.array([certificate.holds, loop.share or 0, loop.saturated_share or 0, loop.varying_gain or 0])


def assert_no_more_than_fresh(model, env):
    fresh = sy.certify(model, env=env)
    assert fresh.holds
    model.save("second.zip")
    stored = sy.load_policy(sy.save_policy(model, "policy.npz")), type(model).load("second.zip").policy
    for policy in (model.policy, *stored):
        assert (claims(sy.certify(policy)) <= claims(fresh) + 1e-6).all()
        np.testing.assert_array_equal(policy.net.packed().weights, model.policy.net.packed().weights)
    return fresh


def check_change(change, route, size):
    env = CHANGES[change](size)
    model = route(env).learn(10_000, reset_num_timesteps=False)
    fresh = assert_no_more_than_fresh(model, env)
    _, header = sy.export_c(model, env, "export", guard=False, margins=False, overwrite=True)
    assert " ".join(fresh.loop.statement.split()) in " ".join(header.read_text().replace("\n *", "").split())


def test_training_on_in_a_changed_loop_designs_the_filter_anew_and_says_so():
    with pytest.warns(UserWarning, match="designed anew"):
        check_change("gains", by_load, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
@settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from([by_load, by_set_env, by_start_from]), st.sampled_from([1.0, 0.5, 0.1]))
def test_after_any_change_no_certificate_or_header_claims_more_than_a_fresh_check(change, route, size):
    check_change(change, route, size)


@pytest.mark.slow
def test_a_stock_algorithm_follows_the_loop_too():
    env = CHANGES["gains"](1.0)
    model = RecurrentPPO(sy.YoulaRENPolicy, ye.YoulaEnv(heater()), n_steps=16, batch_size=16, policy_kwargs=SMALL)
    model.set_env(env)
    assert_no_more_than_fresh(model.learn(16), env)


def test_a_filter_that_still_holds_stays_and_a_loop_without_a_design_is_refused():
    model = by_load(ye.YoulaEnv(heater(measurement_noise=0.021)))
    model.policy.net.input_gains[0] *= 0.5
    before = model.policy.net.input_gains.clone()
    assert model.learn(1000).policy.net.input_gains.equal(before)
    model.set_env(ye.YoulaEnv(heater(), gains={"kp": 4.0}))
    with pytest.raises(ValueError, match="retuned gains alone keep only"):
        model.learn(1000)


@cache
def reported():
    policy = random_policy(ye.YoulaEnv(heater()), scale=0.0, **SMALL)
    report = sy.margins(policy, heater(), n_episodes=32, n_draws=64)
    assert report.proof.holds
    return policy, report


def test_a_report_of_another_loop_or_of_other_weights_is_not_stated():
    policy, report = reported()
    other = ye.YoulaEnv(heater(), plant_parameters={"gain": 2.0})
    with pytest.warns(UserWarning, match="measured anew"):
        found = sy.compare(policy, other, margins=report, retune=False, n_episodes=64)
    assert f"{round_down(sy.certify(policy, env=other).share)} proved, which is LESS" in found.verdict
    with pytest.warns(UserWarning, match="measured anew"):
        _, header = sy.export_c(policy, heater(), "export", guard=False, margins=found)
    assert "LESS" not in header.read_text()


def test_a_guard_of_another_loop_is_refused():
    policy, _ = reported()
    env = CHANGES["gains"](1.0)
    guard = sy.Guard.calibrate(policy, heater(), n_episodes=50)
    moved = random_policy(env, **SMALL)
    with pytest.raises(ValueError, match="guard was calibrated in another loop than this env's: kp was 1"):
        sy.Controller(moved, env, guard)
    _, header = sy.export_c(moved, env, "export", guard=guard, margins=False, insist=True)
    assert "WARNING: The guard was calibrated in another loop" in header.read_text()


@pytest.mark.slow
def test_resuming_takes_an_edited_fit_file_and_export_states_the_new_verdict(capsys):
    record = json.loads((ROOT / "tests/data/fit_v2_identified.json").read_text())

    def train(*more):
        Path("fit.json").write_text(json.dumps(record))
        assert main(["train", "fit.json", "--algo", "youla_apg", "--timesteps", "1e5", *more]) == 0

    train("--out", "first")
    record["identified"]["pid"] |= {"kp": [0.4], "ki": [0.005]}
    record["identified"]["paths"][0] |= {"gain": 3.0, "delay": 7}
    train("--resume", "first", "--out", "second")
    assert "fit.json has changed" in capsys.readouterr().out
    policy = sy.load_policy("second/policy.npz")
    fresh = sy.certify(policy, env="fit.json")
    assert fresh.holds
    assert (claims(sy.certify(policy)) <= claims(fresh) + 1e-6).all()
    stored = json.loads(Path("second/margins.json").read_text())
    assert stored["saturated_share"] == pytest.approx(fresh.saturated_share)
    # The first run's verdict is not stated for the second's weights.
    Path("second/margins.json").write_text(Path("first/margins.json").read_text())
    assert main(["export", "second", "--out", "export"]) == 0
    (margins_line,) = (line for line in stored["stated"]["lines"] if "Through saturation" in line)
    assert margins_line in capsys.readouterr().out
