"""How compiled code gets its arguments, and calls other compiled code."""

from collections.abc import Callable
from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from sb3_youla.engine.simd import Intrinsic, Lanes

# What the values in compiled code are. Only numba has types for them, so to mypy each is `Any`.
#: Pointers: to `simd.Lanes`, to plain floats, to float32 and to int64. The letter is that of `pointer_type`.
Signals = Annotated[Any, "L"]
Floats = Annotated[Any, "f"]
Singles = Annotated[Any, "s"]
Integers = Annotated[Any, "i"]
#: One `simd.Lanes`, and a `simd.Tile` of them.
Value = Annotated[Any, "a number for each episode"]
Values = Annotated[Any, "several, in registers"]


@intrinsic
def call(_: object, address: types.Type, arguments: types.Type) -> Intrinsic:
    """Run the routine at `address`, whose parameters must have exactly the types of the tuple `arguments`."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        given = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)
        return context.get_dummy_value()

    return types.void(address, arguments), lower


def pointer_type(letter: str, real: types.Type) -> types.Type:
    """Return the type that a letter of a signature stands for.

    L, f, s and i point to lanes, floats, float32 and int64; n is an int64 itself.
    """
    targets = {"L": Lanes(real), "f": real, "s": types.float32, "i": types.int64}
    return types.int64 if letter == "n" else types.CPointer(targets[letter])


def reader(record: type) -> Callable[..., Any]:
    """Make `read(table, like)`, which gives the named tuple `record` from `compiler.table_of`, in `like`'s precision.

    A field is one of the pointers above, or else a whole number.
    """
    letters = [getattr(kind, "__metadata__", "n")[0] for kind in record.__annotations__.values()]

    def read(_: object, table: types.Type, like: types.Type) -> Intrinsic:
        kinds = [pointer_type(letter, like.dtype.real) for letter in letters]
        result = types.BaseTuple.from_types(kinds, record)

        def lower(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
        ) -> ir.Value:
            fields = [builder.load(builder.gep(values[0], [cgutils.intp_t(i)])) for i in range(len(kinds))]
            for i, kind in enumerate(kinds):
                if kind != types.int64:
                    fields[i] = builder.inttoptr(fields[i], context.get_value_type(kind))
            return context.make_tuple(builder, result, fields)

        return result(table, like), lower

    return intrinsic(read)
