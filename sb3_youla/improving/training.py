"""Trains on a fitted task, with settings that need no trial."""

import math
import warnings
from typing import Any

import gymnasium as gym

from sb3_youla.algorithms.apg import APG
from sb3_youla.algorithms.nudging import PAIRS
from sb3_youla.algorithms.validation import NO_IMPROVEMENT
from sb3_youla.common.env_access import traced_loop
from sb3_youla.margin.margin_search import with_spread
from sb3_youla.policies.ren import YoulaRENPolicy
from sb3_youla.proofs.designing import NoDesign
from sb3_youla.response.ceilings import KeepResponse
from youla_envs.identified import ENV_ID, Description, register
from youla_envs.modelling.laws import Law
from youla_envs.modelling.operating import NotHeld
from youla_envs.tracing.graph import Operation, flatten

#: For a smooth base law, and for one that switches: an exact gradient cannot see across that.
_SMOOTH: dict[str, Any] = {"n_eval_episodes": 48}
_SWITCHING: dict[str, Any] = {"n_eval_episodes": 256, "nudge_size": 0.5}
#: How many episodes each trains on by default: 1,400 updates, and 700 with their replays.
_N_SMOOTH = 1400 * 48
_N_SWITCHING = 700 * 256 * (1 + 2 * PAIRS)
#: Without a wide spread, the wrong models that it trains on reach this share of the ordinary ones.
_REACH = 0.5


def make_env(description: Description, **options: Any) -> gym.Env[Any, Any]:
    register()
    return gym.make(ENV_ID, description=description, **options)


def make_model(
    description: Description, margin_share: float, keep_response: KeepResponse, wide_spread: bool, seed: int
) -> APG:
    try:
        env = make_env(description)
        loop = traced_loop(env)
        if not wide_spread:
            ordinary = with_spread(loop, ordinary=True).draws.spread or {}
            env = make_env(description, spread={name: _REACH * reach for name, reach in ordinary.items()})
        settings = _SWITCHING if _switches(loop.model.law) else _SMOOTH
        proved = {"margin_share": margin_share} if margin_share else {}
        return APG(
            YoulaRENPolicy,
            env,  # type: ignore[arg-type]
            policy_kwargs=proved,
            lr_decay="cosine",
            keep_response=keep_response,
            seed=seed,
            **settings,
        )
    except NotHeld as error:
        raise NotHeld(
            f"On the model that was fitted to the env: {error} If the base law does hold the env, that model is "
            "wrong: give a larger dither=, or more of the state in measurements=."
        ) from error
    except NoDesign as error:
        raise ValueError(
            f"No share of the margins can be proved on the model that was fitted to the env. {error.cause} To go on "
            "without that proof, pass margin_share=0."
        ) from error


def _switches(law: Law) -> bool:
    """Tell whether it chooses between cases. A limit compares only with infinity, to pass NaN on."""
    operations = flatten(law.output).operations
    comparisons = [each.args for each in operations if each.name in ("lt", "le")]
    return any(operations[bound] != Operation("const", (math.inf,)) for _, bound in comparisons)


def train(model: APG, n_timesteps: int | None, progress_bar: bool) -> str | None:
    """Train it. Return why that has found nothing, or None if it has."""
    if n_timesteps is None:
        n_episodes = _N_SMOOTH if model.nudge_size is None else _N_SWITCHING
        n_timesteps = n_episodes * traced_loop(model.env).n_steps
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", NO_IMPROVEMENT)
        model.learn(n_timesteps, log_interval=None, progress_bar=progress_bar)
    verdict = None
    for each in caught:
        if str(each.message).startswith(NO_IMPROVEMENT):
            verdict = str(each.message)
        else:
            warnings.warn(each.message, stacklevel=3)
    return verdict
