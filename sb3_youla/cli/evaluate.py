"""sb3-youla evaluate"""

from __future__ import annotations

import argparse
import math
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from rich.console import Console
from rich.table import Table

from sb3_youla.attacks.attacks import attack_curve, critical_attack_size, has_critical_size, typical_attack_size
from sb3_youla.cli.stored import model_and_env, model_file
from sb3_youla.cli.verdict import lead_with_verdict
from sb3_youla.common.env_access import NotTraced, as_vec_env, is_traced, traced_loop
from sb3_youla.common.files import strict_json
from sb3_youla.common.policy_access import PolicyLike, policy_for
from sb3_youla.evaluation.figures import attack_figure, save_figure
from sb3_youla.policies.belonging import mismatch
from sb3_youla.proofs.certificate import certify
from sb3_youla_launcher.parser import add_evaluate as add_commands  # noqa: F401  (a released name)
from youla_envs.checks import as_count
from youla_envs.progress import waiting

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@waiting("Evaluating")
def run(arguments: argparse.Namespace) -> None:
    model, env = model_and_env(arguments)
    if arguments.iterations is not None:
        as_count("--iterations", arguments.iterations, most=10_000)
    other_loop = mismatch(policy_for(model, env), as_vec_env(env))
    if other_loop:
        print(f"WARNING: {other_loop}", file=sys.stderr)
    certificate = certify(model, env=env if is_traced(env) else None)
    file = sys.stderr if arguments.json else None
    compared = lead_with_verdict(model, env, file, n_episodes=arguments.episodes, seed=arguments.seed)
    costs = compared.costs
    found = compared.margins
    report: dict[str, Any] = {
        "comparison": compared.to_dict(),
        "steps_figure": _save(compared.figure(), arguments, "steps") if compared.has_figure else None,
        "margins": found and found.to_dict(),
        "margins_figure": found and _save(found.figure(), arguments, "margins"),
        "env": env.spec and env.spec.id,
        "wiring": getattr(env.observation_space, "wiring", None),
        "episodes": arguments.episodes,
        **asdict(costs),
        "relative_cost": costs.relative(costs.cost),
        "retuned_relative_cost": costs.relative(costs.retuned_cost),
        "certificate": asdict(certificate),
    } | dict.fromkeys(("critical_attack_size", "base_critical_attack_size", "attack_curve", "figure"))
    try:
        report |= _attacks(model, env, arguments)
    except NotTraced as error:
        print(f"No attacks: {error}", file=sys.stderr)
    if arguments.json:
        print(strict_json(report))
    else:
        print(f"\n{compared.table()}\n")
        if found is not None:
            print(f"{found.table()}\n")
        _print_tables(report, str(certificate))


def _attacks(model: PolicyLike, env: Any, arguments: argparse.Namespace) -> dict[str, Any]:
    loop = traced_loop(env, "An attack")
    found: dict[str, Any] = {}
    settings = {
        "iterations": arguments.iterations,
        "n_episodes": min(arguments.episodes, 100),
        "seed": arguments.seed,
    }
    own = gym.make(env.spec, gains={}) if loop.circuit.is_retuned else env
    if has_critical_size(loop):
        found["critical_attack_size"] = critical_attack_size(model, env, **settings)
        found["base_critical_attack_size"] = critical_attack_size(None, own, **settings)
    reach = max((1.3 * size for size in found.values() if 0 < size < math.inf), default=typical_attack_size(loop) / 2)
    sizes = np.linspace(0, reach, 11)
    learned = attack_curve(model, env, sizes, **settings)
    base = attack_curve(None, own, sizes, **settings)
    found["figure"] = _save(attack_figure({"learned": learned, "base controller": base}), arguments, "attacks")
    found["attack_curve"] = {
        "sizes": learned.sizes.tolist(),
        "costs": learned.costs.tolist(),
        "base_costs": base.costs.tolist(),
    }
    return found


def _save(figure: Figure, arguments: argparse.Namespace, what: str) -> str | None:
    """Save a figure, or only warn if that fails, since the results matter more. Return its path."""
    beside = arguments.figure or model_file(arguments.model)
    is_named = arguments.figure and what == "attacks"
    path = beside if is_named else beside.with_name(f"{beside.stem}_{what}.png")
    try:
        return str(save_figure(figure, path, backup=not is_named))
    except OSError as error:
        print(f"WARNING: {path} was not written: {error.strerror}. Name another place with --figure.", file=sys.stderr)
        return None


def _print_tables(report: dict[str, Any], certificate: str) -> None:
    def row(title: str, *values: float | None) -> None:
        table.add_row(title, *("n/a" if value is None else f"{value:.4g}" for value in values))

    table = Table("", "learned", "base controller")
    row(f"cost ({report['episodes']} episodes)", report["cost"], report["base_cost"])
    row("relative cost", report["relative_cost"], report["relative_cost"] and 1.0)
    if report["retuned_cost"] is not None:
        row("relative cost of retuning alone", None, report["retuned_relative_cost"])
    row("critical attack size", report["critical_attack_size"], report["base_critical_attack_size"])
    table.add_section()
    for size, *costs in zip(*(report["attack_curve"] or {}).values(), strict=True):
        row(f"noise-free cost, attack size {size:.3g}", *costs)
    print(report["env"])
    Console().print(table)
    print(f"Certificate of the network Q: {certificate}")
    if report["certificate"]["loop"] is not None:
        print("It says nothing of saturation, of large motions of a nonlinear plant, or of one sensor among several.")
    elif report["wiring"] == "youla":
        print("It carries over to the closed loop only if the task meets the assumptions that check_task tests.")
    else:
        print("Outside the youla wiring, nothing follows from it for the closed loop.")
    for path in filter(None, (report["steps_figure"], report["margins_figure"], report["figure"])):
        print(f"Figure: {path}")
