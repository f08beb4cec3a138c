"""Nothing in a config is passed over."""

from pathlib import Path

import pytest

from sb3_youla.experiments.recipes import Recipe

DEFAULT = "default:\n  n_timesteps: 1000\n"
ENTRY = ":\n  n_timesteps: 5000\n  policy_kwargs: {gamma: 100}\n"


def read(text, env_id="MagSusp-v0", algo=None):
    Path("c.yml").write_text(text, encoding="utf-8")
    return Recipe.read(env_id, algo, "c.yml").settings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (DEFAULT + key + ENTRY, "Write `MagSusp-v0:`")
            for key in ("magsusp-v0", "MagSusp", "MagSup-v0", "Mag_Susp-v1")
        ),
        (DEFAULT + "policy_kwargs: {gamma: 100}\n", "Indent it"),
        (DEFAULT + "learning_rate: 0.1\n", "Indent it"),
        ("algorithm: ppo\n" + DEFAULT, "belongs to no env"),
        ("algo: ppo\n" + DEFAULT + "  gamma: 100\n", "discount"),
        ("MagSusp-v0" + ENTRY + "youla_envs:MagSusp-v0" + ENTRY, "two entries"),
        (DEFAULT + "\u00a0\u00a0n_delta: 4\n", r"line 3: it holds a non-breaking space"),
        (DEFAULT + "  n_delta:\u00a04\n", r"U\+00A0"),
        (DEFAULT.replace("1000", "1\u202f000"), "narrow non-breaking space"),
        (DEFAULT + "  n_delta: 4\u200b\n", "zero width space"),
    ],
)
def test_a_slip_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_an_entry_for_an_unknown_env_is_mentioned():
    with pytest.warns(UserWarning, match="Magnet-v0"):
        read(DEFAULT + "Magnet-v0" + ENTRY)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        DEFAULT + "youla_envs:MagSusp-v0" + ENTRY,
        "HalfCheetahBullet-v0" + ENTRY + "MagSusp-v0" + ENTRY + "# a\u00a0 comment\n",
        "n: &n 5000\npolicy_kwargs: &k {gamma: 100}\ndefault: {n_timesteps: *n, policy_kwargs: *k}\n",
        "a: &a {n_timesteps: 1, policy_kwargs: {gamma: 100}}\n"
        "x:\n  b: &b {<<: *a, n_timesteps: 5000}\nMagSusp-v0: {<<: *b}",
    ],
)
def test_valid_yaml_is_read(text):
    assert read(text) == {"n_timesteps": 5000, "policy_kwargs": {"gamma": 100}}


@pytest.mark.parametrize("module", ["./plant", "plant.py", "tasks/plant"])
def test_a_path_is_no_module(module):
    with pytest.raises(ValueError, match="write plant:Plant-v0"):
        read(DEFAULT, f"{module}:Plant-v0")
