"""One policy class for ARS, APG, RecurrentPPO and, with a history window, PPO."""

import copy
import inspect
import warnings
from abc import abstractmethod
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import torch
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from sb3_contrib.common.recurrent.type_aliases import RNNStates
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor
from torch.distributions import Independent, Normal

from sb3_youla.nets.lstm import LSTM
from sb3_youla.nets.network import Network
from youla_envs.checks import Array, as_array, check_choice
from youla_envs.spaces import SignalBox, vector_space

States = tuple[Tensor, ...]


class NetworkPolicy(RecurrentActorCriticPolicy):
    """A policy whose mean action is the output of `net`, and nothing else.

    The critic (an LSTM), the exploration noise and the optimiser exist only if the algorithm passes a
    learning-rate schedule, because ARS perturbs every parameter that it finds.

    :param input_scale: By default 1 over the typical sizes that the env states for its observations.
    :param output_scale: By default the typical sizes of its actions.
    :param log_std_init: Logarithm of the first exploration noise, in typical action sizes.
    :param critic_cells: Size of the critic.
    :param options: The arguments of the network.
    """

    observation_space: Box
    action_space: Box
    _net_arguments: tuple[str, ...]

    def __init__(
        self,
        observation_space: Space[Any],
        action_space: Space[Any],
        lr_schedule: Schedule | None = None,
        use_sde: bool = False,
        *,
        input_scale: ArrayLike | None = None,
        output_scale: ArrayLike | None = None,
        log_std_init: float = -1.0,
        critic_cells: int = 32,
        optimizer_class: type[torch.optim.Optimizer] = torch.optim.Adam,
        optimizer_kwargs: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        if use_sde:
            raise ValueError(f"{type(self).__name__} has no state-dependent exploration. Pass use_sde=False.")
        BasePolicy.__init__(
            self,
            observation_space,
            action_space,
            optimizer_class=optimizer_class,
            optimizer_kwargs=optimizer_kwargs,
        )
        self.window: int | None = getattr(observation_space, "window", None)
        ours = inspect.signature(NetworkPolicy.__init__).parameters
        for name in options:
            check_choice("entry of policy_kwargs", name, [*self._net_arguments, *list(ours)[5:-1]])
        actions = typical_sizes("action", action_space)
        observations = typical_sizes("observation", observation_space)
        self.net = self._make_net(
            len(observations),
            len(actions),
            input_scale=1 / observations if input_scale is None else input_scale,
            output_scale=actions if output_scale is None else output_scale,
            **options,
        )
        self._training_options = {"log_std_init": log_std_init, "critic_cells": critic_cells}
        self._calls_without_state = 0
        self.value_network: LSTM | None = None
        if lr_schedule is not None:
            self.value_network = LSTM(len(observations), 1, critic_cells, input_scale=1 / observations)
            self.log_std = torch.nn.Parameter(torch.tensor(np.log(actions) + log_std_init, dtype=torch.float32))
            # RecurrentPPO reads the size of the state that it must store from here.
            size = max(self.net.state_size, self.value_network.state_size)
            self.lstm_actor = SimpleNamespace(num_layers=1, hidden_size=size)  # type: ignore[assignment]
            settings: dict[str, Any] = {"lr": lr_schedule(1)} | self.optimizer_kwargs
            self.optimizer = optimizer_class(self.parameters(), **settings)

    def __getattr__(self, name: str) -> Any:
        if name == "actor":  # the first thing that SAC, TD3 and their relatives ask for
            raise AttributeError(
                f"{type(self).__name__} has no actor for an off-policy algorithm, whose replay buffer would lose the "
                "network's memory. Train it with ARS, APG, RecurrentPPO or PPO."
            )
        return super().__getattr__(name)

    @abstractmethod
    def _make_net(self, n_inputs: int, n_outputs: int, **options: Any) -> Network: ...

    @property
    def acts_as_its_net(self) -> bool:
        """False for a subclass with a `predict` of its own, of which the network alone tells nothing."""
        return type(self).predict is NetworkPolicy.predict

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        schedule = None if self.value_network is None else self._dummy_schedule
        return spaces | {"lr_schedule": schedule} | self._training_options | self.net.options

    @torch.no_grad()
    def start_from(self, source: Any) -> Self:
        """Take over the network of another model or policy, whichever algorithm trained it."""
        theirs = getattr(getattr(source, "policy", source), "net", None)
        if type(theirs) is not type(self.net):
            raise ValueError(f"start_from needs a model or policy with a {type(self.net).__name__}, got {source!r}.")
        if theirs.options != self.net.options or theirs.shapes != self.net.shapes:
            raise ValueError(
                f"The networks differ. Make this policy on the same env, with policy_kwargs={theirs.options}."
            )
        space = copy.copy(self.observation_space)
        origin = vars(getattr(source, "policy", source).observation_space)
        names = "conditions", "controller", "training", "doubts"
        vars(space).update({name: origin[name] for name in names if name in origin})
        self.observation_space = space  # until it learns again, it is what the source was trained on
        self.net.load_state_dict(
            theirs.state_dict() | {"initial": theirs.initial + theirs.offset, "offset": torch.zeros_like(theirs.offset)}
        )
        return self

    def predict(
        self,
        observation: Any,
        state: tuple[Array, ...] | None = None,
        episode_start: Array | None = None,
        deterministic: bool = False,
    ) -> tuple[Array, tuple[Array, ...]]:
        """Return the action and the new state, which the next call needs. `episode_start` resets it row by row."""
        net = self.net
        shape = self.observation_space.shape
        size = net.state_size
        if isinstance(observation, tuple) and len(observation) == 2 and isinstance(observation[1], dict):
            raise ValueError("predict got the pair that reset returns. Unpack it: observation, info = env.reset().")
        single = np.ndim(observation) <= len(shape)
        seen = as_array("The observation", observation, shape if single else (None, *shape)).reshape(-1, *shape)
        memory = np.zeros((len(seen), size))
        if self.window is not None:
            u = seen[..., :-1].swapaxes(0, 1)
            keep = np.roll(seen[..., -1].T, 1, axis=0)
        else:
            u = seen[None]
            keep = np.ones((1, len(seen)))
            if episode_start is not None:
                keep[0] = np.logical_not(episode_start)
            if state is not None:
                memory = as_array("The state from the last call of predict", state[0], (1, len(seen), size))[0]
            self._notice_lost_state(state is None and size > 0 and bool(keep.any()))
        y, memory = net.sequences().forward(u, keep, memory)
        action = y[-1]
        if not deterministic and self.value_network is not None:
            action = action + (self.log_std.exp().cpu() * torch.randn(action.shape)).numpy(force=True)
        action = np.minimum(np.maximum(action, self.action_space.low), self.action_space.high)
        return action[0] if single else action, (memory[None],)

    def _notice_lost_state(self, lost: bool) -> None:
        if (lost or self._calls_without_state) and self._calls_without_state < 2:
            self._calls_without_state = self._calls_without_state + 1 if lost else 0
            if self._calls_without_state == 2:
                warnings.warn(
                    "predict was called twice without a state, so this recurrent policy forgets everything between "
                    "steps. Write: action, state = model.predict(observation, state, deterministic=True).",
                    stacklevel=3,
                )

    def _run(
        self, net: Network | None, obs: Tensor, states: States | None, starts: Tensor | None
    ) -> tuple[Tensor, Any]:
        """Run `net` on rows that are whole windows, or else sequences of equal length one after another."""
        if net is None:
            raise ValueError("This policy has no critic. Make it with PPO or RecurrentPPO, then call start_from.")
        obs = obs.float()
        if self.window is not None:
            # A step begins from rest unless the step before it is valid.
            y, _ = net(obs[..., :-1].transpose(0, 1), reset=obs[..., -1].T.roll(1, 0) == 0)
            return y[-1], states
        if states is None or starts is None:
            raise ValueError(
                "This algorithm carries no state, so it would train a recurrent policy without its memory. Wrap the "
                "env in sb3_youla.HistoryWrapper(env, window=16), or use sb3_contrib.RecurrentPPO."
            )
        stored = states[0][0]
        u = obs.reshape(len(stored), -1, net.n_inputs).transpose(0, 1)
        y, last = net(u, stored[:, : net.state_size], reset=starts.reshape(len(stored), -1).T)
        last = torch.nn.functional.pad(last, (0, stored.shape[1] - net.state_size))
        return y.transpose(0, 1).flatten(0, 1), (last[None], states[1])

    def _step(self, obs: Tensor, states: RNNStates | None, starts: Tensor | None) -> tuple[Independent, Tensor, Any]:
        values, vf = self._run(self.value_network, obs, states.vf if states else None, starts)
        mean, pi = self._run(self.net, obs, states.pi if states else None, starts)
        return Independent(Normal(mean, self.log_std.exp()), 1), values, RNNStates(pi, vf)

    def forward(  # type: ignore[override]
        self,
        obs: Tensor,
        lstm_states: RNNStates | None = None,
        episode_starts: Tensor | None = None,
        deterministic: bool = False,
    ) -> tuple[Any, ...]:
        """Return actions, values and log-probabilities; and the new states, for an algorithm that passes states."""
        distribution, values, states = self._step(obs, lstm_states, episode_starts)
        actions = distribution.mean if deterministic else distribution.sample()
        return (actions, values, distribution.log_prob(actions), states)[: 3 if lstm_states is None else 4]

    def evaluate_actions(  # type: ignore[override]
        self,
        obs: Tensor,
        actions: Tensor,
        lstm_states: RNNStates | None = None,
        episode_starts: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values, _ = self._step(obs, lstm_states, episode_starts)
        return values, distribution.log_prob(actions), distribution.entropy()

    def predict_values(  # type: ignore[override]
        self, obs: Tensor, lstm_states: States | None = None, episode_starts: Tensor | None = None
    ) -> Tensor:
        return self._run(self.value_network, obs, lstm_states, episode_starts)[0]

    def get_distribution(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError(f"{type(self).__name__} trains with ARS, APG, RecurrentPPO, PPO and A2C only.")

    def _predict(self, observation: Any, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("Call predict, which takes and returns the state.")


def typical_sizes(what: str, space: Space[Any]) -> Array:
    return np.array(space.sizes) if isinstance(space, SignalBox) else np.ones(vector_space(what, space).shape)
