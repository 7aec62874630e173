"""From timestamps, masks, lengths and resets to the growth of each step.

This runs on the host in int64 or float64, whatever the samples' device and precision. It is an
operator so that its checks, which depend on the data, also run inside a compiled graph.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch import _backends as backends
from hippo_torch._math import clock
from hippo_torch._ops import findings
from hippo_torch._ops.growth import refuse_second_derivative, save_nothing
from hippo_torch._ops.library import define, merge_rows, transformable, unmapped_shape
from hippo_torch._runtime import transfer
from hippo_torch._runtime.torch_private import observed, plain, transformed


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


_TENSORS = len(Inputs._fields)
_ADVANCE = (
    "void({0}[:,:], b1[:,:], b1[:,:], f8[:,:], f8[::1], {0}[:,::1], f8[::1], f8[:,::1], i8[:,::1], f8[::1], "
    "i8[:,::1], b1, f8, f8)"
)
_ADJOINT = (
    "void({0}[:,:], f8[:,:], {0}[:], f8[:], f8[:,:], i8[:,:], f8[:,:], f8[:], f8[:,::1], f8[::1], f8[:,::1], f8[:,::1])"
)


def advance(inputs: Inputs, options: Options) -> Timeline:
    """Move the clocks on by one call."""
    if transformed():
        return Timeline(*_transformable(*inputs, *options))
    if observed() or not all(given is None or (plain(given) and not given.requires_grad) for given in inputs):
        return Timeline(*_operator(*inputs, *options))
    return _compute(*inputs, *options)


def _rows(sizes: Sequence[int]) -> int:
    for size in sizes:
        if size != 1:
            return size
    return 1


def _split(arguments: Sequence[Any]) -> tuple[Inputs, Options, int]:
    """The operator's arguments by name, and the number of clocks."""
    inputs = Inputs(*arguments[:_TENSORS])
    return inputs, Options(*arguments[_TENSORS:]), _rows([given.shape[0] for given in inputs if given is not None])


def _floating(*stamps: Tensor | None) -> bool:
    return any(given is not None and given.is_floating_point() for given in stamps)


def _fake(*arguments: Any) -> Timeline:
    inputs, options, rows = _split(arguments)

    def empty(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.empty(rows, *shape, dtype=dtype, device="cpu")

    source = empty(0 if inputs.mask is None and inputs.lengths is None else options.length, dtype=torch.int64)
    span = empty(2, dtype=torch.float64 if _floating(inputs.times, inputs.span) else torch.int64)
    return Timeline(empty(options.length), source, empty(), span, empty(), empty())


def _compute(*arguments: Any) -> Timeline:
    inputs, options, rows = _split(arguments)
    inputs = Inputs(*transfer.to_host(*inputs))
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
    found = np.full((4, 2), -1, np.int64)
    epsilon = torch.finfo(inputs.times.dtype).eps if inputs.times is not None and _floating(inputs.times) else 0.0
    _run(
        clock.advance,
        _ADVANCE.format(span.dtype.str[1:]),
        *(times, real, reset, rates, count, span, elapsed, growth, source, first_step, found),
        *(options.dated, epsilon, options.long_growth or np.inf),
    )
    if inputs.times is not None:
        findings.report(found, times, span, inputs.times.dtype, options.where, options.dated)
    return Timeline(*map(torch.from_numpy, (growth, source, count, span, elapsed, first_step)))


def _run(loop: Callable[..., None], signature: str, *arguments: Any) -> None:
    compiled = backends.compiled(loop, signature)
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


def _save(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    given, result = Inputs(*inputs[:_TENSORS]), Timeline(*output)
    ctx.save_for_backward(given.times, given.rates, given.span, given.elapsed, result.growth, result.source)
    ctx.mark_non_differentiable(result.counts)


def _backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
    (times, rates, span, elapsed, growth, source), to = ctx.saved_tensors, Timeline(*gradients)
    to_span = to.span if to.span is not None and to.span.is_floating_point() else None
    call = _transformable_adjoint if transformed() else _adjoint_operator
    results = call(times, rates, span, elapsed, growth, source, to.growth, to.first_step, to_span, to.elapsed)
    needed = Inputs(*ctx.needs_input_grad[:_TENSORS])
    to_times, to_rates, to_span, to_elapsed = (
        result.sum_to_size(given.shape).to(given.dtype).to(given.device) if wanted else None
        for result, given, wanted in zip(
            results,
            (times, rates, span, elapsed),
            (needed.times, needed.rates, needed.span, needed.elapsed),
            strict=True,
        )
    )
    return to_times, None, None, None, to_rates, None, to_span, to_elapsed, *[None] * len(Options._fields)


def _compute_adjoint(*tensors: Any) -> tuple[Tensor, ...]:
    times, rates, span, elapsed, growth, source, to_growth, to_first_step, to_span, to_elapsed = transfer.to_host(
        *tensors
    )
    rows, stamp = len(growth), np.float64 if _floating(times, span) else np.int64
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


def _fake_adjoint(times: Tensor | None, rates: Tensor | None, span: Any, elapsed: Any, growth: Tensor, *_: Any) -> Any:
    rows, length = growth.shape
    to_times, to_rates = (growth.new_empty(rows, 0 if given is None else length) for given in (times, rates))
    return to_times, to_rates, growth.new_empty(rows, 2), growth.new_empty(rows)


def _vmap_by_rows(name: str) -> Callable[..., Any]:
    """The vmap rule of an operator whose tensors all have rows."""

    def rule(info: Any, mapped: Sequence[int | None], *arguments: Any) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
        pairs, copies = list(zip(arguments, mapped, strict=True)), info.batch_size
        rows = _rows([unmapped_shape(given, axis)[0] for given, axis in pairs if isinstance(given, Tensor)])
        merged = [
            merge_rows(given, axis, copies, rows) if isinstance(given, Tensor) else given for given, axis in pairs
        ]
        results = getattr(torch.ops.hippo_torch, name).default(*merged)
        return tuple(result.unflatten(0, (copies, rows)) for result in results), (0,) * len(results)

    return rule


def _as_timeline(rule: Callable[..., Timeline]) -> Callable[..., tuple[Tensor, ...]]:
    """`rule` with the schema of `timeline`, the clock without resets and rates that saved programs call."""

    def adapted(times: Any, mask: Any, lengths: Any, count: Any, span: Any, length: int, where: str) -> Any:
        inputs = Inputs(times, mask, lengths, None, None, count, span, None)
        result = rule(*inputs, *Options(length, where.removeprefix("times"), False, 0.0))
        total = result.counts.long()
        if times is None:
            result = result._replace(span=torch.stack([torch.zeros_like(total), (total - 1).clamp(min=0)], 1))
        return result.growth, result.source, total, result.span, result.first_step

    return adapted


_operator = define(
    "clock(Tensor? times, Tensor? mask, Tensor? lengths, Tensor? reset, Tensor? rates, Tensor count, Tensor? span, "
    "Tensor? elapsed, SymInt length, str where, bool dated, float long_growth) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    lambda *arguments: tuple(_compute(*arguments)),
    lambda *arguments: tuple(_fake(*arguments)),
    _vmap_by_rows("clock"),
    save=_save,
    backward=_backward,
)
_adjoint_operator = define(
    "clock_adjoint(Tensor? times, Tensor? rates, Tensor? span, Tensor? elapsed, Tensor growth, Tensor source, "
    "Tensor grad_growth, Tensor grad_first_step, Tensor? grad_span, Tensor grad_elapsed) "
    "-> (Tensor, Tensor, Tensor, Tensor)",
    _compute_adjoint,
    _fake_adjoint,
    _vmap_by_rows("clock_adjoint"),
    save=save_nothing,
    backward=refuse_second_derivative,
)
_transformable = transformable(_operator, _save, _backward)
_transformable_adjoint = transformable(_adjoint_operator, save_nothing, refuse_second_derivative)
define(
    "timeline(Tensor? times, Tensor? mask, Tensor? lengths, Tensor count, Tensor? span, SymInt length, str where) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    _as_timeline(_compute),
    _as_timeline(_fake),
    _vmap_by_rows("timeline"),
)
