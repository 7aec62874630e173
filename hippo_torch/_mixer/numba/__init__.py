"""The mixer on the CPU: the convolution, the controls, the memory and the norm, one kernel after another."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._common.jit import compiled
from hippo_torch._common.simd import LANES
from hippo_torch._mixer.call import Call, Carry, Gradients
from hippo_torch._mixer.numba import controls, convolution, memory, norm
from hippo_torch._runtime import buffers, threads, transfer

Array = NDArray[Any]

_REPLAYED = 1 << 16  # coefficients that the adjoint holds at a time, which fit in the second cache
_NO_FLAGS, _NO_GAPS = np.empty((0, 0), np.bool_), np.empty((0, 0))

# A letter for each argument; the digits are arrays of the working dtype, with that many axes.
_TYPES = {"b": "b1[:,:]", "D": "f8[:,:,:]", "d": "f8[:,:]", "h": "f8[:]", "w": "i8[:]", "n": "i8"}
_TYPES |= {"1": "{0}[:]", "2": "{0}[:,:]", "3": "{0}[:,:,:]", "4": "{0}[:,:,:,:]"}
_ARGUMENTS = {
    convolution.forward: "3321bb33wnn",
    convolution.adjoint: "332bb33333wnn",
    controls.forward: "3hbbdd33Dnn",
    controls.adjoint: "3hbbd3D33ddnn",
    memory.forward: "333331bb44311nnn",
    memory.adjoint: "333331bb434333324n11nnn",
    norm.forward: "32nn",
    norm.adjoint: "3233nn",
}


class _Prepared(NamedTuple):
    """What the memory kernel reads, in its order."""

    values: Array
    gates: Array
    controls: Array
    units: Array
    halves: Array
    skip: Array
    real: Array
    opens: Array
    coefficients: Array


def forward(call: Call, horizons: Sequence[float]) -> tuple[Tensor, Tensor, Carry]:
    """The output, the scale that the norm gave each position, and the next carry."""
    run = _Run(call, horizons)
    prepared, _, recent, history = run.prepare()
    y, scales = run.empty(run.inner), np.empty((run.batch, run.length), run.dtype)
    coefficients, work = np.empty_like(prepared.coefficients), memory.forward_work(run.keys, run.order)
    run.by_tiles(memory.forward, work, *prepared, coefficients, y)
    run.by_rows(norm.forward, y, scales)
    after = Carry(torch.from_numpy(recent), torch.from_numpy(coefficients), torch.from_numpy(history))
    return torch.from_numpy(y).to(call.signals.dtype), torch.from_numpy(scales), after


def adjoint(
    call: Call, horizons: Sequence[float], y: Tensor, scales: Tensor, grad_y: Tensor, grad_after: Carry
) -> Gradients:
    run = _Run(call, horizons)
    prepared, pasts, _, _ = run.prepare()
    batch, length, inner, units = run.batch, run.length, run.inner, run.batch * run.parts

    grad_signals = run.empty(2 * inner)
    grad_gates = grad_signals[..., inner:]  # first the gradient of what the norm was given
    run.by_rows(norm.adjoint, run.array(y), run.array(scales), run.array(grad_y), grad_gates)

    grad_values, grad_coefficients = prepared.values, np.empty_like(prepared.coefficients)
    grad_convolved = np.zeros((units, length, prepared.controls.shape[2]), run.dtype)
    grad_halves = np.zeros((units, length, prepared.halves.shape[2]), run.dtype)
    grad_skip = np.zeros((units, inner), run.dtype)
    reach = min(length, max(_REPLAYED // (run.keys * run.order * LANES), math.isqrt(length) // 2, 1))
    given = grad_gates, run.array(grad_after.coefficients)
    found = grad_values, grad_gates, grad_convolved, grad_halves, grad_skip, grad_coefficients
    work = memory.adjoint_work(run.keys, run.order, length, reach)
    run.by_tiles(memory.adjoint, work, *prepared, *given, *found, reach)
    if run.parts > 1:
        grad_convolved = grad_convolved.reshape(batch, run.parts, length, -1).sum(1)
        grad_halves = grad_halves.reshape(batch, run.parts, length, -1).sum(1)

    grad_history, grad_gaps = transfer.array(grad_after.history).copy(), np.zeros((batch, length))
    timing = run.horizons, run.real, run.opens, run.gaps
    found_too = grad_halves, grad_convolved, grad_history, grad_gaps
    run.by_rows(controls.adjoint, prepared.controls, *timing, prepared.units, pasts, *found_too)

    grad_controls, grad_following = np.empty_like(grad_convolved), run.array(grad_after.recent)
    grad_recent = np.zeros_like(run.recent)
    grad_weights = np.zeros((batch, run.taps + 1, run.weight.shape[1]), run.dtype)
    for (x, part), grad_result, grad_x in zip(
        run.convolved(), (grad_values, grad_convolved), (grad_signals, grad_controls), strict=True
    ):
        inputs = x, run.recent[..., part], run.weight[:, part], run.real, run.opens
        gradients = grad_result, grad_following[..., part], grad_x, grad_recent[..., part], grad_weights[..., part]
        run.by_rows(convolution.adjoint, *inputs, *gradients, windowed=True)

    weights = grad_weights[:, :-1].sum(0), grad_weights[:, -1].sum(0), grad_skip.sum(0)
    arrays = grad_signals, grad_controls, *weights, grad_recent, grad_coefficients, grad_history, grad_gaps
    return Gradients(*map(torch.from_numpy, arrays))


class _Run:
    """A call as arrays of the working dtype, and its share-out among threads."""

    def __init__(self, call: Call, horizons: Sequence[float]) -> None:
        self.call, self.horizons = call, np.array(horizons, np.float64)
        self.batch, self.keys, self.order, self.inner = call.coefficients.shape
        self.length, self.taps = call.signals.shape[1], len(call.weight)
        self.signals, self.controls = self.array(call.signals), self.array(call.controls)
        self.recent, self.weight, self.dtype = self.array(call.recent), self.array(call.weight), self.signals.dtype
        self.real = _NO_FLAGS if call.real is None else transfer.array(call.real)
        self.opens = _NO_FLAGS if call.opens is None else transfer.array(call.opens)
        self.gaps = _NO_GAPS if call.gaps is None else transfer.array(call.gaps)
        self.parts = min(-(-self.inner // LANES), -(-torch.get_num_threads() // self.batch))

    def array(self, tensor: Tensor) -> Array:
        working = self.call.coefficients.dtype
        return transfer.array((tensor if tensor.dtype == working else tensor.to(working)).contiguous())

    def empty(self, channels: int) -> Array:
        return buffers.empty((self.batch, self.length, channels), self.call.coefficients).numpy()

    def convolved(self) -> tuple[tuple[Array, slice], ...]:
        """The two inputs of the convolution, each with its channels."""
        return (self.signals, slice(self.inner)), (self.controls, slice(self.inner, None))

    def prepare(self) -> tuple[_Prepared, Array, Array, Array]:
        """Also the history before each sample, and the next carry's `recent` and `history`."""
        values, convolved, following = self.empty(self.inner), np.empty_like(self.controls), np.empty_like(self.recent)
        bias = self.array(self.call.bias)
        for (x, part), y in zip(self.convolved(), (values, convolved), strict=True):
            inputs = x, self.recent[..., part], self.weight[:, part], bias[part], self.real, self.opens
            self.by_rows(convolution.forward, *inputs, y, following[..., part], windowed=True)

        positions, heads = (self.batch, self.length), len(self.horizons)
        units, halves = np.empty((*positions, self.keys), self.dtype), np.empty((*positions, heads + LANES), self.dtype)
        history, pasts = transfer.array(self.call.history).copy(), np.empty((*positions, heads))
        timing = self.horizons, self.real, self.opens, self.gaps
        self.by_rows(controls.forward, convolved, *timing, history, units, halves, pasts)
        gates, skip, before = self.signals[..., self.inner :], self.array(self.call.skip), self.call.coefficients
        prepared = _Prepared(values, gates, convolved, units, halves, skip, self.real, self.opens, self.array(before))
        return prepared, pasts, following, history

    def by_rows(self, loop: Any, *arrays: Array, windowed: bool = False) -> None:
        kernel = _kernel(loop, self.dtype)

        def job(first: int, stop: int) -> None:
            kernel(*arrays, *([np.empty(self.taps, np.int64)] if windowed else []), first, stop)

        threads.share(job, self.batch, 1, self.batch * self.length * self.inner * self.taps)

    def by_tiles(self, loop: Any, scratch: int, *arguments: Array | int) -> None:
        kernel, roots = _kernel(loop, self.dtype), _roots(self.order, self.dtype)

        def job(first: int, stop: int) -> None:
            kernel(*arguments, roots, np.empty(scratch, self.dtype), self.parts, first, stop)

        threads.share(job, self.batch * self.parts, 1, self.call.coefficients.numel() * self.length)


@functools.cache
def _kernel(loop: Any, dtype: np.dtype[Any]) -> Callable[..., None]:
    arguments = ", ".join(_TYPES[letter] for letter in _ARGUMENTS[loop]).format(f"f{dtype.itemsize}")
    return compiled(loop, f"void({arguments})")


@functools.cache
def _roots(order: int, dtype: np.dtype[Any]) -> Array:
    return np.sqrt(2.0 * np.arange(order) + 1).astype(dtype)
