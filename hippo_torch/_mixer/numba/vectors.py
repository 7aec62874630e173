"""What the memory kernel needs beyond `simd`: a tile that may lack its last lanes, and the sigmoid of a vector."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.numpy_support import as_dtype

from hippo_torch._numba.simd import LANES, Vector

# ln 2 in two parts. The first has so few bits that its product with any exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.693359375, -2.1219444005469058e-4


@intrinsic
def load_some(_: Any, source: Any, count: Any) -> Any:
    """`count` numbers, and zeros in the other lanes."""
    vector = Vector(source.dtype, LANES)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (start, count), kind = arguments, context.get_value_type(vector)
        spare, short = cgutils.alloca_once(builder, kind), builder.icmp_signed("<", count, count.type(LANES))
        with builder.if_then(short, likely=False):
            builder.store(ir.Constant(kind, None), spare)
            cgutils.raw_memcpy(builder, spare, start, count, source.dtype.bitwidth // 8)
        return builder.load(builder.select(short, spare, builder.bitcast(start, spare.type)), align=1)

    return vector(source, types.intp), emit


@intrinsic
def store_some(_: Any, target: Any, count: Any, vector: Any) -> Any:
    """Store the first `count` lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start, count, value = arguments
        spare, short = cgutils.alloca_once(builder, value.type), builder.icmp_signed("<", count, count.type(LANES))
        builder.store(value, builder.select(short, spare, builder.bitcast(start, spare.type)), align=1)
        with builder.if_then(short, likely=False):
            cgutils.raw_memcpy(builder, start, spare, count, target.dtype.bitwidth // 8)

    return types.none(target, types.intp, Vector(target.dtype, LANES)), emit


@intrinsic
def sigmoid(_: Any, vector: Any) -> Any:
    """``1 / (1 + exp(-x))``, with ``exp(-x)`` as a whole power of two times a series for the rest."""
    form = np.finfo(as_dtype(vector.dtype))
    largest = (form.maxexp - 2) * math.log(2)  # of an exponent; further below zero, a sigmoid is subnormal
    rounding = 1.5 * 2.0**form.nmant + form.maxexp - 1  # leaves a sum's biased whole part in its lowest bits

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, bits = arguments[0], ir.VectorType(ir.IntType(form.bits), vector.lanes)

        def number(value: float) -> Any:
            return ir.Constant(x.type, [float(value)] * vector.lanes)

        def fused(left: Any, right: Any, term: Any) -> Any:
            return builder.fadd(builder.fmul(left, right, flags=["contract"]), term, flags=["contract"])

        rest = builder.fneg(x)
        for beyond, bound in (">", number(largest)), ("<", number(-largest)):  # a NaN stays one
            rest = builder.select(builder.fcmp_ordered(beyond, rest, bound), bound, rest)
        shifted = fused(rest, number(1 / math.log(2)), number(rounding))
        whole = builder.fsub(shifted, number(rounding))
        rest = fused(whole, number(-_LN2_LOW), fused(whole, number(-_LN2_HIGH), rest))
        terms = 6 if form.bits == 32 else 12
        series = number(1 / math.factorial(terms))
        for n in reversed(range(terms)):
            series = fused(series, rest, number(1 / math.factorial(n)))
        power = builder.shl(builder.bitcast(shifted, bits), ir.Constant(bits, [int(form.nmant)] * vector.lanes))
        share = builder.fdiv(number(1), fused(series, builder.bitcast(power, x.type), number(1)))
        return builder.select(builder.fcmp_ordered("<", x, number(-largest)), number(0), share)

    return vector(vector), emit
