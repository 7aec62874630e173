"""Memory for large outputs.

On the CPU, faulting in fresh pages costs more than the recurrence that fills them. So large outputs
come from NumPy, which asks Linux for huge pages, and the memory of the latest ones to be freed
is kept for the next call.
"""

import math
import weakref
from collections import deque

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_LARGE = 4 << 20
_LARGEST_KEPT = 256 << 20
_HUGE_PAGE = 2 << 20

_idle: deque[NDArray[np.uint8]] = deque(maxlen=2)


def empty(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """An uninitialised contiguous tensor with the dtype and device of `like`."""
    size = math.prod(shape) * like.element_size()
    if size < _LARGE or not like.is_cpu:
        return like.new_empty(shape)
    block = _reuse(size)
    if block is None:
        block = np.empty(size + _HUGE_PAGE, np.uint8)
    start = -block.ctypes.data % _HUGE_PAGE
    window = block[start : start + size]
    if size <= _LARGEST_KEPT:
        # The tensor's storage holds `window`, so this runs once the last view of it is gone.
        weakref.finalize(window, _idle.append, block).atexit = False
    return like.new_empty(0).set_(torch.from_numpy(window).untyped_storage(), 0, shape, ())


def release() -> None:
    """Give the idle memory back."""
    _idle.clear()


def _reuse(size: int) -> NDArray[np.uint8] | None:
    for _ in range(len(_idle)):
        try:
            block = _idle.popleft()
        except IndexError:  # another thread was first
            break
        if size <= len(block) - _HUGE_PAGE <= 2 * size:
            return block
        _idle.append(block)
    return None
