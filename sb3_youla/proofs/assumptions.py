"""Tests the assumptions of the theorems on a task."""

from dataclasses import replace

import numpy as np

from sb3_youla.common.env_access import EnvLike, traced_loop
from sb3_youla.proofs.linear_loop import close_loop, is_linear, parameter_grid, parameter_vector, plant_matrices
from sb3_youla.proofs.sampling import Finding, Sampler, estimate_names, loop_state_names
from youla_envs.checks import Array, as_count
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.gains import jacobians
from youla_envs.progress import waiting

TITLES = {
    "A1": "the base loop contracts",
    "A2": "the observer copies the plant",
    "A3": "the observer contracts",
    "A4": "all maps are Lipschitz, and the plant is smooth",
    "A5": "the base loop contracts under disturbances",
}


class TaskReport(dict[str, Finding]):
    """A `Finding` under each of "A1" to "A5". `caveats` say where Theorem 1 stops even if none is violated."""

    caveats: tuple[str, ...] = ()

    @property
    def violations(self) -> list[str]:
        return [name for name, finding in self.items() if finding.violated]

    def __str__(self) -> str:
        lines = []
        for name, finding in self.items():
            lines.append(f"{name} ({TITLES[name]}): {finding.verdict}")
            lines.append(f"    {finding.detail}")
            if finding.culprit:
                lines.append(f"    the state responsible: {finding.culprit}")
            lines.append(f"    at {np.round(finding.state, 4).tolist()}")
        return "\n".join([*lines, *self.caveats])

    __repr__ = __str__


@waiting("Checking the task")
def check_task(env: EnvLike, *, n_samples: int = 200, n_steps: int = 2000, seed: int = 0) -> TaskReport:
    """Look for violations of A1 to A5. Sampling can refute an assumption but never prove it.

    A linear task without input limits or random parameters is decided exactly.

    ```python
    print(sy.check_task("DoyleLQG-v0"))
    ```

    :param env: A `Task`, its env or its id.
    :param n_samples: The number of states, and of pairs of runs, that are tried.
    :param n_steps: How long pairs of runs get to converge. Raise it for a loop that settles slowly.
    :param seed: Fixes the samples.
    :return: A finding under each of "A1" to "A5". Print it, or read its `violations`.
    """
    given = traced_loop(env, "check_task")
    loop = given.base
    as_count("n_samples", n_samples, most=10**5)
    as_count("n_steps", n_steps, 10, 10**7)
    if loop.model.is_batch:
        n_steps = min(n_steps, loop.n_steps)
    with np.errstate(all="ignore"):
        sampler = Sampler(loop, n_samples, n_steps, seed)
        if is_linear(loop) and loop.draws.has_fixed_channels:
            report = _check_linear(loop, sampler.observer_error())
        else:
            findings = sampler.base_loop(False), sampler.observer_error(), sampler.observers(), sampler.smoothness()
            report = TaskReport(zip(TITLES, (*findings, sampler.base_loop(True)), strict=True))
    wiring = given.circuit.wiring
    if wiring != "youla":
        report.caveats = (f"In the {wiring} wiring nothing follows from these for a learned loop.",)
    elif given.draws.has_noise or given.model.disturbance.size:
        report.caveats = (
            "The task has noise or a disturbance, under which they give a bounded loop, but not a contracting one.",
        )
    if loop.model.is_batch:
        report.caveats += ("A batch ends before runs need to converge, so A1, A3 and A5 say little of it.",)
    return report


def _copy_error(loop: ClosedLoop) -> float:
    """Find the largest share by which a coefficient of a linear task's observer, or of its ŷ, is not the plant's.

    Each is judged by the terms that make it up, so no choice of units can hide one.
    """
    model = loop.model
    p = parameter_vector(loop, {})
    x, u, y = (np.zeros(size) for size in (model.n_states, model.n_inputs, model.n_measurements))
    A, B, C, _ = plant_matrices(loop, {})
    # Columns: by x, by u, and the offset.
    plant = np.hstack([A, B, model.constraint(model.step(x, u, p), p).full()])
    sensor, predicted = (
        np.hstack([jacobians(model.measure, x, q, by=[0])[0], np.zeros((len(C), len(u))), model.measure(x, q).full()])
        for q in (p, model.nominal)
    )
    shares = [abs(predicted - sensor) / (abs(predicted) + abs(sensor) + 1e-300)]
    for observer in model.observers:
        F, G, L = jacobians(observer, x, model.driving(u), y)
        own = np.hstack([F, G[:, : len(u)], observer(x, model.driving(u), y).full()])
        shares.append(abs(own + L @ sensor - plant) / (abs(own) + abs(L) @ abs(sensor) + abs(plant) + 1e-300))
    return max(float(share.max()) for share in shares)


def _check_linear(loop: ClosedLoop, observer_error: Finding) -> TaskReport:
    grid = parameter_grid(loop)
    model = loop.model

    def slowest(matrices: list[Array], exact: bool, names: dict[int, str]) -> Finding:
        modes = [
            pair for values, vectors in map(np.linalg.eig, matrices) for pair in zip(values, vectors.T, strict=True)
        ]
        pole, mode = max(modes, key=lambda pair: abs(pair[0]))
        detail = f"the largest pole has size {abs(pole):.6g}"
        if not exact:
            detail += f", over {len(matrices)} plants"
        violated = bool(abs(pole) >= 1 - 1e-12)
        culprit = names[max(names, key=lambda i: abs(mode[i]) * (1 - 1e-6 * i))]
        return Finding(
            violated, float(abs(pole)), mode[: model.n_states].real, detail, exact, culprit if violated else None
        )

    youla = loop.changed(wiring="youla", innovation_filter=None)
    loops = [close_loop(youla, plant_matrices(loop, values))[0] for values in grid]
    closed = slowest(loops, len(grid) == 1, loop_state_names(youla))
    origin = [np.zeros(model.observers[0].nnz_in(i)) for i in range(3)]
    copies = replace(observer_error, exact=len(grid) == 1)
    share = _copy_error(loop) if copies.exact and not copies.violated else 0.0
    if share > 1e-10:
        copies = replace(copies, violated=True, worst=share, detail=f"a coefficient is off by a share of {share:.3g}")
    observers = slowest([jacobians(observer, *origin)[0] for observer in model.observers], True, estimate_names(model))
    smooth = Finding(False, 0.0, origin[0], "every map is affine", True)
    return TaskReport(A1=closed, A2=copies, A3=observers, A4=smooth, A5=closed)
