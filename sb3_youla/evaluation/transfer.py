"""The loop transfer function: the whole loop, Q included, linearised at rest and broken at the plant's input."""

import numpy as np

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.evaluation.classical import Transfer
from sb3_youla.evaluation.linearisation import Rest
from sb3_youla.evaluation.runner import Runner
from sb3_youla.policies.access import PolicyLike, policy_for
from youla_envs.checks import Array


def loop_transfer(policy: PolicyLike, env: EnvLike) -> Transfer:
    """Linearise the whole loop where it comes to rest, and break it at the plant's input.

    The controller keeps feeding its observer the input that it asked for, as it does on a machine. The env's
    imperfections count, and what is random is at its nominal value. The result holds near the point where the
    noise-free loop comes to rest, and says nothing of starts and limits.

    ```python
    L = sy.loop_transfer(None, "MagSusp-v0")
    poles = L.feedback().poles()
    ```

    :param policy: A model or policy of ours, or None for the base controller.
    :param env: A `Task`, its env or its id.
    :return: L(z) for negative feedback, as a python-control `StateSpace`.
    :raises ValueError: If the loop does not come to rest, rests on a kink, or has backlash or stiction.
    """
    env = as_vec_env(env)
    return transfer_of(Runner.of(policy_for(policy, env), traced_loop(env, "loop_transfer")))


def transfer_of(runner: Runner) -> Transfer:
    import control  # takes a second

    rest = Rest.of(runner)
    rest.require_smooth()
    closed, B, C, D = rest.from_push()
    reached = _connected(closed, np.abs(B).sum(axis=1) > 0)
    seen = _connected(closed.T, np.abs(C).sum(axis=0) > 0)
    keep = reached & seen
    A = closed - B @ C  # the plant got u + push: take u out of that again
    return control.ss(A[np.ix_(keep, keep)], B[keep], -C[:, keep], np.zeros_like(D), float(runner.loop.task.dt))


def _connected(A: Array, seeds: Array) -> Array:
    """Mark the states that `seeds` reach along the entries of A that are not zero."""
    while True:
        reached = seeds | (A[:, seeds] != 0).any(axis=1)
        if (reached == seeds).all():
            return reached
        seeds = reached
