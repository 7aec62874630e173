"""The mixer between its linear layers, as an operator.

Backward makes the convolution and the coefficients again. If it is told the `source` and the `projection` that the
controls came from, it makes those again too, and then what it saves for each position is the same at any order.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.functional import linear

from hippo_torch._common.carry import working_dtype
from hippo_torch._common.fused_gradients import backward_is_differentiated, gradients_by_definition
from hippo_torch._common.guard import FLOATS, Guard
from hippo_torch._common.operators import Argument, Context, Results, define, exactly, without_autocast
from hippo_torch._mixer import backends
from hippo_torch._mixer.call import Call, Gradients, MixerCarry, history_dtype
from hippo_torch._mixer.dense import layer as stock
from hippo_torch._runtime.torch_private import is_bare_tensor, is_traced

_TENSORS = len(Call._fields)


class _Context(Context, Protocol):
    horizons: Sequence[float]
    backend: str
    controls_dtype: torch.dtype


def mix(
    call: Call, horizons: Sequence[float], backend: str, source: Tensor | None = None, projection: Tensor | None = None
) -> tuple[Tensor, MixerCarry]:
    """The output and the next carry. If they are given, ``call.controls`` must be ``linear(source, projection)``."""
    arguments = *call, horizons, backend, source, projection
    if not torch.is_grad_enabled() and not is_traced() and is_bare_tensor(call.signals):
        y, _, *after = _compute(*arguments)  # the dispatcher would cost as much as a short call
    else:
        y, _, *after = _operator(*arguments)
    return y, MixerCarry(*after)


def _call_of(arguments: Sequence[Any]) -> Call:
    """The tensors with which `arguments` begin."""
    return Call(*arguments[:_TENSORS])


def _checked(name: str, arguments: Sequence[Any]) -> tuple[Call, Sequence[float], str]:
    call = _call_of(arguments)
    horizons, backend = arguments[_TENSORS : _TENSORS + 2]
    guard = Guard(name, call.signals.device)
    working = working_dtype(call.signals.dtype)
    guard.choice("backend", backend, backends.NAMES)
    guard.tensor("coefficients", call.coefficients, (None,) * 4, working)
    batch, keys, order, inner = call.coefficients.shape
    heads = len(horizons)
    time_dtype = history_dtype(guard.device)
    if min(keys, order, inner, heads) < 1 or inner % heads or not all(horizon > 0 for horizon in horizons):
        guard.refuse(f"coefficients of shape {(batch, keys, order, inner)} must fit the horizons {horizons}")
    guard.tensor("signals", call.signals, (batch, None, 2 * inner), FLOATS)
    length = call.signals.shape[1]
    controls = keys * order + keys + heads
    guard.tensor("controls", call.controls, (batch, length, controls), FLOATS)
    guard.tensor("weight", call.weight, (None, inner + controls), working)
    guard.tensor("bias", call.bias, (inner + controls,), working)
    guard.tensor("skip", call.skip, (inner,), working)
    guard.tensor("recent", call.recent, (batch, call.weight.shape[0] - 1, inner + controls), working)
    guard.tensor("history", call.history, (batch, heads), time_dtype)
    for field, dtype in ("real", torch.bool), ("starts_stream", torch.bool), ("gaps", time_dtype):
        guard.tensor(field, getattr(call, field), ((1, batch), length), dtype)
    return call, horizons, backend


@exactly
def _compute(*arguments: Argument) -> Results:
    call, horizons, backend = _checked("mixer", arguments)
    y, scales, after = backends.forward(backend, call, horizons)
    return y, scales, *after


def _fake(*arguments: Argument) -> Results:
    call = _call_of(arguments)
    positions = call.signals.shape[:2]
    inner = call.skip.shape[0]
    after = (tensor.new_empty(tensor.shape) for tensor in call.carry)
    return call.signals.new_empty(*positions, inner), call.coefficients.new_empty(positions), *after


@exactly
def _compute_adjoint(
    y: Tensor,
    scales: Tensor,
    grad_y: Tensor,
    grad_recent: Tensor,
    grad_coefficients: Tensor,
    grad_history: Tensor,
    *arguments: Argument,
) -> Results:
    call, horizons, backend = _checked("mixer_adjoint", arguments)
    grad_after = MixerCarry(grad_recent, grad_coefficients, grad_history)
    guard = Guard("mixer_adjoint", call.signals.device)
    shape = *call.signals.shape[:2], call.skip.shape[0]
    guard.tensor("y", y, shape, FLOATS)
    guard.tensor("scales", scales, shape[:2], call.skip.dtype)
    guard.tensor("grad_y", grad_y, shape, FLOATS)
    for field, gradient, tensor in zip(MixerCarry._fields, grad_after, call.carry, strict=True):
        guard.tensor(f"grad_{field}", gradient, tensor.shape, tensor.dtype)
    return tuple(backends.adjoint(backend, call, horizons, y, scales, grad_y, grad_after))


def _fake_adjoint(y: Tensor, scales: Tensor, grad_y: Tensor, *rest: Argument) -> Results:
    call = _call_of(rest[len(MixerCarry._fields) :])  # the gradients of the carry come first
    in_working_dtype = call.signals, call.controls, call.weight, call.bias, call.skip, call.recent, call.coefficients
    grad_history = call.history.new_empty(call.history.shape)
    grad_gaps = call.history.new_empty(scales.shape)
    return *(scales.new_empty(tensor.shape) for tensor in in_working_dtype), grad_history, grad_gaps


def _save(ctx: _Context, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    call = _call_of(inputs)
    ctx.horizons, ctx.backend, source, projection = inputs[_TENSORS:]
    ctx.controls_dtype = call.controls.dtype
    if source is not None and projection is not None:
        call = call._replace(controls=None)  # type: ignore[arg-type]
    y, scales, *_ = output
    ctx.mark_non_differentiable(scales)
    ctx.save_for_backward(y, scales, source, projection, *call)


def _backward(ctx: _Context, grad_y: Tensor, _: Tensor, *grad_after: Tensor) -> tuple[Tensor | None, ...]:
    y, scales, source, projection, *tensors = ctx.saved_tensors
    call = Call(*tensors)
    needed = ctx.needs_input_grad[:_TENSORS]
    unused = (None,) * (len(ctx.needs_input_grad) - _TENSORS)
    if call.controls is None:
        with without_autocast(source.device):
            call = call._replace(controls=linear(source.to(ctx.controls_dtype), projection.to(ctx.controls_dtype)))
    if backward_is_differentiated():

        def in_stock_torch(*tensors: Tensor | None) -> Results:
            y, _, after = stock.mix(_call_of(tensors), ctx.horizons)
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
