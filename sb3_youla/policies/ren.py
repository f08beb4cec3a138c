"""The REN as an SB3 policy."""

import inspect
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.common.env_access import EnvLike, as_env
from sb3_youla.nets.explicit import EquilibriumNetwork, ExplicitREN
from sb3_youla.nets.ren import REN
from sb3_youla.policies.base import NetworkPolicy
from youla_envs.loop.signature import sample_time
from youla_envs.modelling.systems import is_system

# A model zip holds only the arguments that were set, so it relies on these. They must stay as they are.
_DEFAULTS: dict[str, Any] = {"n_states": 8, "n_neurons": 32, "rank": 16, "init": "memory"}


class YoulaRENPolicy(NetworkPolicy):
    """The Youla parameter Q as a `REN`, whose arguments go in `policy_kwargs`.

    The default is small, since that learns fastest: 8 states, 32 neurons, rank 16 and `init="memory"`.
    The paper has `dict(n_states=32, n_neurons=64, rank=16, init="paper", input_scale=1, output_scale=1)`.

    ```python
    model = sy.ARS(sy.YoulaRENPolicy, "MagSusp-v0", policy_kwargs={"gamma": 1000.0})
    ```
    """

    net: EquilibriumNetwork
    _net_arguments = (*list(inspect.signature(REN).parameters)[2:], "explicit")

    def _make_net(self, n_inputs: int, n_outputs: int, **options: Any) -> EquilibriumNetwork:
        if options.pop("explicit", False):
            del options["input_scale"], options["output_scale"]
            return ExplicitREN(n_inputs, n_outputs, **options)
        return REN(n_inputs, n_outputs, **_DEFAULTS | options)

    def start_from(self, source: Any) -> Self:
        """Take over the network of another model or policy, or become a stable linear system such as `lqg_q`'s.

        A linear system is discrete-time (A, B, C, D), or one of python-control's; see `REN.load_linear`.
        """
        if not (is_system(source) or isinstance(source, tuple | list)):
            return super().start_from(source)
        if not isinstance(self.net, REN) or self.window:
            raise ValueError(
                "A linear start needs the REN's whole memory and its free parameters. Leave out HistoryWrapper or "
                "explicit=True."
            )
        self.net.load_linear(source, sample_time(getattr(self.observation_space, "controller", None)))
        return self

    @classmethod
    def from_explicit(
        cls, env: EnvLike, matrices: Mapping[str, ArrayLike], *, gamma: float | None = None, activation: str = "relu"
    ) -> Self:
        """Make a policy with the given A, B1, B2, C1, D11, D12, C2, D21, D22, bx, bv and by.

        Nothing is guaranteed of it until `certify` says so. `gamma` is the bound that `certify` will check.
        """
        env = as_env(env)
        sizes = {
            "n_states": len(np.atleast_1d(matrices.get("bx", ()))),
            "n_neurons": len(np.atleast_1d(matrices.get("bv", ()))),
        }
        options: dict[str, Any] = {"explicit": True, "gamma": gamma, "activation": activation, **sizes}
        policy = cls(env.observation_space, env.action_space, **options)
        policy.net.load_free(matrices)
        return policy
