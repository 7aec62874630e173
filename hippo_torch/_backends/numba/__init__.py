"""The CPU backend for the four-number schemes: O(order) per step, with no tables."""

import functools
from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._backends.base import Plan, working_dtype
from hippo_torch._backends.numba import kernels, single
from hippo_torch._backends.numba.simd import BLOCK, LANES
from hippo_torch._math import legendre
from hippo_torch._math.schemes import SCHEMES, Array, Scheme
from hippo_torch._runtime import buffers, threads

if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

_RULES = {name: np.array(scheme.rule) for name, scheme in SCHEMES.items()}
_WORK_PER_THREAD = 1 << 19  # (sample, coefficient) pairs that repay waking a thread


def check(order: int, device: torch.device) -> None:
    if device.type != "cpu":
        raise ValueError(f"backend 'numba' runs on the CPU only, but the input is on {device}; use backend='auto'")


def forward(plan: Plan, x: Tensor, carry: Tensor | None, states: Tensor | None) -> Tensor:
    x = x.to(working_dtype(x.dtype))
    wide = states if states is None or states.dtype == x.dtype else buffers.empty(states.shape, x)
    samples = _array(x)
    shape = (len(x), x.shape[2], 2 * plan.order + 1)
    first = np.zeros(shape, samples.dtype) if carry is None else _array(carry.contiguous())
    final = _run(plan.scheme, plan.growth(), samples, first, None if wide is None else _array(wide), False)
    if states is not None and wide is not None and wide is not states:
        states.copy_(wide)
    return torch.from_numpy(final)


def adjoint(plan: Plan, grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None) -> Tensor:
    given = None if grad_states is None else _array(grad_states.to(grad_x.dtype))
    return torch.from_numpy(
        _run(plan.scheme, plan.growth(), _array(grad_x), _array(grad_carry.contiguous()), given, True)
    )


class SingleStep:
    """One sample of an evenly spaced stream that is past step 0, with as little overhead as Python allows."""

    def __init__(self, method: str, order: int, dtype: torch.dtype, shape: torch.Size) -> None:
        degrees = np.array([np.arange(1, order + 1), legendre.roots(order)], f"f{dtype.itemsize}")
        signature = f"b1(i8, i8, i8, i8, i8, f{dtype.itemsize}[:,::1], f8[:,::1], f8, b1)"
        self.kernel = _compiled(single.run, signature, owns_memory=True)
        self.constants = shape.numel(), degrees, _RULES[method]
        self.like_x, self.like_c = (torch.empty(size, dtype=dtype, device="cpu") for size in (shape, (*shape, order)))

    def forward(self, seen: int, x: Tensor, carry: Tensor) -> tuple[Tensor, Tensor, bool]:
        """The coefficients, the next carry, and whether they are finite."""
        x, carry = x.contiguous(), carry.contiguous()
        c, final = torch.empty_like(self.like_c), torch.empty_like(carry)
        addresses = x.data_ptr(), carry.data_ptr(), c.data_ptr(), final.data_ptr()
        return c, final, self.kernel(*addresses, *self.constants, 1.0 / (seen - 1), False)

    def adjoint(self, seen: int, grad_c: Tensor, grad_carry: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of the sample and of the carry before it."""
        grad_c, grad_carry = grad_c.contiguous(), grad_carry.contiguous()
        grad_x, first = torch.empty_like(self.like_x), torch.empty_like(grad_carry)
        addresses = grad_x.data_ptr(), grad_carry.data_ptr(), grad_c.data_ptr(), first.data_ptr()
        self.kernel(*addresses, *self.constants, 1.0 / (seen - 1), True)
        return grad_x, first


def decay(scheme: Scheme, order: int, growth: Array) -> Array:
    """`quadrature.decay`, by the kernel."""
    rows, length = growth.shape
    carry, result = np.zeros((rows, 1, 2 * order + 1)), np.empty((rows, 1 + length, 1, order))
    carry[..., :order] = result[:, 0] = legendre.roots(order)
    _run(scheme, growth, np.zeros((rows, length, 1)), carry, result[:, 1:], False)
    return result[:, :, 0].transpose(2, 0, 1)


def _array(tensor: Tensor) -> NDArray[Any]:
    return tensor.numpy(force=True)


@functools.cache
def _compiled(function: Any, signature: str, owns_memory: bool = False) -> Any:
    """`function`, to be called past Numba's dispatcher, which would only check the types again."""
    options = kernels.OPTIONS | {"nogil": True, "_nrt": owns_memory}
    try:
        dispatcher = numba.njit(signature, cache=True, **options)(function)
    except (RuntimeError, OSError):  # no folder to cache in
        dispatcher = numba.njit(signature, **options)(function)
    return dispatcher.get_overload(dispatcher.signatures[0])


def _kernel(dtype: np.dtype[Any]) -> Any:
    """One compilation serves every layout and both directions."""
    real = f"f{dtype.itemsize}"
    arrays = (
        f"{real}[:,:,:], {real}[:,:,::1], f8[:,:], f8[:,::1], {real}[:,:,:,:], {real}[:,:,::1], {real}[::1], i8[::1]"
    )
    return _compiled(kernels.run, f"void({arrays}, i8, i8, i8, i8, b1)")


@functools.lru_cache(256)
def _layout(order: int, sequences: int, length: int) -> tuple[int, int]:
    """The kernel's `width` and `depth`."""
    segments = 1
    while segments < LANES and segments * BLOCK < order:
        lanes_idle = 2 * segments * sequences <= LANES
        # Fewer sequences at a time write to fewer places at once; but each segment adds a tick.
        if not (lanes_idle or (4 * segments * BLOCK <= order and 32 * segments <= length)):
            break
        segments *= 2
    return LANES // segments, -(-order // (segments * BLOCK)) * BLOCK


def _run(
    scheme: Scheme, growth: Array, x: NDArray[Any], carry: NDArray[Any], states: NDArray[Any] | None, backwards: bool
) -> NDArray[Any]:
    sequences, length, order = x.shape[0] * x.shape[2], x.shape[1], carry.shape[2] // 2
    width, depth = _layout(order, sequences, length)
    work, index = kernels.scratch_sizes(depth, width, length)
    tiles = -(-sequences // width)
    workers = max(1, min(torch.get_num_threads(), tiles, sequences * length * order // _WORK_PER_THREAD))
    jobs = 1 if workers == 1 else min(tiles, 4 * workers)
    kernel, final = _kernel(x.dtype), np.empty(carry.shape, x.dtype)
    arrays = x, carry, growth, _RULES[scheme.name], np.empty((0, 0, 0, 0), x.dtype) if states is None else states, final

    def job(n: int) -> None:
        first, stop = tiles * n // jobs * width, min(sequences, tiles * (n + 1) // jobs * width)
        kernel(*arrays, np.zeros(work, x.dtype), np.empty(index, np.int64), first, stop, width, depth, backwards)

    threads.share(job, jobs, workers)
    return final
