"""From timestamps, masks and lengths to the growth of each step.

This runs on the host in int64 or float64, whatever the samples' device and precision. It is an
operator so that its checks, which depend on the data, also run inside a compiled graph.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._math.schemes import START, Array
from hippo_torch._ops.recurrence import LIBRARY, merge_rows

_Mask = NDArray[np.bool_] | None


class Timeline(NamedTuple):
    """Every field has one row, or one for each row of the batch."""

    growth: Tensor  # (rows, length)
    source: Tensor  # (rows, length) if there are holes: 1 + the place of the latest real sample, 0 for none
    total: Tensor  # (rows,): real samples so far
    span: Tensor  # (rows, 2): the first and the latest stamp
    first_step: Tensor  # (rows,): the duration of step 0 if it is in this call, else 0


LIBRARY.define(
    "timeline(Tensor? times, Tensor? mask, Tensor? lengths, Tensor count, Tensor? span, SymInt length, str where) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    tags=(torch.Tag.pt2_compliant_tag,),
)


def advance(
    times: Tensor | None,
    mask: Tensor | None,
    lengths: Tensor | None,
    count: Tensor,
    span: Tensor | None,
    length: int,
    where: str,
) -> Timeline:
    """Move clocks that stand at `count` and `span` on by `length` samples.

    `times` and `mask` are (rows, length). `where` formats a `row` and a `step` as the user would index them.
    """
    return Timeline(*torch.ops.hippo_torch.timeline.default(times, mask, lengths, count, span, length, where))


def _rows(sizes: Sequence[int]) -> int:
    for size in sizes:
        if size != 1:
            return size
    return 1


def _fake(*arguments: Any) -> tuple[Tensor, ...]:
    times, mask, lengths, count, span, length, _ = arguments
    rows = _rows([given.shape[0] for given in arguments[:5] if given is not None])
    real = any(given is not None and given.is_floating_point() for given in (times, span))
    return (
        count.new_empty(rows, length, dtype=torch.float64),
        count.new_empty(rows, 0 if mask is None and lengths is None else length),
        count.new_empty(rows),
        count.new_empty(rows, 2, dtype=torch.float64 if real else torch.int64),
        count.new_empty(rows, dtype=torch.float64),
    )


def _compute(*arguments: Any) -> tuple[Tensor, ...]:
    *tensors, length, where = arguments
    rows = _rows([len(given) for given in tensors if given is not None])
    times, mask, lengths, count, span = (
        None if given is None else np.broadcast_to(given.numpy(force=True), (rows, *given.shape[1:]))
        for given in tensors
    )
    assert count is not None
    if lengths is not None:
        mask = _within(lengths, length) if mask is None else mask & _within(lengths, length)
    total = count + (length if mask is None else mask.sum(1))
    source = np.empty((rows, 0), np.int64)
    if mask is not None:
        source = mask * np.arange(1, length + 1)
        np.maximum.accumulate(source, axis=1, out=source)
    if times is None:
        growth, span, first_step = _counted(mask, count, total, length)
    else:
        growth, span, first_step = _stamped(
            times, mask, source, np.flatnonzero((count == 0) & (total > 0)), span, where
        )
    return tuple(torch.from_numpy(np.ascontiguousarray(part)) for part in (growth, source, total, span, first_step))


def _counted(mask: _Mask, count: NDArray[Any], total: NDArray[Any], length: int) -> tuple[NDArray[Any], ...]:
    """The growth, span and first step where each real sample is one unit after the last."""
    growth = np.ones((len(count), length)) if mask is None else mask.astype(np.float64, order="C")
    np.cumsum(growth, axis=1, out=growth)
    growth += count[:, None] - 2.0  # the time elapsed before each step
    with np.errstate(divide="ignore"):
        np.reciprocal(growth, out=growth)  # for a stream's first sample that time is -1, which gives START
    if mask is not None:
        growth.view(np.int64)[...] *= mask  # on the bits, since zero times infinity is NaN
    span = np.stack([np.zeros_like(total), np.maximum(total - 1, 0)], axis=1)
    return growth, span, ((count < 2) & (total >= 2)).astype(np.float64)


def _stamped(
    times: NDArray[Any], mask: _Mask, source: NDArray[Any], opening: NDArray[Any], span: NDArray[Any] | None, where: str
) -> tuple[NDArray[Any], ...]:
    """The same, from timestamps. The rows listed in `opening` have their first sample in this call."""
    _check_finite(times, mask, where)
    if span is not None and span.dtype != times.dtype:
        _check_exact(times if span.dtype == np.float64 else span)
    span = np.zeros((len(times), 2), times.dtype) if span is None else span.astype(np.result_type(span, times))
    first = 0 if mask is None or not len(opening) else mask[opening].argmax(1)
    if len(opening):
        span[opening] = times[opening, first, None]
    # `stamps` opens with the latest stamp before this call, and repeats a stamp across a hole.
    origin, stamps = span[:, :1], np.concatenate([span[:, 1:], times], axis=1)
    if mask is not None:
        stamps[:, 1:] = np.take_along_axis(stamps, source, axis=1)
    _check_order(stamps, where)

    durations, elapsed = _between(stamps[:, :-1], stamps[:, 1:]), _between(origin, stamps[:, :-1])
    with np.errstate(divide="ignore", over="ignore"):
        growth = np.divide(durations, elapsed, out=np.zeros(times.shape), where=durations > 0)
    if len(opening):
        growth[opening, first] = START
    return growth, np.concatenate([origin, stamps[:, -1:]], axis=1), durations.sum(1, where=elapsed == 0)


def _within(lengths: NDArray[np.int64], length: int) -> NDArray[np.bool_]:
    for row in np.flatnonzero((lengths < 0) | (lengths > length)):
        raise ValueError(
            f"lengths must lie between 0 and the length of x, {length}, but lengths[{row}] = {lengths[row]}"
        )
    return np.arange(length) < lengths[:, None]


def _between(earlier: NDArray[Any], later: NDArray[Any]) -> Array:
    """Integer stamps are subtracted exactly, even across the whole range of int64."""
    difference = later - earlier
    return difference if difference.dtype == np.float64 else difference.view(np.uint64).astype(np.float64)


def _check_finite(times: NDArray[Any], mask: _Mask, where: str) -> None:
    bad = ~np.isfinite(times) if mask is None else mask & ~np.isfinite(times)
    if bad.any():
        row, step = np.argwhere(bad)[0]
        raise ValueError(
            f"times must be finite, but {where.format(row=row, step=step)} = {times[row, step]}; "
            "mask out samples that have no time"
        )


def _check_exact(integers: NDArray[Any]) -> None:
    if (np.abs(integers) > 2**53).any():
        raise ValueError(
            "this stream mixes floating-point times with integers too large for float64 to hold exactly; "
            "give all its times one dtype"
        )


def _check_order(stamps: NDArray[Any], where: str) -> None:
    given = stamps[:, 1:]
    if (given < stamps[:, :-1]).any():
        row, step = np.argwhere(given < stamps[:, :-1])[0]
        raise ValueError(
            f"times must not decrease, but {where.format(row=row, step=step)} = {given[row, step]} follows "
            f"{stamps[row, step]}; sort each sequence by time"
        )


def _vmap(info: Any, mapped: Sequence[int | None], *arguments: Any) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
    pairs = list(zip(arguments[:5], mapped, strict=False))
    rows = _rows([given.shape[int(axis == 0)] for given, axis in pairs if given is not None])
    merged = [merge_rows(given, axis, info.batch_size, rows) for given, axis in pairs]
    results = torch.ops.hippo_torch.timeline.default(*merged, *arguments[5:])
    return tuple(result.unflatten(0, (info.batch_size, rows)) for result in results), (0,) * len(results)


LIBRARY.impl("timeline", _compute, "CompositeExplicitAutograd")
torch.library.register_fake("hippo_torch::timeline", _fake, lib=LIBRARY)
torch.library.register_vmap("hippo_torch::timeline", _vmap, lib=LIBRARY)
