"""`tanh` and `sigmoid` in plain arithmetic, which LLVM vectorizes where a call to the C library would stop it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload
from numba.np.numpy_support import as_dtype

from hippo_torch._numba.jit import OPTIONS, inlined
from hippo_torch._numba.kinds import negligible

# ln 2 in two parts. The first has so few bits that its product with any exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.693359375, -2.1219444005469058e-4


@inlined
def tanh(x: Any) -> Any:
    rise = _expm1(x + x)
    return rise / (rise + type(x)(2))


@inlined
def sigmoid(x: Any) -> Any:
    real = type(x)
    return real(0) if x < -_limit(x) else real(1) / (_expm1(-x) + real(2))


@inlined
def significant(x: Any) -> Any:
    """`x`, or zero if it is so small that torch's products with it would be subnormal, and slow."""
    return type(x)(0) if abs(x) < _negligible(x) else x


def _expm1(x: Any) -> Any:
    """``exp(x) - 1``, with `x` held where that is finite: a series for the rest of ``x`` after whole ``ln 2``."""
    raise NotImplementedError("for compiled code only")


@overload(_expm1, jit_options=OPTIONS | {"forceinline": True})
def _(x):  # type: ignore[no-untyped-def]  # Numba wants the inner function's exact signature
    dtype = as_dtype(x)
    real = dtype.type
    series = tuple(real(1 / math.factorial(n)) for n in range(7 if dtype == np.float32 else 13, 0, -1))

    def expm1(x):  # type: ignore[no-untyped-def]
        limit = _limit(x)
        held = limit if x > limit else x  # a NaN stays one
        held = -limit if held < -limit else held
        whole = np.rint(held * real(1 / math.log(2)))
        rest, total = held - whole * real(_LN2_HIGH) - whole * real(_LN2_LOW), real(0)
        for term in series:
            total = (total + term) * rest
        power = _power_of_two(whole if whole == whole else real(0))
        return power * total + (power - real(1))

    return expm1


def _constant(value: Callable[[Any], float]) -> Any:
    """For compiled code: a number that depends on the `finfo` of the argument."""

    @intrinsic
    def constant(_: Any, like: Any) -> Any:
        number = float(value(np.finfo(as_dtype(like))))
        return like(like), lambda context, builder, signature, arguments: context.get_constant(like, number)

    return constant


_limit = _constant(lambda form: 0.9 * math.log(form.max))  # of an exponent
_negligible = _constant(negligible)


@intrinsic
def _power_of_two(_: Any, exponent: Any) -> Any:
    form = np.finfo(as_dtype(exponent))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = ir.IntType(form.bits)
        biased = builder.add(builder.fptosi(arguments[0], bits), bits(form.maxexp - 1))
        return builder.bitcast(builder.shl(biased, bits(form.nmant)), arguments[0].type)

    return exponent(exponent), emit
