"""LLVM code for ``exp(x)``, of a number or of a vector, with no call to the C library.

x      = n ln 2 + rest,    with n whole and |rest| <= ln 2 / 2
exp(x) = 2^n (1 + rest series),    series = 1 + rest / 2! + rest^2 / 3! + ...
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

# ln 2 in two parts. The first has so few bits that its product with any exponent is exact.
_LN2_HIGH = 0.693359375
_LN2_LOW = -2.1219444005469058e-4


class Parts(NamedTuple):
    """``exp(x) = power (1 + rest series)``, in parts, so that a caller can take the one off without cancellation."""

    power: ir.Value
    rest: ir.Value
    series: ir.Value


def constant(kind: ir.Type, value: float) -> ir.Constant:
    """`value` as a number of the type `kind`, or in every lane of such a vector."""
    if isinstance(kind, ir.VectorType):
        return ir.Constant(kind, [value] * kind.count)
    return ir.Constant(kind, value)


def multiply_add(builder: ir.IRBuilder, left: ir.Value, right: ir.Value, term: ir.Value) -> ir.Value:
    return builder.fadd(builder.fmul(left, right, flags=["contract"]), term, flags=["contract"])


def exp_parts(builder: ir.IRBuilder, x: ir.Value, finfo: "np.finfo[Any]", limit: float, terms: int) -> Parts:
    """``exp(x)`` by a series of so many `terms`, with `x` clamped to ``[-limit, limit]``. A NaN stays one."""

    def number(value: float) -> ir.Constant:
        return constant(x.type, float(value))

    clamped = builder.select(builder.fcmp_ordered(">", x, number(limit)), number(limit), x)
    clamped = builder.select(builder.fcmp_ordered("<", clamped, number(-limit)), number(-limit), clamped)

    # Adding this rounds a number to a whole one, and leaves that in the sum's lowest bits, with an exponent's bias.
    rounding = number(1.5 * 2.0**finfo.nmant + finfo.maxexp - 1)
    shifted = multiply_add(builder, clamped, number(1 / math.log(2)), rounding)
    whole = builder.fsub(shifted, rounding)
    rest = multiply_add(builder, whole, number(-_LN2_HIGH), clamped)
    rest = multiply_add(builder, whole, number(-_LN2_LOW), rest)

    series = number(1 / math.factorial(terms))
    for n in range(terms - 1, 0, -1):
        series = multiply_add(builder, series, rest, number(1 / math.factorial(n)))

    bits = ir.IntType(finfo.bits)
    if isinstance(x.type, ir.VectorType):
        bits = ir.VectorType(bits, x.type.count)
    power = builder.shl(builder.bitcast(shifted, bits), constant(bits, int(finfo.nmant)))
    return Parts(builder.bitcast(power, x.type), rest, series)
