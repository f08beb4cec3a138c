"""Whether this checkout computes what an earlier commit does: `python -m benchmarks.agreement COMMIT`.

Run it after a change that should alter no result. Each part runs from fixed seeds under both versions, and the table
gives the largest difference between them. It exits with 1 if one is beyond its tolerance.
"""

import argparse
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch

import sb3_youla as sy
import youla_envs as ye
from benchmarks.common import in_new_process, print_header, print_row
from benchmarks.earlier import extract

#: Plain data under the name of each case.
Results = dict[str, Any]
ENV_IDS = [name for name, spec in gym.registry.items() if str(spec.kwargs.get("task")).startswith("youla_envs.")]
#: Every imperfection is random here, so that the order of the draws counts too.
WORN = {
    "sensor_delay": ye.Uniform(0.0, 0.5),
    "actuator_delay": ye.Normal(0.3, 0.05),
    "actuator_lag": ye.Uniform(0.1, 0.3),
    "sensor_gain": ye.Uniform(0.99, 1.01),
    "actuator_gain": ye.Normal(1.0, 0.01),
}


def _random_policy(env: Any) -> sy.YoulaRENPolicy:
    torch.manual_seed(0)
    policy = sy.YoulaRENPolicy(env.observation_space, env.action_space)
    with torch.no_grad():
        policy.net.offset.normal_(0, 0.002)
    return policy


def _or_refusal(work: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return work(*arguments)
    except ValueError as error:
        return type(error).__name__


def costs() -> Results:
    found = {}
    for env_id in ENV_IDS:
        env = gym.make(env_id)
        policy = _random_policy(env)
        variants = {"": {}, ", worn": WORN, ", on a spread": {"spread": {"sensor_delay": 0.5, "actuator_lag": 0.5}}}
        for name, options in variants.items():
            result = sy.evaluate(policy, env, 16, seed=1, **options)
            found[env_id + name] = [result.costs.tolist(), result.base_costs.tolist()]
        found[f"{env_id}, simulated"] = sy.simulate(policy, env, seed=1).costs.tolist()
    return found


def other_controllers() -> Results:
    windowed = sy.HistoryWrapper(gym.make("CruiseControl-v0"), 4)
    found = {"window": sy.evaluate(_random_policy(windowed), windowed, 8).costs.tolist()}
    for env_id in ("MagSuspFeedback-v0", "DCMotor-v0"):
        env = gym.make(env_id, episode_length=20)
        guarded = sy.evaluate(_random_policy(env), env, 8, actuator_gain=ye.Uniform(-1.0, 1.0), guard=True)
        found[f"{env_id}, guarded"] = [guarded.costs.tolist(), guarded.fell_back.tolist()]
        found[f"{env_id}, NMPC"] = sy.evaluate(sy.NMPC(5), env, 2).costs.tolist()
        found[f"{env_id}, attacked"] = sy.attack(_random_policy(env), env, 0.002, n_episodes=4, rounds=1).costs.tolist()
    found["retuned gains"] = dict(sy.tune("CruiseControl-v0").retuned)
    return found


def deployed() -> Results:
    """Each controller runs its own plant's readings, with gaps, spikes and every kind of switch."""
    found = {}
    for env_id in ENV_IDS:
        env = gym.make(env_id)
        policy = _random_policy(env)
        guard = _or_refusal(lambda: sy.Guard.calibrate(policy, env, n_episodes=100))  # noqa: B023
        if isinstance(guard, sy.Guard):
            found[f"{env_id}, limits"] = [guard.limits.tolist(), guard.envelope.lasting.high.tolist()]
            found[f"{env_id}, guarded"] = _through_faults(sy.Controller(policy, env, guard), env)
        found[env_id] = _through_faults(sy.Controller(policy, env, False), env)
    return found


def _through_faults(controller: Any, env: Any) -> list[Any]:
    run = sy.simulate(None, env, 1, episode_length=300)
    run.y[0, [40, 90, 200, 201], 0] = np.nan, 1e20, 0.0, 0.0
    steps = []
    for k in range(300):
        given = [signal[0, k] if signal.size else None for signal in (run.y, run.r_ahead, run.d)]
        if k == 120:
            controller.reset(run.u[0, k])
        if k == 230:
            controller.rearm()
            controller.authority = 0.5
        if 160 <= k < 170:
            controller.track(*given[:2], run.u[0, k], given[2])
        else:
            _or_refusal(controller.step, *given)
        steps.append([controller.last_input.tolist(), controller.reason, controller.fell_back])
    return steps


def spreads() -> Results:
    return {env_id: _or_refusal(sy.margin_spread, env_id) for env_id in ENV_IDS}


def margins() -> Results:
    envs = {env_id: gym.make(env_id) for env_id in ENV_IDS}
    envs["retuned"] = gym.make("CruiseControl-v0", gains={"kp": 0.7})
    envs["worn"] = gym.make("QuadrupleTank-v0", **WORN)
    envs["window"] = sy.HistoryWrapper(gym.make("QuadrupleTank-v0"), 4)
    policies = {name: _random_policy(env) for name, env in envs.items()}
    for env_id in ("MagSusp-v0", "RotaryPendulum-v0", "DoyleLQG-v0", "UncertainCartPoleFiltered-v0"):
        policies[env_id] = sy.load_pretrained(env_id)
    return {name: sy.margins(policies[name], env, n_episodes=16, n_draws=32).to_dict() for name, env in envs.items()}


def linear_designs() -> Results:
    def response(env_id: str) -> list[Any]:
        return np.abs(sy.lqg_q(env_id)(np.exp([0.1j, 1j]))).tolist()

    def verdicts(env: Any) -> list[Any]:
        return [[finding.verdict, finding.culprit] for finding in sy.check_task(env, n_steps=100).values()]

    found = {f"{env_id}, lqg_q": _or_refusal(response, env_id) for env_id in ENV_IDS}
    found |= {f"{env_id}, check_task": verdicts(env_id) for env_id in ENV_IDS}
    for env_id in ("UncertainCartPole-v0", "UncertainCartPoleFiltered-v0"):
        env = gym.make(env_id, sensor_delay=0.1, actuator_lag=0.1)
        found[f"{env_id}, safe_gamma"] = sy.safe_gamma(env, [{"m": 0.18}, {"m": 0.25}]).gamma
    return found


#: The algorithm, the env, the settings and the number of timesteps.
_RUNS = [
    ("ARS", "MagSusp-v0", {}, 3_000_000),
    ("ARS", "RotaryPendulum-v0", {"attack_bank": 0.02, "keep_best": False}, 1_000_000),
    ("ARS", "QuadrupleTank-v0", {"attack_size": 0.01}, 2_000_000),
    ("ARS", "CruiseControl-v0", {"learning_rate": None}, 3_000_000),
    ("APG", "MagSusp-v0", {}, 1_000_000),
    ("APG", "HeatExchanger-v0", {"learning_rate": None, "policy_kwargs": {"margin_share": 0.5}}, 1_000_000),
    ("APG", "PlanarVTOL-v0", {"learning_rate": None}, 1_000_000),
    ("APG", "DCMotor-v0", {"piece_length": 30}, 500_000),
    ("APG", "CSTR-v0", {"nudge_size": 0.1, "whiten": True}, 1_000_000),
    ("APG", "PlanarVTOL-v0", {"learning_rate": 1.0}, 200_000),  # which ends on earlier weights than its last
]


def training(folder: str) -> Results:
    """Each run is also resumed, from the file of whichever version ran first."""
    found = {}
    for algorithm, env_id, settings, n_timesteps in _RUNS:
        kind = getattr(sy, algorithm)
        options = {"learning_rate": 0.01, "validation_interval": 5} | settings
        model = kind(sy.YoulaRENPolicy, env_id, seed=0, **options).learn(n_timesteps)
        name = f"{algorithm} on {env_id} at the rate {options['learning_rate']}"
        found[name] = [model.policy.parameters_to_vector().tolist(), model.learning_curve]
        path = Path(folder, f"{name}.zip")
        if not path.exists():
            model.save(path)
        resumed = kind.load(path, env_id, keep_best=model.keep_best).learn(n_timesteps // 4, reset_num_timesteps=False)
        found[f"{name}, resumed"] = [resumed.policy.parameters_to_vector().tolist(), resumed.learning_curve]
    return found


#: Each with the relative difference that it may show. Derivatives by differences are good to about 1e-6.
PARTS = {
    "costs": 1e-9,
    "other_controllers": 1e-9,
    "deployed": 1e-9,
    "spreads": 1e-9,
    "margins": 1e-4,
    "linear_designs": 1e-4,
    "training": 1e-5,
}


def results_of(part: str, folder: str) -> Results:
    warnings.simplefilter("ignore")
    return training(folder) if part == "training" else globals()[part]()


def differences(now: Any, then: Any) -> Iterator[float]:
    """The relative difference of each number. Anything else that differs counts as infinite."""
    if isinstance(now, dict) and isinstance(then, dict) and now.keys() >= then.keys():
        for name in then:
            yield from differences(now[name], then[name])
    elif isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        for pair in zip(now, then, strict=True):
            yield from differences(*pair)
    elif repr(now) == repr(then):
        yield 0.0
    elif isinstance(now, float) and isinstance(then, float) and math.isfinite(now - then):
        yield abs(now - then) / max(abs(now), abs(then), 1e-9)
    else:
        yield math.inf


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.agreement")
    parser.add_argument("commit")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    arguments = parser.parse_args()
    print_header(f"Against {arguments.commit}.", ["Part", "Cases", "Largest difference", "Beyond the tolerance"])
    agrees = True
    with tempfile.TemporaryDirectory() as folder:
        earlier = extract(arguments.commit, Path(folder))
        for part in arguments.only:
            call = f"results_of({part!r}, {folder!r})"
            then = in_new_process("benchmarks.agreement", call, SB3_YOULA_QUIET="1", **earlier)
            now = in_new_process("benchmarks.agreement", call, SB3_YOULA_QUIET="1")
            largest = {case: max(differences(now[case], then[case])) for case in then}
            beyond = [case for case, difference in largest.items() if difference > PARTS[part]]
            print_row(part, len(largest), f"{max(largest.values()):.2g}", "; ".join(beyond) or "none")
            agrees = agrees and not beyond
    return 0 if agrees else 1


if __name__ == "__main__":
    raise SystemExit(main())
