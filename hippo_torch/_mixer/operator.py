"""The mixer between its linear layers, as an operator.

Backward makes the convolution and the coefficients again. If it is told the `source` and the `projection` that the
controls came from, it makes those again too, and then what it saves for each position is the same at any order.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

from hippo_torch._common.carry import working_dtype
from hippo_torch._common.fused_gradients import gradients_by_definition
from hippo_torch._common.guard import FLOATS, Guard
from hippo_torch._common.operators import define, exactly, without_autocast
from hippo_torch._mixer import backends
from hippo_torch._mixer.call import Call, Carry, Gradients, history_dtype
from hippo_torch._mixer.dense import layer as stock
from hippo_torch._runtime.torch_private import is_plain_tensor, is_traced, transformed

_TENSORS = len(Call._fields)


def mix(
    call: Call, horizons: Sequence[float], backend: str, source: Tensor | None = None, projection: Tensor | None = None
) -> tuple[Tensor, Carry]:
    """The output and the next carry. If they are given, ``call.controls`` must be ``linear(source, projection)``."""
    direct = not (torch.is_grad_enabled() or is_traced()) and is_plain_tensor(call.signals)
    y, _, *after = (_compute if direct else _operator)(*call, horizons, backend, source, projection)
    return y, Carry(*after)


def _checked(name: str, arguments: Sequence[Any]) -> tuple[Call, Sequence[float], str]:
    call, (horizons, backend) = Call(*arguments[:_TENSORS]), arguments[_TENSORS : _TENSORS + 2]
    guard, working = Guard(name, call.signals.device), working_dtype(call.signals.dtype)
    guard.choice("backend", backend, backends.NAMES)
    guard.tensor("coefficients", call.coefficients, (None,) * 4, working)
    (batch, keys, order, inner), heads, wide = call.coefficients.shape, len(horizons), history_dtype(guard.device)
    if min(keys, order, inner, heads) < 1 or inner % heads or not all(horizon > 0 for horizon in horizons):
        guard.refuse(f"coefficients of shape {(batch, keys, order, inner)} must fit the horizons {horizons}")
    guard.tensor("signals", call.signals, (batch, None, 2 * inner), FLOATS)
    length, controls = call.signals.shape[1], keys * order + keys + heads
    guard.tensor("controls", call.controls, (batch, length, controls), FLOATS)
    guard.tensor("weight", call.weight, (None, inner + controls), working)
    guard.tensor("bias", call.bias, (inner + controls,), working)
    guard.tensor("skip", call.skip, (inner,), working)
    guard.tensor("recent", call.recent, (batch, call.weight.shape[0] - 1, inner + controls), working)
    guard.tensor("history", call.history, (batch, heads), wide)
    for field, dtype in ("real", torch.bool), ("opens", torch.bool), ("gaps", wide):
        guard.tensor(field, getattr(call, field), ((1, batch), length), dtype)
    return call, horizons, backend


@exactly
def _compute(*arguments: Any) -> tuple[Tensor, ...]:
    call, horizons, backend = _checked("mixer", arguments)
    y, scales, after = backends.run("forward", backend, call, horizons)
    return y, scales, *after


def _fake(*arguments: Any) -> tuple[Tensor, ...]:
    call = Call(*arguments[:_TENSORS])
    positions, inner = call.signals.shape[:2], call.skip.shape[0]
    after = (tensor.new_empty(tensor.shape) for tensor in call.carry)
    return call.signals.new_empty(*positions, inner), call.coefficients.new_empty(positions), *after


@exactly
def _compute_adjoint(y: Tensor, scales: Tensor, grad_y: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    grad_after, (call, horizons, backend) = Carry(*rest[:3]), _checked("mixer_adjoint", rest[3:])
    guard, shape = Guard("mixer_adjoint", call.signals.device), (*call.signals.shape[:2], call.skip.shape[0])
    guard.tensor("y", y, shape, FLOATS)
    guard.tensor("scales", scales, shape[:2], call.skip.dtype)
    guard.tensor("grad_y", grad_y, shape, FLOATS)
    for field, gradient, tensor in zip(Carry._fields, grad_after, call.carry, strict=True):
        guard.tensor(f"grad_{field}", gradient, tensor.shape, tensor.dtype)
    return tuple(backends.run("adjoint", backend, call, horizons, y, scales, grad_y, grad_after))


def _fake_adjoint(y: Tensor, scales: Tensor, grad_y: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    call = Call(*rest[3 : 3 + _TENSORS])
    working = (scales.new_empty(getattr(call, field).shape) for field in Gradients._fields[:-2])
    return *working, call.history.new_empty(call.history.shape), call.history.new_empty(scales.shape)


def _save(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    call, (horizons, backend, source, projection) = Call(*inputs[:_TENSORS]), inputs[_TENSORS:]
    ctx.horizons, ctx.backend, ctx.controls_dtype = horizons, backend, call.controls.dtype
    if source is not None and projection is not None:
        call = call._replace(controls=None)  # type: ignore[arg-type]
    ctx.mark_non_differentiable(output[1])
    ctx.save_for_backward(*output[:2], source, projection, *call)


def _backward(ctx: Any, grad_y: Tensor, _: Tensor, *grad_after: Tensor) -> tuple[Tensor | None, ...]:
    y, scales, source, projection, *tensors = ctx.saved_tensors
    call, needed = Call(*tensors), ctx.needs_input_grad[:_TENSORS]
    unused = (None,) * (len(ctx.needs_input_grad) - _TENSORS)
    if call.controls is None:
        with without_autocast(source.device):
            call = call._replace(controls=linear(source.to(ctx.controls_dtype), projection.to(ctx.controls_dtype)))
    if torch.is_grad_enabled() or transformed():  # this pass is itself differentiated or mapped

        def in_stock_torch(*tensors: Any) -> tuple[Tensor, ...]:
            y, _, after = stock.mix(Call(*tensors), ctx.horizons)
            return y, *after

        return *gradients_by_definition(in_stock_torch, call, needed, (grad_y, *grad_after)), *unused
    found = Gradients(*_adjoint_operator(y, scales, grad_y, *grad_after, *call, ctx.horizons, ctx.backend))._asdict()
    gradients = (
        found[field].sum_to_size(tensor.shape).to(tensor.dtype) if wanted and tensor is not None else None
        for field, tensor, wanted in zip(Call._fields, call, needed, strict=True)
    )
    return *gradients, *unused


_ARGUMENTS = (
    "Tensor signals, Tensor controls, Tensor weight, Tensor bias, Tensor skip, Tensor recent, Tensor coefficients, "
    "Tensor history, Tensor? real, Tensor? opens, Tensor? gaps, float[] horizons, str backend"
)
_operator = define(
    f"mixer({_ARGUMENTS}, Tensor? source, Tensor? projection) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    _compute,
    _fake,
    save=_save,
    backward=_backward,
    capturable=True,
)
_adjoint_operator = define(
    "mixer_adjoint(Tensor y, Tensor scales, Tensor grad_y, Tensor grad_recent, Tensor grad_coefficients, "
    f"Tensor grad_history, {_ARGUMENTS}) -> ({', '.join(['Tensor'] * len(Gradients._fields))})",
    _compute_adjoint,
    _fake_adjoint,
    capturable=True,
)
