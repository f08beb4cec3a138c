"""Each thing that the guard watches, in Python, the C, `replay` and `evaluate`."""

import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, CController, compiled, heater, servo

import sb3_youla as sy
import youla_envs as ye
from youla_envs.loop.episodes import Episodes


def static_q(env, innovation=0.0, setpoint=0.0, constant=0.0):
    zeros = {name: np.zeros(shape) for name, shape in sy.nets.explicit.explicit_shapes(2, 1, 1, 0).items()}
    return sy.YoulaRENPolicy.from_explicit(env, zeros | {"D22": [[innovation, setpoint]], "by": [constant]})


def close(controller, env, n_steps):
    """Close the loop around the plant of `env`. Return the reason at each step, and the log."""
    rng, episodes = np.random.default_rng(0), Episodes(env.closed_loop.changed(wiring="direct"), 1)
    episodes.reset(rng)
    controller.reset()
    reasons, rows = [], []
    for _ in range(n_steps):
        y, r = episodes.measurement[0], episodes.reference[0]
        u = controller.step(y, r)
        reasons.append(controller.reason)
        rows.append((u, y, r))
        episodes.step(rng, u[None])
    u, y, r = map(np.array, zip(*rows, strict=True))
    return reasons, sy.Log(u, y, env.closed_loop.task.dt * np.arange(n_steps), r=r)


def first(reasons):
    return next((k, reason) for k, reason in enumerate(reasons) if reason)


#: A task, its Q, and what is different on the machine.
TROUBLES = {
    "oscillation": (heater(cost=lambda x, u, r: 1 + 1e-9 * r), {"innovation": -10.0}, {"actuator_delay": 4}),
    # The correction pays under the training's setpoint, and is calm and wrong under another.
    "cost": (heater(base_law=ye.PID(kp=1.0), setpoint=1.0), {"constant": 0.7}, {"setpoint": 0.0}),
}


def without_innovation_and_range(guard):
    everywhere = {"low": np.full(3, -1e6), "high": np.full(3, 1e6)}
    bounds = {name: replace(getattr(guard.envelope, name), **everywhere) for name in ("brief", "lasting")}
    return sy.Guard([0], [[1e3]], replace(guard.envelope, **bounds))


@pytest.mark.filterwarnings("ignore:.*held back", "ignore:.*would have fired")
@pytest.mark.parametrize("reason", TROUBLES)
def test_python_c_replay_and_evaluate_fall_back_alike(reason):
    task, weights, error = TROUBLES[reason]
    env, machine = ye.YoulaEnv(task), ye.YoulaEnv(task, **error)
    policy = static_q(env, **weights)
    guard = without_innovation_and_range(sy.Guard.calibrate(policy, env, n_episodes=300))
    assert not sy.evaluate(policy, env, 200, guard=guard).reasons.any()

    controller = sy.Controller(policy, env, guard=guard)
    reasons, log = close(controller, machine, 600)
    assert controller.fell_back
    assert first(reasons)[1] == reasons[-1] == reason
    assert close(CController(policy, env, "double", guard=guard), machine, 600)[0] == reasons
    replayed = sy.replay(policy, env, log, guard=guard)
    assert replayed.reason == reason
    assert replayed.fired_at == pytest.approx(task.dt * first(reasons)[0])
    assert set(sy.evaluate(policy, machine, 8, episode_length=600, guard=guard).reasons) == {reason}


@pytest.fixture(scope="module")
def guarded():
    env = ye.YoulaEnv(heater(episode_length=100))
    policy = static_q(env, innovation=-1.0, setpoint=0.2)
    return policy, env, sy.Guard.calibrate(policy, env, n_episodes=300)


@pytest.mark.parametrize("make", [sy.Controller, CController])
def test_outside_its_range_q_fades_out_and_inside_it_comes_back(guarded, make):
    policy, env, guard = guarded
    controller = make(policy, env, guard=guard)
    away = ye.YoulaEnv(env.closed_loop.task, setpoint=lambda t, p: ye.where((t > 10) & (t < 30), 3.0, 0.5))
    reasons, _ = close(controller, away, 800)
    assert first(reasons) == (101, "range")
    assert set(reasons[101:300]) == {"range"}
    assert reasons[-1] is None
    assert not controller.fell_back


@pytest.mark.parametrize("make", [sy.Controller, CController])
def test_a_stuck_reading_drops_q_until_it_moves_again(guarded, make):
    policy, env, guard = guarded
    controller = make(policy, env, guard=sy.Guard([0], [[1e3]], guard.envelope))
    reasons = set()
    for _ in range(30):
        controller.step([0.0], [1.0])
        reasons.add(controller.reason)
    assert "stuck" in reasons
    assert not controller.fell_back


@pytest.mark.slow
@pytest.mark.parametrize("make", [sy.Controller, CController])
def test_a_start_offset_is_no_fault(make):
    env = ye.YoulaEnv(servo(episode_length=150))
    policy = static_q(env, innovation=-1.0)
    controller = make(policy, env, guard=sy.Guard.calibrate(policy, env, n_episodes=200))
    far = ye.YoulaEnv(servo(start=ye.Uniform([10.0, 0.0], [10.0, 0.0])))
    reasons, _ = close(controller, far, 1200)
    assert set(reasons) <= {"starting", "range", None}
    assert reasons[-1] is None


OLD_PROGRAM = """#include <stdio.h>
#include "k.h"
int main(void) {
    static k_state state;
    k_real y[K_N_MEASUREMENTS] = {0.25f}, r[K_N_REFERENCES] = {0.5f}, u[K_N_INPUTS];
    void (*start)(k_state *) = k_reset, (*rearm)(k_state *) = k_rearm;
    int (*step)(k_state *, const k_real *, const k_real *, k_real *) = k_step;
    start(&state);
    rearm(&state);
    if (step(&state, y, r, u) != K_OK || k_selftest() || !K_HAS_GUARD || K_BAD_MEASUREMENT == K_OVERFLOW) return 1;
    if (state.fell_back || state.u[0] != u[0] || state.energy[0] > 1) return 2;
    if (state.n_steps != 1 || state.n_seen < 0) return 3;
    if (k_reset_to(&state, u) != K_OK || k_track(&state, y, r, u) != K_OK) return 4;
    if (state.authority != 1 || state.reason != K_REASON_STARTING || state.start || state.carry[0] > 1) return 5;
    state.authority = 0.5f;
    if (state.supervision[0] != state.supervision[0] || K_REASON_STUCK != 8) return 6;
    printf("%g %g %g %g", u[0], state.estimates[0], state.q[0], K_SAMPLE_TIME);
    return 0;
}"""


def test_the_header_declares_all_that_a_released_one_did_and_in_its_order():
    def declarations(path):
        return re.sub(r"/\*.*?\*/|(?<=supervision)\[\d+\]", "", path.read_text(), flags=re.DOTALL).split()

    _, header = sy.export_c(None, heater(), ".", name="k")
    header.write_text(header.read_text().replace("#define K_REASON_MANUAL 9", ""))  # which has been added since
    assert declarations(header) == declarations(ROOT / "tests/data/released/47968ce/k.h")


def test_a_program_that_knows_only_the_released_header_builds_and_runs(guarded):
    policy, env, guard = guarded
    sy.export_c(policy, env, ".", name="k", guard=guard, margins=False)
    Path("main.c").write_text(OLD_PROGRAM)
    program = compiled("-std=c99", "-Wall", "-Werror", "main.c", "k.c", "k_selftest.c")
    u, _, _, dt = map(float, subprocess.check_output([program]).split())
    assert u == pytest.approx(sy.Controller(policy, env, guard=False).step([0.25], [0.5])[0], abs=1e-5)
    assert dt == 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*margin")
def test_a_servo_that_learned_without_a_bound_is_saved_from_a_resonance():
    policy = sy.APG(sy.YoulaRENPolicy, servo(), seed=0).learn(10_000_000)
    guard = sy.Controller(policy, servo()).guard
    options = {"n_episodes": 16, "episode_length": 9000, "actuator_resonance": 35.0}
    assert sy.evaluate(policy, servo(), **options).relative_cost > 2
    assert sy.evaluate(policy, servo(), guard=guard, **options).relative_cost < 1.5
    spread = policy.observation_space.conditions["spread"]
    assert (sy.evaluate(policy, servo(), 3000, guard=guard, spread=spread).reasons != "").sum() <= 3
