"""The figure that all our pictures are drawn on."""

import io

from matplotlib.figure import Figure


class Picture(Figure):
    """A matplotlib figure that shows in a notebook, although pyplot knows nothing of it."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png")
        return file.getvalue()
