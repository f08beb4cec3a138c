"""Policy files: a numpy .npz with a JSON header and no pickle.

These are the arrays of version 5:

- `header`: JSON, with `format`, `version`, `kind` ("ren" or "lstm") and the network's `options`. Under `observation`
  and `action` are the typical `sizes`, `wiring`, `window`, `origin` (the env's id and arguments), `conditions` (the
  spread, imperfections, noise and episode length of its training) and `controller` (the record of the controller that
  it learned in). `training` has the algorithm, and whether signals were rescaled. Version 1 lacks the last three.
  For a `margin_share` or a `model_error`, `designs` holds the linearised loops on which `certify` checks it. That came
  with version 4. Version 5 added the `doubts` on the model under `observation`, the option `through_saturation`, and in
  `designs` the loops for that proof and for lags shorter than a sample.
- `initial` and `offset`: their sum is the free parameters, flattened in the order of `policy.net.shapes`.
- `input_scale` and `output_scale`; and `balance`, for a REN with a γ. Versions 1 and 2 lack that, and mean 1.
- `sections`, `input_gains` and `output_gains`: the filter of a policy with a `margin_share` or a `model_error`.
- `observation_low`, `observation_high`, `action_low` and `action_high`: the bounds of the spaces.
"""

import io
import json
import zipfile
import zlib
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box

from sb3_youla.common.files import PathLike, save_atomically
from sb3_youla.common.policy_access import PolicyLike, physical_policy
from sb3_youla.nets.network import own_generator
from sb3_youla.policies.base import NetworkPolicy
from sb3_youla.policies.lstm import LSTMPolicy
from sb3_youla.policies.ren import YoulaRENPolicy
from sb3_youla.proofs.design import design_key
from youla_envs.checks import check_choice
from youla_envs.spaces import LoopLink, SignalBox

FORMAT = "sb3-youla policy"
VERSION = 5
_KINDS: dict[str, type[NetworkPolicy]] = {"ren": YoulaRENPolicy, "lstm": LSTMPolicy}


def write_policy(source: PolicyLike, file: io.BytesIO) -> None:
    policy = physical_policy(source)
    kind = next((name for name, cls in _KINDS.items() if type(policy) is cls), None)
    if kind is None:
        raise ValueError(f"A policy file holds a YoulaRENPolicy or an LSTMPolicy, not {policy!r}. Use model.save.")
    policy.net.packed()  # refuses weights that are not finite
    arrays = {name: value.numpy(force=True) for name, value in policy.net.state_dict().items()}
    header = {"format": FORMAT, "version": VERSION, "kind": kind, "options": policy.net.options}
    for name, space in (("observation", policy.observation_space), ("action", policy.action_space)):
        arrays |= {f"{name}_low": space.low, f"{name}_high": space.high}
        fields = ("sizes", "wiring", "window", "origin", "conditions", "controller", "doubts")
        header[name] = {field: getattr(space, field) for field in fields} if isinstance(space, SignalBox) else None
    header["training"] = getattr(policy.observation_space, "training", None)
    design = getattr(policy, "design", None)
    if design is not None:
        header["designs"] = {design_key(design.bound, policy.window): design.to_dict()}
    np.savez(file, header=np.array(json.dumps(header)), **arrays)


def save_policy(policy: PolicyLike, path: PathLike) -> Path:
    """Write the network and the spaces of a model or policy to exactly `path`, atomically.

    The critic and the exploration noise are left out.

    ```python
    sy.save_policy(sy.APG(sy.YoulaRENPolicy, "MagSusp-v0"), "magnet.npz")
    ```

    :param policy: A model or a policy of ours.
    :param path: The file to write.
    :return: That path.
    """
    return save_atomically(path, lambda file: write_policy(policy, file))


def load_policy(path: PathLike) -> NetworkPolicy:
    """Open a file from `save_policy`. Nothing in it is executed.

    ```python
    sy.save_policy(sy.load_pretrained("MagSusp-v0"), "magnet.npz")
    policy = sy.load_policy("magnet.npz")
    ```

    :param path: A policy file of this or any earlier release.
    :return: The policy, ready for `predict`, `evaluate` and the exports.
    """
    content = Path(path).read_bytes()
    damaged = f"{path} is not a whole policy file: it is truncated, damaged or of another kind. Copy or save it again."
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            is_model = "policy.pth" in archive.namelist()
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            arrays = {} if is_model else dict(stored)
        header = {} if is_model else json.loads(str(arrays.pop("header")))
        newer = not is_model and header["format"] == FORMAT and header["version"] > VERSION
        if not (is_model or newer):
            return _build(header, arrays)
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        KeyError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
        raise ValueError(f"{damaged} ({error})") from error
    if is_model:
        raise ValueError(f"{path} is an SB3 model, not a policy file. Open it with its algorithm, as in ARS.load.")
    raise ValueError(
        f"{path} has format version {header['version']}, newer than this release's {VERSION}. Upgrade sb3-youla."
    )


@torch.inference_mode(False)
def _build(header: dict[str, Any], arrays: dict[str, Any]) -> NetworkPolicy:
    if header["format"] != FORMAT or header["version"] not in range(1, VERSION + 1):  # earlier ones only lack entries
        raise ValueError("unknown format")
    spaces = []
    for name in ("observation", "action"):
        low = arrays.pop(f"{name}_low")
        high = arrays.pop(f"{name}_high")
        spaces.append(Box(low, high, dtype=low.dtype) if header[name] is None else SignalBox(high, **header[name]))
    vars(spaces[0])["training"] = header.get("training")
    if "designs" in header:
        vars(spaces[0])["link"] = LoopLink(designs=header["designs"])
    with own_generator(0):  # loading must not disturb a seeded program
        policy = _KINDS[header["kind"]](spaces[0], spaces[1], None, **header["options"])
    policy.net.load_state_dict({name: torch.from_numpy(value) for name, value in arrays.items()}, assign=True)
    policy.net.packed()
    return policy


def load_pretrained(env_id: str, kind: str = "best") -> NetworkPolicy:
    """Open a certified policy that ships with the package.

    docs/results.md says which of them keep the base controller's margins.

    ```python
    policy = sy.load_pretrained("MagSusp-v0", "robust")
    ```

    :param env_id: The id of a built-in env.
    :param kind: "best" has the lowest cost, "robust" resists attacks, and "proved" has a `margin_share`.
    :return: The policy.
    """
    folder = resources.files("sb3_youla") / "pretrained"
    check_choice("kind of pretrained policy", kind, ("best", "robust", "proved"))
    env_ids = {
        file.name.removesuffix(f"_{kind}.npz") for file in folder.iterdir() if file.name.endswith(f"_{kind}.npz")
    }
    if env_id not in env_ids:
        raise ValueError(
            f"No policy ships for {env_id!r} as {kind!r}. There are some for {', '.join(sorted(env_ids))}."
        )
    with resources.as_file(folder / f"{env_id}_{kind}.npz") as path:
        return load_policy(path)
