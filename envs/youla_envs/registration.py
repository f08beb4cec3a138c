"""Gives tasks their Gymnasium ids."""

from typing import Any

import gymnasium as gym

from youla_envs.checks import check_choice
from youla_envs.env import TaskSource
from youla_envs.spaces import WIRINGS
from youla_envs.tasks.uncertain_cart_pole import high_pass


def register_task(env_id: str, task: TaskSource, *, wiring: str = "youla", **options: Any) -> None:
    """Register `task` for `gym.make` and `gym.make_vec`.

    ```python
    ye.register_task("NoisyMagnet-v0", "youla_envs.tasks.mag_susp:mag_susp", noise_scale=2.0)
    ```

    :param env_id: The new id, such as "MyPlant-v0".
    :param task: A `Task`, a function that makes one, or the "module:name" of either.
    :param wiring: "youla", "feedback" or "direct"; see `YoulaEnv`.
    :param options: Defaults for the other options of `YoulaEnv`.
    """
    check_choice("wiring", wiring, WIRINGS)
    gym.register(
        env_id,
        entry_point="youla_envs.env:YoulaEnv",
        vector_entry_point="youla_envs.vector:YoulaVectorEnv",
        kwargs={"task": task, "env_id": env_id, "wiring": wiring, **options},
    )


def register_built_in_tasks() -> None:
    def source(name: str) -> str:
        return f"youla_envs.tasks.{name}:{name}"

    for title, name in (("MagSusp", "mag_susp"), ("RotaryPendulum", "rotary_pendulum")):
        for wiring in WIRINGS:
            register_task(f"{title}{'' if wiring == 'youla' else wiring.title()}-v0", source(name), wiring=wiring)
    register_task("CruiseControl-v0", source("cruise_control"))
    register_task("QuadrupleTank-v0", source("quadruple_tank"))
    register_task("CSTR-v0", source("cstr"))
    register_task("PlanarVTOL-v0", source("planar_vtol"))
    register_task("DCMotor-v0", source("dc_motor"))
    register_task("HeatExchanger-v0", source("heat_exchanger"))
    register_task("ScalarSine-v0", source("scalar_sine"))
    register_task("UncertainCartPole-v0", source("uncertain_cart_pole"))
    register_task("UncertainCartPoleFiltered-v0", source("uncertain_cart_pole"), innovation_filter=high_pass())
    register_task("DoyleLQG-v0", source("doyle_lqg"))
    register_task("EconomicPlant-v0", source("economic_plant"))
