"""Whole trajectories of a controller, and the figure of its response to setpoints."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.engine.arrays import require_memory
from sb3_youla.evaluation.cost import Planner, driver_for, read_starts
from sb3_youla.evaluation.figures import BASE_COLOR, LEARNED_COLOR, RETUNED_COLOR, plain
from sb3_youla.evaluation.guard import Guard, choose_guard
from sb3_youla.evaluation.stepping import simulate as step_through
from sb3_youla.policies.access import PolicyLike, policy_for
from youla_envs.checks import Array, as_count
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import Episodes
from youla_envs.modelling.signals import SignalLike


@dataclass(frozen=True, eq=False)
class Simulation:
    """`t` is (steps,), in seconds, and `costs` (episodes,). The others are (episodes, steps, size)."""

    t: Array
    x: Array
    y: Array
    u: Array
    r: Array
    costs: Array


def simulate_loop(
    policy: PolicyLike | Planner,
    loop: ClosedLoop,
    n_episodes: int,
    x0: Array | None = None,
    seed: int = 0,
    guard: Guard | None = None,
) -> Simulation:
    """`simulate` for a policy that is known to fit `loop`."""
    model = loop.model
    n_signals = model.n_states + model.n_inputs + loop.n_observations + 1
    require_memory(16 * n_episodes * loop.n_steps * n_signals, "This simulation", "Use fewer or shorter episodes.")
    (act, loop), seen = driver_for(policy, loop, guard, n_episodes), []

    def drive(episodes: Episodes) -> Array:
        seen.append((episodes.measurement, episodes.reference))
        return act(episodes)

    run = step_through(drive, loop, n_episodes, x0, seed)
    y, r = (np.stack(signal, axis=1) for signal in zip(*seen, strict=True))
    return Simulation(np.arange(loop.n_steps) * loop.task.dt, run.states, y, run.controls, r, run.costs)


def simulate(
    policy: PolicyLike | Planner,
    env: EnvLike,
    n_episodes: int = 4,
    x0: ArrayLike | None = None,
    seed: int = 0,
    *,
    setpoint: SignalLike | None = None,
    disturbance: SignalLike | None = None,
    noise_scale: float | None = None,
    episode_length: int | None = None,
    guard: bool | Guard = False,
) -> Simulation:
    """The episodes that `evaluate` runs with the same arguments, signal by signal.

    :param policy: A model, a policy, an `NMPC`, or None for the base controller.
    :param setpoint: In place of the task's, such as `20.0` or `lambda t: 20 + 2 * (t > 5)`; likewise `disturbance`.
    """
    env = as_vec_env(env)
    loop = traced_loop(env, "simulate")
    policy = policy if isinstance(policy, Planner) else policy_for(policy, env)
    options = {
        "setpoint": setpoint,
        "disturbance": disturbance,
        "noise_scale": noise_scale,
        "episode_length": episode_length,
    }
    changes: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    starts, n_episodes = read_starts(x0, n_episodes, loop.model.n_states)
    chosen = choose_guard(guard, policy, loop)
    return simulate_loop(policy, replace(loop, **changes), n_episodes, starts, as_count("seed", seed, 0), chosen)


def response_figure(policy: PolicyLike, env: EnvLike, *, setpoint: SignalLike | None = None, seed: int = 0) -> Figure:
    """One episode under the base controller and under `policy`: measurements against setpoints, limits, and inputs.

    Of eight episodes it shows the one whose setpoint moves most. On a retuned task it shows both sets of gains.
    """
    env = as_vec_env(env)
    loop, policy = traced_loop(env, "response_figure"), policy_for(policy, env)
    loop = replace(loop, spread=None, setpoint=loop.setpoint if setpoint is None else setpoint)
    model, lines = loop.model, [("base controller", BASE_COLOR, None, loop.own)]
    lines += [("retuned", RETUNED_COLOR, None, loop.base)] * loop.is_retuned
    lines += [("learned", LEARNED_COLOR, policy, loop)] * (policy is not None)
    runs = [simulate_loop(who, wired, 8, seed=as_count("seed", seed, 0)) for _, _, who, wired in lines]
    shown = int(np.abs(np.diff(runs[0].r, axis=1)).sum(axis=(1, 2)).argmax())
    tracked = model.law.tracked if model.has_setpoint else ()
    rows = [("y", i, model.measurement_names[i]) for i in (tracked or range(model.n_measurements))][:4]
    limited = model.limited_states
    rows += [("x", i, model.state_names[i]) for i in limited if model.state_names[i] not in [row[2] for row in rows]][
        :2
    ]
    rows += [("u", i, name) for i, name in enumerate(model.input_names)][:3]
    figure = Figure(figsize=(8, 1 + 1.9 * len(rows)), layout="constrained")
    panels = figure.subplots(len(rows), sharex=True)
    for k, (panel, (signal, i, name)) in enumerate(zip(panels, rows, strict=True)):
        if k < len(tracked) and signal == "y":
            panel.step(runs[0].t, runs[0].r[shown, :, k], "k--", where="post", linewidth=1, label="setpoint")
        for (label, color, *_), run in zip(lines, runs, strict=True):
            panel.plot(run.t, getattr(run, signal)[shown, :, i], color=color, linewidth=1.3, label=label)
        for j in (j for j in limited if model.state_names[j] == name):
            for limit in filter(np.isfinite, (model.state_low[j], model.state_high[j])):
                panel.axhline(limit, color="black", linestyle=":", linewidth=1)
        panel.set_ylabel(plain(name))
    panels[-1].set_xlabel("time [s]")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure
