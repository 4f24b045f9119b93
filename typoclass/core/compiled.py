"""How kernels are compiled, and their vectors of 128 bytes: 32 rows in float32 or 16 in float64.

Numba vectorises only an innermost loop, which sends every partial sum through memory. These few
operations let the sums stay in registers. LLVM splits them to suit any processor.

After editing this file, delete the cached kernels: Numba does not notice.
"""

import ctypes
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen
from numba.extending import models, register_model
from numpy.typing import DTypeLike

from typoclass.core.block import Array
from typoclass.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use, without the GIL, so that Dask's threads use every core.

    Numba's cache misses edits to other files: after editing a kernel that others call, delete it.
    """
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(F, _refuse)
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable for the cache
        return cast(F, numba.njit(**options)(function))


def _refuse(*arguments: Any, **named: Any) -> None:
    raise InputError("typoclass cannot run without Numba's compiler; unset NUMBA_DISABLE_JIT.")


BYTES = 128
#: Whether the registers hold 16 vectors, not 4. Kernels then keep more sums at once, in one order.
ROOMY = "+avx512f" in codegen.get_host_cpu_features()
# Numba's own annotations describe these as seen from Python, not from a kernel.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


def table(rows: int, dtype: DTypeLike) -> Array:
    """Return zeros, a vector to a row, placed so that no load straddles two lines of the cache."""
    room = np.zeros((rows + 1) * BYTES, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) % BYTES
    return room[start : start + rows * BYTES].reshape(rows, BYTES).view(dtype)


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int | None = None) -> None:
        self.dtype, self.count = dtype, count or 8 * BYTES // dtype.bitwidth
        super().__init__(name=f"Lanes({dtype}, {self.count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        vector = ir.VectorType(element, lanes.count)
        super().__init__(manager, lanes, vector)  # type: ignore[no-untyped-call]


def address(context: Any, builder: Any, table_type: Any, table: Any, row: Any) -> Any:
    vector = context.get_value_type(Lanes(table_type.dtype))
    data = context.make_array(table_type)(context, builder, table).data
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [row])


@intrinsic
def load(typing: Any, table: Any, row: Any) -> Any:
    """Return a row of a `table`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(address(context, builder, table, *values), align=4)

    return Lanes(table.dtype)(table, types.intp), emit


@intrinsic
def store(typing: Any, table: Any, row: Any, lanes: Any) -> Any:
    """Write a row of such a table."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], address(context, builder, table, *values[:2]), align=4)
        return context.get_dummy_value()

    return types.none(table, types.intp, lanes), emit


def _stretch(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> tuple[Any, Any]:
    """Emit the address of a flat array's element, and the number of elements from there on."""
    cells = context.make_array(kind)(context, builder, array)
    return builder.gep(cells.data, [start]), builder.sub(cells.nitems, start)


@intrinsic
def read(typing: Any, array: Any, start: Any) -> Any:
    """Return the lanes of a flat, contiguous array from `start` on, with zeros beyond its end."""
    lanes = Lanes(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, left = _stretch(context, builder, array, *values)
        vector, before = context.get_value_type(lanes), builder.basic_block
        spare = cgutils.alloca_once(builder, vector)
        with builder.if_then(builder.icmp_signed("<", left, left.type(lanes.count)), likely=False):
            builder.store(vector([0.0] * lanes.count), spare)
            cgutils.raw_memcpy(builder, spare, first, left, BYTES // lanes.count)
            copy, after = builder.bitcast(spare, first.type), builder.basic_block
        source = builder.phi(first.type)
        source.add_incoming(first, before)
        source.add_incoming(copy, after)
        return builder.load(builder.bitcast(source, vector.as_pointer()), align=4)

    return lanes(array, types.intp), emit


@intrinsic
def write(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write lanes into such an array, as far as it goes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (first, left), vector = _stretch(context, builder, array, *values[:2]), values[2]
        spare = cgutils.alloca_once(builder, vector.type)
        whole = builder.icmp_signed(">=", left, left.type(lanes.count))
        with builder.if_else(whole, likely=True) as (within, at_end):
            with within:
                builder.store(vector, builder.bitcast(first, vector.type.as_pointer()), align=4)
            with at_end:
                builder.store(vector, spare)
                cgutils.raw_memcpy(builder, first, spare, left, BYTES // lanes.count)
        return context.get_dummy_value()

    return types.none(array, types.intp, lanes), emit


@intrinsic
def read_four(typing: Any, array: Any, start: Any) -> Any:
    """Return four numbers of a flat, contiguous array, which must have them."""
    lanes = Lanes(array.dtype, 4)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, kind = _stretch(context, builder, array, *values)[0], context.get_value_type(lanes)
        return builder.load(builder.bitcast(first, kind.as_pointer()), align=4)

    return lanes(array, types.intp), emit


@intrinsic
def write_four(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, four = _stretch(context, builder, array, *values[:2])[0], values[2]
        builder.store(four, builder.bitcast(first, four.type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, lanes), emit


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """Return a number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return spread(builder, values[0], Lanes(number).count)

    return Lanes(number)(number), emit


def spread(builder: Any, number: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, count), ir.Undefined)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return shuffled(builder, first, empty, [0] * count)


def shuffled(builder: Any, a: Any, b: Any, places: Sequence[int]) -> Any:
    """Emit the vector of these places among a's lanes and then b's."""
    kind = ir.VectorType(ir.IntType(32), len(places))
    return builder.shuffle_vector(a, b, ir.Constant(kind, list(places)))


def called(builder: Any, name: str, values: Any) -> Any:
    """Emit one of LLVM's own functions of vectors."""
    vector = values[0].type
    kind = ir.FunctionType(vector, [value.type for value in values])
    full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a · b + c."""
    return a(a, a, a), lambda _, builder, __, values: called(builder, "fmuladd", values)


@intrinsic
def root(typing: Any, a: Any) -> Any:
    return a(a), lambda _, builder, __, values: called(builder, "sqrt", values)


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """Return the sum of the lanes, added in halves: the same order on every processor."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, count = values[0], a.count
        while count := count // 2:
            halves = (range(at, at + count) for at in (0, count))
            vector = builder.fadd(*(shuffled(builder, vector, vector, h) for h in halves))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return a.dtype(a), emit


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where a < b, and `otherwise` in the rest, NaN included."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values[:2]), *values[2:])

    return a(a, a, a, a), emit


#: A whole number under 2⁵¹ that is added to this stands in the sum's lowest bits.
_WHOLE = 1.5 * 2.0**52
_LN2, _FRACTION_BITS, _BIAS = math.log(2), 52, 1023
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(12, -1, -1))
_LOG_SERIES = tuple(2 / n for n in range(19, 0, -2))


def _bits(a: Lanes, value: int) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(64), a.count), [value] * a.count)


@intrinsic
def _to_exponent(typing: Any, a: Any) -> Any:
    """Return 2ⁿ, given `_WHOLE + _BIAS + n`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        by = _bits(a, _FRACTION_BITS)
        return builder.bitcast(builder.shl(builder.bitcast(values[0], by.type), by), values[0].type)

    return a(a), emit


@intrinsic
def _exponent(typing: Any, a: Any) -> Any:
    """Return log₂ of a positive number, rounded down."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        by, kind = _bits(a, _FRACTION_BITS), values[0].type
        biased = builder.lshr(builder.bitcast(values[0], by.type), by)
        whole = builder.or_(biased, _bits(a, int(np.float64(_WHOLE).view(np.int64))))
        offset = ir.Constant(kind, [_WHOLE + _BIAS] * a.count)
        return builder.fsub(builder.bitcast(whole, kind), offset)

    return a(a), emit


@kernel
def exp(x: Any) -> Any:
    """Return eˣ for float64 lanes within ±700, to about 1e-15 |x|."""
    biased = multiply_add(x, splat(1 / _LN2), splat(_WHOLE + _BIAS))
    rest, series = multiply_add(biased - splat(_WHOLE + _BIAS), splat(-_LN2), x), splat(0.0)
    for coefficient in _EXP_SERIES:
        series = multiply_add(series, rest, splat(coefficient))
    return series * _to_exponent(biased)


@kernel
def log(x: Any) -> Any:
    """Return the logarithm of positive float64 lanes under 1e307, to about 1e-16."""
    exponent = _exponent(x * splat(math.sqrt(2)))
    fraction = x * _to_exponent(splat(_WHOLE + _BIAS) - exponent)  # from √½ to √2
    ratio, series = (fraction - splat(1.0)) / (fraction + splat(1.0)), splat(0.0)
    for coefficient in _LOG_SERIES:
        series = multiply_add(series, ratio * ratio, splat(coefficient))
    return multiply_add(exponent, splat(_LN2), series * ratio)


def _operator(symbol: Any, instruction: str) -> None:
    @extending.type_callable(symbol)
    def typing(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Lanes) and a == b else None

    @extending.lower_builtin(symbol, Lanes, Lanes)  # type: ignore[untyped-decorator]
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values)


_operator(operator.add, "fadd")
_operator(operator.sub, "fsub")
_operator(operator.mul, "fmul")
_operator(operator.truediv, "fdiv")
