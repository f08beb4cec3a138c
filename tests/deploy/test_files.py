import io
import json
import os
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import ROOT, random_policy, small_ars

import sb3_youla as sy

DATA = ROOT / "tests/data"


@pytest.mark.parametrize(
    "make",
    [
        lambda: random_policy("MagSusp-v0", gamma=30.0, activation="tanh", input_scale=[3, 4]),
        lambda: random_policy("MagSusp-v0", sy.LSTMPolicy, n_cells=3),
        lambda: random_policy(sy.HistoryWrapper(gym.make("MagSusp-v0"), 3)),
        lambda: sy.YoulaRENPolicy.from_explicit(
            "MagSusp-v0", random_policy("MagSusp-v0").requires_grad_(False).net.matrices()
        ),
    ],
)
def test_round_trip(make):
    policy = make()
    loaded = sy.load_policy(sy.save_policy(policy, "new/folder/policy"))
    assert loaded.net.options == policy.net.options
    np.testing.assert_array_equal(*(sy.evaluate(p, "MagSusp-v0", 3).costs for p in (policy, loaded)))


def test_truncated_damaged_newer_and_foreign_files():
    whole = sy.save_policy(random_policy("MagSusp-v0"), "good.npz").read_bytes()
    for content in (b"", whole[:100], whole[:-30], whole[:1000] + bytes([whole[1000] ^ 1]) + whole[1001:]):
        Path("bad").write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged"):
            sy.load_policy("bad")
    arrays = dict(np.load("good.npz"))
    np.savez("newer", **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | {"version": 99})})
    np.savez("pickled", **arrays | {"offset": np.array([print], dtype=object)})
    small_ars().save("model")
    for name, message in (
        ("newer.npz", "version 99.*Upgrade"),
        ("pickled.npz", "another kind"),
        ("model.zip", "ARS.load"),
    ):
        with pytest.raises(ValueError, match=message):
            sy.load_policy(name)


@pytest.mark.parametrize("save", [lambda: sy.save_policy(small_ars(), "kept.zip"), lambda: small_ars().save("kept")])
def test_a_failed_save_keeps_the_old_file(save, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    Path("kept.zip").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        save()
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("kept.zip", "old")]


@pytest.mark.parametrize("name", json.loads((DATA / "costs.json").read_text()))
def test_files_of_every_format_version_still_open(name):
    stored = {"policy": sy.load_policy, "ars": sy.ARS.load, "apg": sy.APG.load}[name.partition("_")[0]](DATA / name)
    expected = json.loads((DATA / "costs.json").read_text())[name]
    assert sy.evaluate(stored, "MagSusp-v0", x0=[[0.03, 0.1, 3.0]], noise_scale=0.0).mean_cost == pytest.approx(
        expected, rel=1e-5
    )
    if name.endswith(".zip"):
        before = stored.num_timesteps
        stored.set_env(gym.make("MagSusp-v0"))
        assert stored.learn(1, reset_num_timesteps=False).num_timesteps > before > 0


@pytest.mark.parametrize("has_last", [False, True])
def test_the_best_and_the_last_weights_of_an_earlier_zip_are_told_apart(has_last):
    with zipfile.ZipFile(DATA / "apg_v2.zip") as source, zipfile.ZipFile("earlier.zip", "w") as target:
        for name in source.namelist():
            if name != "pytorch_variables.pth":
                target.writestr(name, source.read(name))
        tensors = torch.load(io.BytesIO(source.read("pytorch_variables.pth")))
        best, last = tensors["_best_and_last"]
        if has_last:
            last += 0.25
        with target.open("pytorch_variables.pth", "w") as file:
            torch.save(tensors, file)
    model = sy.APG.load("earlier.zip")
    np.testing.assert_array_equal(model._best_weights, best)
    np.testing.assert_array_equal(model._last_weights, last if has_last else None)
