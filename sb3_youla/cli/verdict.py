"""The line that train, evaluate and export lead with."""

from typing import TextIO

from sb3_youla.common.env_access import EnvLike, NotTraced
from sb3_youla.evaluation.margin_report import Margins
from sb3_youla.evaluation.margin_search import NoYardstick
from sb3_youla.evaluation.margins import margins
from sb3_youla.policies.access import PolicyLike


def lead_with_verdict(model: PolicyLike, env: EnvLike, seed: int = 0, file: TextIO | None = None) -> Margins | None:
    """Measure the margins and print what they say, or why there are none."""
    try:
        report = margins(model, env, seed=seed)
    except (NotTraced, NoYardstick) as error:
        cause = f"They need the plant's model, but {error.reason}." if isinstance(error, NotTraced) else error
        print(f"WARNING: Margins were not measured. {cause}", file=file, flush=True)
        return None
    is_unproved = report.proof is not None and not report.proof.holds
    print(_marked(report.verdict, is_warning=is_unproved or not report.kept), file=file, flush=True)
    for name, (learned, base) in report.limits.items():
        line = f"Steps beyond the limit of {name}: {learned}; base controller: {base}."
        print(_marked(line, is_warning=learned.is_worse_than(base)), file=file)
    return report


def _marked(line: str, is_warning: bool) -> str:
    return f"WARNING: {line}" if is_warning else line
