"""The site's pages that come from the code: its home, the reference, and a page for each env. A hook of MkDocs."""

import argparse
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
_OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")
#: What the functions return, and the arguments that the trainers share.
_ALSO = {
    "sb3_youla": [
        "algorithms.trainer.Trainer",
        "evaluation.cost.Evaluation",
        "evaluation.simulation.Simulation",
        "evaluation.margin_report.Margins",
        "evaluation.attacks.Attack",
        "evaluation.attacks.AttackCurve",
        "guarantees.certificate.Certificate",
        "identification.result.Fit",
        "identification.replaying.Replay",
        "identification.comparison.Compared",
        "policies.base.NetworkPolicy",
    ]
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
    names = sorted(package.__all__, key=str.lower)
    parts = [f"# {name}\n\n{package.__doc__}", "## Names", *(f"::: {name}.{public}" for public in names)]
    if others := [f"::: {name}.{path}\n    options: {{show_root_full_path: false}}" for path in _ALSO.get(name, [])]:
        parts += ["## Results and base classes", *others]
    return "\n\n".join(parts)


def _commands() -> str:
    (commands,) = (action for action in make_parser()._actions if isinstance(action, argparse._SubParsersAction))
    helps = (f"## {name}\n\n```text\n{parser.format_help()}```" for name, parser in commands.choices.items())
    return "\n\n".join(["# The command line", *helps])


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
    yield f"source/{source}.txt", (ROOT / source).read_bytes()


def on_config(config: MkDocsConfig) -> None:
    config.nav[-1]["Reference"][-1] = {"Built-in envs": [f"envs/{ids[0]}.md" for ids in _tasks().values()]}


def on_files(files: Files, config: MkDocsConfig) -> None:
    made: dict[str, str | bytes] = {f"reference/{package.__name__}.md": _reference(package) for package in (sy, ye)}
    made["reference/commands.md"] = _commands()
    made["index.md"] = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    for task, ids in _tasks().items():
        made.update(_env_pages(task, ids))
    for page in files.documentation_pages():
        made |= {f"source/{path}.txt": (ROOT / path).read_bytes() for path in _OUTSIDE.findall(page.content_string)}
    for path, content in made.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    return markdown if posixpath.dirname(page.file.src_uri) else _OUTSIDE.sub(r"](source/\1.txt)", markdown)
