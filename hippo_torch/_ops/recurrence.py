"""The recurrence and its adjoint as a PyTorch operator: autograd, vmap, compile and export.

The map is linear, so its derivative is itself, its gradient is its transpose, and neither saves
anything but the clock. Only a gradient for the clock needs the samples.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hippo_torch._backends.base import working_dtype
from hippo_torch._ops import compute
from hippo_torch._ops.compute import Settings
from hippo_torch._ops.growth import growth_adjoint
from hippo_torch._ops.library import define, merge_rows, transformable, unmapped_shape
from hippo_torch._runtime.torch_private import observed, plain, transformed

Pair = tuple[Tensor, ...]


def forward(x: Tensor, carry: Tensor | None, growth: Tensor | None, settings: Settings, all_states: bool) -> Pair:
    """`compute.forward`, differentiable and traceable."""
    return _call(_Arguments(x, carry, growth, *settings, complete=all_states, transposed=False))


def adjoint(
    grad_states: Tensor, grad_carry: Tensor | None, growth: Tensor | None, settings: Settings, carry_wanted: bool
) -> Pair:
    """`compute.adjoint`, likewise."""
    return _call(_Arguments(grad_states, grad_carry, growth, *settings, complete=carry_wanted, transposed=True))


class _Arguments(NamedTuple):
    """One schema holds both directions, so `complete` is `all_states` or, if `transposed`, `carry_wanted`."""

    signal: Tensor
    carry: Tensor | None
    growth: Tensor | None
    seen: int | None
    order: int
    method: str
    backend: str
    time_first: bool
    complete: bool
    transposed: bool

    def settings(self) -> Settings:
        return Settings(self.seen, self.order, self.method, self.backend, self.time_first)


def _call(arguments: _Arguments) -> Pair:
    if transformed():
        return _transformable(*arguments)
    tensors = [tensor for tensor in (arguments.signal, arguments.carry, arguments.growth) if tensor is not None]
    if observed() or not all(map(plain, tensors)):
        return _operator(*arguments)
    # The dispatcher's detours through Python would cost as much as a small call itself.
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return _Eager.apply(*arguments)
    return _compute(*arguments)


def _compute(*inputs: Any) -> Pair:
    given = _Arguments(*inputs)
    direction = compute.adjoint if given.transposed else compute.forward
    return direction(given.signal, given.carry, given.growth, given.settings(), given.complete)


def _fake(*inputs: Any) -> Pair:
    given = _Arguments(*inputs)
    signal, wide = given.signal, working_dtype(given.signal.dtype)
    carry = signal.new_empty(given.settings().carry_shape(signal), dtype=wide)
    if given.transposed:
        return signal.new_empty(signal.shape[:3], dtype=wide), carry
    return signal.new_empty(*signal.shape, given.order if given.complete else 0), carry


def _save(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
    given = _Arguments(*inputs)
    ctx.settings, ctx.complete, ctx.transposed = given.settings(), given.complete, given.transposed
    ctx.shape, ctx.dtype, ctx.device = given.signal.shape, given.signal.dtype, given.signal.device
    ctx.carried, ctx.timed = given.carry is not None, given.growth is not None and ctx.needs_input_grad[2]
    saved = (given.growth, given.signal, given.carry) if ctx.timed else (given.growth,)
    ctx.save_for_backward(*saved)
    ctx.save_for_forward(*saved)
    ctx.set_materialize_grads(False)  # zeros for unused states would be as large as the states


def _backward(ctx: Any, grad_signal: Tensor | None, grad_carry: Tensor | None) -> tuple[Tensor | None, ...]:
    (growth, *inputs), to_growth = ctx.saved_tensors, None
    if grad_signal is None:
        grad_signal = _zeros(ctx, ctx.shape[:3] if ctx.transposed else (*ctx.shape, 0))
    if ctx.transposed:
        carry_was_wanted, had_states = ctx.complete, bool(ctx.shape[3] != 0)
        signal, carry = forward(grad_signal, grad_carry if carry_was_wanted else None, growth, ctx.settings, had_states)
    elif ctx.timed:
        x, first = inputs
        signal, carry, to_growth = growth_adjoint(x, first, growth, grad_signal, grad_carry, ctx.settings)
    else:
        signal, carry = adjoint(grad_signal, grad_carry, growth, ctx.settings, ctx.carried)
    return signal.to(ctx.dtype), carry if ctx.carried else None, to_growth, *[None] * (len(_Arguments._fields) - 3)


def _jvp(ctx: Any, signal: Tensor | None, carry: Tensor | None, *_: Any) -> Pair:
    direction = adjoint if ctx.transposed else forward
    signal = _zeros(ctx, ctx.shape) if signal is None else signal
    return direction(signal, carry, ctx.saved_tensors[0], ctx.settings, ctx.complete)


def _zeros(ctx: Any, shape: Sequence[int]) -> Tensor:
    return torch.zeros(shape, dtype=ctx.dtype, device=ctx.device)


def _vmap(info: Any, mapped: Sequence[int | None], *inputs: Any) -> tuple[Pair, tuple[int, int]]:
    given, (signal_axis, carry_axis, growth_axis) = _Arguments(*inputs), mapped[:3]
    copies, axis = info.batch_size, int(given.time_first)
    rows = unmapped_shape(given.signal, signal_axis)[axis]
    merged: dict[str, Any] = {
        "signal": merge_rows(given.signal, signal_axis, copies, rows, axis),
        "carry": merge_rows(given.carry, carry_axis, copies, rows),
    }
    if given.growth is not None and (growth_axis is not None or given.growth.shape[0] != 1):
        merged["growth"] = merge_rows(given.growth, growth_axis, copies, rows)
    result, final = _operator(*given._replace(**merged))
    return (result.unflatten(axis, (copies, rows)), final.unflatten(0, (copies, rows))), (axis, 0)


class _Eager(torch.autograd.Function):
    backward = staticmethod(_backward)

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Pair:
        _save(ctx, inputs, None)
        return _compute(*inputs)


_operator = define(
    "recurrence(Tensor signal, Tensor? carry, Tensor? growth, SymInt? seen, int order, str method, str backend, "
    "bool time_first, bool complete, bool transposed) -> (Tensor, Tensor)",
    _compute,
    _fake,
    _vmap,
    save=_save,
    backward=_backward,
)
_transformable = transformable(_operator, _save, _backward, _jvp)
