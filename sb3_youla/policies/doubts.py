"""What follows from the doubts on a model, for training on it and for deploying what learned on it."""

import warnings
from collections.abc import Sequence

from stable_baselines3.common.vec_env import VecEnv

from sb3_youla.proofs.error_bounds import Share
from youla_envs.modelling.doubts import Doubt, read_doubts


def open_doubts(policy: object, env: VecEnv) -> list[Doubt]:
    """List those on the model that `policy` learned on and on that of `env`, unless its share settles them."""
    spaces = getattr(policy, "observation_space", None), env.observation_space
    doubts = [doubt for space in spaces for doubt in read_doubts(getattr(space, "doubts", None) or ())]
    bound = getattr(getattr(policy, "design", None), "bound", None)
    share = bound.share if isinstance(bound, Share) else 0.0
    return [doubt for doubt in dict.fromkeys(doubts) if doubt.settled_by is None or share < doubt.settled_by]


def doubt_lines(doubts: Sequence[Doubt]) -> list[str]:
    """Write a line for each, as a verdict and a header have them."""
    return [
        f"{'WARNING: The model is in grave doubt' if each.is_grave else 'Doubt on the model'}: {each.text}"
        for each in doubts
    ]


def _grave_text(policy: object, env: VecEnv) -> str:
    texts = [doubt.text for doubt in open_doubts(policy, env) if doubt.is_grave]
    return " ".join(["The model is in grave doubt.", *texts]) if texts else ""


def warn_of_grave_doubts(policy: object, env: VecEnv) -> None:
    text = _grave_text(policy, env)
    if text:
        warnings.warn(text, stacklevel=4)


def require_no_grave_doubt(policy: object, env: VecEnv, insist: bool) -> None:
    text = _grave_text(policy, env)
    if text and not insist:
        raise ValueError(
            f"{text} Settle that, and train again. To export it as it is, pass insist=True (in the shell, --insist)."
        )
