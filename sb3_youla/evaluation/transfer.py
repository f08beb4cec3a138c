"""The loop transfer function: the whole loop, Q included, linearised at rest and broken at the plant's input."""

import numpy as np

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.common.policy_access import PolicyLike, policy_for
from sb3_youla.episodes.runner import Runner
from sb3_youla.linear.classical import Transfer
from sb3_youla.linear.linearisation import connected_part
from sb3_youla.linear.rest import NotLinearisable, Rest  # noqa: F401  (a released name)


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
    loop = traced_loop(env, "loop_transfer")
    rest = Runner.of(policy_for(policy, env), loop).rest()
    rest.require_smooth()
    return transfer_at(rest, loop.task.dt)


def transfer_at(rest: Rest, dt: float) -> Transfer:
    import control  # takes a second

    closed, B, C, D = connected_part(rest.from_push())
    A = closed - B @ C  # the plant got u + push: take u out of that again
    return control.ss(A, B, -C, np.zeros_like(D), float(dt))
