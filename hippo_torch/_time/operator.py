"""The host's clock as an operator, so that its checks, which read the data, also run inside a compiled graph."""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from hippo_torch._common.operators import (
    Rule,
    define,
    merge_rows,
    refuse_second_derivative,
    save_nothing,
    unmapped_shape,
)
from hippo_torch._runtime.torch_private import is_bare_tensor, is_traced
from hippo_torch._time import host
from hippo_torch._time.clock import Clock, Ticks, Timing
from hippo_torch._time.padding import VmapInfo
from hippo_torch._time.stamps import NUMBERS

_DIFFERENTIABLE = 0, 4, 6, 7  # the places of `times`, `rates`, `span` and `elapsed` among the arguments
_COUNT = 5  # the place of `count`


class _Context(Protocol):
    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...
    def mark_non_differentiable(self, *tensors: Tensor) -> None: ...


def advance(clock: Clock, timing: Timing, length: int, long: float) -> Ticks:
    """As `definition.advance`, but what is wrong raises, and a growth above `long` may bring a warning."""
    given = timing.times, timing.mask, timing.lengths, timing.reset, timing.rates
    count = clock.counts.detach()
    if timing.times is not None and timing.channels > 1 and timing.times.shape[0] > timing.channels:
        count = count.expand(timing.times.shape[0]).unflatten(0, (-1, timing.channels))  # see `host.compute`
    tensors = *given, count, clock.span, clock.elapsed
    run: Rule
    if is_traced() or not all(t is None or (is_bare_tensor(t) and not t.requires_grad) for t in tensors):
        run = _operator
    else:
        run = host.compute
    dated = timing.kind != NUMBERS
    growth, source, counts, span, elapsed, first_step = run(*tensors, length, timing.where, dated, long)
    after = Clock(counts, span if timing.kind else None, None if timing.rates is None else elapsed, timing.kind)
    return Ticks(None, growth, source if timing.padded() else None, first_step, after)


def _save(ctx: _Context, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    growth, source, counts, *_ = output
    ctx.save_for_backward(*(inputs[place] for place in _DIFFERENTIABLE), growth, source)
    ctx.mark_non_differentiable(counts)


def _backward(ctx: _Context, *gradients: Tensor) -> tuple[Tensor | None, ...]:
    grad_growth, _, _, grad_span, grad_elapsed, grad_first_step = gradients
    saved = ctx.saved_tensors
    floating = grad_span is not None and grad_span.is_floating_point()
    results = _adjoint_operator(*saved, grad_growth, grad_first_step, grad_span if floating else None, grad_elapsed)
    found = {
        place: result.sum_to_size(like.shape).to(like.dtype).to(like.device)
        for place, result, like in zip(_DIFFERENTIABLE, results, saved, strict=False)
        if ctx.needs_input_grad[place]
    }
    return tuple(found.get(place) for place in range(len(ctx.needs_input_grad)))


def _vmap_by_rows(name: str) -> Rule:
    """The vmap rule of an operator whose tensors all have rows."""

    def rule(
        info: VmapInfo, mapped: Sequence[int | None], *arguments: object
    ) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
        copies = info.batch_size
        pairs = list(zip(arguments, mapped, strict=True))
        if name == "clock":
            pairs[_COUNT] = _count_in_rows(*pairs[_COUNT])
        rows = host.common_rows([unmapped_shape(given, axis)[0] for given, axis in pairs if isinstance(given, Tensor)])
        merged = [
            merge_rows(given, axis, copies, rows) if isinstance(given, Tensor) else given for given, axis in pairs
        ]
        results = getattr(torch.ops.hippo_torch, name).default(*merged)
        return tuple(result.unflatten(0, (copies, rows)) for result in results), (0,) * len(results)

    return rule


def _count_in_rows(count: object, axis: int | None) -> tuple[object, int | None]:
    """A `count` of (batch, channels) as (rows,), and its mapped axis then."""
    if not isinstance(count, Tensor) or len(unmapped_shape(count, axis)) != 2:
        return count, axis
    if axis is None:
        return count.flatten(), None
    return count.movedim(axis, 0).flatten(1), 0


def _as_timeline(rule: Rule) -> Rule:
    """`rule` with the schema of `timeline`, the clock without resets and rates that the first release saved."""

    def adapted(
        times: Tensor | None,
        mask: Tensor | None,
        lengths: Tensor | None,
        count: Tensor,
        span: Tensor | None,
        length: int,
        where: str,
    ) -> tuple[Tensor, ...]:
        arguments = times, mask, lengths, None, None, count, span, None, length, where.removeprefix("times"), False, 0.0
        growth, source, counts, span_after, _, first_step = rule(*arguments)
        total = counts.long()
        if times is None:
            span_after = torch.stack([torch.zeros_like(total), (total - 1).clamp(min=0)], 1)
        return growth, source, total, span_after, first_step

    return adapted


_operator = define(
    "clock(Tensor? times, Tensor? mask, Tensor? lengths, Tensor? reset, Tensor? rates, Tensor count, Tensor? span, "
    "Tensor? elapsed, SymInt length, str where, bool dated, float long_growth) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    host.compute,
    host.fake,
    _vmap_by_rows("clock"),
    save=_save,
    backward=_backward,
)
_adjoint_operator = define(
    "clock_adjoint(Tensor? times, Tensor? rates, Tensor? span, Tensor? elapsed, Tensor growth, Tensor source, "
    "Tensor grad_growth, Tensor grad_first_step, Tensor? grad_span, Tensor grad_elapsed) "
    "-> (Tensor, Tensor, Tensor, Tensor)",
    host.compute_adjoint,
    host.fake_adjoint,
    _vmap_by_rows("clock_adjoint"),
    save=save_nothing,
    backward=refuse_second_derivative,
)
define(
    "timeline(Tensor? times, Tensor? mask, Tensor? lengths, Tensor count, Tensor? span, SymInt length, str where) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    _as_timeline(host.compute),
    _as_timeline(host.fake),
    _vmap_by_rows("timeline"),
)
