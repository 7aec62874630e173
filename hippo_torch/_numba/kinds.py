"""The types of the kernels' arguments. `jit.kernel` compiles one for the signature that its annotations spell out.

*Floats* are in the working dtype of a call, float32 or float64; *doubles* are always float64. A digit counts the axes.
Arrays may have any strides, but the last axis of an array of floats must be adjacent in memory unless it is *strided*.
A *contiguous* array is in C order, which lets the compiler vectorize loops over it. Nothing checks these promises.

A kernel may also take an `int`, a `float`, a `bool` or a `tuple` of kinds, and return one of these or None.
This module does not import Numba.
"""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, get_args, get_origin

import numpy as np
import torch
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats1: TypeAlias = Annotated[Array, "{dtype}[:]"]
Floats2: TypeAlias = Annotated[Array, "{dtype}[:,:]"]
Floats3: TypeAlias = Annotated[Array, "{dtype}[:,:,:]"]
Floats4: TypeAlias = Annotated[Array, "{dtype}[:,:,:,:]"]
Doubles1: TypeAlias = Annotated[Array, "f8[:]"]
Doubles2: TypeAlias = Annotated[Array, "f8[:,:]"]
Doubles3: TypeAlias = Annotated[Array, "f8[:,:,:]"]
Integers1: TypeAlias = Annotated[Array, "i8[:]"]
Integers2: TypeAlias = Annotated[Array, "i8[:,:]"]
Integers3: TypeAlias = Annotated[Array, "i8[:,:,:]"]
Flags1: TypeAlias = Annotated[Array, "b1[:]"]
Flags2: TypeAlias = Annotated[Array, "b1[:,:]"]

StridedFloats2: TypeAlias = Annotated[Array, "{dtype}[:,:]"]
StridedFloats3: TypeAlias = Annotated[Array, "{dtype}[:,:,:]"]
StridedFloats4: TypeAlias = Annotated[Array, "{dtype}[:,:,:,:]"]

ContiguousFloats1: TypeAlias = Annotated[Array, "{dtype}[::1]"]
ContiguousFloats2: TypeAlias = Annotated[Array, "{dtype}[:,::1]"]
ContiguousFloats3: TypeAlias = Annotated[Array, "{dtype}[:,:,::1]"]
ContiguousDoubles1: TypeAlias = Annotated[Array, "f8[::1]"]
ContiguousDoubles2: TypeAlias = Annotated[Array, "f8[:,::1]"]
ContiguousIntegers1: TypeAlias = Annotated[Array, "i8[::1]"]
ContiguousIntegers2: TypeAlias = Annotated[Array, "i8[:,::1]"]
ContiguousFlags2: TypeAlias = Annotated[Array, "b1[:,::1]"]

# The clock's timestamps, whose `dtype` is float64 or int64.
Stamps1: TypeAlias = Annotated[Array, "{dtype}[:]"]
Stamps2: TypeAlias = Annotated[Array, "{dtype}[:,:]"]
ContiguousStamps2: TypeAlias = Annotated[Array, "{dtype}[:,::1]"]

# These exist only in compiled code, where a type checker cannot follow them.
Pointer: TypeAlias = Any  # to floats, or to doubles in a file that says that it works in float64
IntegerPointer: TypeAlias = Any
Lanes: TypeAlias = Any  # a `simd.Vector` of the same numbers as a `Pointer`

_SCALARS: dict[object, str] = {int: "i8", float: "f8", bool: "b1", None: "void"}


def signature(function: Callable[..., object], dtype: np.dtype[Any], **chosen: object) -> str:
    """The annotations of `function` as Numba writes them, with floats of `dtype`.

    An argument that may be of several kinds must be given one by name, in `chosen`.
    """
    declared = inspect.signature(function)
    kinds = [chosen.get(name, parameter.annotation) for name, parameter in declared.parameters.items()]
    arguments = ", ".join(map(_spelled, kinds))
    return f"{_spelled(declared.return_annotation)}({arguments})".format(dtype=f"{dtype.kind}{dtype.itemsize}")


def _spelled(kind: object) -> str:
    if get_origin(kind) is Annotated:
        return get_args(kind)[1]
    if get_origin(kind) is tuple:
        members = ", ".join(map(_spelled, get_args(kind)))
        return f"Tuple([{members}])"
    if kind not in _SCALARS:
        raise TypeError(f"a kernel cannot take or return {kind}; annotate it with one of the kinds in {__name__}")
    return _SCALARS[kind]


def negligible(finfo: "torch.finfo | np.finfo[Any]") -> float:
    """The size below which a number counts as zero, since products with it would be subnormal, and slow on a CPU."""
    return float(finfo.tiny / finfo.eps)
