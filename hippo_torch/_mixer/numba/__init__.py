"""The mixer on the CPU: the convolution, the controls, the memory and the norm, one stage after another.

The memory runs in chunks or a position at a time, whichever is faster.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hippo_torch._mixer.call import Call, Gradients, MixerCarry
from hippo_torch._mixer.numba import chunked, controls, convolution, norm, sequential
from hippo_torch._mixer.numba.loops import WIDE
from hippo_torch._mixer.numba.stage import Found, Inputs
from hippo_torch._numba.jit import kernel
from hippo_torch._numba.kinds import Array
from hippo_torch._numba.simd import LANES
from hippo_torch._runtime import buffers, threads, transfer

_REPLAYED = 1 << 16  # coefficients that the sequential adjoint holds at a time, which fit in the second cache
_SHORTEST_IN_CHUNKS = 64
_FEWEST_COLUMNS_IN_CHUNKS = 256  # of a head's state: its channels times the keys
_LEAST_WORK_IN_CHUNKS = 1 << 18  # positions times those columns
_NO_FLAGS = np.empty((0, 0), np.bool_)
_NO_GAPS = np.empty((0, 0))


def forward(call: Call, horizons: Sequence[float]) -> tuple[Tensor, Tensor, MixerCarry]:
    """The output, the scale that the norm gave each position, and the next carry."""
    run = _Run(call, horizons)
    inputs, _, recent, history = run.prepare()
    y = run.empty(run.inner)
    scales = np.empty((run.batch, run.length), run.dtype)
    coefficients = np.empty_like(inputs.coefficients)

    in_chunks = prefers_chunks(call)
    if in_chunks:
        chunked.forward(inputs, coefficients, y, run.parts(in_chunks))
        run.by_positions(norm.forward, y, scales)
    if not (in_chunks and (scales > 0).all()):  # the products would spread a NaN or an infinity
        scratch = sequential.forward_scratch(run.keys, run.order)
        run.by_tiles(sequential.forward, scratch, *inputs, coefficients, y, inputs.roots())
        run.by_positions(norm.forward, y, scales)

    after = MixerCarry(torch.from_numpy(recent), torch.from_numpy(coefficients), torch.from_numpy(history))
    return torch.from_numpy(y).to(call.signals.dtype), torch.from_numpy(scales), after


def adjoint(
    call: Call, horizons: Sequence[float], y: Tensor, scales: Tensor, grad_y: Tensor, grad_after: MixerCarry
) -> Gradients:
    run = _Run(call, horizons)
    grad_signals = run.empty(2 * run.inner)
    grad_gates = grad_signals[..., run.inner :]

    # 1. The norm and the memory; again without chunks if their products may have spread a NaN or an infinity.
    for in_chunks in [True, False] if prefers_chunks(call) else [False]:
        inputs, histories, _, _ = run.prepare()
        run.by_positions(norm.adjoint, run.array(y), run.array(scales), run.array(grad_y), grad_gates)
        found = _memory_adjoint(run, inputs, grad_gates, run.array(grad_after.coefficients), in_chunks)
        if in_chunks and np.isfinite(found.half_rates).all():
            break

    # 2. The controls.
    grad_history = transfer.array(grad_after.history).copy()
    grad_gaps = np.zeros((run.batch, run.length))
    timing = run.horizons, run.real, run.starts_stream, run.gaps
    gradients = found.half_rates, found.controls, grad_history, grad_gaps
    run.by_rows(controls.adjoint, inputs.controls, *timing, inputs.unit_keys, histories, *gradients)

    # 3. The convolution.
    grad_controls = np.empty_like(found.controls)
    grad_following = run.array(grad_after.recent)
    grad_recent = np.zeros_like(run.recent)
    grad_weights = np.zeros((run.batch, run.taps + 1, run.weight.shape[1]), run.dtype)
    grad_inputs = grad_signals[..., : run.inner], grad_controls
    for (x, part), given, grad_x in zip(run.convolved(), (found.values, found.controls), grad_inputs, strict=True):
        sources = x, run.recent[..., part], run.weight[:, part]
        targets = grad_x, grad_recent[..., part], grad_weights[..., part]
        run.by_channels(convolution.adjoint, *sources, given, grad_following[..., part], *targets)

    weights = grad_weights[:, :-1].sum(0), grad_weights[:, -1].sum(0), found.skip.sum(0)
    arrays = grad_signals, grad_controls, *weights, grad_recent, found.coefficients, grad_history, grad_gaps
    return Gradients(*map(torch.from_numpy, arrays))


def prefers_chunks(call: Call) -> bool:
    """Whether chunks are expected to be faster. `python -m benchmarks --only mixer-costs` compares the two forms.

    The work within chunks costs the same for a head of any width, so enough channels and keys must share it.
    """
    batch, keys, order, inner = call.coefficients.shape
    length = call.signals.shape[1]
    channels = inner // call.history.shape[1]
    if length < _SHORTEST_IN_CHUNKS or batch * length * channels * keys < _LEAST_WORK_IN_CHUNKS:
        return False
    return channels >= WIDE and channels * keys >= _FEWEST_COLUMNS_IN_CHUNKS * max(1, order // 16)


class _Prepared(NamedTuple):
    inputs: Inputs
    histories: Array  # (batch, length, heads): the history before each sample
    recent: Array  # these two are the next carry's
    history: Array


class _Run:
    """A call as arrays of the working dtype, and its share-out among threads."""

    def __init__(self, call: Call, horizons: Sequence[float]) -> None:
        self.call = call
        self.horizons = np.array(horizons, np.float64)
        self.batch, self.keys, self.order, self.inner = call.coefficients.shape
        self.length = call.signals.shape[1]
        self.taps = len(call.weight)
        self.signals = self.array(call.signals)
        self.controls = self.array(call.controls)
        self.recent = self.array(call.recent)
        self.weight = self.array(call.weight)
        self.dtype = self.signals.dtype
        self.real = _NO_FLAGS if call.real is None else transfer.array(call.real)
        self.starts_stream = _NO_FLAGS if call.starts_stream is None else transfer.array(call.starts_stream)
        self.gaps = _NO_GAPS if call.gaps is None else transfer.array(call.gaps)

    def array(self, tensor: Tensor) -> Array:
        working = self.call.coefficients.dtype
        return transfer.array((tensor if tensor.dtype == working else tensor.to(working)).contiguous())

    def empty(self, channels: int) -> Array:
        return buffers.empty((self.batch, self.length, channels), self.call.coefficients).numpy()

    def parts(self, in_chunks: bool) -> int:
        """Into how many ranges of channels each row is cut, so that all threads have work."""
        most = chunked.most_parts(self.inner, len(self.horizons)) if in_chunks else -(-self.inner // LANES)
        return min(most, -(-torch.get_num_threads() // self.batch))

    def convolved(self) -> tuple[tuple[Array, slice], ...]:
        """The two inputs of the convolution, each with its channels."""
        return (self.signals[..., : self.inner], slice(self.inner)), (self.controls, slice(self.inner, None))

    def prepare(self) -> _Prepared:
        """Run the convolution and the controls."""
        values = self.empty(self.inner)
        convolved = np.empty_like(self.controls)
        following = np.empty_like(self.recent)
        bias = self.array(self.call.bias)
        for (x, part), y in zip(self.convolved(), (values, convolved), strict=True):
            sources = x, self.recent[..., part], self.weight[:, part], bias[part]
            self.by_channels(convolution.forward, *sources, y, following[..., part])

        heads = len(self.horizons)
        unit_keys = np.empty((self.batch, self.length, self.keys), self.dtype)
        half_rates = np.empty((self.batch, self.length, heads + LANES), self.dtype)
        histories = np.empty((self.batch, self.length, heads))
        history = transfer.array(self.call.history).copy()
        timing = self.horizons, self.real, self.starts_stream, self.gaps
        self.by_rows(controls.forward, convolved, *timing, history, unit_keys, half_rates, histories)

        gates = self.signals[..., self.inner :]
        skip = self.array(self.call.skip)
        before = self.array(self.call.coefficients)
        inputs = Inputs(values, gates, convolved, unit_keys, half_rates, skip, self.real, self.starts_stream, before)
        return _Prepared(inputs, histories, following, history)

    def by_rows(self, function: Callable[..., None], *arrays: Array) -> None:
        job = functools.partial(kernel(function, self.dtype), *arrays)
        threads.share(job, len(arrays[0]), 1, 4 * arrays[0].size)

    def by_positions(self, function: Callable[..., None], *arrays: Array) -> None:
        """For a kernel that takes each position alone, so that even one row can be shared."""
        self.by_rows(function, *(array.reshape(-1, *array.shape[2:]) for array in arrays))

    def by_channels(self, function: Callable[..., None], *arrays: Array) -> None:
        """For a convolution, whose `arrays` all have the channels last."""
        compiled = kernel(function, self.dtype)
        tiles = -(-arrays[0].shape[2] // LANES)
        parts = min(tiles, -(-torch.get_num_threads() // self.batch))

        def job(first: int, stop: int) -> None:
            window = np.empty(self.taps, np.int64)
            for part in range(first // self.batch, -(-stop // self.batch)):
                own = slice(tiles * part // parts * LANES, tiles * (part + 1) // parts * LANES)
                rows = max(first - part * self.batch, 0), min(stop - part * self.batch, self.batch)
                compiled(*(array[..., own] for array in arrays), self.real, self.starts_stream, window, *rows)

        threads.share(job, parts * self.batch, 1, arrays[0].size * self.taps)

    def by_tiles(self, function: Callable[..., None], scratch: int, *arguments: Array | int) -> None:
        compiled = kernel(function, self.dtype)
        parts = self.parts(in_chunks=False)

        def job(first: int, stop: int) -> None:
            compiled(*arguments, np.empty(scratch, self.dtype), parts, first, stop)

        threads.share(job, self.batch * parts, 1, self.call.coefficients.numel() * self.length)


def _memory_adjoint(run: _Run, inputs: Inputs, grad_y: Array, grad_after: Array, in_chunks: bool) -> Found:
    """Turns `grad_y`, the gradient before the norm, into that of the gates. The parts of each row are added up."""
    parts = run.parts(in_chunks)
    slots = run.batch * parts
    found = Found(
        values=inputs.values,
        gates=grad_y,
        controls=np.zeros((slots, *inputs.controls.shape[1:]), run.dtype),
        half_rates=np.zeros((slots, *inputs.half_rates.shape[1:]), run.dtype),
        skip=np.zeros((slots, run.inner), run.dtype),
        coefficients=np.empty_like(inputs.coefficients),
    )
    if in_chunks:
        chunked.adjoint(inputs, grad_after, found, parts)
    else:
        in_cache = _REPLAYED // (run.keys * run.order * LANES)
        stretch = min(run.length, max(in_cache, math.isqrt(run.length) // 2, 1))
        scratch = sequential.adjoint_scratch(run.keys, run.order, run.length, stretch)
        run.by_tiles(sequential.adjoint, scratch, *inputs, grad_y, grad_after, *found, stretch, inputs.roots())
    if parts == 1:
        return found
    by_part = run.batch, parts, run.length, -1
    return found._replace(
        controls=found.controls.reshape(by_part).sum(1), half_rates=found.half_rates.reshape(by_part).sum(1)
    )
