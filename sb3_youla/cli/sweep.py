"""sb3-youla sweep, and sb3-youla reproduce"""

import argparse
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from sb3_youla.experiments.plans import paper_runs, sweep_runs
from sb3_youla.experiments.published import PUBLISHED
from sb3_youla.experiments.report import Published, write_report
from sb3_youla.experiments.runs import Run
from sb3_youla.experiments.sweep import run_sweep


def add_commands(commands: Any) -> None:
    general = commands.add_parser("sweep", help="train and compare models over gamma and seeds")
    general.add_argument("config", type=Path, metavar="CONFIG", help="a sweep file; see docs/experiments.md")
    general.set_defaults(run=sweep)
    paper = commands.add_parser("reproduce", help="run the study of the paper")
    paper.add_argument("--quick", action="store_true", help="one seed, 2%% of the training and few test starts")
    paper.add_argument("--seeds", type=int, help="how many (default: 6, or 1 with --quick)")
    paper.add_argument(
        "--reference",
        default=os.environ.get("SB3_YOULA_REFERENCE") or None,
        help="a folder with the paper's test starts (default: $SB3_YOULA_REFERENCE, or else random starts)",
    )
    paper.set_defaults(run=reproduce)
    for parser in (general, paper):
        parser.add_argument("--out", type=Path, help="the folder of the results; an earlier one is resumed")
        where = parser.add_mutually_exclusive_group()
        where.add_argument("--workers", type=int, help="local processes (default: one for each CPU)")
        where.add_argument("--scheduler", metavar="ADDRESS", help="of a dask.distributed cluster")


def _run(runs: Sequence[Run], name: str, arguments: argparse.Namespace, published: Published | None = None) -> None:
    folder = arguments.out or Path("runs", name)
    report = partial(print, flush=True)
    records = run_sweep(runs, folder, n_workers=arguments.workers, scheduler=arguments.scheduler, report=report)
    print(write_report(records, folder, published))
    print(f"Wrote results.md, learning_curves.png and robustness.png to {folder}")


def sweep(arguments: argparse.Namespace) -> None:
    _run(sweep_runs(arguments.config), arguments.config.stem, arguments)


def reproduce(arguments: argparse.Namespace) -> None:
    n_seeds = (1 if arguments.quick else 6) if arguments.seeds is None else arguments.seeds
    runs = paper_runs(n_seeds, arguments.quick, arguments.reference)
    _run(runs, "paper_quick" if arguments.quick else "paper", arguments, PUBLISHED)
    if arguments.quick or arguments.reference is None:
        print("These test starts are not the paper's 100, so the published columns are only a rough guide.")
