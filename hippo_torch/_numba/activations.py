"""`tanh` and `sigmoid` in arithmetic alone, which LLVM vectorizes where a call to the C library would stop it.

Each takes a float32 or a float64, and returns the same type.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numba.np.numpy_support import as_dtype

from hippo_torch._numba.exponential import constant, exp_parts, multiply_add
from hippo_torch._numba.jit import inlined
from hippo_torch._numba.kinds import negligible
from hippo_torch._numba.simd import Definition, Intrinsic, Values

_TERMS = {32: 7, 64: 13}  # of the exponential's series, by the bits of a number


@inlined
def tanh(x: float) -> float:
    rise = _expm1(x + x)
    return rise / (rise + type(x)(2))


@inlined
def sigmoid(x: float) -> float:
    number_type = type(x)
    if x < -_limit(x):
        return number_type(0)
    return number_type(1) / (_expm1(-x) + number_type(2))


@inlined
def significant(x: float) -> float:
    """`x`, or zero if it is so small that torch's products with it would be subnormal, and slow."""
    return type(x)(0) if abs(x) < _negligible(x) else x


def _largest_exponent(finfo: "np.finfo[Any]") -> float:
    return 0.9 * math.log(finfo.max)


@intrinsic
def _expm1(_: Context, x: types.Float) -> Definition:
    """``exp(x) - 1``, with `x` clamped so that the result is finite."""
    finfo = np.finfo(as_dtype(x))

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        power, rest, series = exp_parts(builder, arguments[0], finfo, _largest_exponent(finfo), _TERMS[finfo.bits])
        power_less_one = builder.fsub(power, constant(power.type, 1.0))
        return multiply_add(builder, power, builder.fmul(series, rest), power_less_one)

    return x(x), emit


def _from_finfo(value: Callable[["np.finfo[Any]"], float]) -> Intrinsic:
    """For compiled code: a number that depends on the `finfo` of the argument."""

    @intrinsic
    def from_finfo(_: Context, like: types.Float) -> Definition:
        number = value(np.finfo(as_dtype(like)))
        return like(like), lambda context, builder, signature, arguments: context.get_constant(like, number)

    return from_finfo


_limit = _from_finfo(_largest_exponent)
_negligible = _from_finfo(negligible)
