"""Turns an entry of an rl-zoo file into a model, without rl-zoo and without evaluating any of its text."""

import importlib
import inspect
import pkgutil
import warnings
from dataclasses import dataclass, field, replace
from importlib import resources
from pathlib import Path
from typing import Any, Self, get_args

import gymnasium as gym
import sb3_contrib
import stable_baselines3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_youla.algorithms.apg import APG
from sb3_youla.algorithms.ars import ARS
from sb3_youla.common.env_access import EnvLike
from sb3_youla.common.files import PathLike
from sb3_youla.experiments.entries import entry_for, read_settings
from sb3_youla.experiments.yaml_files import read_yaml
from sb3_youla.policies.ren import YoulaRENPolicy
from sb3_youla.response.ceilings import read_ceilings
from youla_envs.checks import as_count, as_positive, check_choice
from youla_envs.fmu import refuse_fmu
from youla_envs.identified import ENV_ID, env_options, is_fit_file, register

#: By the names that rl-zoo knows them under.
ALGORITHMS: dict[str, Any] = {
    "youla_ars": ARS,
    "youla_apg": APG,
    "ars": sb3_contrib.ARS,
    "ppo_lstm": sb3_contrib.RecurrentPPO,
    "ppo": stable_baselines3.PPO,
}
TRAINERS = "youla_ars", "youla_apg"
#: The trainer of a recipe that names none; any other env gets youla_ars. Stored sweeps rely on this.
_PREFERRED = {"MagSusp-v0": "youla_apg"}
#: The callback of a run for which nobody has given a length.
EARLY_END = "sb3_youla.algorithms.convergence.EndWhenConverged"
_ZOO_KEYS = ("n_timesteps", "n_envs", "normalize", "env_kwargs", "env_wrapper", "vec_env_wrapper", "callback")
_SET_BY_US = ("env", "seed", "verbose", "tensorboard_log", "_init_setup_model")


def _shipped_folder() -> Path:
    return Path(str(resources.files("sb3_youla_configs")))


def shipped_config(algo: str) -> Path:
    check_choice("algorithm", algo, ALGORITHMS)
    return _shipped_folder() / f"{algo}.yml"


def shipped_trainers(env_id: str) -> list[str]:
    """List the trainers whose shipped file has an entry for this env."""
    return [algo for algo in TRAINERS if plain_id(env_id) in read_yaml(shipped_config(algo))]


def has_shipped_settings(env_id: str) -> bool:
    return bool(shipped_trainers(env_id))


def has_proved_settings(env_id: str) -> bool:
    return plain_id(env_id) in read_yaml(proved_config())


def proved_config() -> Path:
    """Return the shipped file of settings with a `margin_share`."""
    return _shipped_folder() / "proved.yml"


def find_config(name: PathLike, beside: Path | None = None) -> Path:
    """Find a file, or a shipped one by a name such as "ppo" or "paper/youla_ren"."""
    path = (beside or Path()) / name
    if path.is_file():
        return path
    folder = _shipped_folder()
    shipped = {file.relative_to(folder).with_suffix("").as_posix(): file for file in folder.rglob("*.yml")}
    key = str(name).removeprefix("zoo_configs/").removesuffix(".yml")
    check_choice("config: there is no such file, and none ships as", key, shipped)
    return shipped[key]


def plain_id(env_id: str) -> str:
    """Return the id without its "module:" prefix. The module is imported, so that it can register the env.

    The fit file of `identify` stands for the id of all such envs.
    """
    if is_fit_file(env_id) or env_id == ENV_ID:
        register()
        return ENV_ID
    refuse_fmu(env_id)
    module, _, name = env_id.rpartition(":")
    if module and (module.endswith(".py") or not all(part.isidentifier() for part in module.split("."))):
        raise ValueError(f"{module!r} is not the name of a module. For plant.py in this folder, write plant:{name}.")
    if module:
        importlib.import_module(module)
    check_choice("env id", name, gym.registry)
    return name


@dataclass(frozen=True)
class Recipe:
    """A way to train on one env. `settings` is one env's entry of an rl-zoo file, as plain data."""

    env_id: str
    algo: str
    settings: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("algorithm", self.algo, ALGORITHMS)
        arguments = inspect.signature(ALGORITHMS[self.algo]).parameters
        for key, value in self.settings.items():
            check_choice(f"setting of {self.algo}", key, [*_ZOO_KEYS, *(a for a in arguments if a not in _SET_BY_US)])
            if key == "keep_response":  # which may also be ceilings
                read_ceilings(value)
                continue
            default = arguments[key].default if key in arguments else None
            if isinstance(default, bool) and not isinstance(value, bool):
                raise ValueError(f"{key} must be true or false, got {value!r}.")
            is_numeric = isinstance(default, int | float) or (value is not None and _takes_a_number(arguments.get(key)))
            if is_numeric and not isinstance(value, int | float) and not _is_schedule(value):
                raise ValueError(f"{key} must be a number, with a point for decimals and no quotes, got {value!r}.")
        if self.settings.get("gamma", 0) > 1:
            raise ValueError("At this level gamma is the discount, at most 1. Put a Lipschitz bound in policy_kwargs.")
        if self.algo == "ars" and self.settings.get("n_envs", 1) != 1:
            warnings.warn("Stock ARS steps a single env here, so n_envs does nothing.", stacklevel=1)
        if "n_timesteps" not in self.settings:
            raise ValueError(f"The entry for {self.env_id} has no n_timesteps. Add it.")
        as_positive("n_timesteps", self.settings["n_timesteps"])

    @classmethod
    def read(cls, env_id: str, algo: str | None = None, config: PathLike | None = None) -> Self:
        """Read a recipe from `config`, or else from the shipped file of `algo`.

        A file may name its algorithm under `algo:`.
        """
        name = plain_id(env_id)
        path = find_config(config) if config else shipped_config(algo or _PREFERRED.get(name, "youla_ars"))
        entries = read_yaml(path)
        named = entries.pop("algo", path.stem if path.stem in ALGORITHMS else "youla_ars")
        try:
            recipe = cls(env_id, algo or named, read_settings(entry_for(name, entries)))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        return recipe.with_env_options(**env_options(env_id)) if is_fit_file(env_id) else recipe

    def changed(
        self, n_timesteps: float | None = None, gamma: float | None = None, gains: dict[str, float] | None = None
    ) -> Self:
        """Return it with another length of run, this Lipschitz bound on the REN, or these gains in the base law."""
        settings: dict[str, Any] = self.settings | ({} if n_timesteps is None else {"n_timesteps": n_timesteps})
        if n_timesteps is not None and settings.get("callback") == EARLY_END:
            del settings["callback"]
        if gamma is not None:
            bound = None if gamma == float("inf") else as_positive("gamma", gamma)
            options = self.policy_kwargs
            if self.algo not in TRAINERS:  # whose shipped files have a share, which would set the bound itself
                options.pop("margin_share", None)
            settings["policy_kwargs"] = options | {"gamma": bound}
        changed = replace(self, settings=settings)
        return changed if gains is None else changed.with_env_options(gains=gains)

    def with_share(self, share: float) -> Self:
        """Return it with this `margin_share` in place of any bound on the network. 0 takes only a proof away."""
        dropped = ("margin_share", "model_error", "gamma") if share else ("margin_share", "model_error")
        options = {name: value for name, value in self.policy_kwargs.items() if name not in dropped}
        if share:
            options["margin_share"] = share
        if options == self.policy_kwargs:
            return self
        return replace(self, settings=self.settings | {"policy_kwargs": options})

    def with_env_options(self, **options: Any) -> Self:
        return replace(self, settings=self.settings | {"env_kwargs": (self.settings.get("env_kwargs") or {}) | options})

    @property
    def n_timesteps(self) -> int:
        return int(self.settings["n_timesteps"])

    def make_env(self, seed: int) -> VecEnv:
        def wrap(env: EnvLike, key: str) -> Any:
            for wrapper, options in _named(self.settings.get(key)):
                env = wrapper(env, **options)
            return env

        n_envs = 1 if self.algo == "ars" else as_count("n_envs", self.settings.get("n_envs", 1))
        options = self.settings.get("env_kwargs") or {}
        env = make_vec_env(lambda: wrap(gym.make(plain_id(self.env_id), **options), "env_wrapper"), n_envs, seed)
        env = wrap(env, "vec_env_wrapper")
        normalize = self.settings.get("normalize")
        if not normalize:
            return env
        if not isinstance(normalize, dict) or normalize.get("norm_obs", True):
            raise ValueError(
                "Normalised observations would change the unit of gamma. Write `normalize: {norm_obs: false}`."
            )
        return VecNormalize(env, **{"gamma": self.settings.get("gamma", 0.99)} | normalize)

    @property
    def policy_kwargs(self) -> dict[str, Any]:
        return dict(self.settings.get("policy_kwargs") or {})

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of the algorithm."""
        arguments = {key: _argument(key, value) for key, value in self.settings.items() if key not in _ZOO_KEYS}
        policy = arguments.get("policy")
        return arguments | ({"policy": _resolve(policy)} if isinstance(policy, str) and "." in policy else {})

    def make_model(self, seed: int, tensorboard_log: str | None = None) -> BaseAlgorithm:
        arguments = self.arguments
        policy = arguments.pop("policy", YoulaRENPolicy)
        return ALGORITHMS[self.algo](
            policy, self.make_env(seed), seed=seed, tensorboard_log=tensorboard_log, **arguments
        )

    def make_callbacks(self) -> list[BaseCallback]:
        return [callback(**options) for callback, options in _named(self.settings.get("callback"))]


def _takes_a_number(parameter: inspect.Parameter | None) -> bool:
    return parameter is not None and bool({int, float} & set(get_args(parameter.annotation)))


def _is_schedule(value: Any) -> bool:
    return isinstance(value, str) and value.startswith("lin_")


def _argument(key: str, value: Any) -> Any:
    if _is_schedule(value):
        return LinearSchedule(float(value.removeprefix("lin_")), 0.0, 1.0)
    is_count = key.startswith("n_") or key.endswith(("_interval", "batch_size"))
    return int(value) if is_count and isinstance(value, float) and value.is_integer() else value


def _resolve(name: str) -> Any:
    module, _, attribute = name.rpartition(".")
    if not module:
        raise ValueError(f"{name!r} needs its module, as in sb3_youla.{name}.")
    check_choice(f"name in {module}", attribute, dir(pkgutil.resolve_name(module)))
    return pkgutil.resolve_name(name)


def _named(entries: Any) -> list[tuple[Any, dict[str, Any]]]:
    """Read classes with their arguments, from "module.Name", {"module.Name": arguments} or a list of these."""
    if entries is None:
        return []
    found = []
    for entry in entries if isinstance(entries, list) else [entries]:
        for name, options in entry.items() if isinstance(entry, dict) else [(entry, None)]:
            if not isinstance(options, dict | None):
                raise ValueError(f"The arguments of {name} must be a mapping, as in {{window: 16}}, got {options!r}.")
            cls = _resolve(str(name))
            accepted = inspect.signature(cls).parameters
            if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
                for option in options or {}:
                    check_choice(f"argument of {name}", option, accepted)
            found.append((cls, options or {}))
    return found
