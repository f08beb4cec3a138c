"""Both ways through the low-rank cell, whichever this CPU would take, against plain torch."""

import numpy as np
import pytest
import torch
from helpers import shaken
from hypothesis import assume, given
from hypothesis import strategies as st

import sb3_youla as sy
from sb3_youla.engine import compiler, factored_cell
from sb3_youla.engine.sequence import Sequences


@pytest.fixture(scope="module", params=[5, 32], ids=["in pairs", "in registers"])
def _registers(request, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SB3_YOULA_CACHE", str(tmp_path_factory.mktemp("kernels")))
        patch.setattr(compiler, "_kernels", {})
        patch.setattr(factored_cell, "register_count", lambda: request.param)
        yield


@pytest.mark.slow
@pytest.mark.usefixtures("_registers")
@given(st.integers(3, 6), st.integers(0, 9), st.integers(1, 12), st.integers(0, 100))
def test_outputs_and_gradient(n_states, n_neurons, n_steps, seed):
    torch.manual_seed(seed)
    ren = shaken(sy.REN(2, 1, n_states, n_neurons, 3, feedthrough=True), 0.3, seed)
    assume(ren._factored_form())
    u, d_y = torch.randn(n_steps, 19, 2), torch.randn(n_steps, 19, 1)
    expected = ren(u, compiled=False)[0]
    (slope,) = torch.autograd.grad(expected, ren.offset, d_y)
    net, to_offset = ren.pack_with_adjoint(ren.offset.numpy(force=True))
    rest, keep = np.zeros((19, net.layout.n_states)), np.ones((n_steps, 19))
    found = Sequences(net).forward(u.numpy(), keep, rest)[0]
    np.testing.assert_allclose(found, expected.detach(), atol=1e-4 * expected.abs().max().item())
    by_weights = Sequences(net).backward(u.numpy(), keep, rest, d_y.numpy(), rest)[0]
    np.testing.assert_allclose(to_offset(by_weights), slope, atol=1e-3 * slope.abs().max().item())
