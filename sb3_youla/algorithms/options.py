"""The arguments that ARS and APG share. `Trainer` says what they mean."""

import math
from collections.abc import Mapping
from typing import Any

from sb3_youla.algorithms.objective import Adversary, deviation_price
from youla_envs.checks import as_count, as_positive, check_choice
from youla_envs.loop.closed_loop import ClosedLoop

#: Factors on the learning rate, by the share of the run that is done.
DECAYS = {
    "constant": lambda done: 1.0,
    "step": lambda done: 1.0 if done < 0.7 else 0.1,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
}


class Options:
    """A trainer has each as an attribute, as SB3 saves, loads and logs them."""

    n_eval_episodes: int
    lr_decay: str
    max_grad_norm: float
    attack_size: float
    attack_share: float
    attack_horizon: int
    attack_warmup: float
    validation_interval: int
    n_validation_episodes: int
    keep_best: bool
    keep_margins: bool
    attack_aim: str = "cost"  # also for a file that states none

    def _take_options(self, arguments: Mapping[str, Any]) -> None:
        """From the `locals()` of a constructor."""
        vars(self).update({name: arguments[name] for name in Options.__annotations__})

    def _check_options(self) -> None:
        for name in ("n_eval_episodes", "validation_interval", "n_validation_episodes"):
            as_count(name, getattr(self, name))
        as_count("attack_horizon", self.attack_horizon, most=10_000)
        check_choice("lr_decay", self.lr_decay, DECAYS)
        check_choice("attack_aim", self.attack_aim, ("cost", "deviation"))
        as_positive("max_grad_norm", self.max_grad_norm)
        as_positive("attack_size", self.attack_size, or_zero=True)
        for name in ("attack_share", "attack_warmup"):
            if as_positive(name, getattr(self, name), or_zero=name == "attack_warmup") > 1:
                raise ValueError(f"{name} is a share, at most 1, got {getattr(self, name)}.")

    def _adversary(self, loop: ClosedLoop, remaining: float) -> Adversary:
        growth = min(1.0, (1 - remaining) / self.attack_warmup) if self.attack_warmup else 1.0
        price = deviation_price(loop) if self.attack_size and self.attack_aim == "deviation" else None
        return Adversary(growth * self.attack_size, self.attack_share, self.attack_horizon, price)
