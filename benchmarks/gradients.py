"""A whole APG update, against the gradient alone in JAX and in eager torch."""

import importlib.util
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch

from benchmarks import public, rivals
from benchmarks.common import print_header, print_row, race
from benchmarks.earlier import Version, elsewhere
from sb3_youla.common.env_access import traced_loop
from sb3_youla.engine.rollouts import Rollouts

N_UPDATES = 400
N_EPISODES = 128


def _check_agreement(net: Any, loop: Any, states: np.ndarray, gradient: Any) -> None:
    """A rival must compute what we compute."""
    packed, to_offset = net.pack_with_adjoint(net.offset.numpy(force=True))
    ours = to_offset(Rollouts.given(loop, states, None, np.float32).gradients(packed).by_weights.sum((0, 2)))
    M = net.matrices()
    slopes = gradient(M, states, 0.0)
    (theirs,) = torch.autograd.grad(sum((M[name] * slopes[name]).sum() for name in M), net.offset)
    if not np.linalg.norm(len(states) * theirs.numpy() - ours) < 0.02 * np.linalg.norm(ours):
        raise AssertionError("A rival's gradient differs from the engine's.")


def _compare(title: str, options: dict[str, Any], earlier: Version | None) -> None:
    net = public.trainer("APG", "MagSusp-v0", False, **options).learn(10**6).policy.net
    loop = traced_loop("MagSusp-v0")
    states = loop.draw_states(np.random.default_rng(0), N_EPISODES)
    M = net.matrices()
    contestants = {
        "ours": (public.apg_updates(N_UPDATES, **options), N_UPDATES),
        "ours, with the spread": (public.apg_updates(N_UPDATES, spread=True, **options), N_UPDATES),
    }
    others = {"eager torch": (rivals.torch_gradient(loop, net), 1)}
    if importlib.util.find_spec("jax"):
        others["JAX"] = rivals.jax_gradient(loop), 10
    for name, (gradient, n) in others.items():
        _check_agreement(net, loop, states, gradient)
        contestants[name] = lambda gradient=gradient, n=n: [gradient(M, states, 1.0) for _ in range(n)], n
    with ExitStack() as stack:
        if earlier:
            call = f"apg_updates({N_UPDATES}, **{options!r})"
            work = stack.enter_context(elsewhere("benchmarks.public", call, earlier))
            contestants["the earlier commit"] = work, N_UPDATES
        taken = race(*(work for work, _ in contestants.values()), rounds=5)
    seconds = {name: t / n for (name, (_, n)), t in zip(contestants.items(), taken, strict=True)}
    print_header(f"One APG update of {N_EPISODES} episodes on the magnet, {title}.", ["", "Time", "Over ours"])
    for name, t in seconds.items():
        print_row(name, f"{1e3 * t:,.1f} ms", f"{t / seconds['ours']:,.2f}×")


def report(earlier: Version | None) -> None:
    _compare("with a proved share", {"policy_kwargs": {"margin_share": 0.4}}, earlier)
    _compare("with a plain REN", {}, earlier)
