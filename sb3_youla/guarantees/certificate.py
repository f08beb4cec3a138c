"""Proves, on the numbers that run, that a REN is contracting and Lipschitz."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from sb3_youla.guarantees.inequality import Inequality
from sb3_youla.nets.explicit import EquilibriumNetwork
from sb3_youla.nets.network import Network
from sb3_youla.policies.access import PolicyLike, physical_policy
from youla_envs.checks import as_positive
from youla_envs.progress import waiting


@dataclass(frozen=True)
class Certificate:
    """What is proved about the network alone. docs/guarantees.md says what follows for the closed loop.

    :ivar rate: Two runs on the same input approach each other at least as fast as rate^t. Infinite if unproved.
    :ivar gamma: The proved Lipschitz bound of the policy. Infinite if none was asked for, or if unproved.
    :ivar margin: The smallest eigenvalue of the normalised inequality; positive exactly if it `holds`.
    :ivar reason: Why it does not hold.
    """

    holds: bool
    rate: float = math.inf
    gamma: float = math.inf
    margin: float = -math.inf
    reason: str = ""

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        if not self.holds:
            return f"NOT CERTIFIED: {self.reason}"
        bound = f"Lipschitz bound {_round_up(self.gamma)}" if self.gamma < math.inf else "no Lipschitz bound imposed"
        return f"contracting at rate {_round_up(self.rate, 9)}, {bound}"


def _round_up(bound: float, digits: int = 6) -> str:
    """Write a bound in few digits, so that it is still a bound."""
    short = float(f"{bound:.{digits}g}")
    return f"{short if short >= bound else bound * (1 + 10.0 ** (1 - digits)):.{digits}g}"


def network_of(source: PolicyLike | Network) -> tuple[Any, float]:
    """Return the network behind a model, policy or network, and the factor from its gain to the policy's."""
    policy = (
        source if isinstance(source, torch.nn.Module) and not hasattr(source, "predict") else physical_policy(source)
    )
    return getattr(policy, "net", policy), math.sqrt(getattr(policy, "window", None) or 1)


@waiting("Checking the certificate")
def certify(policy_or_ren: PolicyLike | Network, gamma: float | None = None) -> Certificate:
    """Check the REN's matrix inequality in float64, on its weights as rounded to its own precision.

    A `REN` brings the multipliers of its construction. For explicit matrices, or a `gamma` that
    those do not prove, a semidefinite program looks for others; that needs the `sdp` extra.

    ```python
    print(sy.certify(sy.load_pretrained("MagSusp-v0")))
    ```

    :param policy_or_ren: A model, a policy or a `REN`.
    :param gamma: The policy's bound to check, in place of the one that the REN was made with.
    :return: Whether the proof `holds`, with the rate and the bound that it proves.
    """
    if policy_or_ren is None:
        raise ValueError("certify needs a model, a policy or a REN. To examine the base controller, use check_task.")
    net, factor = network_of(policy_or_ren)
    if not isinstance(net, EquilibriumNetwork):
        return Certificate(False, reason=f"only a REN has a certificate, and this is a {type(net).__name__}")
    if not all(torch.isfinite(value).all() for value in net.matrices().values()):
        return Certificate(False, reason="its weights are not finite")
    bound = (net.gamma or math.inf) if gamma is None else as_positive("gamma", gamma) / factor
    inequality = Inequality.of(net)
    margin = inequality.margin(net.rate, bound)
    if margin <= 0:
        inequality = inequality.optimised(net.rate, contraction_only=bound == math.inf) or inequality
        margin = inequality.margin(net.rate, bound)
    if margin > 0:
        return Certificate(True, inequality.smallest_rate(), bound * factor, margin)
    claim = "contracts" if bound == math.inf else f"contracts with a gain of at most {bound * factor:.6g}"
    return Certificate(False, margin=margin, reason=f"no proof was found that it {claim}")
