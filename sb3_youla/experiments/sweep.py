"""A folder of results that fills up run by run, and survives being killed.

For each run, its folder `runs` holds:

- NAME.json: the record, with `format`, `version`, the run's definition under `run`, and its `result`. It is written
  only when the run is whole. NAME ends in a hash of the definition.
- NAME.npz: the policy file.
- NAME.unfinished.zip: the checkpoint, until the run is done.

Records of version 1 were trained without `keep_margins`, and under ARS without `keep_best`. Those of
version 2 were trained without `keep_response`, and so are all runs that are added to their folder.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sb3_youla.algorithms.storage import stored_version
from sb3_youla.common.files import PathLike, claimed, write_atomically
from sb3_youla.experiments.runs import Run, checkpoint_path
from sb3_youla.experiments.workers import run_locally, run_on_cluster

FORMAT = "sb3-youla run"
VERSION = 3
#: On by default today, and off when records were of version 1.
_WERE_OFF = {"youla_ars": ("keep_margins", "keep_best"), "youla_apg": ("keep_margins",)}


def read_record(path: Path) -> dict[str, Any]:
    """Read a run's record, which has the keys "format", "version", "run" and "result"."""
    try:
        record = json.loads(path.read_bytes())
        known = record["format"] == FORMAT and "result" in record
        newer = record["version"] > VERSION
    except (ValueError, KeyError, TypeError):
        known = newer = False
    if newer:
        raise ValueError(f"{path} was written by a newer release. Upgrade sb3-youla.")
    if not known:
        raise ValueError(f"{path} is damaged. Delete it, and the sweep will repeat that run.")
    return record


def _record_path(folder: PathLike, run: Run) -> Path:
    return Path(folder) / "runs" / f"{run.name}.json"


def _first_version(folder: PathLike, run: Run) -> Path | None:
    """Find the record that holds `run` in version 1. That may have left out a setting that was off by default."""
    if run.algo not in _WERE_OFF or run.settings.get("keep_margins"):
        return None
    off = [name for name in _WERE_OFF[run.algo] if run.settings.get(name) is False]
    for left_out in (off, off[:1]):
        path = _record_path(folder, replace(run, settings={k: v for k, v in run.settings.items() if k not in left_out}))
        if path.exists() and read_record(path)["version"] == 1:
            return path
    return None


def _is_begun(folder: PathLike, run: Run) -> bool:
    paths = _record_path(folder, run), checkpoint_path(folder, run)
    return any(path.exists() for path in paths) or _first_version(folder, run) is not None


def _with_superseded_entry(run: Run) -> Run:
    return replace(run, settings=run.superseded or run.settings)


def _with_first_defaults(run: Run) -> Run:
    return replace(run, settings=dict.fromkeys(_WERE_OFF.get(run.algo, ()), False) | run.settings)


#: What a run was in earlier releases, newest first; what shows that it was begun so; and how to say that.
_EARLIER = [
    (_with_superseded_entry, _is_begun, "under an earlier release's zoo files, so its new runs train with those"),
    (_with_first_defaults, _first_version, "before keep_margins, so its new runs train with the defaults of that time"),
]


def _as_begun(runs: Sequence[Run], folder: PathLike, report: Callable[[str], None]) -> Sequence[Run]:
    """Return the runs with the settings under which the folder was begun, so that its seeds stay comparable."""
    for as_it_was, is_begun, words in _EARLIER:
        earlier = [as_it_was(run) for run in runs]
        begun = [is_begun(folder, old) for old, run in zip(earlier, runs, strict=True) if old != run]
        if any(begun):
            runs = earlier
            if not all(begun):
                report(f"This folder was begun {words}.")
    return runs


def _is_before_keep_response(folder: PathLike, run: Run, path: Path) -> bool:
    """Tell it of a run whose record belongs at `path`."""
    if run.algo not in _WERE_OFF:
        return False
    if path.exists():
        return read_record(path)["version"] < 3
    checkpoint = checkpoint_path(folder, run)
    return checkpoint.exists() and stored_version(checkpoint) < 10


def run_sweep(
    runs: Sequence[Run],
    folder: PathLike,
    *,
    n_workers: int | None = None,
    scheduler: str | None = None,
    report: Callable[[str], None] = print,
) -> list[dict[str, Any]]:
    """Do those of `runs` that `folder` does not hold yet. Returns the records of all, in order."""
    with claimed(folder):
        return _fill(runs, folder, n_workers, scheduler, report)


def _fill(
    runs: Sequence[Run], folder: PathLike, n_workers: int | None, scheduler: str | None, report: Callable[[str], None]
) -> list[dict[str, Any]]:
    runs = _as_begun(runs, folder, report)
    paths = {run.name: _first_version(folder, run) or _record_path(folder, run) for run in runs}
    (Path(folder) / "runs").mkdir(parents=True, exist_ok=True)
    records = {name: read_record(path) for name, path in paths.items() if path.exists()}
    pending = list({run.name: run for run in runs if run.name not in records}.values())
    version = VERSION
    if any(_is_before_keep_response(folder, run, paths[run.name]) for run in runs):
        version = 2
        pending = [replace(run, defaults={"keep_response": False}) if run.algo in _WERE_OFF else run for run in pending]
    failures = []
    report(f"{len(records)} of {len(paths)} runs are already done.")
    if pending:
        finished = run_on_cluster(pending, scheduler) if scheduler else run_locally(pending, n_workers, folder)
        for run, outcome in finished:
            title = f"{run.task}, {run.label}, seed {run.seed}"
            if isinstance(outcome, BaseException):
                failures.append(f"{title}: {type(outcome).__name__}: {outcome}")
                report(f"FAILED {failures[-1]}")
                continue
            result, policy = outcome
            if policy is not None:  # first, since the record is what marks a run as done
                write_atomically(paths[run.name].with_suffix(".npz"), policy)
            record = {"format": FORMAT, "version": version, "run": run.definition, "result": result}
            records[run.name] = read_record(write_atomically(paths[run.name], json.dumps(record)))
            checkpoint_path(folder, run).unlink(missing_ok=True)
            report(f"[{len(records)}/{len(paths)}] {title}: cost {result['cost']:.5g}, base {result['base_cost']:.5g}")
    if failures:
        raise ValueError(
            f"{len(failures)} runs failed; the others are kept. Run the command again. First: {failures[0]}"
        )
    return [records[name] for name in paths]
