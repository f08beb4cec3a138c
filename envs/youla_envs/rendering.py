"""Pictures of a plant. Frames are painted with numpy; only the window of "human" mode needs pygame."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from youla_envs.checks import Array, check_choice, import_extra
from youla_envs.loop.closed_loop import ClosedLoop

RENDER_MODES = ["rgb_array", "human"]
Point = tuple[float, float]
Color = tuple[int, int, int]
INK = (40, 44, 52)
GREY = (190, 194, 200)
RED = (213, 94, 0)
BLUE = (0, 114, 178)


class Canvas:
    """A white square from (−1, −1) at the bottom left to (1, 1) at the top right."""

    def __init__(self, pixels: int = 320) -> None:
        self.image = np.full((pixels, pixels, 3), 255, dtype=np.uint8)
        self._axis = np.linspace(-1, 1, pixels, dtype=np.float32)

    def line(self, start: Point, end: Point, width: float, color: Color) -> None:
        """Paint a segment with round ends."""
        x = self._axis[None, :] - start[0]
        y = -self._axis[:, None] - start[1]
        dx = end[0] - start[0]
        dy = end[1] - start[1]
        along = np.clip((x * dx + y * dy) / max(dx * dx + dy * dy, 1e-12), 0, 1)
        self.image[(x - along * dx) ** 2 + (y - along * dy) ** 2 <= (width / 2) ** 2] = color

    def disc(self, center: Point, radius: float, color: Color) -> None:
        self.line(center, center, 2 * radius, color)


def draw_bars(canvas: Canvas, x: Array, u: Array) -> None:
    """Paint one bar for each state (blue) and input (red), for a task without a picture of its own."""
    heights = np.tanh(np.concatenate([x, u]))
    canvas.line((-1, 0), (1, 0), 0.01, GREY)
    for i, (place, height) in enumerate(zip(np.linspace(-1, 1, len(heights) + 2)[1:-1], heights, strict=True)):
        canvas.line((place, 0), (place, 0.9 * height), 0.3 / len(heights), BLUE if i < len(x) else RED)


class Renderer:
    """The painter of one task, in Gymnasium's render modes."""

    def __init__(self, loop: ClosedLoop, mode: str | None, modes: Sequence[str] = RENDER_MODES) -> None:
        if mode is not None:
            check_choice("render_mode", mode, modes)
        self.task = loop.task
        self.mode = mode
        self.fps = int(np.clip(round(1 / loop.task.dt), 10, 50))
        self._window: Any = None

    def render(self, x: Array, u: Array) -> Array | None:
        if self.mode is None:
            gym.logger.warn("render() needs a mode: pass render_mode='rgb_array' or 'human' to gym.make.")
            return None
        canvas = Canvas()
        (self.task.draw or draw_bars)(canvas, x, u)
        if self.mode == "rgb_array":
            return canvas.image
        pygame = import_extra("pygame", "render")
        if self._window is None:
            pygame.display.init()
            self._window = pygame.display.set_mode(canvas.image.shape[:2])
            self._clock = pygame.time.Clock()
        self._window.blit(pygame.surfarray.make_surface(canvas.image.swapaxes(0, 1)), (0, 0))
        pygame.event.pump()
        self._clock.tick(self.fps)
        pygame.display.flip()
        return None

    def close(self) -> None:
        if self._window is not None:
            import_extra("pygame", "render").display.quit()
            self._window = None
