"""A policy is tied to the loop that it last learned in."""

from pathlib import Path

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV_IDS, FRAGILE, ROOT, random_policy, scalar_task, small_ars
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.cli import main
from youla_envs.loop.signature import differences

USES = [
    lambda policy, env, **options: sy.Controller(policy, env, guard=False, **options),
    lambda policy, env, **options: sy.export_c(policy, env, "out", guard=False, margins=False, **options),
    lambda policy, env, **options: sy.export_onnx(policy, env, "out/q.onnx", **options),
]


def env_of(options=None, **changes):
    return ye.YoulaEnv(scalar_task(**changes), **options or {})


@pytest.mark.parametrize(
    ("edited", "message"),
    [
        (lambda: env_of(dt=0.01), "sample time was 0.1 s and is 0.01 s"),
        (lambda: env_of(base_law=lambda x_hat: -0.2002 * x_hat), "has changed"),
        (lambda: env_of(base_law=lambda x_hat: ye.clip(-0.2 * x_hat, -0.5, 0.5)), "has changed"),
        (lambda: env_of(observer=ye.Luenberger([[0.501]])), "what Q sees"),
        (lambda: env_of(step=lambda x, u: 0.91 * x + u), "what Q sees"),
        (lambda: env_of({"innovation_filter": control.tf([1], [0.1, 1])}), "what Q sees"),
        (lambda: env_of(delay=1), "delay was 0 and is 1"),
        (lambda: env_of(input_rate=3.0), "input rate"),
    ],
)
def test_another_controller_is_refused_unless_the_user_insists(edited, message):
    policy, env = sy.load_policy(sy.save_policy(random_policy(env_of()), "p.npz")), edited()
    for use in USES:
        with pytest.raises(ValueError, match=f"{message}.*insist=True"):
            use(policy, env)
    assert not Path("out").exists()
    for use in USES:
        use(policy, env, insist=True)
    assert "WARNING: The policy learned in another loop" in Path("out/controller.h").read_text()


@pytest.mark.filterwarnings("error")
def test_another_plant_cost_or_spelling_is_no_mismatch():
    plant = {"step": lambda x, u, p: p.a * x + u, "parameters": {"a": 0.9}}
    policy = random_policy(env_of())
    for env in (
        env_of({"plant_parameters": {"a": 0.5}, "sensor_delay": 2, "noise_scale": 3.0, "episode_length": 7}, **plant),
        env_of(cost=lambda x: abs(x), start=ye.Uniform(3.0, 4.0), measurement_noise=0.1),
        env_of(observer=lambda x_hat, u, y: (0.4 + 1e-13) * x_hat + u + y / 2),
    ):
        assert sy.Controller(policy, env).step([0.5]) == pytest.approx(sy.Controller(policy, env_of()).step([0.5]))


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_each_envs_signature_is_its_own_and_rests_on_most_probes(env_id):
    env = gym.make(env_id)
    assert differences(env.observation_space.controller, env.unwrapped.closed_loop) == []
    assert len(env.observation_space.controller["probes"]["skipped"]) < 40


def test_retuned_gains_are_named_also_around_a_wrapped_env():
    def wrapped(kp):
        return ye.YoulaWrapper(gym.make("Pendulum-v1"), base_law=ye.PID(kp), dt=0.05, fitting_steps=200)

    for ours, other in (
        (gym.make("CruiseControl-v0", gains={"kp": 2}), "CruiseControl-v0"),
        (wrapped(2), wrapped(0.5)),
    ):
        with pytest.raises(ValueError, match=r"kp was 2 and is 0\.5"):
            sy.Controller(random_policy(ours), other)


@pytest.mark.parametrize(
    "make", [small_ars, lambda env: RecurrentPPO(sy.YoulaRENPolicy, env, n_steps=8, batch_size=8, n_epochs=1)]
)
def test_it_is_the_last_training_that_counts(make):
    first, second = env_of(), env_of(dt=0.2)
    (model := make(first)).learn(1).save("model")
    model = type(model).load("model", second)
    sy.Controller(model, first, guard=False)
    model.learn(1).save("model")
    for source in (model.policy, type(model).load("model"), random_policy(first).start_from(model)):
        sy.Controller(source, second, guard=False)
        with pytest.raises(ValueError, match="sample time"):
            sy.Controller(source, first, guard=False)
    assert first.observation_space.controller["settings"]["sample time"] == "0.1 s"


@pytest.mark.parametrize("norm_obs", [True, False])
@pytest.mark.parametrize(
    "make", [small_ars, lambda env: RecurrentPPO(sy.YoulaRENPolicy, env, n_steps=8, batch_size=8, n_epochs=1)]
)
def test_rescaling_is_remembered_and_never_guessed(make, norm_obs):
    (model := make(VecNormalize(make_vec_env(env_of), norm_obs=norm_obs))).learn(1).save("model")
    for source in (model, model.policy, type(model).load("model"), type(model).load("model", env_of()).policy):
        for use in (sy.certify, lambda policy: sy.Controller(policy, env_of())):
            if norm_obs:
                with pytest.raises(ValueError, match="rescaled"):
                    use(source)
            else:
                assert use(source)


@pytest.mark.filterwarnings("error")
def test_stored_signatures_still_match_and_a_file_without_one_warns():
    other = gym.make("MagSusp-v0", target=0.04)
    for policy in (sy.load_policy(ROOT / "tests/data/policy_v2.npz"), sy.ARS.load(ROOT / "tests/data/ars_v2.zip")):
        USES[0](policy, "MagSusp-v0")
        with pytest.raises(ValueError, match="another loop"):
            USES[0](policy, other)
    for env_id in ("MagSusp-v0", "RotaryPendulum-v0"):
        for kind in ("best", "robust"):
            policy = sy.load_pretrained(env_id, kind)
            assert policy.observation_space.controller
            USES[0](policy, env_id)
    USES[0](sy.load_policy(FRAGILE), "MagSusp-v0")
    with pytest.warns(UserWarning, match="another loop"):
        USES[0](sy.load_policy(FRAGILE), other)


def test_the_command_refuses_a_mismatch_before_it_measures(capsys):
    sy.save_policy(random_policy("UncertainCartPoleFiltered-v0"), "p.npz")
    assert main(["export", "p.npz", "--env", "UncertainCartPole-v0"]) == 2
    printed = capsys.readouterr()
    assert (printed.out, "--insist" in printed.err) == ("", True)


def test_an_export_never_costs_a_file():
    first, second = (random_policy(env_of(), seed=seed) for seed in (0, 1))
    source = USES[1](first, env_of())[0].read_text()
    for _ in range(2):
        USES[1](second, env_of())
    assert [path.read_text() for path in Path("out").glob("controller.c.*")] == [source]
    Path("out/controller.h").write_text("/* Mine. */")
    with pytest.raises(ValueError, match="no export of ours"):
        USES[1](first, env_of())
    assert Path("out/controller.h").read_text() == "/* Mine. */"
    assert np.all([path.read_text() != "/* Mine. */" for path in USES[1](first, env_of(), overwrite=True)])
