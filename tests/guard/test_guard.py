from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import FRAGILE, PUBLISHED_MAGNETS, CController, published, random_policy, scalar_task
from trained import fragile

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.nets.explicit import explicit_shapes

ERRORS = [{"plant_parameters": {"L1": 0.02 * f}} for f in (1.1, 1.2, 1.5, 0.75)] + [{"sensor_delay": d} for d in (1, 2)]


def run(controller, seed, **errors):
    """The cost, and the step at which the guard fired."""
    machine, cost, flags = gym.make("MagSuspDirect-v0", **errors), 0.0, []
    _, info = machine.reset(seed=seed)
    controller.reset()
    for _ in range(100):
        _, reward, *_, info = machine.step(controller.step(info["measurement"]))
        cost -= reward
        flags.append(controller.fell_back)
    assert flags == sorted(flags)
    return cost, flags.index(True) if flags[-1] else None


def worst_guarded_cost(policy, env_id, guard):
    return max(sy.evaluate(policy, env_id, episode_length=1000, guard=guard, **e).relative_cost for e in ERRORS)


@pytest.mark.slow
def test_the_guard_saves_a_fragile_policy():
    policy, guard = fragile().policy, fragile().guard
    assert sy.evaluate(policy, "MagSusp-v0", episode_length=1000, sensor_delay=2).relative_cost > 10
    assert worst_guarded_cost(policy, "MagSusp-v0", guard) <= 2.5
    plain, guarded = (sy.evaluate(policy, "MagSusp-v0", 1000, guard=choice) for choice in (False, guard))
    assert not guarded.fell_back.any()
    np.testing.assert_allclose(guarded.costs, plain.costs, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED_MAGNETS)
def test_the_guard_saves_the_published_policies(reference, name):
    policy, env_id, _ = published(reference, "mag_susp", name)
    assert worst_guarded_cost(policy, env_id, sy.Guard.calibrate(policy, env_id)) <= 2.5


@pytest.mark.slow
def test_it_is_calibrated_on_what_the_policy_was_trained_on_not_on_the_env_at_hand():
    assert sy.evaluate(fragile().policy, gym.make("MagSusp-v0", sensor_delay=2), 20, guard=True).fell_back.all()


@pytest.mark.slow
def test_it_is_on_by_default_only_after_keep_margins_and_then_rarely_fires():
    assert sy.Controller(sy.load_policy(FRAGILE), "MagSusp-v0").guard is None
    policy = sy.load_pretrained("MagSusp-v0")
    assert sy.Controller(policy, "MagSusp-v0", guard=False).guard is None
    guard = sy.Controller(policy, "MagSusp-v0").guard
    result = sy.evaluate(policy, "MagSusp-v0", 5000, spread=policy.observation_space.conditions["spread"], guard=guard)
    assert result.fell_back.sum() <= 5
    miswired = sy.evaluate(policy, "MagSusp-v0", 20, actuator_gain=-1.0, guard=guard)
    assert set(miswired.reasons) <= {"innovation", "range"}  # where Q had faded out first, nothing latches


@pytest.mark.parametrize("dtype", ["float", "double"])
def test_python_c_and_evaluate_fall_back_at_the_same_step(dtype):
    policy, guard = fragile().policy, fragile().guard
    python = sy.Controller(policy, "MagSusp-v0", guard)
    c = CController(policy, "MagSusp-v0", dtype, "-O2", guard=guard)
    steps = set()
    for seed, errors in enumerate([{}, *ERRORS, {"sensor_delay": 0.2}] * 2):
        (cost, step), (c_cost, c_step) = run(python, seed, **errors), run(c, seed, **errors)
        assert (c_step, c.status) == (step, 0)
        expected = sy.evaluate(policy, "MagSusp-v0", 1, seed=seed, guard=guard, **errors)
        assert (cost, c_cost) == pytest.approx((expected.mean_cost,) * 2, rel=1e-3)
        assert expected.fell_back[0] == (step is not None)
        steps.add(step)
    assert None in steps
    assert len(steps) > 4


@pytest.mark.parametrize("make", [sy.Controller, CController])
@pytest.mark.parametrize("wiring", ["youla", "feedback"])
def test_after_a_fallback_it_is_the_base_controller_until_it_is_rearmed(make, wiring):
    env = ye.YoulaEnv(
        scalar_task(base_law=lambda x_hat, y: -0.2 * y, innovation_observer=ye.Luenberger([[0.9]])), wiring=wiring
    )
    guarded = make(random_policy(env, scale=0.1), env, guard=sy.Guard([0], [[1.0]]))
    assert guarded.step([0.5]) != pytest.approx(-0.1)
    for _ in range(10):  # far above the limit only for an observer that stood still
        assert guarded.step([5.0]) == pytest.approx(-1.0)
        assert guarded.fell_back
    for _ in range(10):
        guarded.step([2.0])
    guarded.rearm()
    assert all(guarded.step([2.0]) != pytest.approx(-0.4) for _ in range(5))
    guarded.step([50.0])
    assert guarded.fell_back
    guarded.reset()
    assert not guarded.fell_back


@pytest.mark.parametrize("make", [sy.Controller, CController])
def test_a_network_that_blows_up_cannot_take_the_base_controller_with_it(make):
    env = ye.YoulaEnv(scalar_task(base_law=lambda x_hat, y: -0.2 * y))
    matrices = {name: np.ones(shape) for name, shape in explicit_shapes(1, 1, 1, 0).items()} | {"A": [[1e6]]}
    guarded = make(sy.YoulaRENPolicy.from_explicit(env, matrices), env, guard=sy.Guard([0], [[0.1]]))
    assert [guarded.step([y])[0] for y in range(1, 30)] == pytest.approx([-0.2 * y for y in range(1, 30)])


def test_the_header_leads_with_a_lost_margin():
    options = {"guard": fragile().guard, "margins": fragile().report}
    header = sy.export_c(fragile().policy, "MagSusp-v0", ".", **options)[1].read_text()
    assert header.splitlines()[2].startswith(" * WARNING: The learned controller has lost")
    assert "#define CONTROLLER_HAS_GUARD 1" in header


def test_a_lost_margin_is_a_warning_and_names_of_parameters_stay_text_in_the_header():
    name = "*/ #error"
    task = scalar_task(step=lambda x, u, p: getattr(p, name) * x + u, parameters={name: 0.9}, process_noise=0.1)
    with pytest.warns(UserWarning, match="has lost"):
        sy.export_c(random_policy(ye.YoulaEnv(task), scale=1.0), task, ".")
    assert "* / #error" in " ".join(Path("controller.h").read_text().replace("\n *", "").split())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sy.Controller(random_policy("MagSuspDirect-v0"), "MagSuspDirect-v0", True), "nothing to fall back to"),
        (lambda: sy.Controller(random_policy("MagSusp-v0"), "MagSusp-v0", "no"), "guard must be"),
        (lambda: sy.Controller(random_policy("MagSusp-v0"), "MagSusp-v0", sy.Guard([0], [[1.0]])), "limits must have"),
        (lambda: sy.evaluate(None, "Pendulum-v1", guard=True), "guard needs the traced model"),
        (lambda: sy.evaluate(sy.NMPC(), "MagSusp-v0", guard=True), "a planner has none"),
        (lambda: sy.Guard([1], [[1.0]]), "rise from 0"),
    ],
)
def test_a_guard_that_cannot_work_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
