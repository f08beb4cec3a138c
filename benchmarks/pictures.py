"""Runs pages of the docs at full size, and renews their pictures: `python -m benchmarks.pictures`."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import sb3_youla as sy
from sb3_youla.cli import main
from sb3_youla.cli.stored import open_model

ROOT = Path(__file__).parent.parent
IMAGES = ROOT / "docs/images"
#: For each page, the picture that its code writes, and the name under which the docs show it.
PAGES = {
    "docs/tutorial.md": ("response.png", "response.png"),
    "docs/response.md": ("steps.png", "steps.png"),
    "docs/margins.md": ("margins.png", "margins.png"),
}
#: What the README calls each line of the report's figure.
LABELS = {"setpoint": "setpoint", "base": "the two PIs", "retuned": "retuned", "learned": "with the learned correction"}


def readme_picture(model_file: Path) -> Figure:
    """Take the large step of level 1 from the report's figure, and lay its panels side by side."""
    panels = sy.compare(open_model(model_file), "QuadrupleTank-v0").figure().axes
    figure = Figure((10, 2.8), dpi=100, layout="constrained")
    for axes, first, source in zip(figure.subplots(1, 3), panels[0:12:4], panels[1:12:4], strict=True):
        for line in source.lines:
            style = {"color": line.get_color(), "linestyle": line.get_linestyle(), "drawstyle": line.get_drawstyle()}
            axes.plot(*line.get_data(), label=LABELS[line.get_label()], **style)
        axes.set(xlabel="time [s]", ylabel=first.get_ylabel())
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


if __name__ == "__main__":
    for page, (written, shown) in PAGES.items():
        print(f"\n{page}")
        code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL))
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec(code, {"__name__": "page"})
            shutil.copy(written, IMAGES / shown)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main(["train", "QuadrupleTank-v0", "--out", "tanks"])
        readme_picture(Path("tanks/model.zip")).savefig(IMAGES / "tanks.png")
        oven = ["--inputs", "heater", "--measurements", "temperature", "--pid", "0.8", "0.01", "--limits", "0", "100"]
        main(["identify", str(ROOT / "examples/oven.csv"), *oven])
        shutil.copy("fit.png", IMAGES / "identify.png")
