"""Callbacks for any SB3 algorithm. They count timesteps, not calls, and leave the training as it is."""

from __future__ import annotations

import math
import textwrap
import warnings
from abc import abstractmethod
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import sb3_contrib
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_youla.algorithms.trainer import Trainer
from sb3_youla.attacks.attacks import attack, attack_curve, critical_attack_size, has_critical_size, typical_attack_size
from sb3_youla.attacks.lipschitz import lipschitz_lower_bound, lipschitz_upper_bound
from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.common.files import PathLike, save_atomically
from sb3_youla.common.training_logs import record_cost, record_figure, record_hyperparameters
from sb3_youla.evaluation.cost import evaluate
from sb3_youla.evaluation.figures import attack_figure, trajectory_figure
from sb3_youla.linear.classical import worst_input
from sb3_youla.margin.margin_report import Margins
from sb3_youla.margin.margins import margins
from sb3_youla.proofs.certificate import certify
from sb3_youla.reports.comparing import compare
from sb3_youla.reports.report import Report
from youla_envs.checks import as_count, as_positive

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Not `evaluate`'s default, so that choosing a model here leaves that default's starts fresh.
VALIDATION_SEED = 1_000_003


def plant_env(env: EnvLike) -> VecEnv:
    """Return `env` without a normalisation of its rewards alone."""
    env = as_vec_env(env)
    return env.venv if isinstance(env, VecNormalize) and not env.norm_obs else env


def ignores_a_stop(model: BaseAlgorithm) -> bool:
    """Tell whether the model goes on whatever a callback returns, as stock ARS does."""
    return isinstance(model, sb3_contrib.ARS) and not isinstance(model, Trainer)


class PeriodicCallback(BaseCallback):
    """A callback that measures at the start, at the end, and `every` so many timesteps.

    By default that is each tenth of the run.
    """

    def __init__(self, every: float | None, env: EnvLike | None = None) -> None:
        super().__init__()
        self.every = None if every is None else as_positive("every", every)
        self._env = env
        self._last = -1
        self._proceed = True

    @property
    def env(self) -> VecEnv:
        """The env to measure on.

        rl-zoo passes no env, so the default is the model of the training env, which is never stepped.
        """
        return plant_env(self.training_env if self._env is None else self._env)

    @abstractmethod
    def _measure(self) -> bool:
        """Record to the logger, and say whether to go on."""

    def _run(self) -> None:
        self._last = self.model.num_timesteps
        self._proceed = self._measure()
        self.logger.dump(self._last)
        if not self._proceed and ignores_a_stop(self.model):
            raise RuntimeError(f"{type(self).__name__} ends training here. Stock ARS has no other way to be stopped.")

    def _on_training_start(self) -> None:
        self._interval = self.every or (self.model._total_timesteps - self.model.num_timesteps) / 10
        self._run()

    def _on_step(self) -> bool:
        if self._proceed and self.num_timesteps // self._interval > self._last // self._interval:
            self._run()
        return self._proceed

    def _on_training_end(self) -> None:
        if self._proceed:  # also if no step has passed: PPO's last update comes after its last step
            self._run()


class CostCallback(PeriodicCallback):
    """A callback that gives stock algorithms the logs that our trainers write themselves.

    These are `validation/cost`, `validation/relative_cost`, the hyperparameters and a figure of
    trajectories. `learning_curve` keeps rows of (timesteps, cost, base cost).

    ```python
    sb3_contrib.ARS(sy.YoulaRENPolicy, "MagSusp-v0").learn(100_000, sy.CostCallback())
    ```

    :param every: Timesteps between two measurements; by default a tenth of the run.
    :param n_episodes: The number of fixed starts on which the cost is measured.
    :param env: Needed only if the training env has no traced model.
    """

    def __init__(self, every: float | None = None, n_episodes: int = 256, env: EnvLike | None = None) -> None:
        super().__init__(every, env)
        self.n_episodes = as_count("n_episodes", n_episodes)
        self.learning_curve: list[list[float]] = []

    def _on_training_start(self) -> None:
        self._loop = None
        try:
            self._loop = traced_loop(self.env, "Without an env of its own (env=), CostCallback")
        except ValueError:
            if self._env is None:
                raise
        record_hyperparameters(self.model)
        super()._on_training_start()

    def _measure(self) -> bool:
        result = evaluate(self.model, self.env, self.n_episodes, seed=VALIDATION_SEED)
        record_cost(self.logger, result.mean_cost, result.base_cost)
        self.learning_curve.append([self._last, result.mean_cost, result.base_cost])
        return True

    def _on_training_end(self) -> None:
        loop = self._loop
        if loop is not None:
            record_figure(self.logger, "trajectories", lambda: trajectory_figure(self.model.policy, loop))
        super()._on_training_end()


class RobustnessCallback(PeriodicCallback):
    """A callback that attacks the policy as it learns.

    It logs `robustness/attacked_cost`, `robustness/critical_size` and the figure `robustness/attack_curve`.

    ```python
    sy.APG(sy.YoulaRENPolicy, "MagSusp-v0").learn(1_000_000, sy.RobustnessCallback(every=500_000, iterations=1))
    ```

    :param every: Timesteps between two measurements; by default a tenth of the run.
    :param epsilon: The size behind the attacked cost; by default a fifth of the typical innovation.
    :param sizes: The sizes of the curve; see `attack_curve`. To save time, its search has one round.
    :param iterations: By default the strongest attack, which takes some seconds. 1 is the paper's, and far quicker.
    :param best_model_save_path: A folder for most_robust_model.zip: the model with the largest
        critical size, or, for a task that defines none, with the lowest attacked cost.
    :param n_episodes: As for `attack`, and so is `horizon`.
    :param env: Needed only if the training env has no traced model.
    """

    def __init__(
        self,
        every: float | None = None,
        epsilon: float | None = None,
        sizes: ArrayLike | None = None,
        n_episodes: int = 100,
        horizon: int = 10,
        iterations: int | None = None,
        best_model_save_path: PathLike | None = None,
        env: EnvLike | None = None,
    ) -> None:
        super().__init__(every, env)
        self.epsilon = epsilon
        self.sizes = sizes
        self.best_model_save_path = best_model_save_path
        self._settings: dict[str, Any] = {
            "horizon": horizon,
            "iterations": iterations,
            "n_episodes": n_episodes,
            "seed": VALIDATION_SEED,
        }
        self.attacked_cost: float | None = None
        self.critical_size: float | None = None
        self._best: tuple[float, float] | None = None

    def _measure(self) -> bool:
        model = self.model
        env = self.env
        settings = self._settings
        loop = traced_loop(env, "RobustnessCallback differentiates the plant, so it")
        epsilon = typical_attack_size(loop) / 5 if self.epsilon is None else self.epsilon
        self.attacked_cost = attack(model, env, epsilon, **settings).mean_cost
        self.logger.record("robustness/attacked_cost", self.attacked_cost)
        if has_critical_size(loop):
            self.critical_size = critical_attack_size(model, env, **settings)
            self.logger.record("robustness/critical_size", self.critical_size)
        record_figure(
            self.logger,
            "robustness/attack_curve",
            lambda: attack_figure({"learned": attack_curve(model, env, self.sizes, rounds=1, **settings)}),
        )
        score = self.critical_size or 0.0, -self.attacked_cost
        if self.best_model_save_path is not None and (self._best is None or score > self._best):
            path = Path(self.best_model_save_path) / "most_robust_model.zip"
            save_atomically(path, model.save, backup=self._best is None)  # that of an earlier run
            self._best = score
        return True


def record_margins(logger: Logger, report: Margins, figure: Figure | None = None) -> None:
    """Log a report, as `MarginCallback` describes. Pass its `figure` if that has been drawn already."""
    leading = {"kept": float(report.kept), "n_lost": len(report.lost)}
    for name, value in (leading | {"share": report.share, "proved_share": report.proved_share}).items():
        if value is not None:
            logger.record(f"margins/{name}", value)
    details = {name: axis.learned / axis.base for name, axis in report.axes.items() if axis.base}
    for who, part in zip(("learned", "base"), report.at_rest or (), strict=False):
        if part.joint is not None:
            worst = asdict(worst_input(part.linearised.margins)) | {"joint_disk": part.joint.disk}
            details |= {f"{name} ({who})": value for name, value in worst.items() if math.isfinite(value)}
    for name, value in details.items():  # a console would cut long names short, and then refuse them as equal
        logger.record(f"margins/{name}", value, exclude=("stdout", "log"))
    logger.record("margins/verdict", report.verdict, exclude=("stdout", "log", "json", "csv"))
    record_figure(logger, "margins/report", lambda: figure or report.figure())


class MarginCallback(PeriodicCallback):
    """A callback that measures the margins as the policy learns.

    Under `margins/` it logs `kept`, `n_lost`, `share`, `proved_share`, the classical margins at the worst input, each
    axis's margin over the base's, the `verdict` as text and the figure `report`.

    ```python
    sy.APG(sy.YoulaRENPolicy, "MagSusp-v0").learn(1_000_000, sy.MarginCallback(every=500_000, n_episodes=32))
    ```

    :param every: Timesteps between two measurements; by default a tenth of the run.
    :param env: Needed only if the training env has no traced model.
    :param n_episodes: As for `margins`, and so is `n_draws`.
    :ivar report: The last result.
    """

    def __init__(
        self, every: float | None = None, env: EnvLike | None = None, n_episodes: int | None = None, n_draws: int = 459
    ) -> None:
        super().__init__(every, env)
        self.n_episodes = n_episodes
        self.n_draws = n_draws
        self.report: Margins | None = None

    def _measure(self) -> bool:
        report = margins(self.model, self.env, n_episodes=self.n_episodes, n_draws=self.n_draws, seed=VALIDATION_SEED)
        self.report = report
        record_margins(self.logger, report)
        return True


def record_response(logger: Logger, report: Report, figure_of_steps: Figure | None = None) -> None:
    """Log a report, as `ResponseCallback` describes. Pass its figure if that has been drawn already."""
    logger.record("response/n_missed", len(report.missed))
    for figure in dict.fromkeys(each.figure for each in report.measures):
        worst = max(each.worst["learned"] for each in report.measures if each.figure == figure)
        logger.record(f"response/{figure}", min(worst, 100.0))
    as_markdown = textwrap.indent(str(report), "    ")
    logger.record("response/report", as_markdown, exclude=("stdout", "log", "json", "csv"))
    if report.has_figure:
        record_figure(logger, "response/steps", lambda: figure_of_steps or report.figure())


class ResponseCallback(PeriodicCallback):
    """A callback that makes the tests of `compare` as the policy learns, without the margins and the retuning.

    Under `response/` it logs `settling`, `error`, `overshoot`, `travel`, `reach` and `limits`, each as the worst test's
    ratio to the base's, up to 100. It also logs `n_missed`, the `report` as text, and the figure `steps`.

    ```python
    sy.APG(sy.YoulaRENPolicy, "CruiseControl-v0").learn(1_000_000, sy.ResponseCallback(every=500_000))
    ```

    :param every: Timesteps between two measurements; by default a tenth of the run.
    :param env: Needed only if the training env has no traced model.
    :ivar report: The last result.
    """

    def __init__(self, every: float | None = None, env: EnvLike | None = None) -> None:
        super().__init__(every, env)
        self.report: Report | None = None

    def _measure(self) -> bool:
        traced_loop(self.env, "ResponseCallback")
        self.report = compare(self.model, self.env, n_episodes=256, seed=VALIDATION_SEED, retune=False, margins=False)
        record_response(self.logger, self.report)
        return True


class CertificateCallback(PeriodicCallback):
    """A callback that checks the certificate, and stops training if it fails.

    It logs that, the Lipschitz bounds and any proved share under `certificate/`. It stops only for the network's own
    certificate: a share that Q has lowered by moving the point of rest can come back.

    ```python
    sy.APG(sy.YoulaRENPolicy, "MagSusp-v0").learn(1_000_000, sy.CertificateCallback())
    ```

    :param every: Timesteps between two measurements; by default a tenth of the run.
    :param gamma: The bound to check, in place of the policy's own.
    :param lower_bound: Also log the empirical lower bound.
    :param upper_bound: Also log the SDP bound, which needs the `sdp` extra.
    """

    def __init__(
        self,
        every: float | None = None,
        gamma: float | None = None,
        lower_bound: bool = True,
        upper_bound: bool = False,
    ) -> None:
        super().__init__(every)
        self.gamma = gamma
        self.lower_bound = lower_bound
        self.upper_bound = upper_bound

    def _measure(self) -> bool:
        self.certificate = found = certify(self.model, self.gamma)
        values = {"holds": float(found.holds), "rate": found.rate, "gamma": found.gamma, "margin": found.margin}
        if found.loop is not None:
            values["share"] = found.share or 0.0
        if found and self.lower_bound:
            values["lipschitz_lower"] = lipschitz_lower_bound(self.model, iterations=100)
        if found and self.upper_bound:
            values["lipschitz_upper"] = lipschitz_upper_bound(self.model)
        for name, value in values.items():
            if abs(value) < float("inf"):
                self.logger.record(f"certificate/{name}", value)
        is_sound = found.margin > 0
        if not is_sound:
            warnings.warn(f"Stopping training at {self._last} timesteps. The policy is {found}.", stacklevel=1)
        return is_sound
