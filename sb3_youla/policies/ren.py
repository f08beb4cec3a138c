"""The REN as an SB3 policy."""

import inspect
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.common.env_access import EnvLike, as_env
from sb3_youla.nets.explicit import EquilibriumNetwork, ExplicitREN
from sb3_youla.nets.filtered import FilteredREN
from sb3_youla.nets.ren import REN
from sb3_youla.policies.base import NetworkPolicy
from sb3_youla.proofs.design import Design, design_key
from sb3_youla.proofs.designing import design_for
from sb3_youla.proofs.error_bounds import take_bound
from youla_envs.checks import as_count
from youla_envs.loop.signature import sample_time
from youla_envs.modelling.systems import is_system
from youla_envs.spaces import LoopLink

# A model zip holds only the arguments that were set, so it relies on these. They must stay as they are.
_DEFAULTS: dict[str, Any] = {"n_states": 8, "n_neurons": 32, "rank": 16, "init": "memory"}
_OF_THE_BOUND = "margin_share", "model_error", "through_saturation"


def _behind_filter(design: Design, window: int | None, given: dict[str, Any]) -> dict[str, Any]:
    """Complete the options of a REN behind the filter of `design`."""
    # The gain bound makes each neuron more work, so there are fewer. A state that is slower than an episode would
    # learn to wind up against the base's integrator, since no episode shows where that ends.
    options = _DEFAULTS | {"n_neurons": 24, "rate": math.exp(-1 / max(design.n_steps, 20))} | given
    n_states = as_count("n_states", options["n_states"], 0)
    rank = options["rank"]
    has_room = rank is None or as_count("rank", rank) >= 2 * n_states
    if n_states and has_room and not window and not {"init", "rate", "epsilon"} & set(given):
        options["init"] = "slow"  # it must be able to undo the filter's own slow shape
    return options


class YoulaRENPolicy(NetworkPolicy):
    """The Youla parameter Q as a `REN`, whose arguments go in `policy_kwargs`.

    The default is small, since that learns fastest: 8 states, 32 neurons, rank 16 and `init="memory"`.
    The paper has `dict(n_states=32, n_neurons=64, rank=16, init="paper", input_scale=1, output_scale=1)`.
    `NetworkPolicy` explains the two scales, and PPO's `log_std_init` and `critic_cells`.

    ```python
    model = sy.ARS(sy.YoulaRENPolicy, "MagSusp-v0", policy_kwargs={"gamma": 1000.0})
    ```

    Two more entries of `policy_kwargs` make margins hold for every value of the weights, by a filter that is designed
    from the task. docs/guarantees.md says what that proves. docs/ren.md has the network's defaults then.

    - `margin_share`: The loop tolerates this share, from 0 to 1, of any error at the plant's input that the base
      controller is sure to tolerate. 1 is feedforward alone.
    - `model_error`: It tolerates a relative error of up to this size. That is a number, a python-control system
      whose magnitude is the size at each frequency, or {"num": [...], "den": [...]} of a transfer function in s.

    With `through_saturation=True`, either holds from any start, however far the input runs into its limits. That is
    for a linear loop with one input, and leaves the network less room.

    :ivar design: For either, the filter and the linearised loops that it is for. Otherwise None.
    """

    design: Design | None = None
    net: EquilibriumNetwork
    _net_arguments = (*list(inspect.signature(REN).parameters)[2:], "explicit", *_OF_THE_BOUND)

    def _make_net(self, n_inputs: int, n_outputs: int, **options: Any) -> EquilibriumNetwork:
        bound = take_bound(options, self._sample_time)
        is_explicit = options.pop("explicit", False)
        if bound is not None:
            if is_explicit or options.pop("gamma", None) not in (None, np.inf):
                raise ValueError(f"{bound.name} sets the network's gain bound itself. Leave out gamma and explicit.")
            self.design = design_for(self.observation_space, self.action_space, bound)
            options = _behind_filter(self.design, self.window, options)
            return FilteredREN(self.design.filter, bound.as_option(), **options)
        if is_explicit:
            del options["input_scale"], options["output_scale"]
            return ExplicitREN(n_inputs, n_outputs, **options)
        return REN(n_inputs, n_outputs, **_DEFAULTS | options)

    @property
    def _sample_time(self) -> float | None:
        return sample_time(getattr(self.observation_space, "controller", None))

    def start_from(self, source: Any) -> Self:
        """Take over the network of another model or policy, or become a stable linear system such as `lqg_q`'s.

        A linear system is discrete-time (A, B, C, D), or one of python-control's; see `REN.load_linear`.
        """
        if not (is_system(source) or isinstance(source, tuple | list)):
            super().start_from(source)
            self._take_design(getattr(source, "policy", source))
            return self
        if not isinstance(self.net, REN) or self.window:
            raise ValueError(
                "A linear start needs the REN's whole memory and its free parameters. Leave out HistoryWrapper or "
                "explicit=True."
            )
        self.net.load_linear(source, self._sample_time)
        return self

    def _take_design(self, source: Any) -> None:
        """Take over the design along with the filter, since both are for the source's loop."""
        if source.design is None:
            return
        link = source.observation_space.link
        key = design_key(source.design.bound, self.window)
        vars(self.observation_space)["link"] = LoopLink(link.loop, {key: source.design.to_dict()})
        self.design = source.design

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
