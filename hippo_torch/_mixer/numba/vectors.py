"""What the mixer's kernels need beyond `simd`: a tile that may lack its last lanes, and the sigmoid of a vector."""

import math

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numba.np.numpy_support import as_dtype

from hippo_torch._numba.exponential import constant, exp_parts, multiply_add
from hippo_torch._numba.simd import LANES, Definition, Values, Vector

_TERMS = {32: 6, 64: 12}  # of the exponential's series, by the bits of a number


@intrinsic
def load_some(_: Context, source: types.CPointer, count: types.Integer) -> Definition:
    """`count` numbers, and zeros in the other lanes."""
    vector = Vector(source.dtype, LANES)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        start, count = arguments
        kind = context.get_value_type(vector)
        spare = cgutils.alloca_once(builder, kind)
        short = builder.icmp_signed("<", count, count.type(LANES))
        with builder.if_then(short, likely=False):
            builder.store(ir.Constant(kind, None), spare)
            cgutils.raw_memcpy(builder, spare, start, count, source.dtype.bitwidth // 8)
        return builder.load(builder.select(short, spare, builder.bitcast(start, spare.type)), align=1)

    return vector(source, types.intp), emit


@intrinsic
def store_some(_: Context, target: types.CPointer, count: types.Integer, vector: Vector) -> Definition:
    """Store the first `count` lanes."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> None:
        start, count, value = arguments
        spare = cgutils.alloca_once(builder, value.type)
        short = builder.icmp_signed("<", count, count.type(LANES))
        builder.store(value, builder.select(short, spare, builder.bitcast(start, spare.type)), align=1)
        with builder.if_then(short, likely=False):
            cgutils.raw_memcpy(builder, start, spare, count, target.dtype.bitwidth // 8)

    return types.none(target, types.intp, Vector(target.dtype, LANES)), emit


@intrinsic
def sigmoid(_: Context, vector: Vector) -> Definition:
    """``1 / (1 + exp(-x))``."""
    finfo = np.finfo(as_dtype(vector.dtype))
    limit = float((finfo.maxexp - 2) * math.log(2))  # further below zero than this, a sigmoid is subnormal

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        x = arguments[0]
        one = constant(x.type, 1.0)
        power, rest, series = exp_parts(builder, builder.fneg(x), finfo, limit, _TERMS[finfo.bits])
        exp_of_rest = multiply_add(builder, series, rest, one)
        share = builder.fdiv(one, multiply_add(builder, exp_of_rest, power, one))
        vanishes = builder.fcmp_ordered("<", x, constant(x.type, -limit))
        return builder.select(vanishes, constant(x.type, 0.0), share)

    return vector(vector), emit
