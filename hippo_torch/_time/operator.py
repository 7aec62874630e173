"""From timestamps, masks, lengths and resets to the growth of each step.

This runs on the host in int64 or float64, whatever the samples' device and precision. It is an
operator so that its checks, which depend on the data, also run inside a compiled graph.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from hippo_torch._common.operators import (
    define,
    merge_rows,
    refuse_second_derivative,
    save_nothing,
    transformable,
    unmapped_shape,
)
from hippo_torch._runtime.torch_private import is_plain_tensor, is_traced, transformed
from hippo_torch._time import host as ticking
from hippo_torch._time.host import Inputs, Options, Timeline


def advance(inputs: Inputs, options: Options) -> Timeline:
    """Move the clocks on by one call."""
    if transformed():
        return Timeline(*_transformable(*inputs, *options))
    if is_traced() or not all(
        given is None or (is_plain_tensor(given) and not given.requires_grad) for given in inputs
    ):
        return Timeline(*_operator(*inputs, *options))
    return ticking.compute(*inputs, *options)


def _save(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    given, result = Inputs(*inputs[: ticking.TENSORS]), Timeline(*output)
    ctx.save_for_backward(given.times, given.rates, given.span, given.elapsed, result.growth, result.source)
    ctx.mark_non_differentiable(result.counts)


def _backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
    (times, rates, span, elapsed, growth, source), to = ctx.saved_tensors, Timeline(*gradients)
    to_span = to.span if to.span is not None and to.span.is_floating_point() else None
    call = _transformable_adjoint if transformed() else _adjoint_operator
    results = call(times, rates, span, elapsed, growth, source, to.growth, to.first_step, to_span, to.elapsed)
    needed = Inputs(*ctx.needs_input_grad[: ticking.TENSORS])
    given, wanted = (times, rates, span, elapsed), (needed.times, needed.rates, needed.span, needed.elapsed)
    to_times, to_rates, to_span, to_elapsed = (
        result.sum_to_size(like.shape).to(like.dtype).to(like.device) if asked else None
        for result, like, asked in zip(results, given, wanted, strict=True)
    )
    return to_times, None, None, None, to_rates, None, to_span, to_elapsed, *[None] * len(Options._fields)


def _vmap_by_rows(name: str) -> Callable[..., Any]:
    """The vmap rule of an operator whose tensors all have rows."""

    def rule(info: Any, mapped: Sequence[int | None], *arguments: Any) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
        pairs, copies = list(zip(arguments, mapped, strict=True)), info.batch_size
        rows = ticking.common_rows(
            [unmapped_shape(given, axis)[0] for given, axis in pairs if isinstance(given, Tensor)]
        )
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
    lambda *arguments: tuple(ticking.compute(*arguments)),
    lambda *arguments: tuple(ticking.fake(*arguments)),
    _vmap_by_rows("clock"),
    save=_save,
    backward=_backward,
)
_adjoint_operator = define(
    "clock_adjoint(Tensor? times, Tensor? rates, Tensor? span, Tensor? elapsed, Tensor growth, Tensor source, "
    "Tensor grad_growth, Tensor grad_first_step, Tensor? grad_span, Tensor grad_elapsed) "
    "-> (Tensor, Tensor, Tensor, Tensor)",
    ticking.compute_adjoint,
    ticking.fake_adjoint,
    _vmap_by_rows("clock_adjoint"),
    save=save_nothing,
    backward=refuse_second_derivative,
)
_transformable = transformable(_operator, _save, _backward)
_transformable_adjoint = transformable(_adjoint_operator, save_nothing, refuse_second_derivative)
define(
    "timeline(Tensor? times, Tensor? mask, Tensor? lengths, Tensor count, Tensor? span, SymInt length, str where) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    _as_timeline(ticking.compute),
    _as_timeline(ticking.fake),
    _vmap_by_rows("timeline"),
)
