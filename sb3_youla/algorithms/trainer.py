"""What ARS and APG share: the loop of updates, Adam, validation and logs."""

import math
import sys
import threading
import time
import warnings
from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import MaybeCallback
from stable_baselines3.common.vec_env import VecEnv

from sb3_youla.algorithms.clock import Clock, Stop
from sb3_youla.algorithms.descent import adam
from sb3_youla.algorithms.learner import Learner
from sb3_youla.algorithms.objective import Compiled, Objective, Supply
from sb3_youla.algorithms.options import DECAYS
from sb3_youla.algorithms.storage import Storable
from sb3_youla.algorithms.validation import CompiledJudge, SteppedJudge, Validation
from sb3_youla.common.env_access import EnvLike, NotTraced, as_env, traced_loop
from sb3_youla.common.logs import record_figure, record_hyperparameters
from sb3_youla.engine.threads import engine_threads
from sb3_youla.evaluation.figures import trajectory_figure
from sb3_youla.evaluation.margin_search import NoYardstick, with_spread
from sb3_youla.nets.network import own_generator
from sb3_youla.policies.access import compiled_network
from sb3_youla.policies.lstm import LSTMPolicy
from sb3_youla.policies.provenance import remember_training
from sb3_youla.policies.ren import YoulaRENPolicy
from youla_envs.checks import Array, as_count, as_positive
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.conditions import conditions_of
from youla_envs.modelling.task import Task

POLICIES: dict[str, Any] = {"YoulaRENPolicy": YoulaRENPolicy, "LSTMPolicy": LSTMPolicy}
_seeding = threading.Lock()  # SB3's own policies draw from torch's one generator
#: Streams of random numbers, apart from each other and from those of `evaluate` and the spread.
_UPDATES, _VALIDATION, _EPISODES = 1, 2, 4


class Estimate(NamedTuple):
    """`gradient` is None if nothing usable was found. `costs` and `lengths` have an entry for each episode."""

    gradient: Array | None
    costs: Array
    lengths: Array


class Trainer(Learner, Storable):
    """Lowers the mean episode cost with Adam, from a subclass's estimate of its gradient.

    Update k draws its random numbers from (seed, k) alone. So a seed gives one result on any number
    of threads, and training resumes from a saved file as if it had never stopped.

    :param n_eval_episodes: Episodes for each candidate in an update.
    :param lr_decay: "constant"; "step", a tenth after 70% of the run, as in the paper; or "cosine".
    :param max_grad_norm: The gradient is clipped to this norm.
    :param attack_size: Adversarial training: the norm of an attack on the measurement, at every step.
    :param attack_share: The share of episodes that are attacked.
    :param attack_aim: "cost", or "deviation" to raise the critical attack size. An attacked episode is then judged by
        its last deviation alone, and at the task's `critical_deviation` costs twice as much as the base's mean episode.
    :param attack_horizon: How many steps the stepwise attack on the cost looks ahead.
    :param attack_warmup: The attack grows from zero over this share of the run. One that throws the
        untrained loop off altogether gives no usable gradient.
    :param validation_interval: Updates between validations, on a fixed set of `n_validation_episodes`
        random starts. `learning_curve` keeps (timesteps, cost, base cost). A stepped env is validated on at most
        32, and only with `keep_best`.
    :param keep_best: End `learn` with the weights that validated best, the untrained ones included. Training
        resumes from the last. `improved` then says whether they beat the base controller; if not, it warns.
    :param keep_margins: Draw the plant of each training and validation episode from within the base
        controller's own margins; see `margin_spread`. Compiled path only. An env's own `spread` is used as it is.
    """

    def _configure(self, arguments: Mapping[str, Any]) -> None:
        """With the `locals()` of a subclass's constructor."""
        self._take_options(arguments)
        self.learning_curve = []
        self._entropy = int(np.random.default_rng().integers(2**62))
        self._n_adam_steps = 0
        self._trained_steps = 0

    @staticmethod
    def _wrap_env(env: EnvLike, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        """So that `load` and `set_env` take an id too."""
        return BaseAlgorithm._wrap_env(
            as_env(env) if isinstance(env, str | Task | VectorEnv) else env, verbose, monitor_wrapper
        )

    @torch.inference_mode(False)
    def _setup_model(self) -> None:
        """Also runs in `load`, after its keyword arguments have replaced the stored ones."""
        self._check_options()
        if not callable(self.learning_rate):
            as_positive("learning_rate", self.learning_rate, or_zero=True)
        if self.seed is not None:
            as_count("seed", self.seed, 0)
        self._setup_lr_schedule()
        with _seeding, engine_threads(), own_generator(self.seed):
            self.set_random_seed(self.seed)
            self.policy = self.policy_class(self.observation_space, self.action_space, **self.policy_kwargs)
        self.policy.to(self.device)
        self._parameters = list(self.policy.parameters())
        size = len(self._get_weights())
        self._moments = torch.zeros(2, size)
        self._best_and_last = torch.zeros(2, size)

    def set_random_seed(self, seed: int | None = None) -> None:
        super().set_random_seed(seed)
        if seed is not None:
            self._entropy = int(seed)

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._entropy, spawn_key=stream))

    def _update_rng(self) -> np.random.Generator:
        return self._rng(_UPDATES, self._n_updates)

    def _objective(self, loop: ClosedLoop, **streams: Any) -> Objective:
        """The episodes of this update."""
        adversary = self._adversary(loop, self._current_progress_remaining)
        return self._supply.objective(loop, self._n_updates, self.n_eval_episodes, adversary, **streams)

    def _compiled(self, purpose: str) -> Compiled:
        """Raises `NotTraced` unless the engine computes exactly what stepping the env with the policy would."""
        loop = traced_loop(self.env, purpose)
        net = compiled_network(self.policy)
        if net is None or len(list(self.policy.parameters())) != 1 or self.device.type != "cpu":
            kind = f"{type(self.policy).__name__} on {self.device}"
            raise NotTraced(
                f"the engine runs only YoulaRENPolicy and LSTMPolicy, on the CPU and with no window, not this {kind}",
                purpose,
            )
        return Compiled(loop, net)

    @abstractmethod
    def _choose_path(self) -> Compiled | str:
        """The compiled path, or the reason to step the env. Refuses a job that cannot run."""

    @abstractmethod
    def _estimate(self, weights: Array, path: Compiled | None, clock: Clock) -> Estimate: ...

    @torch.inference_mode(False)
    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Run whole updates until `total_timesteps` env steps are done. `log_interval` counts updates."""
        if self.env is None:
            raise ValueError("This model has no env to learn on. Pass env= to load, or call set_env.")
        chosen, path = self._paths()
        total_timesteps, callback = self._setup_learn(
            int(as_positive("total_timesteps", total_timesteps, or_zero=True)),
            callback,
            reset_num_timesteps,
            tb_log_name := tb_log_name or type(self).__name__,
            progress_bar,
        )
        if reset_num_timesteps:
            self._trained_steps, self.learning_curve = 0, []
        self._begin_on(chosen, path)
        record_hyperparameters(self)
        callback.on_training_start(locals(), globals())
        clock = Clock(self, callback)
        # A checkpoint is taken between two calls of its callback, which need not be between two updates.
        self.num_timesteps = self._trained_steps
        with engine_threads():
            validation, env = self._validation(path), self.env
            try:
                while self.num_timesteps < total_timesteps:
                    if self.env is not env:  # a callback has called set_env
                        (chosen, path), env = self._paths(), self.env
                        self._begin_on(chosen, path)
                        validation = self._validation(path)
                    self._update(path, validation, clock)
                    if log_interval and self._n_updates % log_interval == 0:
                        self.dump_logs()
            except Stop:
                pass
            if validation:
                validation.finish()
        clock.show_progress()
        if isinstance(chosen, Compiled):
            record_figure(self.logger, "trajectories", lambda: trajectory_figure(self.policy, chosen.loop))
        if log_interval:
            self.dump_logs()
        callback.on_training_end()
        return self

    def _validation(self, path: Compiled | None) -> Validation | None:
        rng = self._rng(_VALIDATION)
        if path is not None:
            return Validation(self, CompiledJudge(self, path, rng))
        return Validation(self, SteppedJudge(self, rng)) if self.keep_best else None

    def _paths(self) -> tuple[Compiled | str, Compiled | None]:
        """That of `_choose_path`, and the compiled one to train on, with its spread."""
        if isinstance(chosen := self._choose_path(), str):
            return chosen, None
        try:
            return chosen, chosen._replace(loop=with_spread(chosen.loop)) if self.keep_margins else chosen
        except NoYardstick as error:
            warnings.warn(f"Training on the nominal plant alone, without keep_margins. {error}", stacklevel=4)
            return chosen, chosen

    def _begin_on(self, chosen: Compiled | str, path: Compiled | None) -> None:
        if path is None:
            without = "the compiled engine" + " and so without keep_margins" * self.keep_margins
            self._announce(f"Stepping the env, without {without}: {chosen}.")
        self._supply = Supply(partial(self._rng, _EPISODES))
        remember_training(self, **{} if path is None else {"conditions": conditions_of(path.loop)})

    def _announce(self, line: str) -> None:
        if self.verbose:
            self.logger.info(line)
        elif hasattr(self.observation_space, "wiring"):  # the user probably expects the fast path
            print(line, file=sys.stderr)

    def _update(self, path: Compiled | None, validation: Validation | None, clock: Clock) -> None:
        self._update_current_progress_remaining(self.num_timesteps, self._total_timesteps)
        clock.callback.on_rollout_start()
        weights = self._get_weights()
        gradient, costs, lengths = self._estimate(weights, path, clock)
        if gradient is not None and np.isfinite(gradient).all():
            self._descend(weights, gradient)
        else:
            warnings.warn(
                "An update was skipped because its episodes diverged. Check the base controller with check_task, "
                "or lower gamma, delta_std or the learning rate.",
                stacklevel=1,
            )
        self._n_updates += 1
        self._trained_steps += int(lengths.sum())
        self._record_episodes(costs, lengths)
        if validation and self._n_updates % self.validation_interval == 0:
            validation.check()
        if path is not None:
            clock.play_together(costs.size, int(lengths.flat[0]))
        clock.release()
        self.num_timesteps = self._trained_steps
        clock.show_progress()
        clock.callback.on_rollout_end()

    def _descend(self, weights: Array, gradient: Array) -> None:
        norm = math.sqrt(np.square(gradient, dtype=float).sum())
        gradient = gradient * min(1.0, self.max_grad_norm / max(norm, 1e-30))
        remaining, step = self._current_progress_remaining, self._n_adam_steps + 1
        rate = self.lr_schedule(remaining) * DECAYS[self.lr_decay](1 - remaining)
        move, moments = self._step(self._moments.numpy(force=True), gradient, step, rate)
        self._set_weights(weights - move)
        self._moments, self._n_adam_steps = torch.from_numpy(moments), step
        self.logger.record("train/grad_norm", norm)
        self.logger.record("train/learning_rate", rate)

    def _step(self, moments: Array, gradient: Array, step: int, rate: float) -> tuple[Array, Array]:
        return adam(moments, gradient, step, rate)

    def _record_episodes(self, costs: Array, lengths: Array) -> None:
        finite = costs[np.isfinite(costs)]
        self.logger.record("rollout/diverged_episodes", costs.size - finite.size)
        self.logger.record("rollout/ep_len_mean", int(lengths.sum()) / lengths.size)
        if finite.size:
            self.logger.record("rollout/cost", cost := float(finite.sum()) / finite.size)
            self.logger.record("rollout/ep_rew_mean", -cost)
        if self.ep_info_buffer is not None:
            recent = (array.ravel()[-self._stats_window_size :].tolist() for array in (costs, lengths))
            self.ep_info_buffer.extend({"r": -cost, "l": length} for cost, length in zip(*recent, strict=True))

    def dump_logs(self) -> None:
        elapsed = max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        self.logger.record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / elapsed))
        self.logger.record("time/time_elapsed", int(elapsed), exclude="tensorboard")
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.record("train/iterations", self._n_updates, exclude="tensorboard")
        self.logger.dump(step=self.num_timesteps)
