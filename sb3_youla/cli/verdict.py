"""The lines that train, evaluate and export lead with, and how a run's folder keeps them."""

import hashlib
import json
from pathlib import Path
from typing import TextIO

from sb3_youla.common.env_access import EnvLike, NotTraced, is_traced, traced_loop
from sb3_youla.common.files import strict_json, write_atomically
from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.deploy.description import Stated, margins_paragraph
from sb3_youla.margin.margin_report import Margins
from sb3_youla.margin.margin_search import NoYardstick
from sb3_youla.margin.margins import margins
from sb3_youla.policies.base import NetworkPolicy

REPORT_FILE = "margins.json"
#: Raise it with any change to how a verdict is reached, so that no stored one is stated any more.
_METHOD = 3


def lead_with_verdict(model: PolicyLike, env: EnvLike, seed: int = 0, file: TextIO | None = None) -> Margins | None:
    """Measure the margins and print what they say, or why there are none."""
    try:
        report = margins(model, env, seed=seed)
    except (NotTraced, NoYardstick) as error:
        cause = f"They need the plant's model, but {error.reason}." if isinstance(error, NotTraced) else error
        print(f"WARNING: Margins were not measured. {cause}", file=file, flush=True)
        return None
    print(*_lines(report), sep="\n", file=file, flush=True)
    return report


def store_report(report: Margins, model: PolicyLike, env: EnvLike, folder: Path) -> None:
    """Write the report into a run's folder, with what `lead_with_stored_verdict` needs."""
    stated = {"of": _digest(model, env), "lines": _lines(report), "paragraph": margins_paragraph(report)}
    write_atomically(folder / REPORT_FILE, strict_json(report.to_dict() | {"stated": stated}))


def lead_with_stored_verdict(model: PolicyLike, env: EnvLike, folder: Path) -> Stated | None:
    """Print the verdict that `folder` holds, if that is of these very weights in this very loop."""
    try:
        stated = json.loads((folder / REPORT_FILE).read_bytes())["stated"]
        digest = stated["of"]
        text = "\n".join(stated["lines"])
        paragraph = str(stated["paragraph"])
    except (OSError, ValueError, KeyError, TypeError):  # the margins are then measured
        return None
    if digest is None or digest != _digest(model, env):
        return None
    print(text, flush=True)
    return Stated(paragraph)


def _digest(model: PolicyLike, env: EnvLike) -> str | None:
    """Hash all that a verdict depends on, or return None for a policy or an env that is not ours."""
    policy = getattr(model, "policy", model)
    if not (isinstance(policy, NetworkPolicy) and is_traced(env)):
        return None
    loop = traced_loop(env).changed(spread=None)
    own = loop.changed(gains={})
    numbers = [tensor.numpy(force=True).tobytes() for tensor in policy.net.state_dict().values()]
    options = sorted(policy.net.options.items())
    known = _METHOD, numbers, options, policy.window, loop.identity, own.identity, list(loop.draws.axes)
    return hashlib.sha256(repr(known).encode()).hexdigest()


def _lines(report: Margins) -> list[str]:
    is_unproved = report.proof is not None and not report.proof.holds
    lines = [_marked(report.verdict, is_warning=is_unproved or not report.kept)]
    for name, (learned, base) in report.limits.items():
        line = f"Steps beyond the limit of {name}: {learned}; base controller: {base}."
        lines.append(_marked(line, is_warning=learned.is_worse_than(base)))
    return lines


def _marked(line: str, is_warning: bool) -> str:
    return f"WARNING: {line}" if is_warning else line
