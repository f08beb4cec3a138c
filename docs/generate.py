"""The site's pages that come from the code: its home, the reference, and a page for each env. A hook of MkDocs."""

import argparse
import codecs
import inspect
import io
import pkgutil
import posixpath
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import gymnasium as gym
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import sb3_youla as sy
import youla_envs as ye
from sb3_youla_launcher.parser import make_parser

ROOT = Path(__file__).parent.parent
#: A link to a file of the repository, of which the site holds a copy.
_OUTSIDE = re.compile(r"\]\(\.\./(?!README)([^)#]+)\)")
#: The public names by job. One with a dot is a result or a base class, which is not exported.
_JOBS = {
    "sb3_youla": {
        "Start from a Gymnasium env or an FMU": "improve Improvement",
        "Start from a log": "identify read_log Log fit fitting.result.Fit replay "
        "deploy.replaying.Replay estimation.comparison.Compared",
        "Train": "tune APG ARS algorithms.trainer.Trainer YoulaRENPolicy LSTMPolicy policies.base.NetworkPolicy lqg_q "
        "LQGStart margin_spread YoulaVecEnv HistoryWrapper",
        "Watch the training": "CostCallback ResponseCallback MarginCallback CertificateCallback RobustnessCallback",
        "See what it gains": "evaluate evaluation.cost.Evaluation simulate evaluation.simulation.Simulation "
        "response_figure compare reports.report.Report compare_logs NMPC",
        "Check the margins and the proofs": "margins margin.margin_report.Margins loop_transfer certify "
        "proofs.certificate.Certificate check_task safe_gamma lipschitz_lower_bound lipschitz_upper_bound",
        "Attack it": "attack attacks.attacks.Attack attack_curve attacks.attacks.AttackCurve critical_attack_size",
        "Deploy": "Controller SetpointCorrector RejectedMeasurement Guard export_c export_fmu export_onnx "
        "save_policy load_policy load_pretrained",
        "The networks": "REN LSTM EquivalentQ",
    },
    "youla_envs": {
        "Write down your loop": "Task linear_task PID DynamicLaw Kalman Luenberger lqr_gain linearize",
        "Signals and random numbers": "Steps Noise Uniform Normal",
        "Inside a task's functions": "where clip TraceError",
        "Gymnasium": "register_task YoulaEnv FMUEnv YoulaWrapper HistoryWrapper",
    },
}


def _tasks() -> dict[str, list[str]]:
    """Each built-in task's function, and its ids."""
    found: dict[str, list[str]] = {}
    for env_id, spec in gym.registry.items():
        if str(task := spec.kwargs.get("task")).startswith("youla_envs.tasks."):
            found.setdefault(task, []).append(env_id)
    return found


def _reference(package: ModuleType) -> str:
    name = package.__name__
    missing = set(package.__all__) - set(" ".join(_JOBS[name].values()).split())
    if missing:
        raise ValueError(f"The reference has no job for {', '.join(sorted(missing))}. Add it in docs/generate.py.")
    parts = [f"# {name}\n\n{package.__doc__}"]
    for job, paths in _JOBS[name].items():
        parts.append(f"## {job}")
        for path in paths.split():
            options = "\n    options: {show_root_full_path: false}" if "." in path else ""
            parts.append(f"::: {name}.{path}{options}")
    return "\n\n".join(parts)


def _commands() -> str:
    (commands,) = (action for action in make_parser()._actions if isinstance(action, argparse._SubParsersAction))
    helps = (f"## {name}\n\n```text\n{parser.format_help()}```" for name, parser in commands.choices.items())
    return "\n\n".join(["# The command line", *helps])


def _as_text(path: str) -> bytes:
    """A file of the repository, marked as UTF-8, since a server does not tell a browser that of plain text."""
    return codecs.BOM_UTF8 + (ROOT / path).read_bytes()


def _env_pages(task: str, ids: list[str]) -> Iterator[tuple[str, str | bytes]]:
    function, picture = pkgutil.resolve_name(task), io.BytesIO()
    is_shipped = (ROOT / f"sb3_youla/pretrained/{ids[0]}_best.npz").exists()
    sy.response_figure(sy.load_pretrained(ids[0]) if is_shipped else None, ids[0]).savefig(picture, dpi=90)
    arguments = [
        f"`{p.name}={p.default:{'g' * isinstance(p.default, float)}}`"
        for p in inspect.signature(function).parameters.values()
    ]
    source = Path(inspect.getfile(function)).relative_to(ROOT).as_posix()
    parts = [
        f"# {ids[0]}",
        inspect.getdoc(sys.modules[function.__module__]),
        inspect.getdoc(function),
        f"![One episode]({ids[0]}.png)",
        f"One episode, under the base controller{' and the shipped policy' * is_shipped}.",
        arguments
        and f"Arguments of `gym.make`, beside [those of every env](../tasks.md#options): {', '.join(arguments)}.",
        ids[1:] and f"[Variants](../tasks.md#built-in-envs): {', '.join(f'`{other}`' for other in ids[1:])}.",
        f"The equations are in [{Path(source).name}](../source/{source}.txt).",
    ]
    yield f"envs/{ids[0]}.md", re.sub(r"\n(?=(Start|End):)", "\n\n", "\n\n".join(part for part in parts if part))
    yield f"envs/{ids[0]}.png", picture.getvalue()
    yield f"source/{source}.txt", _as_text(source)


def on_config(config: MkDocsConfig) -> None:
    config.nav[-1]["Reference"][-1] = {"Built-in envs": [f"envs/{ids[0]}.md" for ids in _tasks().values()]}


def on_files(files: Files, config: MkDocsConfig) -> None:
    made: dict[str, str | bytes] = {f"reference/{package.__name__}.md": _reference(package) for package in (sy, ye)}
    made["reference/commands.md"] = _commands()
    made["index.md"] = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    for task, ids in _tasks().items():
        made.update(_env_pages(task, ids))
    for page in files.documentation_pages():
        made |= {f"source/{path}.txt": _as_text(path) for path in _OUTSIDE.findall(page.content_string)}
    for path, content in made.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if posixpath.dirname(page.file.src_uri):
        return markdown
    markdown = markdown.replace("](../README.md", "](index.md")
    return _OUTSIDE.sub(r"](source/\1.txt)", markdown)
