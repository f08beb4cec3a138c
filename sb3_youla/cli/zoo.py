"""sb3-youla zoo: rl-zoo's own scripts, with our trainers registered."""

import argparse
import importlib
import sys
from typing import Any

from sb3_youla.experiments.recipes import ALGORITHMS, TRAINERS, Recipe, find_config, plain_id, shipped_config
from sb3_youla_launcher.parser import add_zoo as add_commands  # noqa: F401  (a released name)
from youla_envs.checks import import_extra


def _sample_ars(trial: Any, *_: Any) -> dict[str, Any]:
    return {
        "learning_rate": trial.suggest_float("learning_rate", 1e-3, 0.1, log=True),
        "delta_std": trial.suggest_float("delta_std", 5e-3, 0.2, log=True),
        "n_delta": trial.suggest_categorical("n_delta", [8, 16, 32, 64]),
    }


def _sample_apg(trial: Any, *_: Any) -> dict[str, Any]:
    return {
        "learning_rate": trial.suggest_float("learning_rate", 1e-3, 0.05, log=True),
        "episode_clip": trial.suggest_float("episode_clip", 1.0, 20.0, log=True),
    }


def _register() -> None:
    """Register our trainers with rl-zoo. That is not done at import, since rl-zoo patches Gymnasium."""
    zoo, search, manager = (import_extra(f"rl_zoo3{part}", "zoo") for part in ("", ".hyperparams_opt", ".exp_manager"))
    for name, sampler in zip(TRAINERS, (_sample_ars, _sample_apg), strict=True):
        zoo.ALGOS[name] = ALGORITHMS[name]
        search.HYPERPARAMS_SAMPLER[name] = sampler
        search.HYPERPARAMS_CONVERTER[name] = dict

    class TrialEvalCallback(import_extra("rl_zoo3.callbacks", "zoo").TrialEvalCallback):  # type: ignore[misc]
        """The zoo takes a call for one timestep. On the compiled path it is many, and no trial would get a score."""

        def _on_step(self) -> bool:
            if type(self.model) not in (ALGORITHMS[name] for name in TRAINERS):
                return super()._on_step()
            if self.num_timesteps // self.eval_freq <= self.eval_idx:
                return True
            self.n_calls = self.eval_freq
            return super()._on_step()

    manager.TrialEvalCallback = TrialEvalCallback  # type: ignore[attr-defined]


def run(arguments: argparse.Namespace) -> None:
    peek = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for flags in (["--algo"], ["--env"], ["-conf", "--conf-file"]):
        peek.add_argument(*flags)
    peek.add_argument("--gym-packages", nargs="+", default=[])
    given, rest = peek.parse_known_args(arguments.rest)
    for package in given.gym_packages:  # they register the env, which is checked below
        importlib.import_module(package)
    config = given.conf_file
    algo = given.algo
    if arguments.script == "train" and given.env:
        if config is not None and not config.endswith(".py"):
            config = str(find_config(config))
        if algo is None:
            algo = Recipe.read(given.env, None, config).algo
        if config is None:  # the zoo would silently train its own default entry
            config = str(shipped_config(algo))
    chosen = {"--algo": algo, "--env": given.env and plain_id(given.env), "-conf": config}
    # Later arguments win, so these are defaults. Without -f, enjoy would try a download.
    defaults = ["-f", "logs"]
    if arguments.script == "train" and algo in TRAINERS:
        defaults += ["--log-interval", "100"]
    _register()
    script = import_extra(f"rl_zoo3.{arguments.script}", "zoo")
    sys.argv = [f"sb3-youla zoo {arguments.script}", *defaults, *rest]
    if given.gym_packages:
        sys.argv += ["--gym-packages", *given.gym_packages]
    sys.argv += [word for flag, value in chosen.items() if value for word in (flag, value)]
    getattr(script, arguments.script)()
