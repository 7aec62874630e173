"""The CPU backend for the four-number schemes: O(order) per step, with no tables."""

import functools
from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch import buffers, legendre
from hippo_torch.backends import dense
from hippo_torch.backends.base import Plan, working_dtype
from hippo_torch.backends.numba import kernels, pool
from hippo_torch.backends.numba.simd import BLOCK, LANES
from hippo_torch.schemes import SCHEMES, Array, Scheme

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("NUMBA_DISABLE_JIT is set")

_RULES = {name: np.array(scheme.rule) for name, scheme in SCHEMES.items()}
_WORK_PER_THREAD = 1 << 19  # (sample, coefficient) pairs that repay waking a thread


def check(order: int, device: torch.device) -> None:
    if device.type != "cpu":
        raise ValueError(f"backend 'numba' runs on the CPU only, but the input is on {device}; use backend='auto'")


def forward(plan: Plan, x: Tensor, carry: Tensor | None, states: Tensor | None) -> Tensor:
    if states is None and _by_weights(plan, x):
        return dense.forward(plan._replace(sweep=_decay), x, carry, None)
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
    if grad_states is None and _by_weights(plan, grad_x):
        return dense.adjoint(plan._replace(sweep=_decay), grad_x, grad_carry, None)
    given = None if grad_states is None else _array(grad_states.to(grad_x.dtype))
    return torch.from_numpy(
        _run(plan.scheme, plan.growth(), _array(grad_x), _array(grad_carry.contiguous()), given, True)
    )


def step(method: str, seen: int, x: Tensor, carry: Tensor) -> tuple[Tensor, Tensor] | None:
    """One sample of an evenly spaced stream past step 0, with the least overhead that Python allows.

    `x` has any shape and `carry` one axis more. Returns the coefficients and the new carry, or None
    if they are not finite.
    """
    first = carry.numpy()
    shape, sequences, order = first.shape, first.size // first.shape[-1], first.shape[-1] // 2
    width, depth = _layout(order, sequences, 1)
    work, index = kernels.scratch_sizes(depth, width, 1)
    final = np.empty(shape, first.dtype)
    flat = final.reshape(sequences, 1, -1)
    growth = np.empty((1, 1))
    growth[0, 0] = 1.0 / (seen - 1)
    finite = _kernel(first.dtype)(
        x.numpy().reshape(sequences, 1, 1),
        first.reshape(sequences, 1, -1),
        growth,
        _RULES[method],
        _no_states(first.dtype),
        flat,
        np.zeros(work, first.dtype),
        np.empty(index, np.int64),
        *(0, sequences, width, depth, False),
    )
    return (torch.from_numpy(final[..., :order].copy()), torch.from_numpy(final)) if finite else None


def _by_weights(plan: Plan, x: Tensor) -> bool:
    return x.shape[0] * x.shape[2] >= dense.summed.FEWEST_SEQUENCES and dense.summed.serves_whole(plan)


def _decay(scheme: Scheme, order: int, growth: Array) -> Array:
    """`quadrature.decay`, by the kernel."""
    rows, length = growth.shape
    carry, result = np.zeros((rows, 1, 2 * order + 1)), np.empty((rows, 1 + length, 1, order))
    carry[..., :order] = result[:, 0] = legendre.roots(order)
    _run(scheme, growth, np.zeros((rows, length, 1)), carry, result[:, 1:], False)
    return result[:, :, 0].transpose(2, 0, 1)


def _array(tensor: Tensor) -> NDArray[Any]:
    return tensor.numpy(force=True)


@functools.cache
def _no_states(dtype: np.dtype[Any]) -> NDArray[Any]:
    return np.empty((0, 0, 0, 0), dtype)


@functools.cache
def _kernel(dtype: np.dtype[Any]) -> Any:
    """The kernel, compiled once for all layouts. Called past the dispatcher, which would only check types."""
    real = f"f{dtype.itemsize}"
    arrays = (
        f"{real}[:,:,:], {real}[:,:,::1], f8[:,:], f8[:,::1], {real}[:,:,:,:], {real}[:,:,::1], {real}[::1], i8[::1]"
    )
    signature = f"b1({arrays}, i8, i8, i8, i8, b1)"
    try:
        compiled = numba.njit(signature, nogil=True, cache=True, **kernels.OPTIONS)(kernels.run)
    except (RuntimeError, OSError):  # no folder to cache in
        compiled = numba.njit(signature, nogil=True, **kernels.OPTIONS)(kernels.run)
    return compiled.get_overload(compiled.signatures[0])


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
    threads = max(1, min(torch.get_num_threads(), tiles, sequences * length * order // _WORK_PER_THREAD))
    jobs = 1 if threads == 1 else min(tiles, 8 * threads)
    kernel, final = _kernel(x.dtype), np.empty(carry.shape, x.dtype)
    arrays = x, carry, growth, _RULES[scheme.name], _no_states(x.dtype) if states is None else states, final

    def job(n: int) -> None:
        first, stop = tiles * n // jobs * width, min(sequences, tiles * (n + 1) // jobs * width)
        kernel(*arrays, np.zeros(work, x.dtype), np.empty(index, np.int64), first, stop, width, depth, backwards)

    pool.share(job, jobs, threads)
    return final
