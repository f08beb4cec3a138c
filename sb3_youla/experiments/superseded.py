"""Entries that released zoo files had. A sweep that began under one is found by its settings."""

from dataclasses import replace
from typing import Any

from sb3_youla.experiments.recipes import Recipe, plain_id, proved_config, shipped_config
from sb3_youla.experiments.yaml_files import read_yaml

_POLICY = {"policy": "sb3_youla.YoulaRENPolicy"}
_PPO = _POLICY | {
    "n_envs": 64,
    "vec_env_wrapper": "sb3_youla.YoulaVecEnv",
    "normalize": {"norm_obs": False, "norm_reward": True},
    "n_steps": 100,
    "batch_size": 3200,
    "n_epochs": 5,
    "gamma": 0.97,
    "gae_lambda": 0.95,
    "learning_rate": "lin_0.005",
}
#: By the file's name and the entry's key.
_ENTRIES: dict[tuple[str, str], dict[str, Any]] = {
    ("youla_apg", "default"): {**_POLICY, "n_timesteps": 60_000_000, "learning_rate": 0.01, "lr_decay": "cosine"},
    ("youla_ars", "default"): {
        **_POLICY,
        "n_timesteps": 300_000_000,
        "n_delta": 32,
        "n_eval_episodes": 16,
        "shared_starts": False,
        "learning_rate": 0.01,
        "delta_std": 0.02,
        "lr_decay": "cosine",
        "keep_best": True,
    },
    ("ars", "MagSusp-v0"): {
        **_POLICY,
        "n_timesteps": 4_000_000,
        "vec_env_wrapper": [{"sb3_youla.YoulaVecEnv": {"replays": 16}}],
        "n_delta": 8,
        "n_eval_episodes": 2,
        "learning_rate": "lin_0.02",
        "delta_std": 0.05,
        "policy_kwargs": {"n_states": 4, "n_neurons": 8, "rank": 8},
    },
    ("ppo", "MagSusp-v0"): {
        **_PPO,
        "n_timesteps": 2_000_000,
        "env_wrapper": [{"sb3_youla.HistoryWrapper": {"window": 16}}],
        "policy_kwargs": {"log_std_init": -0.5, "critic_cells": 16},
    },
    ("ppo_lstm", "MagSusp-v0"): {**_PPO, "n_timesteps": 3_000_000, "policy_kwargs": {"log_std_init": -0.5}},
    ("proved", "MagSusp-v0"): {
        **_POLICY,
        "n_timesteps": 40_000_000,
        "n_eval_episodes": 64,
        "learning_rate": 0.01,
        "episode_clip": 3,
        "lr_decay": "cosine",
        "validation_interval": 200,
        "policy_kwargs": {"margin_share": 0.4},
    },
}


def superseded_by(recipe: Recipe) -> Recipe | None:
    """Return the released recipe in whose place a shipped file now has `recipe`, if there is one."""
    name = plain_id(recipe.env_id)
    for path in (shipped_config(recipe.algo), proved_config()):
        shipped = read_yaml(path)
        key = name if name in shipped else "default"
        if (path.stem, key) in _ENTRIES and recipe.settings == shipped[key]:
            return replace(recipe, settings=_ENTRIES[path.stem, key])
    return None
