import json

import control
import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import PUBLISHED_RENS, published, random_policy, sample_of, shaken
from hypothesis import given, settings
from hypothesis import strategies as st

import sb3_youla as sy
from sb3_youla.nets.explicit import explicit_shapes

PAPER = {"n_states": 32, "n_neurons": 64, "rank": 16}
#: A separate primal-dual solve brackets the optimum for these weights between 1970.1 and 1970.4. The paper has 1882.
#: The bound is sensitive to a solver's tolerance: loosening the unscaled inequality by 1e-4 gives 1893.
OWN_SDP_BOUNDS = {"youla_gren_2000": 1970.25}


def explicit(n_states, n_neurons, **matrices):
    zeros = {name: np.zeros(shape) for name, shape in explicit_shapes(2, 1, n_states, n_neurons).items()}
    return sy.YoulaRENPolicy.from_explicit("MagSusp-v0", zeros | matrices)


@settings(max_examples=100)
@given(
    st.sampled_from(["MagSusp-v0", "RotaryPendulum-v0"]),
    st.sampled_from([{}, PAPER, {"rank": None}, {"n_states": 0}, {"n_neurons": 0}]),
    st.sampled_from([None, 1.0, 100.0, 2000.0]),
    st.sampled_from([0.0, 1e-3, 0.1, 1.0]),
    st.integers(0, 1000),
)
def test_holds_in_float32_at_default_settings(env_id, options, gamma, scale, seed):
    found = sy.certify(random_policy(env_id, scale=scale, seed=seed, gamma=gamma, **options))
    assert found.holds
    assert found.margin > 0
    assert found.rate < 1
    assert found.gamma == (gamma or np.inf)


def test_rate_is_between_the_slowest_pole_and_the_bound():
    ren = shaken(sy.REN(1, 1, 4, 0, rate=0.8), 1.0)
    assert torch.linalg.eigvals(ren.matrices()["A"]).abs().max() <= sy.certify(ren).rate <= 0.8


@pytest.mark.parametrize(
    "policy",
    [
        lambda: explicit(1, 0, A=[[1.01]]),
        lambda: explicit(1, 1, A=[[0.5]], B1=[[0.6]], C1=[[1.0]]),  # expands only where the neuron is active
        lambda: random_policy("MagSusp-v0", sy.LSTMPolicy),
        lambda: random_policy("MagSusp-v0", scale=np.nan),
    ],
)
def test_fails_without_contraction(policy):
    found = sy.certify(policy())
    assert not found.holds
    assert found.rate == found.gamma == np.inf
    assert str(found).startswith("NOT CERTIFIED")


def test_bounds_of_a_linear_model_meet_at_its_h_infinity_norm():
    A, B, C = [[0.5, 0.3], [-0.4, 0.6]], [[1.0, 0.0], [0.5, 2.0]], [[1.0, -1.0]]
    peak = control.singular_values_response(control.ss(A, B, C, 0, 1), np.linspace(0, 3.14, 5000)).magnitude.max()
    policy, norm = explicit(2, 0, A=A, B2=B, C2=C), peak
    assert sy.lipschitz_upper_bound(policy) == pytest.approx(norm, rel=1e-3)
    assert 0.97 * norm < sy.lipschitz_lower_bound(policy) <= norm
    assert sy.certify(policy, gamma=1.01 * norm).holds
    assert not sy.certify(policy, gamma=0.99 * norm).holds


@settings(max_examples=12)
@given(
    st.tuples(*[st.integers(1, 3)] * 2, *[st.integers(0, 5)] * 2),
    st.sampled_from([0.1, 10.0]),
    st.integers(0, 1000),
)
def test_lower_bound_then_sdp_then_gamma(sizes, gamma, seed):
    torch.manual_seed(seed)
    ren = shaken(sy.REN(*sizes, gamma=gamma, feedthrough=True), 1.0, seed)
    lower, upper = sy.lipschitz_lower_bound(ren, n_steps=20, iterations=40), sy.lipschitz_upper_bound(ren)
    assert 0 < lower <= upper * (1 + 1e-9)
    assert upper <= gamma
    assert not sy.certify(ren, gamma=0.9 * lower).holds


def test_a_window_widens_the_bound():
    policy = random_policy(sy.HistoryWrapper(gym.make("MagSusp-v0"), 4), scale=0.1, gamma=5.0)
    assert 0 < sy.lipschitz_lower_bound(policy, n_steps=8, iterations=20) <= sy.certify(policy).gamma == 10.0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "name"),
    sample_of(
        [model for model in PUBLISHED_RENS if "gren" in model[1]],
        ("mag_susp", "youla_gren_250"),
        ("rotary_pendulum", "youla_gren_200"),
    ),
)
def test_published_sdp_bounds(reference, task, name):
    figures = json.loads((reference("") / "published.json").read_text())[task]["models"][name]
    policy = published(reference, task, name)[0]
    expected = OWN_SDP_BOUNDS.get(name, figures["lipschitz_sdp"][0])
    assert sy.lipschitz_upper_bound(policy) == pytest.approx(expected, rel=0.002)
    assert sy.lipschitz_lower_bound(policy) > 0.9 * figures["lipschitz_lower"][0]
