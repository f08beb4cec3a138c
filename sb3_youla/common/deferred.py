"""Modules that take long to load, and that training does not need. Each is imported when it is first used.

scipy does the same for its own parts, so those are reached through a plain `import scipy`.
"""

import importlib
from typing import TYPE_CHECKING, Any


class _Deferred:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # tools that inspect a module's contents ask for such names
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import pandas as pd

    from sb3_youla.common import pictures
else:
    pd = _Deferred("pandas")
    pictures = _Deferred("sb3_youla.common.pictures")

__all__ = ["pd", "pictures"]
