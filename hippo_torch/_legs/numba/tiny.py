"""Sequences so small that a kernel, which takes subnormal numbers for zero, would lose the changes of their steps.

The map is linear, so they are run again, magnified by a power of two. The first run tells which they may be, so
ordinary calls pay for no pass over their input. Every array has the batch first and the channels before any order.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Arrays = Sequence[NDArray[Any]]

# Above this, all that a kernel drops in 1 / eps steps is less than one rounding error.
_SAFE = {np.dtype(kind): np.finfo(kind).tiny / np.finfo(kind).eps ** 2 for kind in (np.float32, np.float64)}


def forward(run: Callable[[Arrays], None], arrays: Arrays, filled: Tensor | None) -> None:
    """`run` on the samples, the first carry, and the states and the final carry that it fills.

    `filled` is the tensor behind the states, whose array NumPy may take for read-only.
    """
    run(arrays)
    samples, first, states, final = arrays
    suspects = np.abs(final[..., 0]) < _SAFE[final.dtype]
    if not suspects.any():
        return
    scale = _scale(suspects, samples[..., None], first[:, None])
    if scale is not None:
        run([samples * scale[..., 0], first * scale[:, 0], states, final])
        final /= scale[:, 0]
        if filled is not None:
            filled.div_(torch.from_numpy(scale))


def adjoint(run: Callable[[Arrays], None], arrays: Arrays, filled: Tensor) -> None:
    """`run` on the gradients of the samples, the final carry, the states and the first carry.

    It fills the first and the last of these. `filled` is the tensor behind the first.
    """
    run(arrays)
    samples, final, states, first = arrays
    suspects = np.abs(samples[:, 0]) < _SAFE[first.dtype]
    if suspects.any():  # the first sample may only be padding, so look at the others too
        suspects = np.abs(samples).max(1) < _SAFE[first.dtype]
    if not suspects.any():
        return
    scale = _scale(suspects, states, final[:, None])
    if scale is not None:
        run([samples, final * scale[:, 0], states * scale, first])
        filled.div_(torch.from_numpy(scale[..., 0]))
        first /= scale[:, 0]


def _scale(suspects: NDArray[np.bool_], *inputs: NDArray[Any]) -> NDArray[Any] | None:
    """The factor (batch, 1, channels, 1) for `inputs` of four such axes; None if none of the `suspects` needs one."""
    dtype = inputs[0].dtype
    rows, channels = suspects.nonzero()
    largest = np.max([np.abs(given[rows, :, channels]).max((1, 2), initial=0) for given in inputs], 0)
    tiny = (largest >= np.finfo(dtype).tiny) & (largest < _SAFE[dtype])
    if not tiny.any():
        return None
    scale = np.ones(suspects.shape, dtype)
    scale[rows[tiny], channels[tiny]] = np.finfo(dtype).eps ** -2
    return scale[:, None, :, None]
