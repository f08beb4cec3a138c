"""Augmented random search (Mania, Guy and Recht, 2018), in the variant of the Youla-REN paper."""

import warnings
from functools import partial
from typing import Any, ClassVar, Self, cast

import numpy as np
import sb3_contrib
import torch
from numpy.random import Generator
from sb3_contrib.common.vec_env.async_eval import AsyncEval
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule
from stable_baselines3.common.utils import FloatSchedule

from sb3_youla.algorithms.bank import INTERVAL, Bank
from sb3_youla.algorithms.clock import Clock
from sb3_youla.algorithms.descent import Adam
from sb3_youla.algorithms.guided_search import GuidedSearch, Momentum
from sb3_youla.algorithms.objective import Compiled, deviation_price
from sb3_youla.algorithms.pace import SelfSizing
from sb3_youla.algorithms.random_search import PlainSearch, Search, Tried
from sb3_youla.algorithms.trainer import POLICIES, Estimate, Method, Trainer
from sb3_youla.common.env_access import NotTraced, as_vec_env, traced_loop
from sb3_youla.engine.arrays import require_memory
from sb3_youla.engine.layout import PackedNet
from sb3_youla.episodes.playing import play, play_team, unnormalised_rewards
from sb3_youla.policies.base import NetworkPolicy
from sb3_youla.policies.teams import team_of
from sb3_youla.response.ceilings import KeepResponse
from youla_envs.checks import Array, as_count, as_positive

#: The defaults of the options that are given as None: in the paper's search, and in a guided one.
_PLAIN = {"n_eval_episodes": 50, "shared_starts": True, "validation_interval": 50, "n_validation_episodes": 256}
_GUIDED = {"n_eval_episodes": 16, "shared_starts": False, "validation_interval": 25, "n_validation_episodes": 512}


class ARS(Trainer, sb3_contrib.ARS):
    """Augmented random search: a trainer that needs no gradient, and so runs on any env.

    Each update tries `n_delta` random changes δ of the weights, with both signs, and moves towards those that lower the
    mean episode cost J. By default it sizes itself, and on the compiled path its search is guided: the changes are
    drawn to alter what the network does, about equally in all ways, and are so wide that J rises by 1.5%.

    With a `learning_rate` or a `delta_std` σ, and on a stepped env, δ is standard normal. Adam then steps along

        Σ (J(θ + σδ) − J(θ − σδ))·δ / (2·σ·n_delta·s)

    as the paper does, where s is the standard deviation of all the J. Each pair gets the same starts and noise.

    The episodes run on the compiled engine where that is exact; any other env or policy is stepped, with the
    episodes of all candidates spread over the copies in a `VecEnv`.

    ```python
    model = sy.ARS(sy.YoulaRENPolicy, "MagSusp-v0", seed=0).learn(10_000_000)
    ```

    :param policy: `YoulaRENPolicy`, `LSTMPolicy` or any policy that `sb3_contrib.ARS` takes, or the name of one.
    :param env: A `Task`, an id, a Gymnasium env or an SB3 `VecEnv`.
    :param n_delta: Directions in an update. Each gives a pair of candidates.
    :param n_top: Use only so many of the best directions; by default all.
    :param learning_rate: Adam's, or a schedule. It is 0.01 if you give only `delta_std`.
    :param delta_std: The width σ of the search, or a schedule. It is 0.05 if you give only `learning_rate`.
    :param zero_policy: Start from zero weights, at which our policies are the base controller.
    :param alive_bonus_offset: Added to the reward of each step.
    :param n_eval_episodes: Episodes for each candidate: 16 in a guided search, and otherwise 50. On a stepped env,
        those 50 shrink to as many as fit into the timesteps of `learn`.
    :param policy_kwargs: The policy's arguments, such as `gamma` or `n_neurons`.
    :param stats_window_size: The number of episodes that `ep_info_buffer` keeps.
    :param tensorboard_log: A folder for TensorBoard's logs.
    :param seed: Fixes the whole run.
    :param verbose: 1 prints the logs.
    :param device: On any but the CPU, the env is stepped.
    :param shared_starts: If false, each pair gets starts of its own. An update then sees `n_delta` times as
        many for the same work, which pays with many directions and few episodes. By default, only a guided
        search does that.
    :param attack_bank: To raise the critical attack size of a loop that switches, a size somewhat above the one you
        want. Every 40 updates the strongest attack of this size is searched for and stored, and each update replays
        some of the stored ones. Validation does not see them, so pass `keep_best=False`.
    :param lr_decay: This and the rest are those of `Trainer`: `max_grad_norm`; `attack_size`, `attack_share`,
        `attack_horizon`, `attack_warmup` and `attack_aim`; `validation_interval` and `n_validation_episodes`, which
        are 25 and 512 in a guided search, and otherwise 50 and 256; `keep_best`, `keep_margins` and `keep_response`.
    """

    policy_aliases: ClassVar[dict[str, Any]] = sb3_contrib.ARS.policy_aliases | POLICIES
    _SIZES = "learning_rate", "delta_std"
    #: Random feedback upsets a wrong model, and the noise from that would drown all that feedforward gains.
    _HEARING = 0.1

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        n_delta: int = 16,
        n_top: int | None = None,
        learning_rate: float | Schedule | None = None,
        delta_std: float | Schedule | None = None,
        zero_policy: bool = True,
        alive_bonus_offset: float = 0,
        n_eval_episodes: int | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        seed: int | None = None,
        verbose: int = 0,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
        *,
        shared_starts: bool | None = None,
        lr_decay: str = "constant",
        max_grad_norm: float = 10.0,
        attack_size: float = 0.0,
        attack_share: float = 0.25,
        attack_horizon: int = 10,
        attack_warmup: float = 0.0,
        attack_aim: str = "cost",
        attack_bank: float = 0.0,
        validation_interval: int | None = None,
        n_validation_episodes: int | None = None,
        keep_best: bool = True,
        keep_margins: bool = True,
        keep_response: KeepResponse = True,
    ) -> None:
        given = dict(locals())
        as_count("n_delta", n_delta)
        more = {name: given[name] for name in ("n_delta", "zero_policy", "alive_bonus_offset")}
        super().__init__(given, _init_setup_model=False, **more)
        self.n_top = n_top  # type: ignore[assignment]
        self.delta_std = 0.05 if delta_std is None else delta_std
        self.shared_starts = shared_starts
        self.attack_bank = attack_bank
        self._bank: Bank | None = None
        self._async_eval: AsyncEval | None = None
        left_out = [name for name in _PLAIN if given[name] is None]
        vars(self).update({name: _PLAIN[name] for name in left_out})
        self._is_count_ours = n_eval_episodes is None
        if _init_setup_model:
            self._setup_model()
            if self.env is not None and self._is_guided(self._choose_path()):
                vars(self).update({name: _GUIDED[name] for name in left_out})

    def _setup_model(self) -> None:
        self.pop_size = 2 * as_count("n_delta", self.n_delta)
        as_positive("attack_bank", self.attack_bank, or_zero=True)
        if self.n_top is not None:
            as_count("n_top", self.n_top)
        if not callable(self.delta_std):
            as_positive("delta_std", self.delta_std)
        self.delta_std_schedule = FloatSchedule(self.delta_std)
        super()._setup_model()
        weights = self._get_weights()
        self.n_params = len(weights)
        self._set_weights(np.zeros_like(weights) if self.zero_policy else weights)
        if self.env is not None:
            self._choose_path()

    def _set_weights(self, weights: Array) -> None:
        super()._set_weights(weights)
        self.weights = torch.from_numpy(weights)  # type: ignore[assignment]  # sb3-contrib's name, for those who read it

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "weights", "delta_std_schedule", "_async_eval"]

    def set_parameters(self, *args: Any, **kwargs: Any) -> None:
        super().set_parameters(*args, **kwargs)
        self._set_weights(self._get_weights())

    def _choose_path(self) -> Compiled | str:
        fix = "Lower n_delta, n_eval_episodes, the episode length or the size of the network."
        weights = self.pop_size * (100 * self.n_params + 24 * self.n_eval_episodes)
        purpose = "attack_bank" if self.attack_bank else "attack_size"
        try:
            if self._async_eval is not None:
                raise NotTraced("async_eval steps envs of its own", purpose)
            path = self._compiled(purpose)
        except NotTraced as error:
            if self.attack_size or self.attack_bank:
                raise
            require_memory(weights, "An update of this size", fix)
            return error.reason
        if self.attack_bank:
            deviation_price(path.loop)  # which refuses a task without a critical deviation
        loop = path.loop
        attacked = self.attack_share if self.attack_size else 0.0
        steps = loop.n_steps * (loop.draws.n_noises / 2 + 2 * attacked * loop.model.n_measurements)
        episodes = 4 * self.pop_size * (self.n_eval_episodes + 15) * (steps + 5 * loop.graphs.n_states)
        require_memory(weights + episodes, "An update of this size", fix)
        packed = 24 * self.pop_size * path.net.pack_population(self._get_weights()).weights.size
        require_memory(weights + episodes + packed, "An update of this size", fix)
        return path

    def _count_episodes(self, n_timesteps: int) -> None:
        """One episode tells how long they are. It is spared where the user has left no number of episodes to us."""
        is_sized_by_user = not self._may_shrink and not self.keep_best
        if is_sized_by_user or self._async_eval is not None:
            return
        env = as_vec_env(self.env)
        with unnormalised_rewards(env):
            _, (length,) = play(self.policy, env, 1, seed=0)
        self._n_affordable = n_timesteps // int(length)
        n_steps = self.pop_size * self._n_stepped_episodes * int(length)
        if n_steps > 2 * n_timesteps > 0:
            warnings.warn(
                f"One update takes about {n_steps:,} steps of the env, far more than the {n_timesteps:,} that were "
                "asked for. Lower n_delta or n_eval_episodes. For a hard limit on the steps, use sb3_youla.improve.",
                stacklevel=4,
            )

    @property
    def _may_shrink(self) -> bool:
        """Whether `n_eval_episodes` is the default, and has not been set since."""
        return self._is_count_ours and self.n_eval_episodes == _PLAIN["n_eval_episodes"]

    @property
    def _n_stepped_episodes(self) -> int:
        """Those of each candidate. The default shrinks where a single update would take more than the whole run."""
        if not self._may_shrink:
            return self.n_eval_episodes
        return max(1, min(self.n_eval_episodes, self._n_affordable // self.pop_size))

    def _is_guided(self, path: Compiled | str | None) -> bool:
        return isinstance(path, Compiled) and isinstance(self._pace, SelfSizing)

    def _method(self, path: Compiled | None) -> Method:
        if self._is_guided(path):
            guided = self._part(GuidedSearch, self._pace)
            return Method(partial(self._estimate, guided), [self._pace, self._part(Momentum)])
        sigma = as_positive("delta_std", self.delta_std_schedule(self._current_progress_remaining))
        plain = PlainSearch(sigma, self.alive_bonus_offset)
        return Method(partial(self._estimate, plain), self._chain_to(self._part(Adam)))

    def _estimate(self, search: Search, weights: Array, path: Compiled | None, clock: Clock) -> Estimate:
        rng = self._update_rng()
        changes = search.draw(rng, self.n_delta, self.n_params)
        tried = self._try_pairs(weights, changes, path, rng, clock)
        return Estimate(search.gradient(changes, tried, self.n_top, self.logger), tried.costs, tried.lengths)

    def _try_pairs(self, weights: Array, steps: Array, path: Compiled | None, rng: Generator, clock: Clock) -> Tried:
        """Run the weights plus each row of `steps`, and minus it."""
        candidates = np.empty((self.pop_size, self.n_params), np.float32)
        np.add(weights, steps, out=candidates[0::2])
        np.subtract(weights, steps, out=candidates[1::2])
        penalties = np.zeros(self.pop_size)
        if path is None:
            return Tried(*self._play(candidates, int(rng.integers(2**31)), clock), penalties)
        objective = self._objective(path.loop, n_streams=self.n_delta, shared_starts=self.shared_starts)
        middle = None if objective.adversary.price is None else path.net.pack_population(weights)
        population = path.net.pack_population(candidates)
        costs = objective.costs(population, middle)
        if self.attack_bank:
            penalties = self._banked_costs(population, rng)
        known = None
        if self._pricing:  # its tests are long, so one gradient stands in for running each candidate
            net, to_offset = path.net.pack_with_adjoint(weights)
            known = to_offset(self._pricing.gradient(net, rng))
        return Tried(costs, np.full(costs.shape, path.loop.n_steps), penalties, known)

    def _banked_costs(self, population: PackedNet, rng: Generator) -> Array:
        loop = traced_loop(self.env)
        bank = self._bank if self._bank and self._bank.fits(loop) else None
        if bank is None or self._n_updates % INTERVAL == 0:
            policy = cast(NetworkPolicy, self.policy)
            bank = Bank.renewed(bank, policy, as_vec_env(self.env), self.attack_bank, int(rng.integers(2**31)))
            self._bank = bank
        return bank.costs(loop, population, rng)

    def _play(self, candidates: Array, seed: int, clock: Clock) -> tuple[Array, Array]:
        """Step the env for the costs and lengths of the episodes, (candidates, episodes)."""
        if self._async_eval is not None:
            self._async_eval.send_jobs(torch.from_numpy(candidates), len(candidates))
            rewards, lengths = np.array([found for _, found in sorted(self._async_eval.get_results())]).swapaxes(0, 1)
            for length in lengths.astype(int).ravel():
                for step in range(length):
                    clock.hold({"n_steps": 1, "dones": np.array([step == length - 1])})
            return np.where(np.isfinite(rewards), -rewards, np.inf), lengths
        env = as_vec_env(self.env)
        seeds = [seed if self.shared_starts else seed + i // 2 for i in range(len(candidates))]
        team = team_of(self.policy, env, candidates)
        return play_team(team, env, self._n_stepped_episodes, seeds, on_step=clock.hold, patience=clock.patience)

    def learn(  # type: ignore[override]
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1,
        tb_log_name: str = "ARS",
        reset_num_timesteps: bool = True,
        async_eval: AsyncEval | None = None,
        progress_bar: bool = False,
    ) -> Self:
        """Train as `Trainer.learn` does. With `async_eval`, its workers step their own envs, with their own seeds."""
        if async_eval is not None and self._vec_normalize_env is not None:
            raise ValueError("async_eval's workers would each normalise differently. Leave out one of the two.")
        self._async_eval = async_eval
        try:
            return super().learn(
                total_timesteps, callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar
            )
        finally:
            self._async_eval = None
            if async_eval is not None:
                async_eval.close()
