"""The lines that train, evaluate and export lead with, and how a run's folder keeps them."""

import json
from pathlib import Path
from typing import Any, TextIO

from sb3_youla.common.env_access import EnvLike, as_vec_env, is_traced
from sb3_youla.common.files import strict_json, write_atomically
from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.deploy.description import Stated, verdict_paragraphs
from sb3_youla.policies.base import NetworkPolicy
from sb3_youla.policies.belonging import subject_of
from sb3_youla.reports.comparing import compare
from sb3_youla.reports.report import Report

REPORT_FILE = "margins.json"
#: Raise it with any change to how a verdict is reached, so that no stored one is stated any more.
_METHOD = 5


def lead_with_verdict(model: PolicyLike, env: EnvLike, file: TextIO | None = None, **options: Any) -> Report:
    """Print the verdict of `compare`, which gets the `options`."""
    report = compare(model, env, **options)
    print(report.verdict, file=file, flush=True)
    return report


def store_report(report: Report, model: PolicyLike, env: EnvLike, folder: Path) -> None:
    """Write the report into a run's folder, with what `lead_with_stored_verdict` needs."""
    stated = {"of": _digest(model, env), "lines": report.verdict.splitlines(), "paragraphs": verdict_paragraphs(report)}
    margins = report.margins.to_dict() if report.margins else {}
    write_atomically(folder / REPORT_FILE, strict_json(margins | {"comparison": report.to_dict(), "stated": stated}))


def lead_with_stored_verdict(model: PolicyLike, env: EnvLike, folder: Path) -> Stated | None:
    """Print the verdict that `folder` holds, if that is of these very weights in this very loop."""
    try:
        stated = json.loads((folder / REPORT_FILE).read_bytes())["stated"]
        digest = stated["of"]
        text = "\n".join(stated["lines"])
        paragraphs = list(map(str, stated["paragraphs"]))
    except (OSError, ValueError, KeyError, TypeError):  # it is then measured anew
        return None
    if digest is None or digest != _digest(model, env):
        return None
    print(text, flush=True)
    return Stated(paragraphs)


def _digest(model: PolicyLike, env: EnvLike) -> str | None:
    """Name all that a verdict depends on, or return None for a policy or an env that is not ours."""
    policy = getattr(model, "policy", model)
    if not (isinstance(policy, NetworkPolicy) and is_traced(env)):
        return None
    return f"{_METHOD}:{subject_of(policy, as_vec_env(env))}"
