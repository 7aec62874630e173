"""The time-invariant memories and their adjoint as one PyTorch operator: autograd, vmap, compile and export.

The map is linear, so its derivative is itself and its gradient is its transpose. Only the flags are saved.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hippo_torch._backends import invariant as engine
from hippo_torch._backends.base import working_dtype
from hippo_torch._backends.invariant.jumps import Flags
from hippo_torch._math.invariant import System
from hippo_torch._ops.library import define, merge_rows, transformable, unmapped_shape, without_autocast
from hippo_torch._runtime import buffers
from hippo_torch._runtime.torch_private import observed, plain, transformed


class Settings(NamedTuple):
    """The operator's arguments after its tensors: a `System`, and how to run it.

    Without `complete`, the states come back with an empty last axis; or, when `transposed`, the
    gradient of the first carry is not computed.
    """

    measure: str
    order: int
    step: float
    method: str
    shift: float
    time_first: bool
    complete: bool
    transposed: bool


def recurrence(
    signal: Tensor, carry: Tensor | None, real: Tensor | None, restart: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor]:
    """Samples (batch, length, channels) and a carry to states and a carry; `transposed`, their gradients back.

    A carry is (batch, channels, 2 order), and `real` and `restart` are (batch, length). With
    `time_first`, the first two axes of the samples and the states change places.
    """
    tensors = signal, carry, real, restart
    if transformed():
        return _TRANSFORMABLE(*tensors, *settings)
    if observed() or not all(tensor is None or plain(tensor) for tensor in tensors):
        return _OPERATOR(*tensors, *settings)
    # The dispatcher's detours through Python would cost as much as a small call itself.
    if torch.is_grad_enabled() and (signal.requires_grad or (carry is not None and carry.requires_grad)):
        return _Eager.apply(*tensors, *settings)
    return _compute(*tensors, *settings)


def _shapes(signal: Tensor, settings: Settings) -> tuple[tuple[int, ...], tuple[int, ...]]:
    last = () if settings.transposed else (settings.order if settings.complete else 0,)
    return (*signal.shape[:3], *last), (signal.shape[int(settings.time_first)], signal.shape[2], 2 * settings.order)


def _fake(signal: Tensor, carry: Tensor | None, real: Any, restart: Any, *rest: Any) -> tuple[Tensor, Tensor]:
    shape, carry_shape = _shapes(signal, Settings(*rest))
    return signal.new_empty(shape), signal.new_empty(carry_shape, dtype=working_dtype(signal.dtype))


@without_autocast
def _compute(
    signal: Tensor, carry: Tensor | None, real: Tensor | None, restart: Tensor | None, *rest: Any
) -> tuple[Tensor, Tensor]:
    settings, wide = Settings(*rest), working_dtype(signal.dtype)
    shape, carry_shape = _shapes(signal, settings)
    result = buffers.empty(shape, signal)
    if 0 in shape[:3]:
        return result, signal.new_zeros(carry_shape, dtype=wide) if carry is None else carry.contiguous().clone()

    source, target = (signal.transpose(0, 1), result.transpose(0, 1)) if settings.time_first else (signal, result)
    batch, length, channels = source.shape[:3]
    system = System(settings.measure, settings.order, settings.step, settings.method, settings.shift)
    flags = Flags(_for_each_sequence(real, channels), _for_each_sequence(restart, channels))
    carry = None if carry is None else carry.flatten(0, 1)
    if not settings.transposed:
        x = source.transpose(1, 2).reshape(-1, length).to(wide)
        return result, engine.forward(system, x, carry, flags, target if settings.complete else None).view(carry_shape)

    if carry is None:
        grad_last = signal.new_zeros(batch * channels, settings.order, dtype=wide)
    else:
        grad_last = carry[:, : settings.order]
    grad_states = source if signal.shape[3] else None
    grad_x, grad_first = engine.adjoint(system, length, grad_last, flags, grad_states, settings.complete)
    target.copy_(grad_x.unflatten(0, (batch, channels)).transpose(1, 2))
    return result, torch.cat([grad_first, grad_first], 1).view(carry_shape)


def _for_each_sequence(flags: Tensor | None, channels: int) -> Tensor | None:
    return None if flags is None else flags.unsqueeze(1).expand(-1, channels, -1).flatten(0, 1)


def _save(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
    signal, carry, real, restart, *rest = inputs
    ctx.settings = Settings(*rest)
    ctx.shape, ctx.dtype, ctx.device, ctx.carried = signal.shape, signal.dtype, signal.device, carry is not None
    ctx.save_for_backward(real, restart)
    ctx.save_for_forward(real, restart)
    ctx.set_materialize_grads(False)  # zeros for unused states would be as large as the states


def _backward(ctx: Any, grad_signal: Tensor | None, grad_carry: Tensor | None) -> tuple[Tensor | None, ...]:
    settings = ctx.settings
    if grad_signal is None:
        shape = ctx.shape[:3] if settings.transposed else (*ctx.shape, 0)
        grad_signal = torch.zeros(shape, dtype=ctx.dtype, device=ctx.device)
    if settings.transposed and not settings.complete:
        grad_carry = None
    complete = bool(ctx.shape[3] != 0) if settings.transposed else ctx.carried
    opposite = settings._replace(complete=complete, transposed=not settings.transposed)
    real, restart = ctx.saved_tensors
    signal, carry = recurrence(grad_signal, grad_carry, real, restart, opposite)
    return signal, carry if ctx.carried else None, None, None, *[None] * len(settings)


def _vmap(info: Any, mapped: Sequence[int | None], signal: Tensor, *others: Any) -> tuple[Any, tuple[int, int]]:
    carry, real, restart, *rest = others
    copies, axis = info.batch_size, int(Settings(*rest).time_first)
    rows = unmapped_shape(signal, mapped[0])[axis]
    result, final = _OPERATOR(
        merge_rows(signal, mapped[0], copies, rows, axis),
        merge_rows(carry, mapped[1], copies, rows),
        merge_rows(real, mapped[2], copies, rows),
        merge_rows(restart, mapped[3], copies, rows),
        *rest,
    )
    return (result.unflatten(axis, (copies, rows)), final.unflatten(0, (copies, rows))), (axis, 0)


class _Eager(torch.autograd.Function):
    backward = staticmethod(_backward)

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor]:
        _save(ctx, inputs, None)
        return _compute(*inputs)


def _jvp(ctx: Any, signal: Tensor | None, carry: Tensor | None, *_: Any) -> tuple[Tensor, Tensor]:
    if signal is None:
        signal = torch.zeros(ctx.shape, dtype=ctx.dtype, device=ctx.device)
    real, restart = ctx.saved_tensors
    return recurrence(signal, carry, real, restart, ctx.settings)


_OPERATOR = define(
    "invariant(Tensor signal, Tensor? carry, Tensor? real, Tensor? restart, str measure, int order, float step, "
    "str method, float shift, bool time_first, bool complete, bool transposed) -> (Tensor, Tensor)",
    _compute,
    _fake,
    _vmap,
    save=_save,
    backward=_backward,
)
_TRANSFORMABLE = transformable(_OPERATOR, _save, _backward, _jvp)
