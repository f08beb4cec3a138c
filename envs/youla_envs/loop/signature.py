"""What a controller does around Q, in a few plain numbers that a saved policy can hold.

A hash of its graph would differ between releases, and between machines that round a Kalman gain differently.
So a signature holds sums of its answers to fixed probes. A change that no probe reaches goes unnoticed.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import given_sizes, signal_sizes
from youla_envs.modelling.model import Model
from youla_envs.tracing.graph import Batched

#: Stored signatures rely on these, and on every formula of `_answers` and `_sums`.
_N_PROBES = 128
_N_STEPS = 16
_N_SUMS = 3
_TOLERANCE = 1e-5
_ANSWERS = {"observation": "what Q sees (the observer or the filter)", "input": "the base law or its observer"}


def scatter(*shape: int) -> Array:
    """Return fixed numbers that look random, in [−1, 1). They are our own, as numpy's generators may change."""
    k = np.arange(1, np.prod(shape) + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (k ^ (k >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed / 2.0**63 - 1).reshape(shape)


def _answers(loop: ClosedLoop, center: Array, size: Array, nudge: float = 0.0) -> Array:
    """Probe the controller for its observations and inputs, (probes, steps, signals), squashed into (−2, 2).

    `center` and `size` are those of the controller's inputs, and then of the action.
    """
    graphs = loop.controller
    observe = Batched(graphs.observe, _N_PROBES)
    act = Batched(graphs.act, _N_PROBES)
    ends = np.cumsum([each.size for each in graphs.inputs])
    level, *ripples = scatter(_N_STEPS + 1, _N_PROBES, len(size))
    amplitude = np.geomspace(0.03, 10, _N_PROBES)[:, None] * (1 + nudge)
    memory = graphs.initial
    found = []
    for ripple in ripples:
        *given, action = np.split(center + amplitude * size * (level + ripple / 10), ends, axis=1)
        (seen,) = observe(memory, *given)
        u, memory = act(memory, *given, action)
        found.append(np.hstack([seen, u]))
    scale = 30 * size + np.abs(center)
    n_more = loop.n_observations - loop.n_given  # of a preview or an angle, which get the first setpoint's scale
    scale = np.insert(scale, ends[0], np.full(n_more, scale[ends[0]]))
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.arctan(np.stack(found, axis=1) / scale), nan=1.9)


def _sums(answers: Array, skipped: list[int], n_observations: int) -> dict[str, list[float]]:
    weighted = np.delete(answers * scatter(_N_SUMS, *answers.shape), skipped, axis=1).sum(axis=(1, 2))
    parts = np.split(weighted, [n_observations], axis=1)
    return {name: part.sum(axis=1).tolist() for name, part in zip(_ANSWERS, parts, strict=True)}


def _later_settings(model: Model) -> dict[str, Any]:
    """Return the settings that a signature states only if the task has them."""
    angles = [number for pair in model.angles for number in pair]
    return {"preview": model.preview, "measured disturbances": model.measured, "angles": angles}


def _settings(loop: ClosedLoop) -> dict[str, Any]:
    model = loop.model
    stated = {name: _text(value) for name, value in _later_settings(model).items() if value}
    if loop.circuit.steering is not None:
        stated["correction"] = "at the setpoint"
    return settings_of(loop.task.dt, model.input_low, model.input_high, loop.circuit.gain_values) | {
        **stated,
        "wiring": loop.circuit.wiring,
        "delay": _text(model.unequal_delays or model.delay),
        "input rate": _text(model.input_step / loop.task.dt),
    }


def _text(values: Any) -> str:
    return ", ".join(f"{value:.9g}" for value in np.atleast_1d(values))


def settings_of(dt: float | None, low: Array, high: Array, gains: Mapping[str, Any]) -> dict[str, Any]:
    """Return the part of a signature that is stated, not probed."""
    stated = {"input range": f"{_text(low)} to {_text(high)}"} | {name: _text(gain) for name, gain in gains.items()}
    return stated | ({} if dt is None else {"sample time": f"{_text(dt)} s"})


def correction_of(signature: Mapping[str, Any] | None) -> str:
    """Say where Q's output enters: "at the input" or "at the setpoint"."""
    return (signature or {}).get("settings", {}).get("correction", "at the input")


def sample_time(signature: Mapping[str, Any] | None) -> float | None:
    """Return the sample time in seconds, if the signature states one."""
    stated = signature and signature["settings"].get("sample time")
    return float(stated.split()[0]) if stated else None


@lru_cache(maxsize=32)
def signature_of(loop: ClosedLoop) -> dict[str, Any]:
    """Compute the signature of a loop's controller. The probes cover the task's starts, and ten times as far."""
    model = loop.model
    _, applied = signal_sizes(loop)
    starts = loop.task.start.sample(np.random.default_rng(0), 64)
    (y,) = Batched(model.measure, 64)(starts, model.nominal)
    y = np.nan_to_num(y, nan=0.0, posinf=0.0, neginf=0.0)
    others = loop.controller.inputs[1:]
    center = np.concatenate([y.mean(axis=0), *(each.center for each in others), 0 * applied])
    size = np.append(given_sizes(loop), applied)
    size[: model.n_measurements] += y.std(axis=0)
    answers = _answers(loop, center, size)
    # Where a probe throws the controller far off, rounding alone would change its answer.
    skipped = np.flatnonzero(np.abs(_answers(loop, center, size, 1e-11) - answers).max(axis=(1, 2)) > 1e-8).tolist()
    probes = {"center": center.tolist(), "size": size.tolist(), "skipped": skipped}
    return {"settings": _settings(loop), "probes": probes, "answers": _sums(answers, skipped, loop.n_observations)}


def differences(signature: Mapping[str, Any], now: ClosedLoop | Mapping[str, Any]) -> list[str]:
    """Say in words how the controller of a loop, or that of a wrapped env's signature, is not the signed one."""
    then = signature["settings"]
    settings = _settings(now) if isinstance(now, ClosedLoop) else now["settings"]
    if isinstance(now, ClosedLoop):
        absent = dict.fromkeys(_later_settings(now.model), "none") | {"correction": "at the input"}
        then = absent | then
        settings = absent | settings
    changed = [name for name in then if name in settings and then[name] != settings[name]]
    if changed:
        return [f"{name} was {then[name]} and is {settings[name]}" for name in changed]
    sums = _like_answers(signature, now)
    changed = [name for name in sums if not np.allclose(sums[name], signature["answers"][name], 0, _TOLERANCE)]
    return [f"{_ANSWERS[name]} has changed" for name in changed[:1]]


def _like_answers(signature: Mapping[str, Any], now: ClosedLoop | Mapping[str, Any]) -> dict[str, list[float]]:
    """Return the answers of `now` to the probes of the signature. A task and a wrapped env have none in common."""
    if isinstance(now, ClosedLoop) and "probes" in signature:
        center, size = (np.array(signature["probes"][name]) for name in ("center", "size"))
        return _sums(_answers(now, center, size), signature["probes"]["skipped"], now.n_observations)
    if isinstance(now, ClosedLoop) or "probes" in signature or "probes" in now or "answers" not in signature:
        return {}
    return now.get("answers", {})
