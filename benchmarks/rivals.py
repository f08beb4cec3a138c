"""The same population of episodes in eager torch and in JAX: all at once, in float32.

Their physics is the task's own graph, after common subexpressions and constants are folded.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.tracing.graph import flatten, function


def _interpreter(traced: Any, xp: Any, minimum: Any, maximum: Any) -> Callable[..., list[list[Any]]]:
    """`traced` on lists of arrays of the library `xp`."""
    graph = flatten(traced)
    table = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "lt", "le", "eq", "ne")}
    table |= {name: getattr(xp, name) for name in ("sin", "cos", "floor", "fmod", "sign")}
    table |= {"div": operator.truediv, "fabs": abs, "fmin": minimum, "fmax": maximum, "inv": xp.reciprocal}
    table |= {"sq": lambda a: a * a, "twice": lambda a: a + a, "if_else_zero": lambda c, a: xp.where(c, a, 0.0)}
    table |= {"and": xp.logical_and, "or": xp.logical_or, "not": xp.logical_not}

    def run(*arguments: Any) -> list[list[Any]]:
        values: list[Any] = []
        for name, args in graph.operations:
            if name in ("const", "input"):
                values.append(args[0] if name == "const" else arguments[args[0]][args[1]])
            else:
                values.append(table[name](*[values[i] for i in args]))
        return [[values[i] for i in output] for output in graph.outputs]

    return run


def _physics(loop: ClosedLoop, *library: Any) -> list[Callable[..., list[list[Any]]]]:
    s, noise, delta, action = loop.graphs.advance.sx_in()
    observe = function("observe", [s, noise], loop.graphs.observe(s, noise, 0 * delta)[:1])
    advance = function("advance", [s, noise, action], loop.graphs.advance(s, noise, 0 * delta, action)[:2])
    return [_interpreter(traced, *library) for traced in (observe, advance)]


def _blocks(M: dict[str, Any], xp: Any) -> list[Any]:
    """Fused matrices (candidates, rows, columns), so that a step needs few products."""

    def join(*names: str) -> Any:
        return xp.concatenate([M[name] for name in names], axis=-1)

    if "W_h" in M:
        return [join("W_h", "W_u"), M["b"][..., None], M["W_y"], M["b_y"][..., None]]
    results = xp.concatenate([join("A", "B2", "B1"), join("C2", "D22", "D21")], axis=1)
    return [join("C1", "D12"), M["bv"][..., None], results, join("bx", "by")[..., None], M["D11"]]


def torch_costs(loop: ClosedLoop) -> Callable[..., Any]:
    """(matrices, loop states, noise scale) to costs (candidates, episodes)."""
    observe, advance = _physics(loop, torch, lambda a, b: a.clamp(max=b), lambda a, b: a.clamp(min=b))

    @torch.inference_mode()
    def costs(M: dict[str, torch.Tensor], states: np.ndarray, noise_scale: float) -> torch.Tensor:
        first, bias, last, last_bias, *D11 = _blocks(M, torch)
        shape = (len(first), len(states))
        n = first.shape[-1] - loop.n_observations
        s = [column.expand(shape) for column in torch.tensor(states.T, dtype=torch.float32)]
        x = torch.zeros(shape[0], n, shape[1])
        c = 0.0
        total = torch.zeros(shape)
        draws = noise_scale * torch.randn(loop.n_steps, loop.draws.n_noises, shape[0] // 2, shape[1]).repeat_interleave(
            2, 2
        )
        if D11:  # views are made once, and the solve is two in-place operations a neuron
            w = torch.empty(bias.shape[1], *shape)
            columns = D11[0].permute(2, 1, 0).contiguous()[..., None]
            solve = [(w[i], w[i + 1 :], columns[i, i + 1 :]) for i in range(len(w))]
        for noise in draws:
            noise = noise.unbind()
            signals = torch.cat([x, torch.stack(observe(s, noise)[0], dim=1)], dim=1)
            v = torch.baddbmm(bias, first, signals)
            if D11:
                w.copy_(v.transpose(0, 1))
                for neuron, later, column in solve:
                    later.addcmul_(column, neuron.relu_())
                results = torch.baddbmm(last_bias, last, torch.cat([signals, w.transpose(0, 1)], dim=1))
                x = results[:, :n]
                y = results[:, n:]
            else:
                f, i, o = v[:, : 3 * n].sigmoid().chunk(3, dim=1)
                c = f * c + i * v[:, 3 * n :].tanh()
                x = o * c.tanh()
                y = torch.baddbmm(last_bias, last, x)
            s, (cost,) = advance(s, noise, y.unbind(1))
            total += cost
        return total

    return costs


def _jax_episodes(loop: ClosedLoop) -> Callable[..., Any]:
    """The costs of one network: `scan` over time and over neurons."""
    import jax
    import jax.numpy as jnp

    observe, advance = _physics(loop, jnp, jnp.minimum, jnp.maximum)

    def candidate(blocks: list[Any], draws: Any, states: Any) -> Any:
        first, bias, last, last_bias, *D11 = blocks
        n = first.shape[-1] - loop.n_observations

        def neuron(w: Any, row: Any) -> Any:
            i, weights, v_i = row
            return w.at[i].set(jax.nn.relu(v_i + weights @ w)), None

        def step(carry: Any, noise: Any) -> Any:
            s, x, c = carry
            signals = jnp.concatenate([x, jnp.stack(observe(s, noise)[0])])
            v = first @ signals + bias
            if D11:
                w = jax.lax.scan(neuron, jnp.zeros_like(v), (jnp.arange(len(v)), D11[0], v))[0]
                x, y = jnp.split(last @ jnp.concatenate([signals, w]) + last_bias, [n])
            else:
                f, i, o = jnp.split(jax.nn.sigmoid(v[: 3 * n]), 3)
                c = f * c + i * jnp.tanh(v[3 * n :])
                x = o * jnp.tanh(c)
                y = last @ x + last_bias
            s, (cost,) = advance(s, noise, y)
            return (s, x, c), cost

        rest = jnp.zeros((n, len(states)))
        return jax.lax.scan(step, (list(states.T), rest, rest), draws)[1].sum(0)

    return candidate


def jax_costs(loop: ClosedLoop) -> Callable[..., Any]:
    """As `torch_costs`, with `vmap` over the candidates, all under one `jit`."""
    import jax
    import jax.numpy as jnp

    candidate = _jax_episodes(loop)

    @jax.jit
    def population(M: dict[str, Any], states: Any, noise_scale: float, key: Any) -> Any:
        blocks = _blocks(M, jnp)
        draws = noise_scale * jax.random.normal(
            key, (len(blocks[0]) // 2, loop.n_steps, loop.draws.n_noises, len(states))
        )
        return jax.vmap(partial(candidate, states=states))(blocks, draws.repeat(2, axis=0))

    def costs(M: dict[str, torch.Tensor], states: np.ndarray, noise_scale: float) -> torch.Tensor:
        arrays = {name: value.numpy() for name, value in M.items()}
        key = jax.random.key(np.random.randint(2**31))
        return torch.from_numpy(np.array(population(arrays, states.astype(np.float32), noise_scale, key)))

    return costs


def jax_gradient(loop: ClosedLoop) -> Callable[..., Any]:
    """(matrices, loop states, noise scale) to the mean cost's derivative by each matrix."""
    import jax
    import jax.numpy as jnp

    candidate = _jax_episodes(loop)

    @jax.jit
    @jax.grad
    def slopes(M: dict[str, Any], states: Any, noise_scale: float, key: Any) -> Any:
        draws = noise_scale * jax.random.normal(key, (loop.n_steps, loop.draws.n_noises, len(states)))
        blocks = _blocks({name: value[None] for name, value in M.items()}, jnp)
        return candidate([block[0] for block in blocks], draws, states).mean()

    def gradient(M: dict[str, torch.Tensor], states: np.ndarray, noise_scale: float) -> dict[str, torch.Tensor]:
        arrays = {name: value.numpy(force=True) for name, value in M.items()}
        found = slopes(arrays, states.astype(np.float32), noise_scale, jax.random.key(np.random.randint(2**31)))
        return {name: torch.from_numpy(np.array(value)) for name, value in found.items()}

    return gradient


def torch_gradient(loop: ClosedLoop, net: Any) -> Callable[..., Any]:
    """As `jax_gradient`, by eager autograd."""
    observe, advance = _physics(loop, torch, lambda a, b: a.clamp(max=b), lambda a, b: a.clamp(min=b))

    def gradient(M: dict[str, torch.Tensor], states: np.ndarray, noise_scale: float) -> dict[str, torch.Tensor]:
        M = {name: value.detach().requires_grad_() for name, value in M.items()}
        s = torch.tensor(states.T, dtype=torch.float32).unbind()
        x = torch.zeros(len(states), net.state_size)
        total = 0
        for noise in noise_scale * torch.randn(loop.n_steps, loop.draws.n_noises, len(states)):
            y, x = net.step(M, torch.stack(observe(s, noise)[0], dim=1), x)
            s, (cost,) = advance(s, noise, y.unbind(1))
            total = total + cost.mean()
        return dict(zip(M, torch.autograd.grad(total, list(M.values())), strict=True))

    return gradient


def ars_update(net: Any, loop: ClosedLoop, costs: Callable[..., Any]) -> Callable[[], None]:
    """A whole update of the paper's ARS around `costs`."""
    weights = net.offset.detach().clone()
    rng = np.random.default_rng(0)
    optimizer = torch.optim.Adam([weights], lr=0.001)

    @torch.no_grad()
    def update() -> None:
        deltas = torch.randn(16, len(weights))
        candidates = (weights + 0.05 * torch.stack([deltas, -deltas], dim=1)).flatten(0, 1)
        J = costs(net.matrices(candidates), loop.draw_states(rng, 50), 1.0).mean(dim=1)
        weights.grad = (J[0::2] - J[1::2]) @ deltas / (2 * 0.05 * 16 * J.std())
        torch.nn.utils.clip_grad_norm_([weights], 10.0)
        optimizer.step()

    return update
