"""Opens what a user names as MODEL: a model zip, a policy file, or the folder of a run."""

import argparse
import json
import zipfile
from pathlib import Path
from typing import Any

import gymnasium as gym

from sb3_youla.common.files import require_whole
from sb3_youla.deploy.policy_file import load_policy
from sb3_youla.experiments.recipes import ALGORITHMS, plain_id
from sb3_youla.policies.provenance import algorithm_name
from sb3_youla_launcher.parser import add_model_arguments  # noqa: F401  (a released name)
from youla_envs.identified import ENV_ID, env_options, is_fit_file, register
from youla_envs.progress import waiting


def model_file(name: str) -> Path:
    path = Path(name)
    for candidate in (path, path / "model.zip", Path(f"{name}.zip")):
        if candidate.is_file():
            return candidate
    raise FileNotFoundError(f"There is no model at {name}. Name a model zip, a policy file or the folder of a run.")


def algorithm_of(path: Path) -> str | None:
    """Name the algorithm that wrote a model zip; None for any other file. One of version 1 is told by its keys."""
    require_whole(path)
    with zipfile.ZipFile(path) as archive:
        if "data" not in archive.namelist():
            return None
        data = json.loads(archive.read("data"))
    space = data["observation_space"]
    training = space.get("training")
    if training:
        names = {algorithm_name(cls): name for name, cls in ALGORITHMS.items()}
        name = names.get(training["algorithm"])
    else:
        marks = {"youla_apg": "episode_clip", "youla_ars": "shared_starts", "ars": "n_delta", "ppo": "n_epochs"}
        name = next((name for name, mark in marks.items() if mark in data), None)
        is_ours = data["policy_class"].get("__module__", "").startswith(("sb3_contrib", "sb3_youla"))
        name = "ppo_lstm" if name == "ppo" and is_ours and space.get("window") is None else name
    if name is None:
        raise ValueError(f"{path} is from an algorithm that this command does not know. Load it in Python.")
    return name


def open_model(path: Path) -> Any:
    algo = algorithm_of(path)
    return load_policy(path) if algo is None else ALGORITHMS[algo].load(path, device="cpu")


@waiting("Opening the model")
def model_and_env(arguments: argparse.Namespace) -> tuple[Any, gym.Env[Any, Any]]:
    """Open the model and make its env. That gets the arguments that it had in training, if it is the same one."""
    model = open_model(model_file(arguments.model))
    return model, env_of(arguments, getattr(model.observation_space, "origin", None))


def env_of(arguments: argparse.Namespace, origin: dict[str, Any] | None, **options: Any) -> gym.Env[Any, Any]:
    """Make the env of --env, or else of `origin`: the id and the arguments that MODEL records."""
    origin = origin or {"id": None}
    if is_fit_file(arguments.env):
        origin = {
            "id": ENV_ID,
            "kwargs": (origin["kwargs"] if origin["id"] == ENV_ID else {}) | env_options(arguments.env),
        }
    if origin["id"] == ENV_ID:
        register()
    if arguments.env is None and origin["id"] not in gym.registry:
        hint = f"module:{origin['id']}, with the module that registers it" if origin["id"] else "ID"
        raise ValueError(f"The env of {arguments.model} is not known here. Pass --env {hint}.")
    env_id = origin["id"] if arguments.env is None else plain_id(arguments.env)
    return gym.make(env_id, **(origin["kwargs"] if env_id == origin["id"] else {}) | options)
