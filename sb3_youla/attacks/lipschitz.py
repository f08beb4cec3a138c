"""Bounds from both sides on the Lipschitz constant of a policy."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sb3_youla.attacks.autograd import TorchActor
from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.engine.threads import engine_threads
from sb3_youla.nets.explicit import EquilibriumNetwork
from sb3_youla.nets.inequality import Inequality
from sb3_youla.nets.network import Network
from sb3_youla.proofs.certificate import network_of
from youla_envs.checks import as_count
from youla_envs.progress import waiting


@waiting("Bounding the gain")
def lipschitz_upper_bound(policy_or_ren: PolicyLike | Network) -> float:
    """Prove a bound on a REN's gain: the smallest γ that a semidefinite program finds (the `sdp` extra).

    The solver's answer is checked in float64, so this is a true bound. It is infinite if no proof was found.

    ```python
    print(sy.lipschitz_upper_bound(sy.REN(2, 1, n_states=2, n_neurons=4, gamma=10.0)))
    ```

    :param policy_or_ren: A model, a policy or a `REN`.
    :return: The bound, in units of output per unit of input.
    """
    net, factor = network_of(policy_or_ren)
    if not isinstance(net, EquilibriumNetwork):
        raise ValueError(f"Only a REN has an upper bound, not a {type(net).__name__}. Use lipschitz_lower_bound.")
    own = Inequality.of(net)
    return factor * min(candidate.smallest_gamma() for candidate in (own, own.optimised()) if candidate)


@torch.inference_mode(False)
@waiting("Searching for the largest gain")
def lipschitz_lower_bound(
    policy_or_net: PolicyLike | Network, *, n_steps: int = 100, iterations: int = 400, n_tries: int = 16, seed: int = 0
) -> float:
    """Search for the largest ‖Q(u₁) − Q(u₂)‖/‖u₁ − u₂‖, by gradient ascent on both inputs and the shared start state.

    It takes any network of ours, and any differentiable SB3 policy, which then starts from rest.

    ```python
    print(sy.lipschitz_lower_bound(sy.load_pretrained("MagSusp-v0"), iterations=50))
    ```

    :param policy_or_net: A model, a policy or a network.
    :param n_steps: The length of the inputs.
    :param iterations: Steps of the ascent.
    :param n_tries: Pairs of inputs that climb side by side.
    :param seed: Fixes their starts.
    :return: The largest ratio that was found, in units of output per unit of input.
    """
    respond, sizes, state_size, smallest_gap = _response(policy_or_net)
    generator = torch.Generator().manual_seed(as_count("seed", seed, 0))
    shape = as_count("n_steps", n_steps, most=10**5), as_count("n_tries", n_tries, most=1000), len(sizes)
    u, direction, state = (
        torch.randn(size, generator=generator, dtype=torch.float64).requires_grad_()
        for size in (shape, shape, (n_tries, state_size))
    )
    # The tries differ in the size of their inputs, and in how far apart the two are.
    amplitude = torch.logspace(-2, 0.5, n_tries).double()[:, None] * sizes
    gap = torch.tensor([1.0, 0.3, 0.1, 0.03]).repeat(n_tries)[:n_tries, None] * amplitude.min(1, keepdim=True).values
    optimizer = torch.optim.Adam([u, direction, state], maximize=True)
    best = 0.0
    with torch.enable_grad(), engine_threads():
        for k in range(as_count("iterations", iterations, most=10**6)):
            optimizer.param_groups[0]["lr"] = 0.3 * (1 - k / iterations)
            change = direction / direction.norm(dim=(0, 2), keepdim=True) * gap.clamp(min=smallest_gap * sizes.min())
            first, second = respond(torch.cat([amplitude * u, amplitude * u + change], 1), state.repeat(2, 1)).chunk(
                2, 1
            )
            ratios = (first - second).norm(dim=(0, 2)) / change.norm(dim=(0, 2))
            best = max(best, float(ratios.detach().nan_to_num(0.0, 0.0).max()))
            optimizer.zero_grad()
            (ratios + 1e-30).log().sum().backward(inputs=[u, direction, state])
            optimizer.step()
    return best


def _response(source: PolicyLike | Network) -> tuple[Callable[[Tensor, Tensor], Tensor], Tensor, int, float]:
    """Return the map (u, state) → y, typical input sizes, the state's size, and the least gap that rounding allows."""
    net, factor = network_of(source)
    if isinstance(net, Network) and math.isclose(factor, 1):
        exact = copy.deepcopy(net).cpu().double().requires_grad_(False)
        exact.packed()  # refuses weights that are not finite
        return lambda u, state: exact(u, state)[0], exact.typical_inputs, net.state_size, 0.0
    policy: Any = getattr(source, "policy", source)
    actor = TorchActor(policy)
    space = actor.policy.observation_space

    def respond(u: Tensor, _: Tensor) -> Tensor:
        memory = actor.start(u.shape[1])
        outputs = []
        for u_t in u:
            y, memory = actor(u_t, memory)
            outputs.append(y)
        return torch.stack(outputs)

    return respond, torch.tensor(getattr(space, "sizes", [1.0] * space.shape[-1])).double(), 0, 0.1
