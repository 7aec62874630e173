"""The clock on the host: check its tensors, run `loops` over them, and report what those find."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._common import kernels
from hippo_torch._common.guard import FLOATS, INTEGERS, Guard
from hippo_torch._common.schemes import Array
from hippo_torch._runtime import transfer
from hippo_torch._time import checks, loops, padding
from hippo_torch._time.clock import Timing

_FLAGS = (torch.bool, *INTEGERS, *FLOATS)
_WIDE = (torch.float64, torch.int64)
_NOTHING_FOUND = np.full((4, 2), -1, np.int64)
_NO_TIMES = np.empty((0, 0), np.int64)
_NO_FLAGS = np.empty((0, 0), bool)
_NO_RATES = np.empty((0, 0), np.float64)
_NO_SOURCE = np.empty((0, 0), np.int64)


def common_rows(sizes: Sequence[int]) -> int:
    """The number of rows that `sizes` broadcast to."""
    for size in sizes:
        if size != 1:
            return size
    return 1


def _floating(*stamps: Tensor | None) -> bool:
    return any(given is not None and given.is_floating_point() for given in stamps)


def _rows(*tensors: Tensor | None) -> int:
    return common_rows([given.shape[0] for given in tensors if given is not None and given.ndim])


def fake(
    times: Tensor | None,
    mask: Tensor | None,
    lengths: Tensor | None,
    reset: Tensor | None,
    rates: Tensor | None,
    count: Tensor,
    span: Tensor | None,
    elapsed: Tensor | None,
    length: int,
    *_: object,
) -> tuple[Tensor, ...]:
    rows = _rows(times, mask, lengths, reset, rates, count.flatten(), span, elapsed)

    def empty(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.empty(rows, *shape, dtype=dtype, device="cpu")

    source = empty(0 if mask is None and lengths is None else length, dtype=torch.int64)
    span = empty(2, dtype=torch.float64 if _floating(times, span) else torch.int64)
    return empty(length), source, empty(), span, empty(), empty()


def compute(
    times: Tensor | None,
    mask: Tensor | None,
    lengths: Tensor | None,
    reset: Tensor | None,
    rates: Tensor | None,
    counts: Tensor,
    span: Tensor | None,
    elapsed: Tensor | None,
    length: int,
    where: str,
    dated: bool,
    long: float,
) -> tuple[Tensor, ...]:
    """The operator `clock`: from a `Timing` and a `Clock` to the growth, source, counts, span, elapsed and first step.

    `counts` is (rows,); or (batch, channels) where the rows are channels, so that errors can name the user's row.
    `dated` says whether the smallest int64 is NaT, and `long` is the least growth that may deserve a warning.
    """
    tensors = transfer.to_host(times, mask, lengths, reset, rates, counts, span, elapsed)
    times, mask, lengths, reset, rates, counts, span, elapsed = tensors
    channels = 1
    if counts.ndim == 2 and min(counts.shape) > 1:
        channels = counts.shape[1]
        counts = counts.flatten()
    if "/" in where:  # a saved program may give the number of channels there, after a slash
        where, _, saved_channels = where.partition("/")
        channels = int(saved_channels)

    rows = _rows(times, mask, lengths, reset, rates, counts, span, elapsed)
    each = (1, rows), length
    guard = Guard("clock", kernels.HOST)
    guard.number("length", length, 0)
    guard.tensor("times", times, each, INTEGERS + FLOATS)
    guard.tensor("mask", mask, each, _FLAGS)
    guard.tensor("lengths", lengths, each[:1], INTEGERS)
    guard.tensor("reset", reset, each, _FLAGS)
    guard.tensor("rates", rates, each, FLOATS)
    guard.tensor("count", counts, each[:1], _WIDE)
    guard.tensor("span", span, ((1, rows), 2), _WIDE)
    guard.tensor("elapsed", elapsed, each[:1], torch.float64)
    if times is not None and span is not None:
        checks.check_mixable([times, span])
    if mask is not None or lengths is not None or reset is not None:
        flags = padding.joined(Timing(None, mask, lengths, reset), length)
        mask = flags.mask
        reset = flags.reset

    # What the loop reads.
    stamp_type = np.float64 if _floating(times, span) else np.int64
    stamps = _columns(_wide(times), rows, stamp_type)
    real = _columns(None if mask is None else transfer.array(mask), rows, bool)
    resets = _columns(None if reset is None else transfer.array(reset), rows, bool)
    factors = _columns(_wide(rates), rows, np.float64)
    epsilon = torch.finfo(times.dtype).eps if times is not None and times.is_floating_point() else 0.0

    # What it writes.
    count = _own(counts, (rows,), np.float64)
    after = _own(span, (rows, 2), stamp_type)
    history = np.maximum(count - 1, 0) if elapsed is None else _own(elapsed, (rows,), np.float64)
    growth = np.empty((rows, length))
    source = np.empty(real.shape, np.int64)
    first_step = np.zeros(rows)
    found = _NOTHING_FOUND.copy()

    inputs = stamps, real, resets, factors
    results = count, after, history, growth, source, first_step, found
    _run(loops.advance, after.dtype, *inputs, *results, dated, epsilon, long or np.inf)
    if times is not None:
        rows_for_each = rows if times.shape[0] == 1 else channels
        checks.report(found, stamps, after, times.dtype, where, rows_for_each, dated)
    return tuple(map(torch.from_numpy, (growth, source, count, after, history, first_step)))


def one_sample(
    time: NDArray[Any] | None,
    reset: NDArray[np.bool_] | None,
    counts: NDArray[Any],
    span: NDArray[Any],
    epsilon: float,
    long: float,
) -> tuple[Array, Tensor, Tensor] | None:
    """The growth, counts and span that `compute` gives for one real sample; None if it would raise or warn.

    This is for single steps, so it takes arrays: `time` and `reset` as a step does, and `span` in 64 bits.
    """
    rows = common_rows([given.size for given in (counts, time, reset) if given is not None])
    if len(counts) not in (1, rows) or span.shape not in ((1, 2), (rows, 2)):
        return None
    count = np.empty(rows)
    count[:] = counts
    after = np.empty((rows, 2), span.dtype)
    after[:] = span
    found = _NOTHING_FOUND.copy()
    times = _NO_TIMES if time is None else np.full((rows, 1), time.reshape(-1, 1), span.dtype)
    flags = _NO_FLAGS if reset is None else reset.reshape(-1, 1)
    growth = np.empty((rows, 1))
    results = count, after, count - 1, growth, _NO_SOURCE, np.zeros(rows), found
    _run(loops.advance, span.dtype, times, _NO_FLAGS, flags, _NO_RATES, *results, False, epsilon, long)
    if found.tobytes() != _NOTHING_FOUND.tobytes():
        return None
    return growth[:, 0], torch.from_numpy(count), torch.from_numpy(after)


def _run(loop: Callable[..., None], stamp_type: np.dtype[Any], *arguments: object) -> None:
    compiled = kernels.compiled(loop, stamp_type)
    if compiled is not None:
        return compiled(*arguments)
    with np.errstate(all="ignore"):
        return loop(*arguments)


def _wide(tensor: Tensor | None) -> NDArray[Any] | None:
    if tensor is None:
        return None
    return transfer.array(tensor.double() if tensor.is_floating_point() else tensor.long())


def _columns(values: NDArray[Any] | None, rows: int, dtype: type) -> NDArray[Any]:
    """`values` in `dtype` with `rows` rows, to be read; no columns for None."""
    if values is None:
        return np.empty((rows, 0), dtype)
    values = values.astype(dtype, copy=False)
    return values if len(values) == rows else np.broadcast_to(values, (rows, *values.shape[1:]))


def _own(tensor: Tensor | None, shape: tuple[int, ...], dtype: type) -> NDArray[Any]:
    """A copy of one of the clock's own tensors, broadcast to `shape`, to be written; zeros for None."""
    result: NDArray[Any] = np.zeros(shape, dtype)
    if tensor is not None:
        result[...] = tensor.numpy(force=True)
    return result


def compute_adjoint(*tensors: Tensor | None) -> tuple[Tensor, ...]:
    """The gradients of `times`, `rates`, `span` and `elapsed`, each with a row for every clock."""
    times, rates, span, elapsed, growth, source, *gradients = transfer.to_host(*tensors)
    grad_growth, grad_first_step, grad_span_after, grad_elapsed_after = gradients
    guard = Guard("clock_adjoint", kernels.HOST)
    guard.tensor("growth", growth, (None, None), torch.float64)
    rows, length = growth.shape
    guard.tensor("times", times, ((1, rows), length), INTEGERS + FLOATS)
    guard.tensor("rates", rates, ((1, rows), length), FLOATS)
    guard.tensor("span", span, ((1, rows), 2), _WIDE)
    guard.tensor("elapsed", elapsed, ((1, rows),), torch.float64)
    guard.tensor("source", source, (rows, (0, length)), torch.int64)
    guard.tensor("grad_growth", grad_growth, (rows, length), torch.float64)
    guard.tensor("grad_first_step", grad_first_step, (rows,), torch.float64)
    guard.tensor("grad_span", grad_span_after, (rows, 2), torch.float64)
    guard.tensor("grad_elapsed", grad_elapsed_after, (rows,), torch.float64)
    stamp_type = np.float64 if _floating(times, span) else np.int64
    stamps = _columns(_wide(times), rows, stamp_type)
    factors = _columns(_wide(rates), rows, np.float64)
    origin, latest = _own(span, (rows, 2), stamp_type).T
    history = (latest - origin).astype(np.float64) if elapsed is None else _own(elapsed, (rows,), np.float64)
    grad_times = np.zeros(stamps.shape)
    grad_rates = np.zeros(factors.shape)
    grad_span = _own(grad_span_after, (rows, 2), np.float64)
    grad_elapsed = _own(grad_elapsed_after, (rows,), np.float64)
    _run(
        loops.adjoint,
        stamps.dtype,
        *(stamps, factors, latest, history, *map(transfer.array, (growth, source, grad_growth, grad_first_step))),
        *(grad_span, grad_elapsed, grad_times, grad_rates, np.ones(length), np.zeros(length)),
    )
    if elapsed is None:  # it was the length of the span
        grad_span += grad_elapsed[:, None] * [-1, 1]
    return tuple(map(torch.from_numpy, (grad_times, grad_rates, grad_span, grad_elapsed)))


def fake_adjoint(
    times: Tensor | None, rates: Tensor | None, span: Tensor | None, elapsed: Tensor | None, growth: Tensor, *_: object
) -> tuple[Tensor, ...]:
    rows, length = growth.shape
    grad_times = growth.new_empty(rows, 0 if times is None else length)
    grad_rates = growth.new_empty(rows, 0 if rates is None else length)
    return grad_times, grad_rates, growth.new_empty(rows, 2), growth.new_empty(rows)
