"""The clock on real tensors: bring them to the host, run the loops of `_math.clock`, and report what those find."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._common import kernels
from hippo_torch._common.guard import FLOATS, INTEGERS, Guard
from hippo_torch._common.schemes import Array
from hippo_torch._runtime import transfer
from hippo_torch._time import checks as findings
from hippo_torch._time import loops as clock


class Inputs(NamedTuple):
    """Every tensor has one row, or one for each row of the batch, and may be on any device."""

    times: Tensor | None  # (rows, length)
    mask: Tensor | None  # (rows, length), of zeros and ones
    lengths: Tensor | None  # (rows,)
    reset: Tensor | None  # (rows, length), of zeros and ones
    rates: Tensor | None  # (rows, length): factors on the duration of each step
    counts: Tensor  # these three are as in `Timeline`, before the call
    span: Tensor | None
    elapsed: Tensor | None


class Options(NamedTuple):
    length: int
    where: str  # formats a `row` and a `step` as the user would index them
    dated: bool  # whether the smallest int64 is NaT
    long_growth: float  # the least growth that may deserve a warning; 0 for no such warning


class Timeline(NamedTuple):
    """Every field is on the host, with one row or one for each row of the batch."""

    growth: Tensor  # (rows, length)
    source: Tensor  # (rows, length) if there are holes: 1 + the place of the latest real sample, 0 for none
    counts: Tensor  # (rows,): real samples in the stream so far, or `clock.PENDING`
    span: Tensor  # (rows, 2): the first and the latest stamp
    elapsed: Tensor  # (rows,): the sum of the durations
    first_step: Tensor  # (rows,): the duration of step 0, if that is in this call and before any reset; else 0


TENSORS = len(Inputs._fields)
_ADVANCE = {
    kind: f"void({kind}8[:,:], b1[:,:], b1[:,:], f8[:,:], f8[::1], {kind}8[:,::1], f8[::1], f8[:,::1], i8[:,::1], "
    "f8[::1], i8[:,::1], b1, f8, f8)"
    for kind in "fi"
}
_ADJOINT = (
    "void({0}[:,:], f8[:,:], {0}[:], f8[:], f8[:,:], i8[:,:], f8[:,:], f8[:], f8[:,::1], f8[::1], f8[:,::1], f8[:,::1])"
)
_NOTHING_FOUND = np.full((4, 2), -1, np.int64)
_NO_TIMES, _NO_FLAGS, _NO_RATES, _NO_SOURCE = (np.empty((0, 0), dtype) for dtype in ("i8", bool, "f8", "i8"))


def common_rows(sizes: Sequence[int]) -> int:
    for size in sizes:
        if size != 1:
            return size
    return 1


def _split(arguments: Sequence[Any]) -> tuple[Inputs, Options, int]:
    """The operator's arguments by name, and the number of clocks."""
    inputs = Inputs(*arguments[:TENSORS])
    rows = common_rows([given.shape[0] for given in inputs if given is not None and given.ndim])
    return inputs, Options(*arguments[TENSORS:]), rows


def _floating(*stamps: Tensor | None) -> bool:
    return any(given is not None and given.is_floating_point() for given in stamps)


def fake(*arguments: Any) -> Timeline:
    inputs, options, rows = _split(arguments)

    def empty(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.empty(rows, *shape, dtype=dtype, device="cpu")

    source = empty(0 if inputs.mask is None and inputs.lengths is None else options.length, dtype=torch.int64)
    span = empty(2, dtype=torch.float64 if _floating(inputs.times, inputs.span) else torch.int64)
    return Timeline(empty(options.length), source, empty(), span, empty(), empty())


def compute(*arguments: Any) -> Timeline:
    inputs, options, rows = _split(arguments)
    inputs = Inputs(*transfer.to_host(*inputs))
    guard, each = Guard("clock", kernels.HOST), ((1, rows), options.length)
    guard.number("length", options.length, 0)
    guard.tensor("times", inputs.times, each, INTEGERS + FLOATS)
    guard.tensor("mask", inputs.mask, each, (torch.bool, *INTEGERS, *FLOATS))
    guard.tensor("lengths", inputs.lengths, each[:1], INTEGERS)
    guard.tensor("reset", inputs.reset, each, (torch.bool, *INTEGERS, *FLOATS))
    guard.tensor("rates", inputs.rates, each, FLOATS)
    guard.tensor("count", inputs.counts, each[:1], (torch.float64, torch.int64))
    guard.tensor("span", inputs.span, ((1, rows), 2), (torch.float64, torch.int64))
    guard.tensor("elapsed", inputs.elapsed, each[:1], torch.float64)
    stamp = np.float64 if _floating(inputs.times, inputs.span) else np.int64
    if inputs.times is not None and inputs.span is not None:
        findings.check_mixable([inputs.times, inputs.span])
    real = findings.flags("mask", inputs.mask)
    if inputs.lengths is not None:
        within = findings.within(transfer.array(inputs.lengths), options.length)
        real = within if real is None else real & within
    times, rates = _columns(_wide(inputs.times), rows, stamp), _columns(_wide(inputs.rates), rows, np.float64)
    real, reset = _columns(real, rows, bool), _columns(findings.flags("reset", inputs.reset), rows, bool)

    count, span = _own(inputs.counts, (rows,), np.float64), _own(inputs.span, (rows, 2), stamp)
    elapsed = np.maximum(count - 1, 0) if inputs.elapsed is None else _own(inputs.elapsed, (rows,), np.float64)
    growth, source, first_step = np.empty((rows, options.length)), np.empty(real.shape, np.int64), np.zeros(rows)
    found = _NOTHING_FOUND.copy()
    epsilon = torch.finfo(inputs.times.dtype).eps if inputs.times is not None and _floating(inputs.times) else 0.0
    _run(
        clock.advance,
        _ADVANCE[span.dtype.kind],
        *(times, real, reset, rates, count, span, elapsed, growth, source, first_step, found),
        *(options.dated, epsilon, options.long_growth or np.inf),
    )
    if inputs.times is not None:
        findings.report(found, times, span, inputs.times.dtype, options.where, options.dated)
    return Timeline(*map(torch.from_numpy, (growth, source, count, span, elapsed, first_step)))


def one_sample(
    time: NDArray[Any] | None, reset: NDArray[np.bool_] | None, counts: Any, span: Any, epsilon: float, long: float
) -> tuple[Array, Tensor, Tensor] | None:
    """The growth, counts and span that `compute` gives for one real sample; None if it would have anything to say.

    This is for single steps, so it takes arrays: `time` and `reset` as a step does, and `span` in 64 bits.
    """
    rows = common_rows([given.size for given in (counts, time, reset) if given is not None])
    if len(counts) not in (1, rows) or span.shape not in ((1, 2), (rows, 2)):
        return None
    count, after, found = np.empty(rows), np.empty((rows, 2), span.dtype), _NOTHING_FOUND.copy()
    count[:], after[:] = counts, span
    times = _NO_TIMES if time is None else np.full((rows, 1), time.reshape(-1, 1), span.dtype)
    flags = _NO_FLAGS if reset is None else reset.reshape(-1, 1)
    growth = np.empty((rows, 1))
    results = count, after, count - 1, growth, _NO_SOURCE, np.zeros(rows), found
    _run(clock.advance, _ADVANCE[span.dtype.kind], times, _NO_FLAGS, flags, _NO_RATES, *results, False, epsilon, long)
    if found.tobytes() != _NOTHING_FOUND.tobytes():
        return None
    return growth[:, 0], torch.from_numpy(count), torch.from_numpy(after)


def _run(loop: Callable[..., None], signature: str, *arguments: Any) -> None:
    compiled = kernels.compiled(loop, signature)
    if compiled is not None:
        return compiled(*arguments)
    with np.errstate(all="ignore"):
        return loop(*arguments)


def _wide(tensor: Tensor | None) -> NDArray[Any] | None:
    return None if tensor is None else transfer.array(tensor.double() if tensor.is_floating_point() else tensor.long())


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


def compute_adjoint(*tensors: Any) -> tuple[Tensor, ...]:
    """The gradients of `times`, `rates`, `span` and `elapsed`, each with a row for every clock."""
    times, rates, span, elapsed, growth, source, *gradients = transfer.to_host(*tensors)
    to_growth, to_first_step, to_span, to_elapsed = gradients
    guard = Guard("clock_adjoint", kernels.HOST)
    guard.tensor("growth", growth, (None, None), torch.float64)
    rows, length = growth.shape
    guard.tensor("times", times, ((1, rows), length), INTEGERS + FLOATS)
    guard.tensor("rates", rates, ((1, rows), length), FLOATS)
    guard.tensor("span", span, ((1, rows), 2), (torch.float64, torch.int64))
    guard.tensor("elapsed", elapsed, ((1, rows),), torch.float64)
    guard.tensor("source", source, (rows, (0, length)), torch.int64)
    guard.tensor("grad_growth", to_growth, (rows, length), torch.float64)
    guard.tensor("grad_first_step", to_first_step, (rows,), torch.float64)
    guard.tensor("grad_span", to_span, (rows, 2), torch.float64)
    guard.tensor("grad_elapsed", to_elapsed, (rows,), torch.float64)
    stamp = np.float64 if _floating(times, span) else np.int64
    stamps, factors = _columns(_wide(times), rows, stamp), _columns(_wide(rates), rows, np.float64)
    origin, latest = _own(span, (rows, 2), stamp).T
    history = (latest - origin).astype(np.float64) if elapsed is None else _own(elapsed, (rows,), np.float64)
    grad_times, grad_rates = np.zeros(stamps.shape), np.zeros(factors.shape)
    grad_span, grad_elapsed = _own(to_span, (rows, 2), np.float64), _own(to_elapsed, (rows,), np.float64)
    _run(
        clock.adjoint,
        _ADJOINT.format(stamps.dtype.str[1:]),
        *(stamps, factors, latest, history, *map(transfer.array, (growth, source, to_growth, to_first_step))),
        *(grad_span, grad_elapsed, grad_times, grad_rates),
    )
    if elapsed is None:  # it was the length of the span
        grad_span += grad_elapsed[:, None] * [-1, 1]
    return tuple(map(torch.from_numpy, (grad_times, grad_rates, grad_span, grad_elapsed)))


def fake_adjoint(times: Tensor | None, rates: Tensor | None, span: Any, elapsed: Any, growth: Tensor, *_: Any) -> Any:
    rows, length = growth.shape
    to_times, to_rates = (growth.new_empty(rows, 0 if given is None else length) for given in (times, rates))
    return to_times, to_rates, growth.new_empty(rows, 2), growth.new_empty(rows)
