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

TENSORS = 8  # the operator's first arguments
_FLAGS, _WIDE = (torch.bool, *INTEGERS, *FLOATS), (torch.float64, torch.int64)
_ADVANCE = {
    kind: f"void({kind}8[:,:], b1[:,:], b1[:,:], f8[:,:], f8[::1], {kind}8[:,::1], f8[::1], f8[:,::1], i8[:,::1], "
    "f8[::1], i8[:,::1], b1, f8, f8)"
    for kind in "fi"
}
_ADJOINT = (
    "void({0}[:,:], f8[:,:], {0}[:], f8[:], f8[:,:], i8[:,:], f8[:,:], f8[:], f8[:,::1], f8[::1], f8[:,::1], "
    "f8[:,::1], f8[::1], f8[::1])"
)
_NOTHING_FOUND = np.full((4, 2), -1, np.int64)
_NO_TIMES, _NO_FLAGS, _NO_RATES, _NO_SOURCE = (np.empty((0, 0), dtype) for dtype in ("i8", bool, "f8", "i8"))


def common_rows(sizes: Sequence[int]) -> int:
    for size in sizes:
        if size != 1:
            return size
    return 1


def _floating(*stamps: Tensor | None) -> bool:
    return any(given is not None and given.is_floating_point() for given in stamps)


def _rows(*tensors: Tensor | None) -> int:
    return common_rows([given.shape[0] for given in tensors if given is not None and given.ndim])


def fake(*arguments: Any) -> tuple[Tensor, ...]:
    times, mask, lengths, _, _, _, span, _, length, *_ = arguments
    rows = _rows(*arguments[:TENSORS])

    def empty(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.empty(rows, *shape, dtype=dtype, device="cpu")

    source = empty(0 if mask is None and lengths is None else length, dtype=torch.int64)
    span = empty(2, dtype=torch.float64 if _floating(times, span) else torch.int64)
    return empty(length), source, empty(), span, empty(), empty()


def compute(*arguments: Any) -> tuple[Tensor, ...]:
    """The operator `clock`: from a `Timing` and a `Clock` to the growth, source, counts, span, elapsed and first step.

    `dated` says whether the smallest int64 is NaT, and `long` is the least growth that may deserve a warning.
    """
    tensors, (length, where, dated, long) = transfer.to_host(*arguments[:TENSORS]), arguments[TENSORS:]
    (times, mask, lengths, reset, rates, counts, span, elapsed), rows = tensors, _rows(*tensors)
    guard, each = Guard("clock", kernels.HOST), ((1, rows), length)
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
        mask, reset = flags.mask, flags.reset

    stamp = np.float64 if _floating(times, span) else np.int64
    stamps, factors = _columns(_wide(times), rows, stamp), _columns(_wide(rates), rows, np.float64)
    real, resets = (_columns(None if given is None else transfer.array(given), rows, bool) for given in (mask, reset))
    count, after = _own(counts, (rows,), np.float64), _own(span, (rows, 2), stamp)
    history = np.maximum(count - 1, 0) if elapsed is None else _own(elapsed, (rows,), np.float64)
    growth, source, first_step = np.empty((rows, length)), np.empty(real.shape, np.int64), np.zeros(rows)
    found, epsilon = _NOTHING_FOUND.copy(), torch.finfo(times.dtype).eps if _floating(times) else 0.0
    results = count, after, history, growth, source, first_step, found
    _run(
        loops.advance,
        _ADVANCE[after.dtype.kind],
        stamps,
        real,
        resets,
        factors,
        *results,
        dated,
        epsilon,
        long or np.inf,
    )
    if times is not None:
        checks.report(found, stamps, after, times.dtype, where, dated)
    return tuple(map(torch.from_numpy, (growth, source, count, after, history, first_step)))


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
    _run(loops.advance, _ADVANCE[span.dtype.kind], times, _NO_FLAGS, flags, _NO_RATES, *results, False, epsilon, long)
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
    guard.tensor("span", span, ((1, rows), 2), _WIDE)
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
        loops.adjoint,
        _ADJOINT.format(stamps.dtype.str[1:]),
        *(stamps, factors, latest, history, *map(transfer.array, (growth, source, to_growth, to_first_step))),
        *(grad_span, grad_elapsed, grad_times, grad_rates, np.ones(length), np.zeros(length)),
    )
    if elapsed is None:  # it was the length of the span
        grad_span += grad_elapsed[:, None] * [-1, 1]
    return tuple(map(torch.from_numpy, (grad_times, grad_rates, grad_span, grad_elapsed)))


def fake_adjoint(times: Tensor | None, rates: Tensor | None, span: Any, elapsed: Any, growth: Tensor, *_: Any) -> Any:
    rows, length = growth.shape
    to_times, to_rates = (growth.new_empty(rows, 0 if given is None else length) for given in (times, rates))
    return to_times, to_rates, growth.new_empty(rows, 2), growth.new_empty(rows)
