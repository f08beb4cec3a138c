"""The options that ARS and APG share."""

import math
from collections.abc import Mapping
from typing import Any

from sb3_youla.response.ceilings import KeepResponse, read_ceilings
from youla_envs.checks import as_count, as_positive, check_choice

#: Factors on the learning rate, by the share of the run that is done.
DECAYS = {
    "constant": lambda done: 1.0,
    "step": lambda done: 1.0 if done < 0.7 else 0.1,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
}


class Options:
    """They are attributes of the model, as in SB3. `Trainer` explains them, and each subclass has its defaults."""

    n_eval_episodes: int
    lr_decay: str
    max_grad_norm: float
    attack_size: float
    attack_share: float
    attack_horizon: int
    attack_warmup: float
    attack_aim: str
    validation_interval: int
    n_validation_episodes: int
    keep_best: bool
    keep_margins: bool
    keep_response: KeepResponse

    def _take_options(self, arguments: Mapping[str, Any]) -> None:
        for name in Options.__annotations__:
            setattr(self, name, arguments[name])

    def _check_options(self) -> None:
        as_count("n_eval_episodes", self.n_eval_episodes)
        as_count("validation_interval", self.validation_interval)
        as_count("n_validation_episodes", self.n_validation_episodes)
        as_count("attack_horizon", self.attack_horizon, most=10_000)
        read_ceilings(self.keep_response)
        check_choice("lr_decay", self.lr_decay, DECAYS)
        check_choice("attack_aim", self.attack_aim, ("cost", "deviation"))
        as_positive("max_grad_norm", self.max_grad_norm)
        as_positive("attack_size", self.attack_size, or_zero=True)
        as_positive("attack_share", self.attack_share)
        as_positive("attack_warmup", self.attack_warmup, or_zero=True)
        for name, share in (("attack_share", self.attack_share), ("attack_warmup", self.attack_warmup)):
            if share > 1:
                raise ValueError(f"{name} is a share, at most 1, got {share}.")
