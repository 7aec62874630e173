"""Explicit vectors for Numba, where its auto-vectorizer would not keep a chain in registers.

Everything here is generic LLVM vector code, which LLVM maps to AVX, NEON or scalars, whichever the
machine has. Memory is reached through a pointer and an offset in elements, unchecked.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 32  # several registers wide, so that independent chains hide each other's latency
BLOCK = 8  # the side of a square that is transposed in registers
LINE = 64  # bytes in a cache line

_INT = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: types.Float, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes)))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    single = builder.insert_element(blank, context.cast(builder, value, given, vector.dtype), _INT(0))
    return _shuffle(builder, single, blank, [0] * vector.lanes)


def _vector_at(context: Any, builder: Any, arguments: Any, vector: Vector) -> Any:
    element = builder.gep(arguments[0], [arguments[1]])
    return builder.bitcast(element, context.get_value_type(vector).as_pointer())


@intrinsic
def pointer(_: Any, array: Any, offset: Any) -> Any:
    """A pointer into an array, which the caller must keep alive."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])

    return types.CPointer(array.dtype)(array, types.intp), emit


@intrinsic
def aligned(_: Any, array: Any) -> Any:
    """A pointer to the first cache line that starts within an array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, address = context.make_array(array)(context, builder, arguments[0]).data, ir.IntType(64)
        skip = builder.and_(builder.neg(builder.ptrtoint(data, address)), address(LINE - 1))
        return builder.gep(data, [builder.udiv(skip, address(array.dtype.bitwidth // 8))])

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def moved(_: Any, source: Any, offset: Any) -> Any:
    """The pointer `source`, moved on by `offset` elements."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return source(source, types.intp), emit


@intrinsic
def address(_: Any, array: Any) -> Any:
    """Where an array starts, as an integer."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.ptrtoint(data, context.get_value_type(types.intp))

    return types.intp(array), emit


@intrinsic
def pointer_at(_: Any, address: Any, like: Any) -> Any:
    """A pointer, from an address, to numbers of the dtype of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(like.dtype)(types.intp, like), emit


@intrinsic
def array_at(_: Any, start: Any, shape: Any) -> Any:
    """The contiguous array of `shape` that starts at a pointer. `numba.carray` would need reference counts."""
    kind = types.Array(start.dtype, len(shape), "C")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sizes, item = (
            cgutils.unpack_tuple(builder, arguments[1]),
            context.get_constant(types.intp, start.dtype.bitwidth // 8),
        )
        strides = [functools.reduce(builder.mul, sizes[axis + 1 :], item) for axis in range(len(sizes))]
        array = context.make_array(kind)(context, builder)
        context.populate_array(array, data=arguments[0], shape=sizes, strides=strides, itemsize=item, meminfo=None)
        return array._getvalue()

    return kind(start, types.UniTuple(types.intp, len(shape))), emit


def _chooser(beats: Callable[..., Any]) -> Any:
    @intrinsic
    def choose(typing: Any, first: Any, second: Any) -> Any:
        kind = types.unliteral(typing.unify_types(first, second))

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            second_wins = context.get_function(beats, types.boolean(kind, kind))(builder, arguments[::-1])
            return builder.select(second_wins, arguments[1], arguments[0])

        return kind(kind, kind), emit

    return choose


# `min` and `max` of two numbers. Numba compiles its own as functions, again for each constant.
smaller, larger = _chooser(operator.lt), _chooser(operator.gt)


def _loader(lanes: int, distinct: int) -> Any:
    @intrinsic
    def load(_: Any, source: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value = builder.load(_vector_at(context, builder, arguments, Vector(source.dtype, distinct)), align=1)
            return _shuffle(builder, value, value, [lane % distinct for lane in range(lanes)])

        return Vector(source.dtype, lanes)(source, types.intp), emit

    return load


load = _loader(LANES, LANES)
load_block = _loader(BLOCK, BLOCK)
load_repeated = _loader(BLOCK, 1)
load_pair = _loader(2 * BLOCK, 2 * BLOCK)


@intrinsic
def store(_: Any, target: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _vector_at(context, builder, arguments, vector), align=1)

    return types.none(target, types.intp, Vector(target.dtype, vector.lanes)), emit


@intrinsic
def zeros_like(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(vector), None)

    return vector(vector), emit


@intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, half = arguments[0], vector.lanes // 2
        while half:
            halves = (_shuffle(builder, value, value, range(start, start + half)) for start in (0, half))
            value, half = builder.fadd(*halves), half // 2
        return builder.extract_element(value, _INT(0))

    return vector.dtype(vector), emit


@intrinsic
def negative_lanes(_: Any, vector: Any) -> Any:
    """An integer with a bit set for each lane that is below zero."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        below = builder.fcmp_ordered("<", arguments[0], ir.Constant(arguments[0].type, None))
        return builder.zext(builder.bitcast(below, ir.IntType(vector.lanes)), ir.IntType(64))

    return types.int64(vector), emit


def _window(start: int) -> Any:
    @intrinsic
    def window(_: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _shuffle(builder, arguments[0], arguments[1], range(start, start + BLOCK))

        return first(first, second), emit

    return window


# Of two blocks that follow each other: the neighbours below the lanes of the second, and above those of the first.
below, above = _window(BLOCK - 1), _window(1)


@intrinsic
def totals(_: Any, blocks: Any) -> Any:
    """The sum of each of `BLOCK` blocks, as one block."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, run = cgutils.unpack_tuple(builder, arguments[0]), 1
        while len(values) > 1:  # each round halves the blocks, and the terms of each sum
            lanes = [lane - run + BLOCK if lane & run else lane for lane in range(BLOCK)]
            partners = [lane + run for lane in lanes]
            values = [
                builder.fadd(_shuffle(builder, one, other, lanes), _shuffle(builder, one, other, partners))
                for one, other in zip(values[::2], values[1::2], strict=True)
            ]
            run *= 2
        return values[0]

    return blocks.dtype(blocks), emit


@intrinsic
def prefetch(_: Any, source: Any, offset: Any) -> Any:
    """Ask for a cache line ahead of its use. A hint only: any offset is safe."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, _INT(0), _INT(3), _INT(1)])

    return types.none(source, types.intp), emit


def _transposed(context: Any, builder: Any, signature: Any, rows: Sequence[Any]) -> Any:
    # Each round pairs rows and interleaves them in runs of 1, 2 and then 4 lanes.
    for pairs, lanes, upper in (
        ([(0, 1), (2, 3), (4, 5), (6, 7)], (0, 8, 1, 9, 4, 12, 5, 13), 2),
        ([(0, 2), (1, 3), (4, 6), (5, 7)], (0, 1, 8, 9, 4, 5, 12, 13), 2),
        ([(0, 4), (1, 5), (2, 6), (3, 7)], (0, 1, 2, 3, 8, 9, 10, 11), 4),
    ):
        rows = [
            _shuffle(builder, rows[first], rows[second], [lane + shift for lane in lanes])
            for first, second in pairs
            for shift in (0, upper)
        ]
    return context.make_tuple(builder, signature.return_type, [*rows[::2], *rows[1::2]])


@intrinsic
def load_columns(_: Any, sources: Any, offset: Any, stride: Any) -> Any:
    """The columns of a `BLOCK`-sided square with rows `stride` apart, summed over a tuple of `sources`."""
    column = Vector(sources[0].dtype, BLOCK)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        starts, (offset, stride) = cgutils.unpack_tuple(builder, arguments[0]), arguments[1:]
        rows = []
        for row in range(BLOCK):
            at = builder.add(offset, builder.mul(stride, stride.type(row)))
            terms = [builder.load(_vector_at(context, builder, (start, at), column), align=1) for start in starts]
            rows.append(functools.reduce(builder.fadd, terms))
        return _transposed(context, builder, signature, rows)

    return types.UniTuple(column, BLOCK)(sources, types.intp, types.intp), emit


@intrinsic
def gather_columns(_: Any, source: Any, offsets: Any) -> Any:
    """The same for a square with rows at the `BLOCK` offsets that a pointer leads to."""
    column = Vector(source.dtype, BLOCK)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = [builder.load(builder.gep(arguments[1], [_INT(row)])) for row in range(BLOCK)]
        rows = [builder.load(_vector_at(context, builder, (arguments[0], at), column), align=1) for at in places]
        return _transposed(context, builder, signature, rows)

    return types.UniTuple(column, BLOCK)(source, offsets), emit


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @type_callable(symbol)
    def _(context: Any) -> Any:
        return lambda left, right: next((side for side in (left, right) if isinstance(side, Vector)), None)

    @lower_builtin(symbol, Vector, Vector)
    @lower_builtin(symbol, Vector, types.Number)
    @lower_builtin(symbol, types.Number, Vector)
    def _(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        operands = [_as_vector(context, builder, value, given, signature.return_type) for value, given in pairs]
        # Fused multiply-adds only: reordering would undo the compensated sums.
        return getattr(builder, instruction)(*operands, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
