"""What the values in compiled code are. Only numba has types for them, so to mypy each is `Any`."""

from typing import Annotated, Any

#: Pointers: to `simd.Lanes`, to plain floats, to float32 and to int64. The letter is that of `calls.pointer_type`.
Signals = Annotated[Any, "L"]
Floats = Annotated[Any, "f"]
Singles = Annotated[Any, "s"]
Integers = Annotated[Any, "i"]
#: One `simd.Lanes`, and a `simd.Tile` of them.
Value = Annotated[Any, "a number for each episode"]
Values = Annotated[Any, "several, in registers"]
