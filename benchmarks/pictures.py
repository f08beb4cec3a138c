"""Runs pages of the docs at full size, and renews their pictures: `python -m benchmarks.pictures`."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from sb3_youla.cli import main

ROOT = Path(__file__).parent.parent
IMAGES = ROOT / "docs/images"
#: For each page, the picture that its code writes, and the name under which the docs show it.
PAGES = {
    "docs/tutorial.md": ("response.png", "response.png"),
    "docs/response.md": ("steps.png", "steps.png"),
    "docs/margins.md": ("margins.png", "margins.png"),
}

if __name__ == "__main__":
    for page, (written, shown) in PAGES.items():
        print(f"\n{page}")
        code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL))
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec(code, {"__name__": "page"})
            shutil.copy(written, IMAGES / shown)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main(["train", "QuadrupleTank-v0", "--out", "tanks"])
        shutil.copy("tanks/steps.png", IMAGES / "tanks.png")
        oven = ["--inputs", "heater", "--measurements", "temperature", "--pid", "0.8", "0.01", "--limits", "0", "100"]
        main(["identify", str(ROOT / "examples/oven.csv"), *oven])
        shutil.copy("fit.png", IMAGES / "identify.png")
