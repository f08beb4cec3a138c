"""sb3-youla sweep, and sb3-youla reproduce"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from sb3_youla.experiments.plans import paper_runs, sweep_runs
from sb3_youla.experiments.published import PUBLISHED
from sb3_youla.experiments.report import Published, write_report
from sb3_youla.experiments.runs import Run
from sb3_youla.experiments.sweep import run_sweep
from sb3_youla_launcher.parser import add_sweep as add_commands  # noqa: F401  (a released name)
from youla_envs.progress import waiting


def _run(runs: Sequence[Run], name: str, arguments: argparse.Namespace, published: Published | None = None) -> None:
    folder = arguments.out or Path("runs", name)
    report = partial(print, flush=True)
    with waiting("Running the sweep"):
        records = run_sweep(runs, folder, n_workers=arguments.workers, scheduler=arguments.scheduler, report=report)
    print(write_report(records, folder, published))
    print(f"Wrote results.md, learning_curves.png and robustness.png to {folder}")


def sweep(arguments: argparse.Namespace) -> None:
    _run(sweep_runs(arguments.config), arguments.config.stem, arguments)


def reproduce(arguments: argparse.Namespace) -> None:
    n_seeds = arguments.seeds
    if n_seeds is None:
        n_seeds = 1 if arguments.quick else 6
    runs = paper_runs(n_seeds, arguments.quick, arguments.reference)
    _run(runs, "paper_quick" if arguments.quick else "paper", arguments, PUBLISHED)
    if arguments.quick or arguments.reference is None:
        print("These test starts are not the paper's 100, so the published columns are only a rough guide.")
