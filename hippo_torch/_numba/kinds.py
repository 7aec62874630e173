"""The types of the kernels' arguments. `jit.kernel` compiles one for the signature that its annotations spell out.

*Reals* are in the working dtype of a call, float32 or float64; *doubles* are always float64. A digit counts the axes.
Arrays may have any strides, but the last axis of an array of reals must be adjacent in memory.
"""

from typing import Annotated, Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Reals1: TypeAlias = Annotated[Array, "{real}[:]"]
Reals2: TypeAlias = Annotated[Array, "{real}[:,:]"]
Reals3: TypeAlias = Annotated[Array, "{real}[:,:,:]"]
Reals4: TypeAlias = Annotated[Array, "{real}[:,:,:,:]"]
Doubles1: TypeAlias = Annotated[Array, "f8[:]"]
Doubles2: TypeAlias = Annotated[Array, "f8[:,:]"]
Doubles3: TypeAlias = Annotated[Array, "f8[:,:,:]"]
Integers1: TypeAlias = Annotated[Array, "i8[:]"]
Integers3: TypeAlias = Annotated[Array, "i8[:,:,:]"]
Flags1: TypeAlias = Annotated[Array, "b1[:]"]
Flags2: TypeAlias = Annotated[Array, "b1[:,:]"]

# These exist only in compiled code, where a type checker cannot follow them.
Pointer: TypeAlias = Any  # to reals
Lanes: TypeAlias = Any  # a `simd.Vector` of reals


def negligible(finfo: "torch.finfo | np.finfo[Any]") -> float:
    """The size below which a number counts as zero, since products with it would be subnormal, and slow on a CPU."""
    return float(finfo.tiny / finfo.eps)
