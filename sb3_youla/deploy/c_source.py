"""Pieces of C: numbers, stages and networks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from sb3_youla.nets.explicit import EquilibriumNetwork
from sb3_youla.nets.network import Network
from sb3_youla.runtime.stages import Stage
from youla_envs.checks import Array
from youla_envs.tracing.graph import LIBM, flatten
from youla_envs.tracing.products import with_products

_EXPRESSIONS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "sq": "{0} * {0}",
    "twice": "{0} + {0}",
    "inv": "1 / {0}",
    "lt": "(real)({0} < {1})",
    "le": "(real)({0} <= {1})",
    "eq": "(real)({0} == {1})",
    "ne": "(real)({0} != {1})",
    "not": "(real)({0} == 0)",
    "and": "(real)({0} != 0 && {1} != 0)",
    "or": "(real)({0} != 0 || {1} != 0)",
    "sign": "{0} < 0 ? -1 : {0} > 0 ? 1 : {0}",
    "if_else_zero": "{0} != 0 ? {1} : 0",
}

_ROWS = """\
static real {name}_row(const real *t, long first, long end)
{{
    /* The entries of all matrices that are not zero, row after row, and the value that each multiplies. */
    TABLE real WEIGHTS[] = {weights};
    TABLE {index} COLUMNS[] = {columns};
    real sum = 0;
    for (long i = first; i < end; i++) sum += WEIGHTS[i] * t[COLUMNS[i]];
    return sum;
}}

"""

_REN = """\
/* The REN. Row j holds the weights from signal j of (1, input, x, w) to (v, output, next x). */
enum {{ N_STATES = {n}, N_NEURONS = {q}, FIRST_W = 1 + N_SEEN + N_STATES, N_SUMS = N_NEURONS + N_U + N_STATES }};
TABLE real WEIGHTS[FIRST_W + N_NEURONS][N_SUMS] = {weights};

static void network(real *x, const real *input, real *output)
{{
    real sums[N_SUMS] = {{0}};
    for (int j = 0; j < FIRST_W; j++) {{
        const real signal = j == 0 ? 1 : j <= N_SEEN ? input[j - 1] : x[j - 1 - N_SEEN];
        for (int i = 0; i < N_SUMS; i++) sums[i] += WEIGHTS[j][i] * signal;
    }}
    for (int j = 0; j < N_NEURONS; j++) {{
        const real w = {activation};
        for (int i = j + 1; i < N_SUMS; i++) sums[i] += WEIGHTS[FIRST_W + j][i] * w;
    }}
    for (int i = 0; i < N_U; i++) output[i] = sums[N_NEURONS + i];
    for (int i = 0; i < N_STATES; i++) x[i] = sums[N_NEURONS + N_U + i];
}}"""

_LSTM = """\
/* The LSTM, with state (h, c). Row j holds the weights from signal j of (1, input, h) to the four gates. */
enum {{ N_CELLS = {n}, N_STATES = 2 * N_CELLS }};
TABLE real GATES[1 + N_SEEN + N_CELLS][4 * N_CELLS] = {gates};
TABLE real READOUT[N_U][1 + N_CELLS] = {readout};

static real sigmoid(real v) {{ return 1 / (1 + exp{f}(-v)); }}

static void network(real *h, const real *input, real *output)
{{
    real gates[4 * N_CELLS] = {{0}}, *c = h + N_CELLS;
    for (int j = 0; j < 1 + N_SEEN + N_CELLS; j++) {{
        const real signal = j == 0 ? 1 : j <= N_SEEN ? input[j - 1] : h[j - 1 - N_SEEN];
        for (int i = 0; i < 4 * N_CELLS; i++) gates[i] += GATES[j][i] * signal;
    }}
    for (int i = 0; i < N_CELLS; i++) {{
        c[i] = sigmoid(gates[i]) * c[i] + sigmoid(gates[N_CELLS + i]) * tanh{f}(gates[3 * N_CELLS + i]);
        h[i] = sigmoid(gates[2 * N_CELLS + i]) * tanh{f}(c[i]);
    }}
    for (int k = 0; k < N_U; k++) {{
        output[k] = READOUT[k][0];
        for (int i = 0; i < N_CELLS; i++) output[k] += READOUT[k][1 + i] * h[i];
    }}
}}"""

#: For the functions that avr-libc lacks, a body in terms of those that it has.
#: The erf is 7.1.26 of Abramowitz and Stegun.
_MISSING_ON_AVR = {
    "expm1": "return 2 * exp(x / 2) * sinh(x / 2);",
    "log1p": "const real sum = 1 + x;\n    return sum == 1 ? x : log(sum) * (x / (sum - 1));",
    "asinh": "return fabs(x) < 0.03f ? x - x * x * x / 6 : copysign(log(fabs(x) + hypot(x, 1)), x);",
    "erf": (
        "const real t = 1 / (1 + 0.3275911f * fabs(x));\n"
        "    const real sum = 0.254829592f + t * (-0.284496736f + t * (1.421413741f + t * (-1.453152027f + t * "
        "1.061405429f)));\n"
        "    return copysign(1 - t * sum * exp(-x * x), x);"
    ),
}

RECURRENT = """\
static void run_network(Ports *p)
{{
    network(p->q, p->observation, p->action);
}}"""

WINDOWED = """\
/* The network runs from rest over the last {window} observations, which p->q holds. */
static void run_network(Ports *p)
{{
    real x[N_STATES + 1] = {{0}};
    for (int i = 0; i < N_Q; i++) p->q[i] = i + N_SEEN < N_Q ? p->q[i + N_SEEN] : p->observation[i + N_SEEN - N_Q];
    if (p->n_seen[0] < {window}) p->n_seen[0]++;
    for (int k = {window} - (int)p->n_seen[0]; k < {window} - 1; k++) network(x, p->q + k * N_SEEN, p->action);
    network(x, p->observation, p->action);
}}"""


@dataclass(frozen=True)
class CWriter:
    """A writer of C in one precision: `suffix` is "f" for float and "" for double."""

    suffix: str

    def number(self, value: float) -> str:
        with np.errstate(over="ignore"):
            rounded = np.float32(value) if self.suffix else np.float64(value)
        if np.isnan(rounded):
            return "NAN"
        if np.isinf(rounded):
            return "INFINITY" if value > 0 else "-INFINITY"
        return f"{rounded!s}{self.suffix}"

    def array(self, values: Array, spell: Callable[[Any], str] | None = None) -> str:
        if values.ndim == 2:
            return "{\n" + "".join(f"    {self.array(row, spell)},\n" for row in values) + "}"
        lines = [", ".join(map(spell or self.number, values[i : i + 8])) for i in range(0, len(values), 8)]
        return "{" + ",\n     ".join(lines) + "}"

    def stage(self, stage: Stage) -> str:
        """Write a traced stage, with one line for each operation. A row of a matrix product is one operation."""
        name = stage.name
        graph = with_products(flatten(stage.work))
        rows = [args for operation, args in graph.operations if operation == "dot"]
        # The loop over a row reads its terms by their numbers, so with rows the values are an array.
        value = "t[{}]".format if rows else "t{}".format
        declared = "" if rows else "const real "
        lines = [f"real t[{len(graph.operations)}];"] if rows else []
        first_term = 0
        for k, (operation, args) in enumerate(graph.operations):
            if operation == "const":
                expression = self.number(args[0])
            elif operation == "input":
                expression = f"p->{stage.reads[args[0]]}[{args[1]}]"
            elif operation == "dot":
                end = first_term + len(args[0])
                expression = f"{name}_row(t, {first_term}, {end})"
                first_term = end
            elif operation in LIBM:
                expression = f"{operation}{self.suffix}({', '.join(map(value, args))})"
            else:
                expression = _EXPRESSIONS[operation].format(*map(value, args))
            lines.append(f"{declared}{value(k)} = {expression};")
        for port, output in zip(stage.writes, graph.outputs, strict=True):
            lines += [f"p->{port}[{i}] = {value(k)};" for i, k in enumerate(output)]
        return self._rows(name, rows) + _function(name, lines)

    def _rows(self, name: str, rows: list[tuple[Any, ...]]) -> str:
        if not rows:
            return ""
        columns, weights = (np.concatenate(part) for part in zip(*rows, strict=True))
        return _ROWS.format(
            name=name,
            index="unsigned short" if columns.max() < 2**16 else "long",
            columns=self.array(columns, str),
            weights=self.array(weights),
        )

    @torch.no_grad()
    def network(self, net: Network) -> str:
        """Write `network(state, input, output)`, with exactly the numbers that the certificate is about."""
        M = {name: value.double().numpy(force=True) for name, value in net.matrices().items()}

        def join(*names: str) -> Array:
            return np.column_stack([M[name] for name in names])

        if not isinstance(net, EquilibriumNetwork):
            gates = self.array(join("b", "W_u", "W_h").T)
            readout = self.array(join("b_y", "W_y"))
            return _LSTM.format(n=net.state_size // 2, gates=gates, readout=readout, f=self.suffix)
        rows = join("bv", "D12", "C1", "D11"), join("by", "D22", "C2", "D21"), join("bx", "B2", "A", "B1")
        activation = {"relu": "sums[j] < 0 ? 0 : sums[j]", "tanh": f"tanh{self.suffix}(sums[j])"}[net.activation]
        return _REN.format(
            n=net.state_size, q=net.n_neurons, weights=self.array(np.vstack(rows).T), activation=activation
        )


def missing_functions(code: str) -> str:
    """Define for an AVR those functions of libm that `code` calls in float, and that it lacks."""
    pieces = [
        f"#define {name}f own_{name}\nstatic real own_{name}(real x)\n{{\n    {body}\n}}\n"
        for name, body in _MISSING_ON_AVR.items()
        if f" {name}f(" in code
    ]
    return f"#ifdef __AVR__\n{''.join(pieces)}#endif\n\n" if pieces else ""


def routine(name: str, stages: Sequence[Stage]) -> str:
    """Write the function that runs `stages` in turn."""
    lines = []
    for stage in stages:
        line = f"{stage.name}(p);"
        if stage.repeats > 1:
            line = f"for (int k = 0; k < {stage.repeats}; k++) {line}"
        lines.append(line if stage.when is None else f"if (p->{stage.when}[0] != 0) {line}")
    return _function(name, lines)


def _function(name: str, lines: list[str]) -> str:
    body = "".join(f"    {line}\n" for line in lines)
    return f"static void {name}(Ports *p)\n{{\n{body}}}"
