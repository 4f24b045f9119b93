"""Tiles: rows laid out one to a lane, so that a column is a vector. Fill one, and multiply it.

The two innermost steps are written in LLVM's own terms, since they are mostly shuffles.
"""

from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import DTypeLike

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import (
    BYTES,
    ROOMY,
    Lanes,
    address,
    called,
    intrinsic,
    kernel,
    shuffled,
    spread,
    table,
)

#: Rows are multiplied a tile at a time: so many strips of so many rows.
STRIPS, LANES = 8, BYTES // 8
TILE = STRIPS * LANES
#: The products of so many columns with so many others are summed at once.
SIDE = 4 if ROOMY else 2


def tiles(count: int, d: int, dtype: DTypeLike = np.float64) -> Array:
    """Return empty tiles (count, STRIPS, d, lanes)."""
    rows = table(count * STRIPS * d, dtype)
    return rows.reshape(count, STRIPS, d, rows.shape[1])


@kernel
def fill(strip: Array, values: Array, rows: Array, centre: Array) -> None:
    """Put the first of these rows, less `centre`, in a table. Spare lanes keep what they hold."""
    d = len(centre)
    if len(rows) >= strip.shape[1] and d >= 4:
        for j in range(0, d, 4):
            _fill_four(strip, values, rows, centre, min(j, d - 4))
        return
    for lane in range(min(len(rows), strip.shape[1])):
        for j in range(d):
            strip[j, lane] = values[np.uint64(rows[lane]), j] - centre[j]


@intrinsic
def _fill_four(typing: Any, strip: Any, values: Any, rows: Any, centre: Any, column: Any) -> Any:
    """Fill all the lanes of four columns."""
    n = Lanes(strip.dtype).count

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        def converted(vector: Any, dtype: Any) -> Any:
            kind = ir.VectorType(context.get_value_type(dtype), n)
            return (builder.fpext if dtype.bitwidth == 64 else builder.fptrunc)(vector, kind)

        def in_fours(a: Any, b: Any, *picks: int) -> Any:
            return shuffled(builder, a, b, [at + pick for at in range(0, n, 4) for pick in picks])

        def joined(parts: list[Any]) -> Any:
            if (half := len(parts) // 2) == 0:
                return parts[0]
            return shuffled(builder, joined(parts[:half]), joined(parts[half:]), range(8 * half))

        cells, places, origin = (
            context.make_array(signature.args[i])(context, builder, given[i]) for i in (1, 2, 3)
        )
        first, width = builder.gep(cells.data, [given[4]]), builder.extract_value(cells.shape, 1)
        four, fours = ir.VectorType(context.get_value_type(values.dtype), 4).as_pointer(), []
        for lane in range(n):
            row = builder.load(builder.gep(places.data, [width.type(lane)]))
            start = builder.gep(first, [builder.mul(row, width)])
            fours.append(builder.load(builder.bitcast(start, four), align=4))
        # Each of four vectors takes every fourth row. Then every 4 × 4 square is transposed.
        squares = [joined(fours[at::4]) for at in range(4)]
        for half, at in product((0, 2), (0, 1)):
            picks = half, n + half, half + 1, n + half + 1
            a, b = (in_fours(squares[i], squares[i + 1], *picks) for i in (0, 2))
            turned = in_fours(a, b, 2 * at, 2 * at + 1, n + 2 * at, n + 2 * at + 1)
            j = builder.add(given[4], width.type(half + at))
            less = spread(builder, builder.load(builder.gep(origin.data, [j])), n)
            turned = converted(builder.fsub(converted(turned, centre.dtype), less), strip.dtype)
            builder.store(turned, address(context, builder, strip, given[0], j), align=4)
        return context.get_dummy_value()

    return types.none(strip, values, rows, centre, types.intp), emit


@intrinsic
def prefetch(typing: Any, values: Any, row: Any) -> Any:
    """Ask for a row's ends ahead of need. The row need not exist."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        cells, small = context.make_array(values)(context, builder, given[0]), ir.IntType(32)
        width = builder.extract_value(cells.shape, 1)
        first = builder.mul(given[1], width)
        for at in (first, builder.add(first, builder.lshr(width, width.type(1)))):
            place = builder.bitcast(builder.gep(cells.data, [at]), cgutils.voidptr_t)
            kind = ir.FunctionType(ir.VoidType(), [place.type, small, small, small])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            builder.call(function, [place, small(0), small(2), small(1)])
        return context.get_dummy_value()

    return types.none(values, types.intp), emit


@kernel
def add_products(tile: Array, strips: int, scatter: Floats) -> None:
    """Add the products of the columns in a tile's first strips to the lower triangle."""
    d = len(scatter)
    for top in range(d - SIDE, -SIDE, -SIDE):
        for left in range(top, -SIDE, -SIDE):
            _add_square(tile, strips, scatter, top, left)


@intrinsic
def _add_square(typing: Any, tile: Any, strips: Any, scatter: Any, top: Any, left: Any) -> Any:
    """Add to a square of the scatter, as far as it lies in the lower triangle.

    Each product is summed in half a vector, whose lanes are then added as `total` adds them.
    """
    n = Lanes(tile.dtype).count // 2

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        cells, out = (
            context.make_array(signature.args[i])(context, builder, given[i]) for i in (0, 2)
        )
        d = builder.extract_value(out.shape, 0)
        kind = ir.VectorType(context.get_value_type(tile.dtype), n)
        whole, halves = d.type, builder.bitcast(cells.data, kind.as_pointer())
        rows, columns = ([builder.add(at, whole(i)) for i in range(SIDE)] for at in given[3:])
        sums = {
            pair: cgutils.alloca_once_value(builder, kind([0.0] * n))
            for pair in product(range(SIDE), repeat=2)
        }

        def loaded(start: Any, j: Any, half: int) -> Any:
            j = builder.select(builder.icmp_signed("<", j, whole(0)), whole(0), j)
            place = builder.add(builder.shl(builder.add(start, j), whole(1)), whole(half))
            return builder.load(builder.gep(halves, [place]), align=8)

        with cgutils.for_range(builder, given[1]) as loop:
            start = builder.mul(loop.index, d)
            for half in (0, 1):
                a, b = ([loaded(start, j, half) for j in side] for side in (rows, columns))
                for (i, j), place in sums.items():
                    builder.store(
                        called(builder, "fmuladd", [a[i], b[j], builder.load(place)]), place
                    )

        for i, row in enumerate(rows):
            parts, size = [builder.load(sums[i, j]) for j in range(SIDE)], n
            while size := size // 2:  # two vectors' halves are added at once, while there are two
                count = parts[0].type.count * min(len(parts), 2)
                lows = [at for at in range(count) if at // size % 2 == 0]
                parts = [
                    builder.fadd(
                        *(shuffled(builder, a, b, [at + by for at in lows]) for by in (0, size))
                    )
                    for a, b in zip(parts[::2], parts[1::2] or parts, strict=True)
                ]
            for j, column in enumerate(columns):
                inside = builder.icmp_unsigned("<=", column, row)
                inside = builder.and_(inside, builder.icmp_signed(">=", row, whole(0)))
                with builder.if_then(inside, likely=True):
                    place = builder.gep(out.data, [builder.add(builder.mul(row, d), column)])
                    more = builder.extract_element(parts[0], ir.IntType(32)(j))
                    more = context.cast(builder, more, tile.dtype, types.float64)
                    builder.store(builder.fadd(builder.load(place), more), place)
        return context.get_dummy_value()

    return types.none(tile, types.intp, scatter, types.intp, types.intp), emit
