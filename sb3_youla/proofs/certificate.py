"""Proves, on the numbers that run, that a REN is contracting and Lipschitz, and that it keeps its margins."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_youla.common.env_access import EnvLike, NotTraced, as_vec_env, traced_loop
from sb3_youla.common.policy_access import PolicyLike, physical_policy, policy_for
from sb3_youla.nets.explicit import EquilibriumNetwork
from sb3_youla.nets.filtered import FilteredREN
from sb3_youla.nets.inequality import Inequality
from sb3_youla.nets.network import Network
from sb3_youla.proofs.proof import LoopProof, loop_proof
from youla_envs.checks import as_positive
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.gains import spectral_radius
from youla_envs.progress import waiting


@dataclass(frozen=True)
class Certificate:
    """What is proved about a policy. docs/guarantees.md says what follows from it.

    :ivar rate: Two runs on the same input approach each other at least as fast as rate^t. Infinite if unproved.
    :ivar gamma: The proved Lipschitz bound of the policy. Infinite if none was asked for, or if unproved.
    :ivar margin: The smallest eigenvalue of the normalised inequality; positive exactly if that holds.
    :ivar reason: Why it does not hold.
    :ivar loop: For a policy with a `margin_share` or a `model_error`, what is proved of the closed loop. The
        certificate then holds only if that does. For any other it is None, and all is about the network alone.
    """

    holds: bool
    rate: float = math.inf
    gamma: float = math.inf
    margin: float = -math.inf
    reason: str = ""
    loop: LoopProof | None = None

    @property
    def share(self) -> float | None:
        """The proved share of the base controller's margins, or None."""
        return None if self.loop is None else self.loop.share

    @property
    def saturated_share(self) -> float | None:
        """The share that is proved from any start, through the input's limits. If it is None, printing says why."""
        return None if self.loop is None else self.loop.saturated_share

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        if not self.holds:
            return f"NOT CERTIFIED: {self.reason}"
        if self.loop is not None:
            return f"contracting at rate {_round_up(self.rate, 9)}. {self.loop.statement.removesuffix('.')}"
        bound = f"Lipschitz bound {_round_up(self.gamma)}" if self.gamma < math.inf else "no Lipschitz bound imposed"
        return f"contracting at rate {_round_up(self.rate, 9)}, {bound}"

    __repr__ = __str__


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
def certify(
    policy_or_ren: PolicyLike | Network, gamma: float | None = None, *, env: EnvLike | None = None
) -> Certificate:
    """Check the REN's matrix inequality in float64, on its weights as rounded to its own precision.

    A `REN` brings the multipliers of its construction. For explicit matrices, or a `gamma` that
    those do not prove, a semidefinite program looks for others; that needs the `sdp` extra.

    For a policy with a `margin_share` or a `model_error` it also checks the closed loop's small-gain condition, at
    every frequency and at each point of rest.

    ```python
    print(sy.certify(sy.load_pretrained("MagSusp-v0")))
    ```

    :param policy_or_ren: A model, a policy or a `REN`.
    :param gamma: The policy's bound to check, in place of the one that the REN was made with.
    :param env: The loop for that second check. By default the model's, or the one that the policy was made for.
    :return: Whether the proof `holds`, with the rate, the bound and the `share` that it proves.
    """
    if policy_or_ren is None:
        raise ValueError("certify needs a model, a policy or a REN. To examine the base controller, use check_task.")
    net, factor = network_of(policy_or_ren)
    if not isinstance(net, EquilibriumNetwork):
        return Certificate(False, reason=f"only a REN has a certificate, and this is a {type(net).__name__}")
    if not all(torch.isfinite(value).all() for value in net.matrices().values()):
        return Certificate(False, reason="its weights are not finite")
    if not isinstance(net, FilteredREN):
        bound = (net.gamma or math.inf) if gamma is None else as_positive("gamma", gamma) / factor
        return _of_network(net, bound, factor)
    found = _of_filtered(net) if gamma is None else _of_network(net, as_positive("gamma", gamma) / factor, factor)
    if not found or policy_or_ren is net:
        return found
    source: Any = policy_or_ren
    policy = physical_policy(source) if env is None else policy_for(source, as_vec_env(env))
    proof = loop_proof(policy, _loop_to_check(source, env))
    if proof is None or proof.holds:
        return replace(found, loop=proof)
    return replace(found, holds=False, reason=proof.statement.removesuffix("."), loop=proof)


def _loop_to_check(source: Any, env: EnvLike | None) -> ClosedLoop | None:
    """Return the loop of `env`, or of the model, or the one that the policy was made on, if that is still there."""
    if env is not None:
        return traced_loop(env, "The proof of the closed loop")
    if isinstance(source, BaseAlgorithm) and source.get_env() is not None:
        with suppress(NotTraced):
            return traced_loop(source.get_env())
    link = getattr(source.observation_space, "link", None)
    return link and link.loop


def _of_filtered(net: FilteredREN) -> Certificate:
    """Check that the REN inside the filter has a gain below 1. The whole then contracts as slowly as either part."""
    inequality = Inequality.inside(net)
    margin = inequality.margin(net.rate, 1.0)
    filter_rate = spectral_radius(net.filter.matrices()[0])
    if not (margin > 0 and filter_rate < 1):
        reason = "no proof was found that it is a stable filter before a network of gain below 1"
        return Certificate(False, margin=min(margin, 1 - filter_rate), reason=reason)
    # In a chain, a rate is reached only in the limit. Any that is a little slower holds.
    slowest = max(inequality.smallest_rate(), filter_rate)
    return Certificate(True, slowest + (1 - slowest) / 100, margin=margin)


def _of_network(net: EquilibriumNetwork, bound: float, factor: float) -> Certificate:
    """Check that it contracts, with a gain of at most `bound`. The policy's gain is `factor` times that."""
    inequality = Inequality.of(net)
    margin = inequality.margin(net.rate, bound)
    if margin <= 0:
        inequality = inequality.optimised(net.rate, contraction_only=bound == math.inf) or inequality
        margin = inequality.margin(net.rate, bound)
    if margin > 0:
        return Certificate(True, inequality.smallest_rate(), bound * factor, margin)
    claim = "contracts" if bound == math.inf else f"contracts with a gain of at most {bound * factor:.6g}"
    return Certificate(False, margin=margin, reason=f"no proof was found that it {claim}")
