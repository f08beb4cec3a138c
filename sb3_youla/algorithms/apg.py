"""Analytic policy gradients: backpropagation through the closed loop."""

from typing import Any, ClassVar

import numpy as np
import torch
from stable_baselines3.common.type_aliases import GymEnv, Schedule

from sb3_youla.algorithms.clock import Clock
from sb3_youla.algorithms.objective import Compiled, Objective
from sb3_youla.algorithms.storage import engine_device
from sb3_youla.algorithms.trainer import POLICIES, Estimate, Trainer
from sb3_youla.engine.arrays import require_memory
from sb3_youla.engine.threads import thread_count
from sb3_youla.nets.network import to_engine
from youla_envs.checks import Array, as_positive


class APG(Trainer):
    """Each update differentiates the costs of `n_eval_episodes` episodes through the compiled adjoint.

    It needs a traced env. It cannot see across a switch of the base law, so prefer ARS where switching matters.
    Near an unstable trajectory one episode's gradient can be a million times the others'. So each is
    clipped to `episode_clip` times the median norm, and one that is not finite is dropped. The default is 5; or
    20 for a task with state limits, where the rare episodes that pass one have large gradients for a good reason.
    The other arguments are those of `Trainer` and of every SB3 algorithm.
    """

    policy_aliases: ClassVar[dict[str, Any]] = POLICIES

    def __init__(
        self,
        policy: Any,
        env: GymEnv | str | None,
        learning_rate: float | Schedule = 0.01,
        n_eval_episodes: int = 128,
        policy_kwargs: dict[str, Any] | None = None,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        seed: int | None = None,
        verbose: int = 0,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
        *,
        episode_clip: float | None = None,
        lr_decay: str = "constant",
        max_grad_norm: float = 1.0,
        attack_size: float = 0.0,
        attack_share: float = 0.25,
        attack_horizon: int = 10,
        attack_warmup: float = 0.0,
        validation_interval: int = 50,
        n_validation_episodes: int = 1024,
        keep_best: bool = True,
        keep_margins: bool = True,
    ) -> None:
        super().__init__(
            policy,
            env,
            learning_rate,
            policy_kwargs=policy_kwargs,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=engine_device(device),
            support_multi_env=True,
            seed=seed,
        )
        self.n_eval_episodes, self.episode_clip = n_eval_episodes, episode_clip
        self._configure(
            lr_decay=lr_decay,
            max_grad_norm=max_grad_norm,
            attack_size=attack_size,
            attack_share=attack_share,
            attack_horizon=attack_horizon,
            attack_warmup=attack_warmup,
            validation_interval=validation_interval,
            n_validation_episodes=n_validation_episodes,
            keep_best=keep_best,
            keep_margins=keep_margins,
        )
        if _init_setup_model:
            self._setup_model()

    def _setup_model(self) -> None:
        if self.episode_clip is not None:
            as_positive("episode_clip", self.episode_clip)
        super()._setup_model()
        if self.env is not None:
            self._choose_path()

    def _choose_path(self) -> Compiled:
        path = self._compiled("APG differentiates the plant, so it")
        loop, net = path.loop, path.net.pack_population(self._get_weights())
        episodes = 8 * (self.n_eval_episodes + 15) * (net.weights.size + 2 * loop.n_steps * loop.n_noises)
        tapes = 64 * thread_count() * loop.n_steps * (net.layout.size + loop.graphs.advance.nnz_in(0))
        require_memory(episodes + tapes, "An update of this size", "Lower n_eval_episodes or the episode length.")
        return path

    def _estimate(self, weights: Array, rng: np.random.Generator, path: Any, clock: Clock) -> Estimate:
        with torch.enable_grad():
            offset = torch.tensor(weights, requires_grad=True)
            packed = path.net.pack_for_training(offset)
        parts = Objective.draw(
            path.loop, rng, self.n_eval_episodes, self._adversary(self._current_progress_remaining)
        ).gradients(to_engine(packed))
        costs = np.concatenate([part.costs for part in parts])
        lengths = np.full(costs.shape, path.loop.n_steps)
        clip = self.episode_clip or (20.0 if path.loop.model.limited_states else 5.0)
        sums = [clipped_sum(part.by_weights, part.costs, clip) for part in parts]
        if not (usable := [total for total in sums if total is not None]):
            return Estimate(None, costs, lengths)
        (gradient,) = torch.autograd.grad(packed[2], offset, torch.from_numpy(np.sum(usable, axis=0) / costs.size))
        return Estimate(gradient.numpy(), costs, lengths)


def clipped_sum(gradients: Array, costs: Array, clip: float) -> Array | None:
    """The sum over episodes of `gradients` (blocks, weights, lanes), each clipped to `clip` medians."""
    with np.errstate(over="ignore", invalid="ignore"):
        norms = np.sqrt(np.einsum("bwl,bwl->bl", gradients, gradients)).ravel()
    usable = np.zeros(norms.shape, dtype=bool)
    usable[: len(costs)] = np.isfinite(costs) & np.isfinite(norms[: len(costs)])
    if not usable.any():
        return None
    factors = np.zeros_like(norms)
    if (moving := usable & (norms > 0)).any():
        factors[moving] = np.minimum(1, clip * np.median(norms[moving]) / norms[moving])
    shape = len(gradients), gradients.shape[-1]
    if not usable[: len(costs)].all():
        gradients = np.where(usable.reshape(shape)[:, None], gradients, 0)
    return np.einsum("bwl,bl->w", gradients, factors.reshape(shape))
