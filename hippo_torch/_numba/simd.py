"""Explicit vectors for Numba, where its auto-vectorizer would not keep a chain in registers.

Everything here is generic LLVM vector code, which LLVM maps to AVX, NEON or scalars, whichever the
machine has. Memory is addressed by a pointer and an offset in elements, unchecked.

Numba calls an intrinsic with the *types* of its arguments. It returns its signature, and a function `emit` that writes
the LLVM code for their values.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 32  # several registers wide, so that independent chains hide each other's latency
BLOCK = 8  # the side of a square that is transposed in registers
LINE = 64  # bytes in a cache line

_INT = ir.IntType(32)

Values: TypeAlias = Sequence[ir.Value]
Emitter: TypeAlias = Callable[[BaseContext, ir.IRBuilder, Signature, Values], "ir.Value | None"]
Definition: TypeAlias = tuple[Signature, Emitter]
Intrinsic: TypeAlias = Callable[..., Any]  # as a kernel sees it


class Vector(types.Type):
    def __init__(self, dtype: types.Float, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, lanes: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes)))


def _as_vector(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, given: types.Type, vector: Vector
) -> ir.Value:
    if isinstance(given, Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    single = builder.insert_element(blank, context.cast(builder, value, given, vector.dtype), _INT(0))
    return _shuffle(builder, single, blank, [0] * vector.lanes)


def _vector_at(context: BaseContext, builder: ir.IRBuilder, arguments: Values, vector: Vector) -> ir.Value:
    element = builder.gep(arguments[0], [arguments[1]])
    return builder.bitcast(element, context.get_value_type(vector).as_pointer())


@intrinsic
def pointer(_: Context, array: types.Array, offset: types.Integer) -> Definition:
    """A pointer into an array, which the caller must keep alive."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])

    return types.CPointer(array.dtype)(array, types.intp), emit


@intrinsic
def aligned(_: Context, array: types.Array) -> Definition:
    """A pointer to the first cache line that starts within an array."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = ir.IntType(64)
        skip = builder.and_(builder.neg(builder.ptrtoint(data, address)), address(LINE - 1))
        return builder.gep(data, [builder.udiv(skip, address(array.dtype.bitwidth // 8))])

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def moved(_: Context, source: types.CPointer, offset: types.Integer) -> Definition:
    """The pointer `source`, moved on by `offset` elements."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return builder.gep(arguments[0], [arguments[1]])

    return source(source, types.intp), emit


@intrinsic
def address(_: Context, array: types.Array) -> Definition:
    """Where an array starts, as an integer."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.ptrtoint(data, context.get_value_type(types.intp))

    return types.intp(array), emit


@intrinsic
def pointer_at(_: Context, address: types.Integer, like: types.Array) -> Definition:
    """A pointer, from an address, to numbers of the dtype of the array `like`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(like.dtype)(types.intp, like), emit


@intrinsic
def array_at(_: Context, start: types.CPointer, shape: types.BaseTuple) -> Definition:
    """The contiguous array of `shape` that starts at a pointer. `numba.carray` would need reference counts."""
    kind = types.Array(start.dtype, len(shape), "C")

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        sizes = cgutils.unpack_tuple(builder, arguments[1])
        item = context.get_constant(types.intp, start.dtype.bitwidth // 8)
        strides = [functools.reduce(builder.mul, sizes[axis + 1 :], item) for axis in range(len(sizes))]
        array = context.make_array(kind)(context, builder)
        context.populate_array(array, data=arguments[0], shape=sizes, strides=strides, itemsize=item, meminfo=None)
        return array._getvalue()

    return kind(start, types.UniTuple(types.intp, len(shape))), emit


def _chooser(beats: Callable[..., object]) -> Intrinsic:
    @intrinsic
    def choose(typing: Context, first: types.Number, second: types.Number) -> Definition:
        kind = types.unliteral(typing.unify_types(first, second))

        def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
            second_wins = context.get_function(beats, types.boolean(kind, kind))(builder, arguments[::-1])
            return builder.select(second_wins, arguments[1], arguments[0])

        return kind(kind, kind), emit

    return choose


# `min` and `max` of two numbers. Numba compiles its own as functions, again for each constant.
smaller = _chooser(operator.lt)
larger = _chooser(operator.gt)


def _loader(lanes: int, distinct: int) -> Intrinsic:
    """A load of `distinct` numbers, which repeat to fill the `lanes`."""

    @intrinsic
    def load(_: Context, source: types.CPointer, offset: types.Integer) -> Definition:
        def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
            value = builder.load(_vector_at(context, builder, arguments, Vector(source.dtype, distinct)), align=1)
            return _shuffle(builder, value, value, [lane % distinct for lane in range(lanes)])

        return Vector(source.dtype, lanes)(source, types.intp), emit

    return load


load = _loader(LANES, LANES)
load_block = _loader(BLOCK, BLOCK)
load_repeated = _loader(BLOCK, 1)
load_pair = _loader(2 * BLOCK, 2 * BLOCK)


@intrinsic
def store(_: Context, target: types.CPointer, offset: types.Integer, vector: Vector) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> None:
        builder.store(arguments[2], _vector_at(context, builder, arguments, vector), align=1)

    return types.none(target, types.intp, Vector(target.dtype, vector.lanes)), emit


@intrinsic
def zeros_like(_: Context, vector: Vector) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return ir.Constant(context.get_value_type(vector), None)

    return vector(vector), emit


@intrinsic
def lane_sum(_: Context, vector: Vector) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        value = arguments[0]
        half = vector.lanes // 2
        while half:
            lower = _shuffle(builder, value, value, range(half))
            upper = _shuffle(builder, value, value, range(half, 2 * half))
            value = builder.fadd(lower, upper)
            half //= 2
        return builder.extract_element(value, _INT(0))

    return vector.dtype(vector), emit


@intrinsic
def negative_lanes(_: Context, vector: Vector) -> Definition:
    """An integer with a bit set for each lane that is below zero."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        below = builder.fcmp_ordered("<", arguments[0], ir.Constant(arguments[0].type, None))
        return builder.zext(builder.bitcast(below, ir.IntType(vector.lanes)), ir.IntType(64))

    return types.int64(vector), emit


def _window(start: int) -> Intrinsic:
    """`BLOCK` lanes, from lane `start` on, of two blocks that follow each other."""

    @intrinsic
    def window(_: Context, first: Vector, second: Vector) -> Definition:
        def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
            return _shuffle(builder, arguments[0], arguments[1], range(start, start + BLOCK))

        return first(first, second), emit

    return window


# Of two blocks that follow each other: the neighbours below the lanes of the second, and above those of the first.
below = _window(BLOCK - 1)
above = _window(1)


@intrinsic
def totals(_: Context, blocks: types.UniTuple) -> Definition:
    """The sum of each of `BLOCK` blocks, as one block."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        values = cgutils.unpack_tuple(builder, arguments[0])
        run = 1
        while len(values) > 1:  # each round leaves half as many blocks, and half as many terms of each sum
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
def prefetch(_: Context, source: types.CPointer, offset: types.Integer) -> Definition:
    """Ask for a cache line ahead of its use. A hint only: any offset is safe."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> None:
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, _INT(0), _INT(3), _INT(1)])  # for reading, into every level of the data cache

    return types.none(source, types.intp), emit


def _transposed(context: BaseContext, builder: ir.IRBuilder, signature: Signature, rows: Values) -> ir.Value:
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
def load_columns(_: Context, sources: types.UniTuple, offset: types.Integer, stride: types.Integer) -> Definition:
    """The columns of a `BLOCK`-sided square with rows `stride` apart, summed over a tuple of `sources`."""
    column = Vector(sources[0].dtype, BLOCK)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        starts = cgutils.unpack_tuple(builder, arguments[0])
        offset, stride = arguments[1:]
        rows = []
        for row in range(BLOCK):
            at = builder.add(offset, builder.mul(stride, stride.type(row)))
            terms = [builder.load(_vector_at(context, builder, (start, at), column), align=1) for start in starts]
            rows.append(functools.reduce(builder.fadd, terms))
        return _transposed(context, builder, signature, rows)

    return types.UniTuple(column, BLOCK)(sources, types.intp, types.intp), emit


@intrinsic
def gather_columns(_: Context, source: types.CPointer, offsets: types.CPointer) -> Definition:
    """As `load_columns`, for one square with rows at the `BLOCK` offsets that a pointer leads to."""
    column = Vector(source.dtype, BLOCK)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        places = [builder.load(builder.gep(arguments[1], [_INT(row)])) for row in range(BLOCK)]
        rows = [builder.load(_vector_at(context, builder, (arguments[0], at), column), align=1) for at in places]
        return _transposed(context, builder, signature, rows)

    return types.UniTuple(column, BLOCK)(source, offsets), emit


def _define(symbol: Callable[..., object], instruction: str) -> None:
    """Let the operator `symbol` take two vectors, or a vector and a number."""

    @type_callable(symbol)
    def _(context: Context) -> Callable[[types.Type, types.Type], Vector | None]:
        return lambda left, right: next((side for side in (left, right) if isinstance(side, Vector)), None)

    @lower_builtin(symbol, Vector, Vector)
    @lower_builtin(symbol, Vector, types.Number)
    @lower_builtin(symbol, types.Number, Vector)
    def _(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        pairs = zip(arguments, signature.args, strict=True)
        operands = [_as_vector(context, builder, value, given, signature.return_type) for value, given in pairs]
        # Fused multiply-adds only: reordering would undo the compensated sums.
        return getattr(builder, instruction)(*operands, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
