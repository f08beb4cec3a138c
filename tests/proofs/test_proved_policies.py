"""`margin_share` and `model_error`, as users meet them."""

import pickle
import zipfile

import control
import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import scipy.signal
import torch
from helpers import heater, random_policy, scalar_task, small_ars
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import SubprocVecEnv

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.engine.sequence import Sequences

HALF = {"margin_share": 0.5}
TASK = heater()
#: So that no weights drive the input to a limit.
WIDE = -1e6, 1e6
Z = np.exp(1j * np.geomspace(1e-3, np.pi, 2000))


def tolerated(policy, env):
    """1/|T| by python-control."""
    return 1 / np.abs(control.feedback(sy.loop_transfer(policy, env), 1)(Z))


def share_of(policy, env):
    return (tolerated(policy, env) / np.minimum(tolerated(None, env), 50)).min()


@pytest.mark.parametrize("seed", range(3))
def test_wild_weights_keep_the_share_and_without_it_they_do_not(seed):
    env = ye.YoulaEnv(heater(input_limits=WIDE))
    policy = random_policy(env, scale=1.0, seed=seed, **HALF)
    assert sy.certify(policy).share == 0.5
    assert share_of(policy, env) >= 0.5
    assert share_of(random_policy(env, scale=1.0, seed=seed), env) < 0.5


def test_a_share_of_one_is_feedforward_alone():
    env = ye.YoulaEnv(TASK)
    policy = random_policy(env, scale=0.1, margin_share=1)
    np.testing.assert_allclose(tolerated(policy, env), tolerated(None, env), rtol=1e-6)
    assert sy.evaluate(policy, env, 8).relative_cost != 1
    assert sy.certify(policy).share == 1


@pytest.mark.parametrize(
    ("weight", "size"),
    [
        (0.3, 0.3),
        (control.tf([1, 0.3], [0.1, 1]), np.abs((0.3 + 10 * np.log(Z)) / (1 + np.log(Z)))),
        ({"num": [1, 0.3], "den": [0.1, 1]}, np.abs((0.3 + 10 * np.log(Z)) / (1 + np.log(Z)))),
    ],
)
def test_a_stated_model_error_is_tolerated_and_survives_a_file(weight, size):
    env = ye.YoulaEnv(heater(input_limits=WIDE))
    policy = sy.load_policy(sy.save_policy(random_policy(env, scale=1.0, model_error=weight), "policy.npz"))
    assert (tolerated(policy, env) > size).all()
    certificate = sy.certify(policy, env=env)
    assert "below model_error" in str(certificate)
    assert 0 < certificate.share <= share_of(policy, env)


def test_the_whole_is_the_filter_and_then_the_ren():
    net = random_policy("QuadrupleTank-v0", scale=0.2, **HALF).net.requires_grad_(False)
    u = torch.randn(40, 1, 4)
    A, B, C = net.filter.matrices()
    filtered = scipy.signal.dlsim((A, B, C, np.eye(4), 1), u[:, 0].numpy())[1] * net.filter.input_gains
    state, expected = torch.zeros(1, net.n_states).double(), []
    for z in torch.tensor(filtered):
        y, state = net.step(net.inner_matrices(), z[None], state)
        expected.append(y * net.output_gains)
    np.testing.assert_allclose(net(u)[0], torch.stack(expected), rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"rank": 48}], ids=["factored", "dense"])
def test_training_runs_the_same_network_with_the_same_gradient(options):
    net = random_policy("QuadrupleTank-v0", scale=0.2, **HALF, **options).net
    u, d_y = torch.randn(12, 19, 4, requires_grad=True), torch.randn(12, 19, 2)
    expected = net(u, compiled=False)[0]
    by_offset, by_input = torch.autograd.grad(expected, [net.offset, u], d_y)
    offset = net.offset.numpy(force=True)
    packed, to_offset = net.pack_with_adjoint(offset)
    arguments = u.numpy(force=True), np.ones((12, 19)), np.zeros((19, packed.layout.n_states))
    for form in (packed, net.pack_population(offset[None])):
        np.testing.assert_allclose(Sequences(form).forward(*arguments)[0], expected.detach(), atol=1e-3)
    d_weights, d_u, _ = Sequences(packed).backward(*arguments, d_y.numpy(), arguments[2])
    np.testing.assert_allclose(to_offset(d_weights), by_offset, atol=1e-3 * by_offset.abs().max().item())
    np.testing.assert_allclose(d_u, by_input, atol=1e-3 * by_input.abs().max().item())


def test_the_certificate_is_about_the_numbers_that_run():
    policy = random_policy(ye.YoulaEnv(TASK), **HALF)
    policy.net.input_gains[0] *= 3
    loosened = sy.certify(policy)
    assert not loosened.holds
    assert 0 < loosened.share < 0.5
    assert str(loosened).startswith("NOT CERTIFIED")
    assert "LESS than was asked for" in str(loosened)
    policy.net.sections[0, 0, 0, 0] = 3.0
    assert "stable filter" in sy.certify(policy).reason


def test_on_another_plant_the_proof_is_made_anew():
    policy = random_policy(ye.YoulaEnv(TASK), **HALF)
    assert sy.certify(policy, env=ye.YoulaEnv(TASK, actuator_gain=2.0)).share < 0.5
    assert "backlash" in sy.certify(policy, env=ye.YoulaEnv(TASK, actuator_backlash=0.1)).reason


def test_the_ends_of_the_ranges_are_checked_and_what_cannot_be_is_named():
    task = heater(parameters={"gain": ye.Uniform(0.5, 2.0), "loss": 0.7}, input_limits=(-1.0, 1.0))
    policy = random_policy(ye.YoulaEnv(task), scale=0.0, **HALF)
    proof = sy.certify(policy).loop
    assert {"setpoint = -1", "setpoint = 1", "gain = 0.5", "setpoint = 1 and gain = 2"} <= set(proof.checked)
    assert "setpoint = 1 and gain = 0.5 (an input rests at its limit)" in proof.left_out
    assert "Not covered" in proof.statement
    assert sy.certify(policy, env=ye.YoulaEnv(task, plant_parameters={"gain": 2.0})).share == 0.5


def test_a_q_that_moves_the_point_of_rest_is_checked_there():
    """The plant's gain grows with its state, and no integrator takes back what Q adds."""
    task = scalar_task(step=lambda x, u: 0.9 * x + u * (1 + x), observer=ye.Luenberger([[0.5]]), action_size=1.0)
    task = ye.YoulaEnv(task, episode_length=100)
    policy = random_policy(task, scale=0.0, **HALF)
    assert sy.certify(policy).share == 0.5
    free = {name: value.detach().numpy() for name, value in policy.net.free().items()}
    policy.net.load_free(free | {"by": [0.3]})
    assert not sy.certify(policy).holds
    stored = sy.certify(sy.load_policy(sy.save_policy(policy, "policy.npz")))
    assert "pass env to check" in str(stored)


def test_a_window_gets_a_gain_that_is_smaller_by_its_root():
    env = ye.YoulaEnv(heater(input_limits=WIDE))
    short, long = (random_policy(sy.HistoryWrapper(env, k), scale=1.0, **HALF) for k in (1, 16))
    assert short.net.input_gains[0] == pytest.approx(4 * long.net.input_gains[0])
    assert sy.certify(long).share == 0.5
    assert share_of(long, sy.HistoryWrapper(env, 16)) >= 0.5


def test_under_retuned_gains_the_share_is_of_the_users_own():
    task = heater(input_limits=WIDE)
    retuned = ye.YoulaEnv(task, gains={"kp": 1.5})
    policy = random_policy(retuned, scale=1.0, **HALF)
    assert (tolerated(policy, retuned) / np.minimum(tolerated(None, task), 50)).min() >= 0.5
    with pytest.raises(ValueError, match=r"retuned gains alone keep only 0\.3"):
        random_policy(ye.YoulaEnv(task, gains={"kp": 2.8}), **HALF)


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (lambda: gym.make("Pendulum-v1"), HALF, "this env has none"),
        (lambda: gym.make("MagSuspDirect-v0"), HALF, "no base controller"),
        (lambda: gym.make("MagSusp-v0"), {"margin_share": 1}, "no setpoint"),
        (lambda: gym.make("MagSusp-v0"), {"model_error": 0.9}, "base controller itself is sure of only 0.2"),
        (lambda: ye.YoulaEnv(scalar_task(base_law=lambda x_hat: -0.1 * np.sign(x_hat))), HALF, "not come to rest"),
        (lambda: ye.YoulaEnv(scalar_task(base_law=lambda x_hat: -0.2 * x_hat - 0.1 * abs(x_hat))), HALF, "kink"),
        (lambda: ye.YoulaEnv(TASK, actuator_stiction=0.1), HALF, "stiction"),
        (lambda: ye.YoulaEnv(TASK), {"margin_share": 50}, "from 0 to 1"),
        (lambda: ye.YoulaEnv(TASK), {"margin_share": "half"}, "margin_share"),
        (lambda: ye.YoulaEnv(TASK), HALF | {"gamma": 3.0}, "Leave out gamma"),
        (lambda: ye.YoulaEnv(TASK), HALF | {"model_error": 0.1}, "only one"),
        (lambda: ye.YoulaEnv(TASK), {"model_error": [1, 2]}, "must be a number"),
        (lambda: ye.YoulaEnv(TASK), {"model_error": control.tf([1], [1, 0])}, "base controller itself"),
        (lambda: ye.YoulaEnv(TASK), {"model_error": control.tf([1], [1, 0.5], 3.0)}, "sample time"),
        (lambda: ye.YoulaEnv(TASK), {"model_error": control.rss(2, 2, 2)}, "one input and one output"),
    ],
)
def test_where_no_design_exists_the_cause_is_named(env, options, message):
    with pytest.raises(ValueError, match=message):
        random_policy(env(), **options)


def test_a_share_of_zero_is_the_papers_policy():
    assert type(random_policy("MagSusp-v0", margin_share=0).net) is sy.REN


@pytest.mark.slow
def test_every_file_holds_the_design_and_none_the_users_code():
    model = small_ars(ye.YoulaEnv(TASK), policy_kwargs=HALF, keep_margins=False).learn(1)
    model.save("model")
    model.policy.save("policy.pt")
    opened = [sy.ARS.load("model"), sy.load_policy(sy.save_policy(model, "p.npz")), sy.YoulaRENPolicy.load("policy.pt")]
    for stored in opened:
        assert sy.certify(stored).share == 0.5
        assert stored.observation_space.link.loop is None
        np.testing.assert_array_equal(*(sy.evaluate(each, TASK, 4).costs for each in (model, stored)))
    assert b"casadi" not in pickle.dumps(model.observation_space) + zipfile.ZipFile("model.zip").read("data")
    again = sy.APG(sy.YoulaRENPolicy, TASK, policy_kwargs=model.policy.net.options)
    again.policy.start_from(model)
    np.testing.assert_array_equal(*(sy.evaluate(each, TASK, 4).costs for each in (model, again)))


class Watch(BaseCallback):
    """Proves and measures the share before each update."""

    def __init__(self, env):
        super().__init__()
        self.env, self.found = env, []

    def _on_step(self):
        return True

    def _on_rollout_start(self):
        self.found.append((sy.certify(self.model).share, share_of(self.model, self.env)))

    _on_training_end = _on_rollout_start


@pytest.mark.slow
@pytest.mark.parametrize("name", ["RecurrentPPO", "ARS", "PPO"])
def test_stock_algorithms_hold_the_share_at_every_update(name):
    env = ye.YoulaEnv(heater(input_limits=WIDE))
    options = {"policy_kwargs": HALF, "seed": 0, "learning_rate": 0.05}
    if name == "ARS":
        model = sb3_contrib.ARS(sy.YoulaRENPolicy, env, n_delta=2, delta_std=0.3, **options)
    elif name == "PPO":
        env = sy.HistoryWrapper(env, 4)
        model = PPO(sy.YoulaRENPolicy, env, n_steps=200, batch_size=100, n_epochs=2, **options)
    else:
        model = sb3_contrib.RecurrentPPO(sy.YoulaRENPolicy, env, n_steps=200, batch_size=100, n_epochs=2, **options)
    watch = Watch(env)
    model.learn(1200, watch)
    proved, measured = zip(*watch.found, strict=True)
    assert set(proved) == {0.5}
    assert min(measured) >= 0.5
    assert len(set(measured)) >= 6


@pytest.mark.slow
def test_the_design_comes_from_another_process_too():
    env = SubprocVecEnv([lambda: ye.YoulaEnv(heater())])
    try:
        assert sy.certify(random_policy(env, **HALF)).share == 0.5
    finally:
        env.close()
