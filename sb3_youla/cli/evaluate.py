"""sb3-youla evaluate"""

import argparse
import json
import math
import sys
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Table

from sb3_youla.cli.stored import add_model_arguments, model_and_env, model_file
from sb3_youla.common.env_access import NotTraced, traced_loop
from sb3_youla.evaluation.attacks import attack_curve, critical_attack_size, has_critical_size, typical_attack_size
from sb3_youla.evaluation.cost import evaluate
from sb3_youla.evaluation.figures import attack_figure, save_figure
from sb3_youla.guarantees.certificate import certify


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("evaluate", help="cost, certificate, attack curve and critical attack size")
    add_model_arguments(parser)
    parser.add_argument(
        "--episodes", type=int, default=1000, help="for the cost; attacks use up to 100 (default: 1000)"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--iterations", type=int, default=10, help="of the attack; 1 is the paper's (default: 10)")
    parser.add_argument("--figure", type=Path, help="where to draw the attack curve (default: beside the model)")
    parser.add_argument("--json", action="store_true", help="print JSON, with null for what is infinite or unknown")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    model, env = model_and_env(arguments)
    result, certificate = evaluate(model, env, arguments.episodes, seed=arguments.seed), certify(model)
    report: dict[str, Any] = {
        "env": env.spec and env.spec.id,
        "wiring": getattr(env.observation_space, "wiring", None),
        "episodes": len(result.costs),
        "cost": result.mean_cost,
        "base_cost": result.base_cost,
        "certificate": asdict(certificate),
    } | dict.fromkeys(("relative_cost", "critical_attack_size", "base_critical_attack_size", "attack_curve", "figure"))
    with suppress(ValueError):
        report["relative_cost"] = result.relative_cost
    try:
        report |= _attacks(model, env, arguments)
    except NotTraced as error:
        print(f"No attacks: {error}", file=sys.stderr)
    if arguments.json:
        print(json.dumps(_strict(report), indent=2))
    else:
        _print_tables(report, str(certificate))


def _attacks(model: Any, env: Any, arguments: argparse.Namespace) -> dict[str, Any]:
    loop, found = traced_loop(env, "An attack"), dict[str, Any]()
    settings = {
        "iterations": arguments.iterations,
        "n_episodes": min(arguments.episodes, 100),
        "seed": arguments.seed,
    }
    if has_critical_size(loop):
        found["critical_attack_size"] = critical_attack_size(model, env, **settings)
        found["base_critical_attack_size"] = critical_attack_size(None, env, **settings)
    reach = max((1.3 * size for size in found.values() if 0 < size < math.inf), default=typical_attack_size(loop) / 2)
    learned, base = (attack_curve(policy, env, np.linspace(0, reach, 11), **settings) for policy in (model, None))
    source = model_file(arguments.model)
    path = arguments.figure or source.with_name(f"{source.stem}_attacks.png")
    found["figure"] = str(save_figure(attack_figure({"learned": learned, "base controller": base}), path))
    found["attack_curve"] = {
        "sizes": learned.sizes.tolist(),
        "costs": learned.costs.tolist(),
        "base_costs": base.costs.tolist(),
    }
    return found


def _strict(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print_tables(report: dict[str, Any], certificate: str) -> None:
    def row(title: str, *values: float | None) -> None:
        table.add_row(title, *("n/a" if value is None else f"{value:.4g}" for value in values))

    table = Table("", "learned", "base controller")
    row(f"cost ({report['episodes']} episodes)", report["cost"], report["base_cost"])
    row("relative cost", report["relative_cost"], report["relative_cost"] and 1.0)
    row("critical attack size", report["critical_attack_size"], report["base_critical_attack_size"])
    table.add_section()
    for size, *costs in zip(*(report["attack_curve"] or {}).values(), strict=True):
        row(f"noise-free cost, attack size {size:.3g}", *costs)
    print(report["env"])
    Console().print(table)
    print(f"Certificate of the network Q: {certificate}")
    if report["wiring"] == "youla":
        print("It carries over to the closed loop only if the task meets the assumptions that check_task tests.")
    else:
        print("Outside the youla wiring, nothing follows from it for the closed loop.")
    if report["figure"]:
        print(f"Figure: {report['figure']}")
