"""Each built-in loop under four controllers, beside its own: `python -m benchmarks.loops [ID ...]`.

"Ours" is `sb3-youla train ID`, and "retuned" the gains that this command prints. "Without neurons" is the same run with
a linear Q. All are then tried on the episodes of the command's report, and NMPC on a few others.
"""

import argparse
import contextlib
import io
import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import sb3_youla as sy
from benchmarks.common import print_header, print_row
from sb3_youla.cli import main
from sb3_youla.cli.stored import open_model
from sb3_youla.common.env_access import traced_loop
from sb3_youla.evaluation.cost import Evaluation
from sb3_youla.experiments.recipes import Recipe
from youla_envs.modelling.task import with_tunable_weight

LOOPS = (
    *("QuadrupleTank-v0", "CruiseControl-v0", "CSTR-v0", "HeatExchanger-v0"),
    *("DCMotor-v0", "PlanarVTOL-v0", "MagSusp-v0"),
)
#: As in the command's report, so that a loop has one cost wherever it is shown. Nothing is chosen on these episodes.
SEED = 0
N_EPISODES = 2000
PLANNED_SEED = 2
N_PLANNED = 64
HORIZON = 30


def _cell(result: Evaluation) -> str:
    low, high = result.interval
    return f"{result.relative_cost:.3f} ± {high - result.relative_cost:.3f}" if high > low else "1"


def _train(env_id: str) -> tuple[Any, Recipe, dict[str, Any]]:
    """Run the command. Return its model, its recipe and its report."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        if main(["train", env_id, "--out", folder]):
            raise RuntimeError(f"Training on {env_id} failed.")
        model = open_model(Path(folder, "model.zip"))
        report = json.loads(Path(folder, "margins.json").read_text())
    return model, Recipe(env_id, model._command["algo"], model._command["settings"]), report


def _without_neurons(recipe: Recipe) -> Any:
    linear = replace(recipe, settings=recipe.settings | {"policy_kwargs": recipe.policy_kwargs | {"n_neurons": 0}})
    return linear.make_model(0).learn(linear.n_timesteps, linear.make_callbacks(), log_interval=None)


def _retuned(env_id: str, gains: dict[str, float]) -> str:
    if not gains:
        return "no gains to tune"
    task = with_tunable_weight(traced_loop(env_id).task)
    costs = (sy.evaluate(None, task, N_EPISODES, seed=SEED, gains=each).costs for each in (gains, {}))
    return _cell(Evaluation(*costs))


def _planned(env_id: str) -> str:
    result = sy.evaluate(sy.NMPC(HORIZON), env_id, N_PLANNED, seed=PLANNED_SEED)
    return f"{_cell(result)}, with {result.failed_solves} failed solves"


def report(env_ids: list[str], with_nmpc: bool) -> None:
    columns = ["Loop", "Retuned", "Without neurons", "Ours", "NMPC", "Timesteps", "Settling times", "Verdict"]
    print_header("Cost over the base controller's, with the half width of its 95% interval.", columns)
    for env_id in env_ids:
        model, recipe, found = _train(env_id)
        env = recipe.make_env(0)
        learned = [_cell(sy.evaluate(each, env, N_EPISODES, seed=SEED)) for each in (_without_neurons(recipe), model)]
        retuned = _retuned(env_id, found["comparison"]["costs"]["retuned_gains"])
        settling = [each["values"] for each in found["comparison"]["measures"] if each["figure"] == "settling"]
        planned = _planned(env_id) if with_nmpc else ""
        verdict = " ".join(found["stated"]["lines"])
        print_row(env_id, retuned, *learned, planned, f"{model.num_timesteps:,}", settling, verdict)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("env_ids", nargs="*", default=LOOPS, metavar="ID")
    parser.add_argument("--no-nmpc", action="store_true")
    arguments = parser.parse_args()
    report(arguments.env_ids, not arguments.no_nmpc)
