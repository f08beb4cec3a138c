"""The largest γ that the small-gain theorem allows when the model is wrong."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.linear.responses import peak_gain
from sb3_youla.proofs.linear_loop import close_loop, is_linear, parameter_grid, plant_is_linear, plant_matrices
from youla_envs.checks import Array, as_positive
from youla_envs.modelling.gains import spectral_radius
from youla_envs.modelling.systems import Matrices, read_system
from youla_envs.progress import waiting


@dataclass(frozen=True)
class SmallGain:
    """The result of `safe_gamma`.

    :ivar norm: The largest H∞ norm from the action to Q's input, which `worst_plant` has.
    """

    gamma: float
    norm: float
    worst_plant: Any


@waiting("Finding a safe gamma")
def safe_gamma(env: EnvLike, plants: Sequence[Any] | None = None, *, margin: float = 0.95) -> SmallGain:
    """Find a Lipschitz bound γ with which every Q keeps each of `plants` stable.

    The guarantee covers the listed plants, and none between them. On a window of K steps a policy's gain is √K
    times its REN's, so γ is smaller by that factor.

    ```python
    print(sy.safe_gamma("UncertainCartPole-v0", [{"m": 0.14}, {"m": 0.35}]).gamma)
    ```

    :param env: A linear task without saturation. Its base controller, innovation filter and imperfections count.
    :param plants: Each a dict of the task's parameters, discrete-time (A, B, C) of any order, or a
        python-control system. By default, about 200 points across the ranges of the random parameters.
    :param margin: γ is this share of the small-gain limit.
    :return: `gamma`, and the plant that decides it.
    """
    env = as_vec_env(env)
    loop = traced_loop(env, "safe_gamma")
    if as_positive("margin", margin) >= 1:
        raise ValueError(f"The small-gain theorem needs a margin below 1, got {margin}.")
    if not is_linear(loop) or loop.circuit.wiring == "direct":
        raise ValueError(
            "safe_gamma needs a linear task with a base controller, and without input limits, backlash or stiction: "
            "a linearisation would prove nothing. Compare policies with evaluate(..., plant_parameters=...)."
        )
    if not loop.draws.has_fixed_channels:
        raise ValueError(
            "safe_gamma covers listed plants only, but this env draws its imperfections at random. "
            "Call it once for each fixed value, and take the smallest gamma."
        )
    plants = parameter_grid(loop) if plants is None else list(plants)
    if not plants:
        raise ValueError("plants is empty. List the plants that must stay stable.")
    norms = []
    shape = (loop.model.n_measurements, loop.model.n_inputs)
    for i, plant in enumerate(plants):
        if isinstance(plant, Mapping):
            name = f"the plant {plant}"
            system = plant_matrices(loop, plant)
            if not plant_is_linear(loop, plant):
                raise ValueError(f"safe_gamma needs linear plants, but {name} is not. Leave it out, and use margins.")
        else:
            name = f"plants[{i}]"
            system, _ = read_system(name, plant, loop.task.dt)
            if system.D.shape != shape or system.D.any():
                raise ValueError(f"{name} must have {shape[1]} inputs, {shape[0]} outputs and no feedthrough.")
        closed = close_loop(loop, system)
        radius = spectral_radius(closed.A)
        if radius >= 1 - 1e-12:
            raise ValueError(
                f"The base controller does not stabilise {name} (a pole of size {radius:.5g}), so no gamma is safe. "
                "Make the base controller more robust, or narrow the set."
            )
        norms.append(h_infinity_norm(closed.A, closed.B, closed.C))
    worst = int(np.argmax(norms))
    gain = norms[worst] * np.sqrt(getattr(env.observation_space, "window", None) or 1)
    return SmallGain(float(margin / gain) if gain else np.inf, norms[worst], plants[worst])


def h_infinity_norm(A: Array, B: Array, C: Array, tolerance: float = 1e-6) -> float:
    """Bound the H∞ norm of a stable discrete-time system from above."""
    return peak_gain(Matrices(A, B, C, np.zeros((len(C), B.shape[1]))), tolerance)
