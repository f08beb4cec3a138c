"""Whole trajectories of a controller, and the figure of its response to setpoints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.common.deferred import pictures
from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.common.policy_access import PolicyLike, policy_for
from sb3_youla.engine.arrays import require_memory
from sb3_youla.episodes.runner import Planner, Runner
from sb3_youla.episodes.stepping import simulate as step_through
from sb3_youla.evaluation.cost import overridden, read_overrides, read_starts, runner_for
from sb3_youla.evaluation.figures import BASE_COLOR, LEARNED_COLOR, RETUNED_COLOR, plain
from sb3_youla.guard.guard import Guard
from youla_envs.checks import Array, as_count
from youla_envs.loop.episodes import Episodes
from youla_envs.modelling.model import Model
from youla_envs.modelling.signals import SignalLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Simulation:
    """A batch of episodes, signal by signal: the states x, the measurements y, the inputs u and the setpoints r.

    `t` is (steps,), in seconds, and `costs` (episodes,). The others are (episodes, steps, size).

    :ivar d: The measured disturbances, as the controller got them.
    :ivar r_ahead: The setpoints as it got them: with a `preview`, so many samples before they hold.
    """

    t: Array
    x: Array
    y: Array
    u: Array
    r: Array
    costs: Array
    d: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))
    r_ahead: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name} {signal.shape}" for name, signal in vars(self).items() if signal.size)
        return f"A simulation with a mean cost of {self.costs.mean():.4g}. Its signals and their shapes: {shapes}."


def simulate_loop(runner: Runner, n_episodes: int, x0: Array | None = None, seed: int = 0) -> Simulation:
    """Step a controller through new episodes, and keep every signal."""
    loop = runner.loop
    n_signals = loop.model.n_states + loop.model.n_inputs + loop.n_observations + 1
    require_memory(16 * n_episodes * loop.n_steps * n_signals, "This simulation", "Use fewer or shorter episodes.")
    act = runner.new_driver(n_episodes)
    unmeasured = np.zeros((n_episodes, 0))
    seen = []

    def drive(episodes: Episodes) -> Array:
        given = episodes.given
        seen.append({"y": given["y"], "r": episodes.reference, "d": given.get("d", unmeasured), "r_ahead": given["r"]})
        return act(episodes)

    run = step_through(drive, loop, n_episodes, x0, seed)
    given = {symbol: np.stack([step[symbol] for step in seen], axis=1) for symbol in seen[0]}
    t = np.arange(loop.n_steps) * loop.task.dt
    return Simulation(t=t, x=run.states, u=run.controls, costs=run.costs, **given)


def simulate(
    policy: PolicyLike | Planner,
    env: EnvLike,
    n_episodes: int = 4,
    x0: ArrayLike | None = None,
    seed: int = 0,
    *,
    guard: bool | Guard = False,
    **options: Any,
) -> Simulation:
    """Run the episodes that `evaluate` runs with the same arguments, and keep them signal by signal.

    ```python
    run = sy.simulate(None, "CruiseControl-v0", setpoint=lambda t: 20 + 2 * (t > 5), actuator_backlash=0.05)
    speed = run.y[0, :, 0]
    ```

    :param policy: A model, a policy, an `NMPC`, or None for the base controller.
    :param env: A `Task`, its env or its id.
    :param options: As for `evaluate`, and so are `n_episodes`, `x0`, `seed` and `guard`.
    :return: The time, states, measurements, inputs, setpoints and costs.
    """
    env = as_vec_env(env)
    overrides = read_overrides(options)
    loop = overridden(traced_loop(env, "simulate"), overrides)
    starts, n_episodes = read_starts(x0, n_episodes, loop.model.n_states)
    seed = as_count("seed", seed, 0)
    return simulate_loop(runner_for(policy, env, loop, guard), n_episodes, starts, seed)


class _Line(NamedTuple):
    label: str
    color: str
    runner: Runner


class _Panel(NamedTuple):
    """One entry of a signal of a `Simulation`, such as entry 0 of "y"."""

    signal: str
    entry: int
    name: str


def response_figure(policy: PolicyLike, env: EnvLike, *, setpoint: SignalLike | None = None, seed: int = 0) -> Figure:
    """Draw one episode under the base controller and under `policy`: measurements, setpoints, limits and inputs.

    Of eight episodes it shows the one whose setpoint moves most. On a retuned task it shows both sets of gains.

    ```python
    sy.response_figure(sy.load_pretrained("MagSusp-v0"), "MagSusp-v0").savefig("response.png")
    ```

    :param policy: A model or a policy, or None for the base controller alone.
    :param env: A `Task`, its env or its id.
    :param setpoint: In place of the task's.
    :param seed: Fixes the episodes.
    :return: A matplotlib figure.
    """
    env = as_vec_env(env)
    loop = traced_loop(env, "response_figure").changed(spread=None)
    if setpoint is not None:
        loop = loop.changed(setpoint=setpoint)
    lines = [_Line("base controller", BASE_COLOR, Runner.own(loop))]
    if loop.circuit.is_retuned:
        lines.append(_Line("retuned", RETUNED_COLOR, Runner.of(None, loop)))
    if policy is not None:
        lines.append(_Line("learned", LEARNED_COLOR, Runner.of(policy_for(policy, env), loop)))
    runs = [simulate_loop(line.runner, 8, seed=as_count("seed", seed, 0)) for line in lines]
    shown = int(np.abs(np.diff(runs[0].r, axis=1)).sum(axis=(1, 2)).argmax())

    model = loop.model
    tracked = model.law.tracked if model.has_setpoint else ()
    panels = _panels(model, tracked)
    figure = pictures.Picture(8, 1 + 1.9 * len(panels))
    all_axes = figure.subplots(len(panels), sharex=True)
    for k, (axes, panel) in enumerate(zip(all_axes, panels, strict=True)):
        if k < len(tracked) and panel.signal == "y":
            axes.step(runs[0].t, runs[0].r[shown, :, k], "k--", where="post", linewidth=1, label="setpoint")
        for line, run in zip(lines, runs, strict=True):
            values = getattr(run, panel.signal)[shown, :, panel.entry]
            axes.plot(run.t, values, color=line.color, linewidth=1.3, label=line.label)
        for limit in _limits_of(model, panel.name):
            axes.axhline(limit, color="black", linestyle=":", linewidth=1)
        axes.set_ylabel(plain(panel.name))
    all_axes[-1].set_xlabel("time [s]")
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def _panels(model: Model, tracked: Sequence[int]) -> list[_Panel]:
    """Choose the first few measurements, the states with limits that are not among them, and the inputs."""
    measured = [_Panel("y", i, model.measurement_names[i]) for i in tracked or range(model.n_measurements)][:4]
    names = [panel.name for panel in measured]
    limited = [_Panel("x", i, model.state_names[i]) for i in model.limited_states if model.state_names[i] not in names]
    inputs = [_Panel("u", i, name) for i, name in enumerate(model.input_names)]
    return measured + limited[:2] + inputs[:3]


def _limits_of(model: Model, name: str) -> list[float]:
    states = [i for i in model.limited_states if model.state_names[i] == name]
    return [limit for i in states for limit in (model.state_low[i], model.state_high[i]) if np.isfinite(limit)]
