"""How kernels are compiled, and their vectors of 128 bytes: 32 rows in float32 or 16 in float64.

Numba vectorises only an innermost loop, which sends every partial sum through memory. These few
operations let the sums stay in registers. LLVM splits them to suit any processor. Beside a vector,
a plain number stands for itself in every lane.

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


def aligned(shape: Sequence[int]) -> Array:
    """Return float64 zeros of any shape, which begin where a `table` would."""
    size = math.prod(shape)
    return table(-(-8 * size // BYTES), np.float64).ravel()[:size].reshape(shape)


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


def by_fours(table: Array) -> Array:
    """Turn (k, …) into (k / 4, …, 4), for kernels that take four clusters at once.

    The last cluster fills the lanes that are left over.
    """
    padded = table.take(np.arange(len(table) + -len(table) % 4), axis=0, mode="clip")
    turned = aligned((len(padded) // 4, table[0].size, 4))
    turned[:] = padded.reshape(len(turned), 4, -1).mT
    return turned.reshape(len(turned), *table.shape[1:], 4)


def from_fours(table: Array, k: int) -> Array:
    """Undo that."""
    turned = table.reshape(len(table), -1, 4).mT
    return turned.reshape(4 * len(table), *table.shape[1:-1])[:k].copy()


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


def _lanes_among(*kinds: Any) -> Lanes | None:
    """Return the type of the vectors, if those are alike and all the rest are numbers."""
    vectors = {kind for kind in kinds if not isinstance(kind, types.Number)}
    only = vectors.pop() if len(vectors) == 1 else None
    return only if isinstance(only, Lanes) else None


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    lanes = _lanes_among(*signature.args)
    assert lanes is not None
    return [
        value
        if kind == lanes
        else spread(builder, context.cast(builder, value, kind, lanes.dtype), lanes.count)
        for kind, value in zip(signature.args, values, strict=True)
    ]


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a · b + c."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return called(builder, "fmuladd", _as_vectors(context, builder, signature, values))

    return (lanes := _lanes_among(a, b, c)) and (lanes(a, b, c), emit)


@intrinsic
def as_double(typing: Any, a: Any) -> Any:
    lanes = Lanes(types.float64, a.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return values[0] if a == lanes else builder.fpext(values[0], context.get_value_type(lanes))

    return lanes(a), emit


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
        values = _as_vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", *values[:2]), *values[2:])

    return (lanes := _lanes_among(a, b, then, otherwise)) and (lanes(a, b, then, otherwise), emit)


@intrinsic
def any_less(typing: Any, a: Any, b: Any) -> Any:
    """Return whether a < b in some lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        marks = builder.fcmp_ordered("<", *_as_vectors(context, builder, signature, values))
        bits = builder.bitcast(marks, ir.IntType(marks.type.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), emit


#: A whole number under 2⁵¹ that is added to this stands in the sum's lowest bits.
_WHOLE = 1.5 * 2.0**52
_LN2, _FRACTION_BITS, _BIAS = math.log(2), 52, 1023
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13))
_LOG_SERIES = tuple(2 / n for n in range(1, 20, 2))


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


@intrinsic
def _polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """The coefficients rise in degree. Estrin's scheme, whose steps do not wait for one another."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        power = values[0]
        terms = [spread(builder, c, x.count) for c in cgutils.unpack_tuple(builder, values[1])]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd_one = terms[len(terms) // 2 * 2 :]
            terms = [called(builder, "fmuladd", [b, power, a]) for a, b in pairs] + odd_one
            power = builder.fmul(power, power)
        return terms[0]

    return x(x, coefficients), emit


@kernel
def exp(x: Any) -> Any:
    """Return eˣ for float64 lanes within ±700, to about 1e-15 |x|."""
    biased = multiply_add(x, 1 / _LN2, _WHOLE + _BIAS)
    rest = multiply_add(biased - (_WHOLE + _BIAS), -_LN2, x)
    return _polynomial(rest, _EXP_SERIES) * _to_exponent(biased)


@kernel
def log(x: Any) -> Any:
    """Return the logarithm of positive float64 lanes under 1e307, to about 1e-16."""
    exponent = _exponent(x * math.sqrt(2))
    fraction = x * _to_exponent(_WHOLE + _BIAS - exponent)  # from √½ to √2
    ratio = (fraction - 1.0) / (fraction + 1.0)
    return multiply_add(exponent, _LN2, _polynomial(ratio * ratio, _LOG_SERIES) * ratio)


def _operator(symbol: Any, instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_as_vectors(context, builder, signature, values))

    extending.type_callable(symbol)(lambda context: lambda a, b: _lanes_among(a, b))
    for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        extending.lower_builtin(symbol, *kinds)(emit)


_operator(operator.add, "fadd")
_operator(operator.sub, "fsub")
_operator(operator.mul, "fmul")
_operator(operator.truediv, "fdiv")
