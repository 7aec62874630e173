"""A generation step on the CPU, by a short way to one kernel.

The general call's checks and bookkeeping cost several times the layer's arithmetic. This way serves the usual step:
one without gradients, in the dtype of its state, with no time, mask or reset.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from hippo_torch._common import kernels
from hippo_torch._common.guard import WORKING
from hippo_torch._mixer.call import MixerCarry
from hippo_torch._mixer.timing import Steps
from hippo_torch._runtime import threads
from hippo_torch._runtime.torch_private import is_traced

BACKENDS = "auto", "numba"  # that this way may serve


class _Launch(NamedTuple):
    kernel: Callable[..., None]
    horizons: NDArray[np.float64]
    scratch: int  # its size
    dtype: np.dtype[np.floating]
    output_shape: tuple[int, ...]
    sizes: tuple[int, int, int, int]  # inner, keys, order, taps


def applies(x: Tensor, steps: Steps, backend: str) -> bool:
    """Whether a call on `x` (batch, length, d_model) is worth offering to `step`."""
    if is_traced() or x.shape[1] != 1 or backend not in BACKENDS:
        return False
    return steps.real is None and steps.starts_stream is None and steps.gaps is None


def step(
    signals: Tensor,
    controls: Tensor,
    weight: Tensor,
    bias: Tensor,
    skip: Tensor,
    carry: MixerCarry,
    horizons: Sequence[float],
) -> tuple[Tensor, MixerCarry] | None:
    """The output and the next carry; None if the general call must serve, or refuse, these tensors.

    They are as in `Call`, at a length of 1 or without that axis, but `weight` is that of an `nn.Conv1d`.
    """
    tensors = signals, controls, weight, bias, skip, *carry
    differentiating = torch.is_grad_enabled()
    for tensor in tensors:
        if type(tensor) not in (Tensor, nn.Parameter) or not tensor.is_cpu:
            return None
        if not tensor.is_contiguous() or tensor.is_neg() or (differentiating and tensor.requires_grad):
            return None
    launch = _launch(tuple([(tensor.shape, tensor.dtype) for tensor in tensors]), tuple(horizons))
    if launch is None:
        return None

    batch = signals.shape[0]
    y = signals.new_empty(launch.output_shape)
    after = MixerCarry(
        torch.empty_like(carry.recent), torch.empty_like(carry.coefficients), torch.empty_like(carry.history)
    )
    addresses = [tensor.data_ptr() for tensor in (*tensors, y, *after)]

    def job(first: int, stop: int) -> None:
        launch.kernel(*addresses, launch.horizons, np.empty(launch.scratch, launch.dtype), *launch.sizes, first, stop)

    threads.share(job, batch, 1, 4 * carry.coefficients.numel())  # a coefficient comes from memory for just one step
    return y, after


@functools.lru_cache(256)
def _launch(found: tuple[tuple[torch.Size, torch.dtype], ...], horizons: tuple[float, ...]) -> _Launch | None:
    """The kernel for tensors of these shapes and dtypes, if they fit together and Numba works."""
    shapes, dtypes = zip(*found, strict=True)
    if len(shapes[2]) != 3 or len(shapes[6]) != 4 or not shapes[6].numel():
        return None
    batch, keys, order, inner = shapes[6]
    taps = shapes[2][2]
    heads = len(horizons)
    mixed = inner + keys * order + keys + heads
    leading = (batch,) if len(shapes[0]) == 2 else (batch, 1)
    inputs = (*leading, 2 * inner), (*leading, mixed - inner)
    weights = (mixed, 1, taps), (mixed,), (inner,)
    carry = (batch, taps - 1, mixed), (batch, keys, order, inner), (batch, heads)
    if shapes != (*inputs, *weights, *carry) or not heads or inner % heads:
        return None
    if dtypes[0] not in WORKING or dtypes != (*[dtypes[0]] * 7, torch.float64) or not kernels.numba_works():
        return None

    from hippo_torch._mixer.numba import step as source
    from hippo_torch._numba import jit

    dtype = np.dtype(f"f{dtypes[0].itemsize}")
    scratch = source.scratch_size(inner, keys, mixed)
    with kernels.NUMBA_FALLBACK:
        kernel = jit.kernel(source.forward, dtype)
        return _Launch(
            kernel, np.array(horizons, np.float64), scratch, dtype, (*leading, inner), (inner, keys, order, taps)
        )
    return None
