"""Writes files so that a crash never leaves half of one."""

import io
import json
import math
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes | str) -> Path:
    """Replace `path` in one step, and make its folder if need be."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return path


def save_atomically(path: PathLike, save: Callable[[io.BytesIO], object]) -> Path:
    """`write_atomically` for a function that writes to a file object, such as `model.save`."""
    buffer = io.BytesIO()
    save(buffer)
    return write_atomically(path, buffer.getvalue())


def strict_json(data: Any) -> str:
    """JSON has no infinity and no NaN, so they become null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return list(map(strict, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(data), indent=2)
