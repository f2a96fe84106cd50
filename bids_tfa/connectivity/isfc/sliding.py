"""The innermost loop of sliding-window ISFC: one person, one node and a tile's row of others.

For each of the two cross-products c (own with others, and others with own), and each column j,

    c[j] += entering_i * entering[j] - leaving_i * leaving[j]
    r = c[j] * inverse_length_i * inverse_length[j]
    up[j] *= 1 + r
    down[j] *= 1 - r

That is six multiply-adds. They are written as LLVM's vectors, which it maps to any processor's
registers: left to itself, the compiler spends as long on checking that the arrays do not overlap.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

TILE = 64
ENTERING, LEAVING, INVERSE_LENGTH = _PARTS = range(3)
_LANES = 16
_FUSE = ["contract"]


def _slide(
    _: Any,
    cross: Any,
    first: Any,
    rows: Any,
    row: Any,
    columns: Any,
    step: Any,
    out: Any,
    at: Any,
    width: Any,
) -> Any:
    """Apply the formulas to flat arrays of one float type, each followed by where to start in it.

    From there on, ``cross`` is (2, TILE), ``rows`` and ``columns`` are (2, 3, TILE) steps, and
    ``out`` is (2, TILE): up and down. Columns from ``width`` on may be left as they are.
    """
    return types.void(cross, first, rows, row, columns, step, out, at, width), _emit


slide: Any = intrinsic(_slide)  # callers leave out the first argument


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    cross, rows, columns, out = (
        builder.gep(context.make_array(kind)(context, builder, array).data, [start])
        for kind, array, start in zip(
            signature.args[:-1:2], arguments[:-1:2], arguments[1::2], strict=True
        )
    )
    vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), _LANES)
    index = ir.IntType(32)

    def place(pointer: Any, offset: int) -> Any:
        return builder.bitcast(builder.gep(pointer, [index(offset)]), vector.as_pointer())

    def load(pointer: Any, offset: int) -> Any:
        return builder.load(place(pointer, offset), align=4)

    def spread(offset: int) -> Any:
        value = builder.load(builder.gep(rows, [index(offset)]))
        one = builder.insert_element(vector(ir.Undefined), value, index(0))
        return builder.shuffle_vector(one, one, ir.VectorType(index, _LANES)(None))

    def times(first: Any, second: Any) -> Any:
        return builder.fmul(first, second, flags=_FUSE)

    own = [[spread((3 * side + part) * TILE) for part in _PARTS] for side in range(2)]

    def update(j: int) -> None:
        up, down = load(out, j), load(out, TILE + j)
        for side in range(2):
            entering, leaving, scale = (
                load(columns, (3 * (1 - side) + part) * TILE + j) for part in _PARTS
            )
            c = load(cross, side * TILE + j)
            c = builder.fadd(c, times(own[side][ENTERING], entering), flags=_FUSE)
            c = builder.fsub(c, times(own[side][LEAVING], leaving), flags=_FUSE)
            builder.store(c, place(cross, side * TILE + j), align=4)
            r = times(times(own[side][INVERSE_LENGTH], scale), c)
            up = builder.fadd(up, times(up, r), flags=_FUSE)
            down = builder.fsub(down, times(down, r), flags=_FUSE)
        builder.store(up, place(out, j), align=4)
        builder.store(down, place(out, TILE + j), align=4)

    width = arguments[-1]
    for j in range(0, TILE, _LANES):
        with builder.if_then(builder.icmp_signed("<", width.type(j), width), likely=True):
            update(j)
