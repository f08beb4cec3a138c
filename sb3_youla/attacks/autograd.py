"""The slow path: gradients through any differentiable SB3 policy, by torch's autograd."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
import torch
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.policies import BasePolicy
from torch import Tensor

from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.policies.base import NetworkPolicy
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.tracing.derivatives import pull_back
from youla_envs.tracing.graph import Batched, function

Memory = tuple[Tensor, ...]


class TorchActor:
    """A policy's deterministic action as a differentiable function of the observation and a memory."""

    def __init__(self, policy: PolicyLike) -> None:
        if not isinstance(policy, BasePolicy):
            raise ValueError(
                f"This needs the policy's gradient, which a {type(policy).__name__} lacks. Pass an SB3 policy."
            )
        self.policy: Any = policy
        self.window = getattr(policy.observation_space, "window", None)
        self.recurrent = isinstance(policy, RecurrentActorCriticPolicy) and not isinstance(policy, NetworkPolicy)
        self.low, self.high = (torch.tensor(getattr(policy.action_space, side)) for side in ("low", "high"))

    def start(self, batch: int) -> Memory:
        policy = self.policy
        history = [torch.zeros(batch, *policy.observation_space.shape)] if self.window else []
        if self.recurrent:
            return *history, *torch.zeros(2, policy.lstm_actor.num_layers, batch, policy.lstm_actor.hidden_size)
        if isinstance(policy, NetworkPolicy) and not self.window:
            return (torch.zeros(batch, policy.net.state_size),)
        return tuple(history)

    def __call__(self, observation: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        policy = self.policy
        device = self.policy.device
        seen = observation.float().to(device)
        history = []
        state = [part.to(device) for part in memory]
        if self.window:
            seen = torch.cat([state.pop(0)[:, 1:], torch.nn.functional.pad(seen, (0, 1), value=1.0)[:, None]], dim=1)
            history = [seen]
        if self.recurrent:
            action, state = policy._predict(seen, tuple(state), seen.new_zeros(len(seen)), deterministic=True)
        elif not isinstance(policy, NetworkPolicy):
            action = policy._predict(seen, deterministic=True)
        elif self.window:
            action = policy._run(policy.net, seen, None, None)[0]
        else:
            (action,), state[0] = policy.net(seen[None], state[0])
        action = action.cpu()
        if policy.squash_output:
            action = self.low + (action + 1) / 2 * (self.high - self.low)
        return action.clamp(self.low, self.high).double(), (*history, *state)


class _Graph(torch.autograd.Function):
    """A CasADi function on a batch, with its own reverse mode."""

    @staticmethod
    def prepare(traced: ca.Function, batch: int) -> tuple[Batched, Batched]:
        arguments = traced.sx_in()
        adjoints = [ca.SX.sym("adjoint", traced.nnz_out(i)) for i in range(traced.n_out())]
        reverse = function("reverse", arguments + adjoints, pull_back(traced, arguments, adjoints))
        return Batched(traced, batch), Batched(reverse, batch)

    @staticmethod
    def forward(ctx: Any, prepared: tuple[Batched, Batched], *arguments: Tensor) -> tuple[Tensor, ...]:
        ctx.reverse = prepared[1]
        ctx.arguments = [argument.numpy(force=True) for argument in arguments]
        return tuple(map(torch.from_numpy, prepared[0](*ctx.arguments)))

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[Tensor | None, ...]:
        return None, *map(torch.from_numpy, ctx.reverse(*ctx.arguments, *(adjoint.numpy() for adjoint in adjoints)))


class AutogradHarm:
    """The costs of noise-free episodes from `states`, as `ascent.CompiledHarm` has them."""

    def __init__(self, policy: PolicyLike, loop: ClosedLoop, states: Array) -> None:
        self.actor = TorchActor(policy)
        self.states = states
        n = len(states)
        self._graphs = [_Graph.prepare(traced, n) for traced in (loop.graphs.observe, loop.graphs.advance)]
        self._n_noises = loop.draws.n_noises

    def run(self, s: Tensor, memory: Memory, deltas: Sequence[Tensor]) -> tuple[Tensor, Tensor, Memory]:
        """Return the cost of one step for each of `deltas`, and the states after them."""
        observe, advance = self._graphs
        total = torch.zeros(len(s)).double()
        silence = torch.zeros(len(s), self._n_noises).double()
        for delta in deltas:
            observation = _Graph.apply(observe, s, silence, delta)[0]
            action, memory = self.actor(observation.nan_to_num(0.0).clamp(-1e30, 1e30), memory)
            s, cost, _ = _Graph.apply(advance, s, silence, delta, action)
            total = total + cost[:, 0] + 0 * s.detach().sum(1)
        return total, s, memory

    def _from_start(self, delta: Tensor) -> tuple[Tensor, Tensor, Memory]:
        return self.run(torch.from_numpy(self.states), self.actor.start(len(delta)), delta.unbind(1))

    @torch.no_grad()
    def __call__(self, delta: Array) -> Array:
        return _or_infinite(self._from_start(torch.tensor(delta))[0])

    @torch.no_grad()
    def last_states(self, delta: Array) -> Array:
        return self._from_start(torch.tensor(delta[:, :-1]))[1].numpy()

    @torch.inference_mode(False)
    @torch.enable_grad()
    def with_slope(self, delta: Array) -> tuple[Array, Array]:
        leaf = torch.tensor(delta, requires_grad=True)
        costs = self._from_start(leaf)[0]
        return _or_infinite(costs), torch.autograd.grad(costs.sum(), leaf)[0].numpy()


def _or_infinite(costs: Tensor) -> Array:
    return costs.nan_to_num(np.inf, np.inf, np.inf).numpy(force=True)


@torch.inference_mode(False)
@torch.enable_grad()
def attack_with_autograd(
    policy: PolicyLike, loop: ClosedLoop, states: Array, epsilon: float, horizon: int, iterations: int
) -> tuple[Array, Array, Array]:
    """Compute what the engine's attack kernel does: costs, last loop states and perturbations."""
    harm = AutogradHarm(policy, loop, states)
    n = len(states)
    radius = epsilon * (1 - 1e-15)
    nothing = torch.zeros(n, loop.model.n_measurements).double()

    def strongest(s: Tensor, memory: Memory) -> Tensor:
        delta = nothing
        best = nothing
        record = torch.full((n,), -torch.inf).double()
        for k in range(iterations + 1):
            if k == 1:
                best = delta
            if k == iterations == 1:
                break
            trial = delta.clone().requires_grad_()
            ahead = harm.run(s, memory, [trial, *[nothing] * (horizon - 1)])[0]
            if k >= 1:
                best = torch.where((ahead > record)[:, None], delta, best)
                record = torch.fmax(record, ahead.detach())
            if k < iterations:
                (slope,) = torch.autograd.grad(ahead.sum(), trial)
                direction = (slope / (slope.norm(dim=1, keepdim=True) + 1e-12)).nan_to_num(0.0, 0.0, 0.0)
                delta = delta + radius / np.sqrt(1 + k) * direction
                delta = delta * (radius / delta.norm(dim=1, keepdim=True).clamp(min=1e-300)).clamp(max=1)
        return best

    s = torch.from_numpy(states)
    memory = harm.actor.start(n)
    costs = np.zeros(n)
    perturbations = []
    for _ in range(loop.n_steps):
        last = s.numpy()
        perturbations.append(strongest(s, memory))
        with torch.no_grad():
            cost, s, memory = harm.run(s, memory, perturbations[-1:])
        costs += cost.numpy()
    return np.where(np.isfinite(costs), costs, np.inf), last, torch.stack(perturbations, dim=1).numpy()
