"""What ARS and APG share: the loop of updates, each of an estimate, a chain of step rules and at times a judge."""

import difflib
import inspect
import math
import sys
import threading
import time
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback
from stable_baselines3.common.vec_env import VecEnv
from torch.nn.utils import vector_to_parameters

from sb3_youla.algorithms.clock import Clock, Locals, Stop
from sb3_youla.algorithms.descent import Clip, Link, Part, Step
from sb3_youla.algorithms.diagnosis import Record, likeliest_cause
from sb3_youla.algorithms.objective import Adversary, Compiled, Objective, Supply, deviation_price
from sb3_youla.algorithms.options import DECAYS, Options
from sb3_youla.algorithms.pace import RATE, Pace, SelfSizing
from sb3_youla.algorithms.pricing import Prices, Pricing
from sb3_youla.algorithms.sizing import Probes
from sb3_youla.algorithms.storage import EARLIER_TENSORS, ZIP_VERSION, upgrade
from sb3_youla.algorithms.validation import NO_IMPROVEMENT, CompiledJudge, SteppedJudge, Validation, WeightsJudge
from sb3_youla.common.env_access import EnvLike, NotTraced, as_env, as_vec_env, traced_loop
from sb3_youla.common.files import require_whole, save_atomically
from sb3_youla.common.training_logs import record_cost, record_figure, record_hyperparameters
from sb3_youla.engine.threads import engine_threads
from sb3_youla.evaluation.figures import trajectory_figure
from sb3_youla.margin.margin_search import NoYardstick, with_spread
from sb3_youla.nets.network import own_generator
from sb3_youla.policies.access import compiled_network
from sb3_youla.policies.lstm import LSTMPolicy
from sb3_youla.policies.provenance import remember_training, require_sound_base
from sb3_youla.policies.ren import YoulaRENPolicy
from sb3_youla.response.ceilings import read_ceilings
from sb3_youla.response.specification import Specification
from youla_envs.checks import Array, as_count, as_positive, check_choice
from youla_envs.identified import is_fit_file
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.conditions import conditions_of
from youla_envs.loop.precision import float32_fault
from youla_envs.loop.spread import ordinary_part
from youla_envs.modelling.task import Task

POLICIES: dict[str, Any] = {"YoulaRENPolicy": YoulaRENPolicy, "LSTMPolicy": LSTMPolicy}
#: Streams of random numbers, apart from each other and from those of `evaluate` and the spread.
_UPDATES = 1
_VALIDATION = 2
_EPISODES = 4
_PROBES = 6
_RESPONSE = 7
#: On a stepped env, a run has so many times the episodes of one validation, unless those would be fewer than this.
_RUN_OVER_VALIDATION = 8
_FEWEST_VALIDATED = 4
_seeding = threading.Lock()  # SB3's own policies draw from torch's one generator
P = TypeVar("P", bound=Part)


class Estimate(NamedTuple):
    """What one update found. `gradient` is None if nothing was usable; the others have an entry for each episode."""

    gradient: Array | None
    costs: Array
    lengths: Array


class Method(NamedTuple):
    """How an update gets from the weights to an `Estimate`, and from its gradient to a move."""

    estimate: Callable[[Array, Any, Clock], Estimate]  # (weights, the compiled path or None, clock)
    rules: list[Link]


class _Course(NamedTuple):
    """How training runs on one env.

    :ivar path: The compiled path to train on, with its spread. None if the env is stepped.
    :ivar loop: That path's loop as the env has it, without the spread.
    :ivar obstacle: Why the env is stepped.
    """

    env: VecEnv | None
    path: Compiled | None = None
    loop: ClosedLoop | None = None
    obstacle: str = ""


class Trainer(Options, BaseAlgorithm):
    """An SB3 algorithm that lowers the mean episode cost with Adam, from a subclass's estimate of its gradient.

    Update k draws its random numbers from (seed, k) alone. So a seed gives one result on any number
    of threads, and training resumes from a saved file as if it had never stopped.

    Without a learning rate it *sizes itself*. On the compiled path, the first update probes the plant for how far each
    weight should move. After a setback in validation, it returns to the weights that cost least, and halves the rate.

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
    :param validation_interval: Updates between validations.
    :param n_validation_episodes: The number of fixed random starts on which it validates. A stepped env is validated
        on at most 32, on fewer in a short run, and only with `keep_best`.
    :param keep_best: End `learn` with the weights that validated best, the untrained ones included. Training
        resumes from the last.
    :param keep_margins: Draw the plant of each training and validation episode from within the base
        controller's own margins; see `margin_spread`. Compiled path only. An env's own `spread` is used as it is.
    :param keep_response: Hand back only weights that settle no later than the base controller after a step of the
        setpoint or a load, with no more absolute error and overshoot; that pass the `state_limits` no more; and whose
        input travels at most twice as far at rest. A mapping changes those ceilings, as multiples of the base's:
        "settling", "error", "overshoot", "limits" and "travel". None lifts one. It needs the compiled path and a
        setpoint. Its tests of steps count as no timesteps.
    :ivar learning_curve: A row of (timesteps, cost, base cost) for each validation.
    :ivar improved: After `learn`, whether its result beats the base controller. If not, it warns.
    """

    #: What `load` finds if the file states none.
    _zip_version = 1
    #: What keeps the response in this call of `learn`, if anything does.
    _pricing: Pricing | None = None
    #: What the `_best_weights` cost at the last validation.
    _best_cost = math.inf
    #: How many episodes of a stepped env fit into this call of `learn`.
    _n_affordable = sys.maxsize
    #: The options that, if given, end its sizing itself.
    _SIZES: ClassVar[tuple[str, ...]] = ("learning_rate",)
    #: As for `Probes`.
    _HEARING: ClassVar[float] = 1.0
    #: The advice for a cost that does not answer to the weights.
    _IF_FLAT: ClassVar[str] = "Check that the inputs reach the cost within an episode, and are not always at a limit."

    def __init__(self, given: Mapping[str, Any], **more: Any) -> None:
        # `given` holds all the arguments of the subclass, and `more` is for the SB3 algorithm that it also is.
        rate = RATE if given["learning_rate"] is None else given["learning_rate"]
        names = "policy", "env", "policy_kwargs", "stats_window_size", "tensorboard_log", "seed", "verbose"
        arguments = {name: given[name] for name in names}
        if is_fit_file(given["env"]):  # which SB3 would take for an id
            arguments["env"] = as_env(given["env"])
        super().__init__(learning_rate=rate, device=_engine_device(given["device"]), **arguments, **more)
        self._take_options(given)
        is_sized_by_user = any(given[name] is not None for name in self._SIZES)
        #: The pace, and then each step rule or search that has a state.
        self._parts: list[Part] = [Pace() if is_sized_by_user else SelfSizing()]
        self.learning_curve: list[list[float]] = []
        self.improved: bool | None = None
        self._entropy = int(np.random.default_rng().integers(2**62))
        #: `num_timesteps` at the end of the last whole update.
        self._trained_steps = 0
        #: The weights that validated best. None before the first validation.
        self._best_weights: Array | None = None
        #: Those of the last update, while `learn` has put the `_handed_back` in their place. Otherwise None.
        self._last_weights: Array | None = None
        self._handed_back: Array | None = None

    # What a subclass provides.

    @abstractmethod
    def _choose_path(self) -> Compiled | str:
        """Return the compiled path, or the reason to step the env. Refuse a job that cannot run."""

    @abstractmethod
    def _method(self, path: Compiled | None) -> Method:
        """Put together the parts for this update."""

    def _count_episodes(self, n_timesteps: int) -> None:
        """Set `_n_affordable` for a stepped env. That may be a rig, on which each step counts."""

    @property
    def _pace(self) -> Pace:
        return cast(Pace, self._parts[0])

    def _part(self, kind: type[P], *arguments: Any) -> P:
        """Return the part of this kind. It is made from `arguments` when it is first needed."""
        for part in self._parts:
            if type(part) is kind:
                return part
        self._parts.append(kind(*arguments))
        return cast(P, self._parts[-1])

    def _chain_to(self, last: Link) -> list[Link]:
        return [self._pace, self._pace.scale, Clip(self.max_grad_norm), last]

    # Setting up.

    @staticmethod
    def _wrap_env(env: EnvLike, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        """Wrap an env as SB3 does. It takes an id, a fit file or a `Task` too, also in `load` and `set_env`."""
        if isinstance(env, str | Path | Task | VectorEnv):
            env = as_env(env)
        return BaseAlgorithm._wrap_env(env, verbose, monitor_wrapper)

    @torch.inference_mode(False)
    def _setup_model(self) -> None:
        """Check the options and make the policy. `load` calls it after it has set the stored and the new options."""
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
        for name in EARLIER_TENSORS:
            setattr(self, name, torch.zeros(0))

    def _get_weights(self) -> Array:
        return np.concatenate([parameter.numpy(force=True).ravel() for parameter in self._parameters])

    def _set_weights(self, weights: Array) -> None:
        if len(self._parameters) == 1 and self.device.type == "cpu":  # the same, in a tenth of the time
            self._parameters[0].data = torch.from_numpy(weights.reshape(self._parameters[0].shape).copy())
        else:
            vector_to_parameters(torch.tensor(weights, device=self.device), self._parameters)

    # The episodes of an update.

    def set_random_seed(self, seed: int | None = None) -> None:
        super().set_random_seed(seed)
        if seed is not None:
            self._entropy = int(seed)

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._entropy, spawn_key=stream))

    def _update_rng(self) -> np.random.Generator:
        return self._rng(_UPDATES, self._n_updates)

    def _adversary(self, loop: ClosedLoop, remaining: float) -> Adversary:
        """Return the attack for the point at which the share `remaining` of the run is left."""
        growth = 1.0
        if self.attack_warmup:
            growth = min(1.0, (1 - remaining) / self.attack_warmup)
        price = None
        if self.attack_size and self.attack_aim == "deviation":
            price = deviation_price(loop)
        return Adversary(growth * self.attack_size, self.attack_share, self.attack_horizon, price)

    def _objective(self, loop: ClosedLoop, **sharing: Any) -> Objective:
        """Draw the episodes of this update. `sharing` is as for `Supply.objective`."""
        adversary = self._adversary(loop, self._current_progress_remaining)
        return self._supply.objective(loop, self._n_updates, self.n_eval_episodes, adversary, **sharing)

    def _compiled(self, purpose: str) -> Compiled:
        """Return the compiled path. Raises `NotTraced` unless it computes exactly what stepping the env would."""
        loop = traced_loop(self.env, purpose)
        net = compiled_network(self.policy)
        if net is None or len(list(self.policy.parameters())) != 1 or self.device.type != "cpu":
            kind = f"{type(self.policy).__name__} on {self.device}"
            raise NotTraced(
                f"the engine runs only YoulaRENPolicy and LSTMPolicy, on the CPU and with no window, not this {kind}",
                purpose,
            )
        return Compiled(loop, net)

    # Learning.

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
        """Run whole updates until `total_timesteps` env steps are done.

        The arguments are SB3's, but `log_interval` counts updates.

        :return: The model itself.
        """
        if self.env is None:
            raise ValueError("This model has no env to learn on. Pass env= to load, or call set_env.")
        course = self._plan_course()
        tb_log_name = tb_log_name or type(self).__name__
        n_timesteps = int(as_positive("total_timesteps", total_timesteps, or_zero=True))
        if course.path is None:
            self._count_episodes(n_timesteps)
        total_timesteps, callback = self._setup_learn(
            n_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )
        if reset_num_timesteps:
            self._trained_steps = 0
            self.learning_curve = []
        self._record = Record()
        self._begin(course)
        record_hyperparameters(self)
        callback.on_training_start(Locals(locals()), globals())  # as SB3's callbacks expect
        clock = Clock(self, callback)
        # A checkpoint is taken between two calls of its callback, which need not be between two updates.
        self.num_timesteps = self._trained_steps
        with engine_threads():
            validation = self._begin_validation(course.path)
            with suppress(Stop):
                while self.num_timesteps < self._total_timesteps:  # which a callback may lower
                    if self.env is not course.env:  # a callback has called set_env
                        course = self._plan_course()
                        self._begin(course)
                        validation = self._begin_validation(course.path)
                    self._update(course.path, validation, clock)
                    if log_interval and self._n_updates % log_interval == 0:
                        self.dump_logs()
            if validation:
                self._end_validation(validation)
        clock.show_progress()
        if course.loop is not None:
            record_figure(self.logger, "trajectories", partial(trajectory_figure, self.policy, course.loop))
        if log_interval:
            self.dump_logs()
        callback.on_training_end()
        return self

    def _plan_course(self) -> _Course:
        require_sound_base(self.env)
        path = self._choose_path()
        if isinstance(path, str):
            return _Course(self.env, obstacle=path)
        loop = path.loop
        fault = float32_fault(loop)
        if fault:
            warnings.warn(f"Training runs in float32, and may learn little, since {fault}", stacklevel=4)
        if self.keep_margins:
            try:
                # Whoever states the model's error has said that the base's own limits are further than need be.
                is_stated = "model_error" in path.net.options
                path = path._replace(loop=with_spread(loop, ordinary=is_stated))
            except NoYardstick as error:
                warnings.warn(f"Training on the nominal plant alone, without keep_margins. {error}", stacklevel=4)
        return _Course(self.env, path, loop)

    def _begin(self, course: _Course) -> None:
        self._supply = Supply(partial(self._rng, _EPISODES))
        self._pricing = None
        if course.path is not None:
            remember_training(self, conditions=conditions_of(course.path.loop))
            self._pricing = self._make_pricing(course.path.loop)
            return
        remember_training(self)
        lacking = " or ".join(name for name in ("keep_margins", "keep_response") if getattr(self, name))
        without = f"the compiled engine and so without {lacking}" if lacking else "the compiled engine"
        line = f"Stepping the env, without {without}: {course.obstacle}."
        if self.verbose:
            self.logger.info(line)
        elif hasattr(self.observation_space, "wiring"):  # the user probably expects the fast path
            print(line, file=sys.stderr)

    def _make_pricing(self, loop: ClosedLoop) -> Pricing | None:
        rng = self._rng(_RESPONSE)
        if loop.draws.spread:  # its tests have only small errors, and room for a long delay would slow each step
            loop = loop.changed(spread=ordinary_part(loop.draws.spread, loop.draws.axes))
        with engine_threads():
            specification = Specification.of(loop, read_ceilings(self.keep_response), rng)
            if specification is None:
                return None
            return Pricing(specification, self._part(Prices), self.policy, rng)

    def _update(self, path: Compiled | None, validation: Validation | None, clock: Clock) -> None:
        self._update_current_progress_remaining(self.num_timesteps, self._total_timesteps)
        clock.callback.on_rollout_start()
        method = self._method(path)
        weights = self._get_weights() if path is None else self._prepared_weights(path)
        gradient, costs, lengths = method.estimate(weights, path, clock)
        if gradient is not None and np.isfinite(gradient).all():
            self._descend(weights, gradient, method.rules)
            self._record.n_flat += not gradient.any()
        else:
            self._record.n_skipped += 1
            warnings.warn(
                "An update was skipped because its episodes diverged. Check the base controller with check_task, "
                "or lower gamma, delta_std or the learning rate.",
                stacklevel=1,
            )
        n_steps = int(lengths.sum())
        self._n_updates += 1
        self._trained_steps += n_steps
        self._record.n_updates += 1
        self._record.n_steps += n_steps
        self._record_episodes(costs, lengths)
        if self._pricing:
            self._pricing.follow(self._get_weights(), self._n_updates)
        if validation and self._n_updates % self.validation_interval == 0:
            self._validate(validation)
        if path is not None:
            clock.play_together(costs, int(lengths.flat[0]))
        clock.release()
        self.num_timesteps = self._trained_steps
        clock.show_progress()
        clock.callback.on_rollout_end()

    def _prepared_weights(self, path: Compiled) -> Array:
        hearing = None if "input_scale" in self.policy_kwargs else self._HEARING
        probes = Probes(path, self._rng(_PROBES, self._n_updates), hearing, self._n_updates)
        weights = self._get_weights()
        for part in self._parts:
            prepared = part.prepare(weights, probes)
            if prepared is not weights:
                self._set_weights(prepared)
                weights = self._get_weights()
        return weights

    def _descend(self, weights: Array, gradient: Array, rules: list[Link]) -> None:
        remaining = self._current_progress_remaining
        step = Step(gradient, self.lr_schedule(remaining) * DECAYS[self.lr_decay](1 - remaining), self._n_updates)
        for rule in rules:
            step = rule(step)
        self._set_weights(weights - step.vector * step.units)
        self.logger.record("train/grad_norm", step.norm)
        self.logger.record("train/learning_rate", step.rate)

    # Validation.

    def _judge(self, path: Compiled | None) -> WeightsJudge:
        rng = self._rng(_VALIDATION)
        if path is None:
            affordable = max(_FEWEST_VALIDATED, self._n_affordable // _RUN_OVER_VALIDATION)
            return SteppedJudge(self.policy, as_vec_env(self.env), min(self.n_validation_episodes, affordable), rng)
        adversary = self._adversary(path.loop, remaining=0.0)
        return CompiledJudge(self.policy, path, self.n_validation_episodes, adversary, rng, self._pricing)

    def _begin_validation(self, path: Compiled | None) -> Validation | None:
        if path is None and not self.keep_best:  # stepping is too slow to validate for a curve alone
            return None
        is_untouched = np.array_equal(self._get_weights(), self._handed_back)  # type: ignore[arg-type]
        if self.keep_best and self._last_weights is not None and is_untouched:
            self._set_weights(self._last_weights)
        self._last_weights = None
        validation = Validation(self._judge(path), self._best_weights)
        self._best_weights = validation.best
        self._pace.begin(self._get_weights(), validation.judge)
        if not self.learning_curve:
            self._validate(validation)
        return validation

    def _validate(self, validation: Validation) -> None:
        weights = self._get_weights()
        cost = self._validation_cost(validation.judge, weights)
        validation.offer(weights, cost)
        self._offer_latest_within(validation)
        self._best_weights = validation.best
        self._best_cost = validation.best_cost
        earlier = self._pace.review(weights, cost, validation.judge.base_cost) if self.keep_best else None
        if earlier is not None:
            self._set_weights(earlier.copy())
            for part in self._parts:
                part.forget()

    def _offer_latest_within(self, validation: Validation) -> None:
        """Offer the latest mean of the weights that met all ceilings. The weights themselves hover about those."""
        if self._pricing and self._pricing.prices.within is not None:
            within = self._pricing.prices.within
            validation.offer(within, validation.judge.cost(within))

    def _end_validation(self, validation: Validation) -> None:
        """Hand back the best weights. What the zip holds of them stays as it is, so that stopping changes no run."""
        judge = validation.judge
        weights = self._get_weights()
        cost = self._validation_cost(judge, weights)
        self._offer_latest_within(validation)
        if self._pricing and self._pricing.prices.mean is not None:
            validation.offer_part_of(self._pricing.prices.mean)
        if self.keep_best and not validation.offer(weights, cost, wins_tie=True):
            self._last_weights = weights
            self._set_weights(validation.best)
            self._handed_back = self._get_weights()
            cost = validation.best_cost
            record_cost(self.logger, cost, judge.base_cost)
        self.improved = cost < judge.base_cost < math.inf
        if self.improved:
            return
        ending = "ends on weights that are no better" if self._get_weights().any() else "keeps its untrained weights"
        self._record.objections = validation.objections
        cause = likeliest_cause(self._record, judge.base_cost, self._pace, self._IF_FLAT)
        warnings.warn(f"{NO_IMPROVEMENT} on the base controller, and {ending}. {cause}", stacklevel=4)

    def _validation_cost(self, judge: WeightsJudge, weights: Array) -> float:
        """Measure the cost of `weights`, and add it to the logs and the learning curve."""
        cost = judge.cost(weights)
        self._record.costs.append(cost)
        record_cost(self.logger, cost, judge.base_cost)
        if not self.learning_curve or self.learning_curve[-1][0] != self._trained_steps:
            self.learning_curve.append([self._trained_steps, cost, judge.base_cost])
        return cost

    # Logs.

    def _record_episodes(self, costs: Array, lengths: Array) -> None:
        finite = costs[np.isfinite(costs)]
        self.logger.record("rollout/diverged_episodes", costs.size - finite.size)
        self.logger.record("rollout/ep_len_mean", int(lengths.sum()) / lengths.size)
        if finite.size:
            mean = float(finite.sum()) / finite.size
            self.logger.record("rollout/cost", mean)
            self.logger.record("rollout/ep_rew_mean", -mean)
        if self.ep_info_buffer is not None:
            recent = slice(-self._stats_window_size, None)
            episodes = zip(costs.ravel()[recent].tolist(), lengths.ravel()[recent].tolist(), strict=True)
            self.ep_info_buffer.extend({"r": -cost, "l": length} for cost, length in episodes)

    def dump_logs(self) -> None:
        elapsed = max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        self.logger.record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / elapsed))
        self.logger.record("time/time_elapsed", int(elapsed), exclude="tensorboard")
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.record("train/iterations", self._n_updates, exclude="tensorboard")
        self.logger.dump(step=self.num_timesteps)

    # The model zip.

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy"], []

    def _excluded_save_params(self) -> list[str]:
        ours = ["lr_schedule", "_parameters", "_supply", "_record", "_pricing", "_n_affordable", "_best_cost"]
        return [*super()._excluded_save_params(), *ours, *EARLIER_TENSORS]

    def save(self, path: Any, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        """Save the model as SB3 does, but so that a crash never leaves half a file."""
        self._zip_version = ZIP_VERSION
        write = partial(super().save, exclude=exclude, include=include)
        if not isinstance(path, str | Path):
            write(path)
        elif Path(path).suffix:
            save_atomically(path, write)
        else:
            save_atomically(f"{path}.zip", write)

    @classmethod
    @torch.inference_mode(False)
    def load(
        cls,
        path: Any,
        env: GymEnv | str | None = None,
        device: torch.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Open a model zip of any release, as SB3 does. Keyword arguments replace the stored options.

        A model from before `keep_margins` or `keep_response` goes on without it, unless you pass it here.
        """
        settings = inspect.signature(cls).parameters
        for name in kwargs:  # SB3 sets any attribute, so only what looks like a slip is refused
            if difflib.get_close_matches(name, settings, cutoff=0.85):
                check_choice("setting", name, settings)
        if isinstance(path, str | Path):
            found = [name for name in (Path(path), Path(f"{path}.zip")) if name.is_file()]
            if found:
                require_whole(found[0])
        given: Any = env
        model = super().load(path, given, _engine_device(device), custom_objects, print_system_info, False, **kwargs)
        upgrade(model, {**(custom_objects or {}), **kwargs})
        if isinstance(model._pace, SelfSizing) and {*kwargs, *(custom_objects or ())} & set(cls._SIZES):
            model._parts = [Pace()]
        if force_reset and env is not None:
            model._last_obs = None
        return model


def _engine_device(device: torch.device | str) -> torch.device | str:
    """Take "auto" for the CPU. SB3 would choose a GPU, on which the compiled engine does not run."""
    return "cpu" if device == "auto" else device
