"""Writes the network Q as an ONNX model."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sb3_youla.common.env_access import EnvLike, NotTraced, as_vec_env, traced_loop
from sb3_youla.common.files import PathLike, write_atomically
from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.deploy.c_export import exportable
from sb3_youla.deploy.description import certificate_text
from sb3_youla.nets.explicit import EquilibriumNetwork
from sb3_youla.nets.network import Network
from sb3_youla.policies.belonging import require_same_loop
from sb3_youla.policies.doubts import doubt_lines, open_doubts, require_no_grave_doubt
from youla_envs.checks import Array, import_extra
from youla_envs.loop.setpoints import taps
from youla_envs.modelling.model import Model


class _Builder:
    """A collector of the nodes of a network's steps. Values are named by strings; arrays become constants."""

    def __init__(self, net: Network) -> None:
        self.onnx = import_extra("onnx", "onnx")
        self.net = net
        self.nodes: list[Any] = []
        self.constants: dict[tuple[Any, ...], Any] = {}
        with torch.no_grad():
            self.M = {name: value.numpy(force=True) for name, value in net.matrices().items()}

    def node(self, operation: str, *inputs: str | Array, name: str | None = None, **attributes: Any) -> str:
        name = name or f"{operation.lower()}_{len(self.nodes)}"
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        self.nodes.append(self.onnx.helper.make_node(operation, names, [name], **attributes))
        return name

    def _constant(self, array: Array) -> str:
        key = array.shape, array.dtype.char, array.tobytes()
        if key not in self.constants:
            self.constants[key] = self.onnx.numpy_helper.from_array(array, f"constant_{len(self.constants)}")
        return self.constants[key].name

    def columns(self, value: str, first: int, last: int) -> str:
        return self.node("Gather", value, np.arange(first, last, dtype=np.int64), axis=1)

    def affine(self, bias: str, **terms: str) -> str:
        """Return the bias plus each named matrix times its signal. Empty matrices are left out."""
        total: Any = self.M[bias]
        for matrix, signal in terms.items():
            if self.M[matrix].size:
                total = self.node("Add", self.node("MatMul", signal, np.ascontiguousarray(self.M[matrix].T)), total)
        return total

    def step(self, u: str, x: str) -> tuple[str, str]:
        net = self.net
        if not isinstance(net, EquilibriumNetwork):
            n = net.state_size // 2
            gates = self.affine("b", W_u=u, W_h=self.columns(x, 0, n))
            f, i, o, g = (
                self.node("Sigmoid" if k < 3 else "Tanh", self.columns(gates, k * n, k * n + n)) for k in range(4)
            )
            c = self.node("Add", self.node("Mul", f, self.columns(x, n, 2 * n)), self.node("Mul", i, g))
            h = self.node("Mul", o, self.node("Tanh", c))
            return self.affine("b_y", W_y=h), self.node("Concat", h, c, axis=1)
        w = ""
        activation = net.activation.title()
        if net.n_neurons:
            v = self.affine("bv", D12=u, C1=x)
            for k in range(net.n_neurons - 1):
                v = self.node(
                    "Add",
                    v,
                    self.node("Mul", self.node(activation, self.columns(v, k, k + 1)), self.M["D11"][:, k]),
                )
            w = self.node(activation, v)
        return self.affine("by", D22=u, C2=x, D21=w), self.affine("bx", B2=u, A=x, B1=w) if net.state_size else x

    def window(self, history: str, length: int) -> str:
        """Return the output after running from rest over the valid rows."""
        m = self.net.n_inputs
        x = ""
        y = ""
        for k in range(length):
            row = self.node("Gather", history, np.array(k, dtype=np.int64), axis=1)
            valid = self.columns(row, m, m + 1)
            rest = np.zeros(self.net.state_size, np.float32)
            y, x = self.step(self.columns(row, 0, m), x or self.node("Mul", valid, rest))
            x = self.node("Mul", x, valid) if k < length - 1 else x
        return y


def export_onnx(policy: PolicyLike, env: EnvLike, path: PathLike, *, insist: bool = False) -> Path:
    """Write what `predict` computes, in float32: ("observation", "state") → ("action", "next_state").

    All are (batch, size), and the state starts at zero. A policy with a history window takes
    "observation" (batch, window, signals + 1) alone, and gives "action" alone. The observer and the
    base law are not included; `export_c` has the whole controller. Needs the `onnx` extra.

    ```python
    sy.export_onnx(sy.load_pretrained("MagSusp-v0"), "MagSusp-v0", "export/magnet.onnx")
    ```

    :param policy: A model or a policy of ours.
    :param env: The `Task`, env or id that it was made for.
    :param path: The file to write.
    :param insist: As for `export_c`.
    :return: That path.
    """
    return write_atomically(path, onnx_model(policy, env, insist))


def onnx_model(policy: PolicyLike, env: EnvLike, insist: bool) -> bytes:
    env = as_vec_env(env)
    policy = exportable(policy, env).float()
    require_no_grave_doubt(policy, env, insist)
    warning = require_same_loop(policy, env, insist)
    builder = _Builder(policy.net)
    onnx = builder.onnx
    state = (policy.net.state_size,)
    inputs = {"observation": policy.observation_space.shape}
    outputs = {"action": policy.action_space.shape}
    if policy.window:
        y = builder.window("observation", policy.window)
    else:
        y, next_state = builder.step("observation", "state")
        builder.node("Identity", next_state, name="next_state")
        inputs["state"] = state
        outputs["next_state"] = state
    low = policy.action_space.low.astype(np.float32)
    high = policy.action_space.high.astype(np.float32)
    builder.node("Min", builder.node("Max", y, low), high, name="action")
    ports = [
        [
            onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", *shape])
            for name, shape in side.items()
        ]
        for side in (inputs, outputs)
    ]
    graph = onnx.helper.make_graph(builder.nodes, "Q", *ports, list(builder.constants.values()))
    model = onnx.helper.make_model(
        graph, producer_name="sb3-youla", ir_version=8, opset_imports=[onnx.helper.make_opsetid("", 17)]
    )
    model.doc_string = f"The network Q alone. Certificate: {certificate_text(policy, env)}."
    if warning:
        model.doc_string += f" WARNING: {warning}"
    for line in doubt_lines(open_doubts(policy, env)):
        model.doc_string += f" {line}"
    with suppress(NotTraced):
        model.doc_string += _observation_text(traced_loop(env).model)
    onnx.checker.check_model(model)
    return model.SerializeToString()


def _observation_text(model: Model) -> str:
    """Say what the observation holds after the innovation or the measurement."""
    parts = []
    if model.has_setpoint:
        parts.append(f"the setpoint less {model.setpoint_center.tolist()}")
    if model.setpoint_angles:
        parts[0] += ", with its sine, its cosine less 1 and its last change in place of an angle"
    if model.preview:
        parts.append(f"the setpoint's changes between these numbers of samples from now: {taps(model)}")
    if model.measured:
        parts.append(f"the measured disturbances less {model.measured_center.tolist()}")
    return f" The observation ends in {'; then '.join(parts)}." if parts else ""
