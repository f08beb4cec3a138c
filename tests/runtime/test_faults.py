"""Whatever the readings, Q and its observer do, the user is left with their own controller."""

import subprocess
from dataclasses import replace
from pathlib import Path

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV_IDS, CController, compiled, heater, random_policy, scalar_task, shared
from stored import slow_heater
from trained import trained

import sb3_youla as sy
import youla_envs as ye
from benchmarks.setpoint import after_dropout
from youla_envs.loop.episodes import Episodes
from youla_envs.tracing.graph import reads

BOTH = pytest.mark.parametrize("make", [sy.Controller, CController])
BLIND = ["CruiseControl-v0", "QuadrupleTank-v0", "CSTR-v0", "DCMotor-v0", "EconomicPlant-v0", "ScalarSine-v0"]
BLIND.append("HeatExchanger-v0")


@shared
def tank(**changes):
    fields = {
        "dt": 1.0,
        "dynamics": lambda h, u: 0.02 * u - 0.01 * np.sqrt(h),
        "parameters": {},
        "base_law": ye.PID(kp=4.0, ki=0.1, bias=0.35),
        "input_limits": (0.0, 1.0),
        "setpoint": ye.Steps(0.4, 0.6, hold=(100.0, 200.0)),
        "start": ye.Uniform(0.4, 0.6),
        "measurement_noise": 0.002,
        "process_noise": 0.002,
    }
    return heater(**fields | changes)


def test_the_list_has_every_task_whose_law_does_not_read_the_observer():
    loops = {env_id: gym.make(env_id).unwrapped.closed_loop for env_id in ENV_IDS}
    laws = {env_id: loop.model.law for env_id, loop in loops.items() if loop.circuit.wiring == "youla"}
    assert {env_id for env_id, law in laws.items() if not (reads(law.output, 1) or reads(law.update, 1))} == set(BLIND)


def draw_fault(rng, kind, n_steps):
    """Its first step, its last, and what it makes of a reading."""
    first = int(rng.integers(n_steps))
    length = 1 if kind == "spike" else int(rng.integers(1, n_steps // 5))
    size, entry, held = rng.choice([-1, 1]) * 10 ** rng.uniform(-2, rng.choice([1, 38])), rng.random(), []

    def spoil(y):
        held.append(y)
        y, i = y.copy(), int(entry * len(y))
        faults = {"spike": size, "stuck": held[0][i], "nan": rng.choice([np.nan, np.inf]), "dropout": 0.0}
        y[i] = faults.get(kind, y[i])
        return y

    return first, first + length, spoil


def after_fault(controller, loop, kind, seed):
    """The cost in each of four episodes' lengths once the readings are good again. None of them may be refused."""
    rng, episodes = np.random.default_rng(seed), Episodes(loop.changed(wiring="direct"), 1)
    first, end, spoil = draw_fault(np.random.default_rng([1, seed]), kind, loop.n_steps)
    episodes.reset(rng)
    controller.reset()
    costs = []
    for k in range(end + 4 * loop.n_steps):
        y, *others = (signal[0] for signal in episodes.given.values() if signal.size)
        if not np.abs(y).max() < 1e6:
            return np.full(4, np.inf)
        u = controller.step(spoil(y) if first <= k < end else y, *others)
        costs.append(episodes.step(rng, u[None])[0][0])
        assert k < end or controller.status == 0
    return np.reshape(costs[end:], (4, -1)).sum(axis=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Training on the nominal plant")
@pytest.mark.parametrize("env_id", BLIND)
def test_after_any_fault_of_a_sensor_the_c_does_what_the_base_does_or_better(env_id):
    loop = gym.make(env_id).unwrapped.closed_loop
    learned = CController(trained(env_id).policy, env_id, guard=trained(env_id).guard)
    base = CController(None, env_id)
    undisturbed, of_base = (sum(after_fault(c, loop, "none", s).sum() for s in range(24)) for c in (learned, base))
    assert undisturbed < 0.99 * of_base
    usual = abs(sy.evaluate(None, env_id).base_cost)
    for kind in ("spike", "stuck", "nan", "dropout"):
        costs, base_costs = (np.array([after_fault(c, loop, kind, s) for s in range(24)]) for c in (learned, base))
        held = np.isfinite(base_costs).all(axis=1)
        assert held.any()
        if kind == "nan":  # which no guard blames on Q, so that Q is back at work by the end
            assert costs[held, -1].sum() < 0.999 * base_costs[held, -1].sum()
        # The two loops are in different states when a fault strikes, so that one transient can go either way.
        assert costs[held].sum() <= base_costs[held].sum() + 0.03 * abs(base_costs[held].sum()), kind
        for seed in np.flatnonzero(held):
            most = base_costs[seed, -1] + 0.25 * (abs(base_costs[seed, -1]) + usual)
            if costs[seed, -1] > most:  # a policy may lose an episode, but not because of the fault
                assert costs[seed, -1] == pytest.approx(after_fault(learned, loop, "none", seed)[-1], rel=0.02), kind


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The base law clamps")
@pytest.mark.parametrize("correction", ["input", "setpoint"])
def test_after_the_motors_dropouts_few_episodes_cost_far_more_than_the_bases(correction):
    env = gym.make("DCMotor-v0", correction=correction)
    model = sy.APG(sy.YoulaRENPolicy, env, keep_response=False, seed=0).learn(3_000_000)
    assert sy.evaluate(model, env, 1000).relative_cost < 0.85
    controllers = CController(model, env), CController(None, env)
    costs, base_costs = (np.array([after_dropout(each, env, seed) for seed in range(96)]) for each in controllers)
    assert np.sum(costs > 3 * base_costs) <= 2


@BOTH
@pytest.mark.parametrize("guard", [False, sy.Guard([0], [[0.2]])])
@pytest.mark.parametrize("wiring", ["youla", "feedback"])
@pytest.mark.parametrize("bad", [-0.25, 65535.0, -1e30])
def test_an_observer_that_leaves_its_domain_stops_nothing_and_q_comes_back(make, guard, wiring, bad):
    env = ye.YoulaEnv(tank(), wiring=wiring)
    controller, h = make(random_policy(env), env, guard=guard), 0.5
    for k in range(2000):
        u = controller.step([bad if 20 <= k < 23 else h], [0.5])[0]
        assert getattr(controller, "status", 0) == 0
        h = max(h + 0.02 * u - 0.01 * h**0.5, 0.0)
        if k == 1700:
            assert controller.fell_back == bool(guard)
            controller.rearm()
    assert h == pytest.approx(0.5, abs=0.01)
    assert controller.reason is None


@BOTH
@pytest.mark.parametrize(
    "changes",
    [
        {
            "base_law": ye.PID(0.1, 0.1, 0.5, derivative_filter=1e3),
            "setpoint": 0.0,
            "cost": lambda x, u, r: (x - r) ** 2,
        },
        {"base_law": lambda x_hat: -0.2 * x_hat, "observer": lambda x, u, y: 0.4 * x + u + 0.5 * y + 1e-3 * x**3},
    ],
)
def test_no_reading_leaves_the_base_controller_with_a_memory_that_it_cannot_use(make, changes):
    task = scalar_task(input_limits=(-1.0, 1.0), **changes)
    controller, others = make(None, task), [[0.0]] * ("setpoint" in changes)
    for bad in np.geomspace(1e2, 3e38, 60):
        controller.reset()
        controller.step([0.0], *others)
        try:
            controller.step([bad], *others)
        except sy.RejectedMeasurement:
            continue
        for _ in range(20):
            controller.step([0.0], *others)
            assert getattr(controller, "status", 0) == 0


@BOTH
def test_a_network_that_overflows_is_dropped_even_without_a_guard(make):
    env = ye.YoulaEnv(scalar_task(base_law=lambda x_hat, y: -0.2 * y))
    zeros = {name: np.zeros(shape) for name, shape in sy.nets.explicit.explicit_shapes(1, 1, 1, 0).items()}
    controller = make(sy.YoulaRENPolicy.from_explicit(env, zeros | {"A": [[1e6]], "bx": [1.0]}), env, guard=False)
    reasons = set()
    for _ in range(30):
        assert controller.step([1.0]) == pytest.approx(-0.2)
        reasons.add(controller.reason)
    assert "network" in reasons
    assert not controller.fell_back


def test_a_wrapped_envs_observer_cannot_stop_its_base_law():
    env = ye.YoulaWrapper(
        gym.make("Pendulum-v1"),
        base_law=lambda x_hat, y: [-0.1 * y[2]],
        observer=lambda x_hat, u, y: y + 0 * np.sqrt(10 - x_hat[2]),
        measure=lambda x_hat: x_hat,
        initial_estimate=np.zeros(3),
    )
    controller = sy.Controller(random_policy(env, scale=0.0), env)
    with np.errstate(invalid="ignore"):
        found = [(controller.step([1.0, 0.0, y])[0], controller.reason) for y in (11.0, 1.0, 1.0)]
    assert [reason for _, reason in found] == [None, "observer", None]
    assert [u for u, _ in found] == pytest.approx([-1.1, -0.1, -0.1])
    with pytest.raises(ValueError, match="traced base law"):
        controller.reset(0.5)


def held_first(controller, y, r):
    try:
        return controller.step(y, r)
    except sy.RejectedMeasurement as error:
        return error.last_input


@BOTH
@pytest.mark.parametrize(("env_id", "n_y", "r"), [("CSTR-v0", 1, [350.0]), ("QuadrupleTank-v0", 2, [12.4, 12.7])])
def test_a_rejected_first_sample_holds_the_input_at_which_the_loop_runs(make, env_id, n_y, r):
    held = held_first(make(None, env_id), [np.nan] * n_y, r)
    np.testing.assert_allclose(held, sy.simulate(None, env_id, 16).u.mean(axis=(0, 1)), rtol=0.05)


@BOTH
@pytest.mark.parametrize("delay", [0, 3])
def test_a_slow_loop_holds_the_input_at_which_it_will_rest(make, delay):
    """After four episodes its input is 17. A gain of 2 needs 25 for the setpoint of 50."""
    task = replace(slow_heater(), delay=delay, start=ye.Uniform(15.0, 25.0), episode_length=100)
    assert held_first(make(None, task), [np.nan], [50.0]) == pytest.approx(25.0, rel=1e-3)


def test_a_loop_that_does_not_rest_says_what_it_holds():
    relay = heater(base_law=lambda x_hat, y, r: np.sign(r - y), setpoint=0.3)
    with pytest.warns(UserWarning, match="does not come to rest, so until its first good sample"):
        sy.Controller(None, relay)


@pytest.mark.parametrize("dtype", ["float", "double"])
@pytest.mark.parametrize("reading", [1e39, -1e300])
def test_a_reading_too_large_for_a_float_is_refused_in_python_and_in_c(dtype, reading):
    python, c = sy.Controller(None, heater()), CController(None, heater(), dtype)
    last = python.step([0.1], [0.5])
    c.step([0.1], [0.5])
    with pytest.raises(sy.RejectedMeasurement):
        python.step([reading], [0.5])
    with np.errstate(over="ignore"):
        assert c.step([reading], [0.5]) == pytest.approx(last)
    assert c.status == 1
    assert c.step([0.2], [0.5]) == pytest.approx(python.step([0.2], [0.5]))


def oven(law):
    """Its integral gains 3e-6 in a step for each kelvin, and the last digit of a float at 70 is 8e-6."""
    return heater(
        dt=0.01,
        dynamics=lambda x, u: (10 * u - x) / 600,
        parameters={},
        base_law=law,
        input_limits=(0.0, 100.0),
        setpoint=ye.Steps(600.0, 800.0, hold=(5.0, 10.0)),
        start=ye.Uniform(600.0, 800.0),
        measurement_noise=0.05,
    )


SLOW_LAWS = {
    "PID": ye.PID(0.2, 0.2 / 600, 0.1),
    "python-control": control.tf([0.2, 0.2 / 600], [1, 0]) * control.tf([1], [0.5, 1]),
    "clamped": ye.DynamicLaw(
        output=lambda z, x_hat, y, r: z + 0.2 * (r - y),
        update=lambda z, x_hat, y, r: ye.clip(z + 0.002 / 600 * (r - y), 0.0, 100.0),
        initial=0.0,
    ),
    "conditional": ye.DynamicLaw(
        output=lambda z, x_hat, y, r: z + 0.2 * (r - y),
        update=lambda z, x_hat, y, r, u: ye.where(u < 100.0, z + 0.002 / 600 * (r - y), z),
        initial=0.0,
    ),
}
INTEGRATE = """#include <stdio.h>
#include "k.h"
int main(void) {
    k_state state; k_real y = 699.875f, r = 700, u = 70, first = 0;
    k_reset_to(&state, &u);
    for (long k = 0; k < 1100000; k++) { k_step(&state, &y, &r, &u); if (k == 99999) first = u; }
    printf("%g", u - first);
}"""


@pytest.mark.parametrize("name", SLOW_LAWS)
def test_float_does_not_lose_a_slow_integrator(name):
    sy.export_c(None, oven(SLOW_LAWS[name]), ".", name="k")
    Path("main.c").write_text(INTEGRATE)
    program = compiled("-O2", "main.c", "k.c")
    assert float(subprocess.check_output([program])) == pytest.approx(1e4 * 0.125 * 0.2 / 600, rel=0.01)


def test_an_integrator_that_float_would_still_lose_is_named():
    hidden = ye.DynamicLaw(
        output=lambda z, x_hat, y, r: z[0] + 0.2 * (r - y),
        update=lambda z, x_hat, y, r: [z[1] + 0.004 / 600 * (r[0] - y[0]), z[0]],
        initial=[70.0, 70.0],
    )
    with pytest.warns(UserWarning, match='rounding can stop an integrator.*dtype="double"'):
        _, header = sy.export_c(None, oven(hidden), ".")
    assert "WARNING: In float" in header.read_text()
    sy.export_c(None, oven(hidden), ".", dtype="double")
