"""Runs pages of the docs at full size, and renews their pictures: `python -m benchmarks.pictures`.

The two pictures of the paper's study are those that `sb3-youla reproduce` writes.
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import sb3_youla as sy
from sb3_youla.common.env_access import traced_loop
from sb3_youla.evaluation.figures import save_figure, trajectory_figure

ROOT = Path(__file__).parent.parent
IMAGES = ROOT / "docs/images"
#: For each page, the picture that its code writes, and the name under which the docs show it.
PAGES = {
    "README.md": ("response.png", "servo.png"),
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
    proved = sy.load_pretrained("MagSusp-v0", "proved")
    save_figure(trajectory_figure(proved, traced_loop("MagSusp-v0")), IMAGES / "magnet.png")
