"""Analytic policy gradients: backpropagation through the closed loop."""

from typing import Any, ClassVar

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.utils import FloatSchedule

from sb3_youla.algorithms.clock import Clock
from sb3_youla.algorithms.descent import MOST_WHITENED, Adam, WhitenedAdam
from sb3_youla.algorithms.nudging import PAIRS, Nudger
from sb3_youla.algorithms.objective import Compiled, clipped_sum
from sb3_youla.algorithms.trainer import POLICIES, Estimate, Method, Trainer
from sb3_youla.engine.arrays import aligned, block_count, require_memory, to_blocks
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.engine.threads import thread_count
from sb3_youla.policies.base import typical_sizes
from sb3_youla.response.ceilings import KeepResponse
from youla_envs.checks import Array, as_count, as_positive
from youla_envs.loop.closed_loop import ClosedLoop


class APG(Trainer):
    """Analytic policy gradients: a trainer that follows the gradient of the task's model.

    Each update differentiates the costs of `n_eval_episodes` episodes through the compiled adjoint, so it needs a
    traced env. An exact gradient cannot see across a switch of the base law, or stiction: there, give `nudge_size`.

    ```python
    model = sy.APG(sy.YoulaRENPolicy, "CruiseControl-v0", lr_decay="cosine", seed=0).learn(20_000_000)
    ```

    :param policy: `YoulaRENPolicy` or `LSTMPolicy`, or the name of one.
    :param env: A `Task`, its env or its id.
    :param learning_rate: Adam's, or a schedule. By default the steps size themselves to the plant.
    :param n_eval_episodes: Episodes in an update.
    :param policy_kwargs: The policy's arguments, such as `gamma` or `n_neurons`.
    :param stats_window_size: The number of episodes that `ep_info_buffer` keeps.
    :param tensorboard_log: A folder for TensorBoard's logs.
    :param seed: Fixes the whole run.
    :param verbose: 1 prints the logs.
    :param device: The engine runs only on the CPU.
    :param episode_clip: Near an unstable trajectory one episode's gradient can be a million times the others'. So
        each is clipped to this many times the median norm, and one that is not finite is dropped. The default is 5;
        or 20 for a task with state limits, where the rare episodes that pass one have large gradients for a reason.
    :param piece_length: For a loop that settles slowly, and so needs long episodes: update after so many steps.
        The next update goes on from the plant's, the controller's and the network's state, but its gradient does
        not reach back. Validation still runs whole episodes.
    :param nudge_size: Do not differentiate the plant, but replay each episode four times with a stretch of its actions
        moved by this share of their typical size. The replays count as timesteps. Nothing is clipped by default, since
        the rare large differences are the switches. It may be a schedule.
    :param whiten: Take Adam's steps along the principal axes of the recent gradients. An update takes longer, but on a
        smooth loop far fewer are needed. It suits up to about 3,000 weights, and a saved model is up to 100 MB.
    :param lr_decay: This and all that follow are those of `Trainer`: `max_grad_norm`; `attack_size`, `attack_share`,
        `attack_horizon`, `attack_warmup` and `attack_aim`; `validation_interval` and `n_validation_episodes`;
        `keep_best`, `keep_margins` and `keep_response`.
    """

    policy_aliases: ClassVar[dict[str, Any]] = POLICIES
    _IF_FLAT = "A gradient is blind to a switch, to rounding and to a limit. Give nudge_size, or use ARS."

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule | None = None,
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
        piece_length: int | None = None,
        nudge_size: float | Schedule | None = None,
        whiten: bool = False,
        lr_decay: str = "constant",
        max_grad_norm: float = 1.0,
        attack_size: float = 0.0,
        attack_share: float = 0.25,
        attack_horizon: int = 10,
        attack_warmup: float = 0.0,
        attack_aim: str = "cost",
        validation_interval: int = 50,
        n_validation_episodes: int = 1024,
        keep_best: bool = True,
        keep_margins: bool = True,
        keep_response: KeepResponse = True,
    ) -> None:
        super().__init__(dict(locals()), support_multi_env=True)
        self.episode_clip = episode_clip
        self.piece_length = piece_length
        self.nudge_size = nudge_size
        self.whiten = whiten
        #: Between two pieces: the loop's fingerprint, the steps that are left, and the states. It is saved.
        self._carried: tuple[str, int, Array] | None = None
        if _init_setup_model:
            self._setup_model()

    def _setup_model(self) -> None:
        if self.episode_clip is not None:
            as_positive("episode_clip", self.episode_clip)
        if not (self.nudge_size is None or callable(self.nudge_size)):
            as_positive("nudge_size", self.nudge_size)
        if self.piece_length is not None:
            as_count("piece_length", self.piece_length, 2)
            if self.attack_size:
                raise ValueError("An attack spans a whole episode. Leave out piece_length or attack_size.")
        super()._setup_model()
        n_weights = len(self._get_weights())
        if self.whiten and n_weights > MOST_WHITENED:
            raise ValueError(
                f"whiten serves up to {MOST_WHITENED:,} weights, but this network has {n_weights:,}. Lower its rank or "
                "n_neurons, or leave out whiten."
            )
        if self.env is not None:
            self._choose_path()

    def _method(self, path: Compiled | None) -> Method:
        adam = self._part(Adam)
        if self.whiten:
            adam = self._part(WhitenedAdam, adam.mean, adam.square, adam.n_steps)
        return Method(self._estimate, self._chain_to(adam))

    def _choose_path(self) -> Compiled:
        path = self._compiled("APG differentiates the plant, so it")
        loop = path.loop
        net = path.net.pack_population(self._get_weights())
        n_steps = min(loop.n_steps, self.piece_length or loop.n_steps)
        per_step = 2 * loop.draws.n_noises
        if self.nudge_size is not None:
            per_step += 16 * loop.model.n_inputs
        episodes = 8 * (self.n_eval_episodes + 15) * (net.weights.size + n_steps * per_step)
        tapes = 64 * thread_count() * n_steps * (net.layout.size + loop.graphs.n_states)
        require_memory(episodes + tapes, "An update of this size", "Lower n_eval_episodes or the episode length.")
        return path

    def _estimate(self, weights: Array, path: Any, clock: Clock) -> Estimate:
        loop = path.loop
        net, to_offset = path.net.pack_with_adjoint(weights)
        rng = self._update_rng()
        nudger = self._nudger(rng)
        is_whole = True
        if self.piece_length is None:
            parts = self._objective(loop).gradients(net, nudger)
            n_steps = loop.n_steps
        else:
            piece, n_left = self._next_piece(loop, rng, self.piece_length)
            parts = [nudger(piece, net) if nudger else piece.gradients(net)]
            n_steps = piece.loop.n_steps
            is_whole = not n_left
            self._carried = (loop.graphs.fingerprint, n_left, parts[0].ends.copy()) if n_left else None
        costs = np.concatenate([part.costs for part in parts])
        sums = [clipped_sum(part.by_weights, part.costs, self._clip(loop), part.norms) for part in parts]
        usable = [total for total in sums if total is not None]
        gradient = None
        if usable:
            total = sum(usable) / costs.size
            if self._pricing and is_whole:  # the gradients of the pieces add up to that of one episode
                total += self._pricing.gradient(net, rng)
            gradient = to_offset(total)
        n_runs = 1 + 2 * PAIRS if nudger else 1
        return Estimate(gradient, np.tile(costs, n_runs), np.full(n_runs * costs.size, n_steps))

    def _nudger(self, rng: np.random.Generator) -> Nudger | None:
        if self.nudge_size is None:
            return None
        share = as_positive("nudge_size", FloatSchedule(self.nudge_size)(self._current_progress_remaining))
        return Nudger(share * typical_sizes("action", self.action_space), rng)

    def _clip(self, loop: ClosedLoop) -> float:
        """Return `episode_clip`, or its default."""
        if self.episode_clip is not None:
            return self.episode_clip
        if self.nudge_size is not None:
            return np.inf
        return 20.0 if loop.model.limited_states else 5.0

    def _next_piece(self, loop: ClosedLoop, rng: np.random.Generator, length: int) -> tuple[Rollouts, int]:
        """Go on where the last piece ended, or begin new episodes. Also return the steps that are left after it."""
        n = self.n_eval_episodes
        fingerprint, n_left, states = self._carried or ("", 0, np.zeros(0))
        fits = fingerprint == loop.graphs.fingerprint and len(states) == block_count(n, np.float32)
        if not (fits and self._trained_steps):
            n_left = loop.n_steps
            states = to_blocks(loop.draw_states(rng, n), np.float32)
        piece = loop.lasting(min(length, n_left))
        return Rollouts(piece, n, aligned(states), Rollouts.draw_noise(piece, rng, n)), n_left - piece.n_steps
