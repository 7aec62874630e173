"""The recurrence and its adjoint as one PyTorch operator: autograd, vmap, compile and export.

The map is linear, so its derivative is itself, its gradient is its transpose, and neither saves
anything but the clock.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from hippo_torch import _backends as backends
from hippo_torch._backends import dense
from hippo_torch._backends.base import Backend, Plan, working_dtype
from hippo_torch._backends.dense import summed
from hippo_torch._backends.products import kept_bits
from hippo_torch._math.schemes import SCHEMES
from hippo_torch._runtime import buffers


class Settings(NamedTuple):
    """The operator's arguments after its tensors.

    `seen` is as in `Plan`. Without `complete`, the states come back with an empty last axis; or,
    when `transposed`, the gradient of the first carry is not computed.
    """

    seen: int | None
    order: int
    method: str
    backend: str
    time_first: bool
    complete: bool
    transposed: bool


LIBRARY = torch.library.Library("hippo_torch", "DEF")
LIBRARY.define(
    "recurrence(Tensor signal, Tensor? carry, Tensor? growth, SymInt? seen, int order, str method, str backend, "
    "bool time_first, bool complete, bool transposed) -> (Tensor, Tensor)",
    tags=(torch.Tag.pt2_compliant_tag,),
)


def recurrence(
    signal: Tensor, carry: Tensor | None, growth: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor]:
    """Samples (batch, length, channels) and a carry to states and a carry; `transposed`, their gradients back.

    With `time_first`, the first two axes of the samples and the states change places.
    """
    if transformed():
        return _Transformable.apply(signal, carry, growth, *settings)
    if observed() or not plain(signal) or not (carry is None or plain(carry)):
        return torch.ops.hippo_torch.recurrence.default(signal, carry, growth, *settings)
    # The dispatcher's detours through Python would cost as much as a small call itself.
    if torch.is_grad_enabled() and (signal.requires_grad or (carry is not None and carry.requires_grad)):
        return _Eager.apply(signal, carry, growth, *settings)
    return _compute(signal, carry, growth, *settings)


def last_state(x: Tensor, order: int, method: str, name: str) -> Tensor | None:
    """The last state of a whole even stream `x` (batch, length, channels) as one bare product, or None.

    The product is so quick that building a carry around it would double the time.
    """
    device, scheme = x.device, SCHEMES[method]
    if observed() or not plain(x) or not x.numel() or x.dtype != working_dtype(x.dtype):
        return None
    backend, plan = backends.select(name, scheme, order, device), Plan(scheme, order, x.shape[1], False, 0)
    backend, plan = backends.route_last_state(backend, plan, x.shape[0] * x.shape[2])
    if backend is not dense or not summed.serves_whole(plan) or _autocasting(device) or kept_bits(device) < 24:
        return None
    c = summed.whole(plan, x)
    return c if not x.is_cpu or np.isfinite(c.numpy(force=True)).all() else None


def transformed() -> bool:
    """Whether `torch.func` or forward mode is at work; an operator's own autograd serves neither."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def observed() -> bool:
    """Whether anything but plain autograd needs to see the operations that run."""
    return bool(
        torch.compiler.is_compiling()
        or transformed()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._get_tracing_state()
    )


def plain(tensor: Tensor) -> bool:
    """Whether a tensor is just the numbers in its memory, with nothing for the dispatcher to resolve."""
    return (
        type(tensor) is Tensor
        and torch._C._has_storage(tensor)
        and not (tensor.is_meta or tensor.is_neg() or tensor._is_zerotensor() or tensor.is_nested)
    )


def merge_rows(tensor: Tensor | None, mapped: int | None, copies: int, rows: int, axis: int = 0) -> Tensor | None:
    """For vmap rules: `tensor` with its `mapped` axis (or copies of it) folded into its `rows` on `axis`."""
    if tensor is None:
        return None
    tensor = tensor.unsqueeze(axis) if mapped is None else tensor.movedim(mapped, axis)
    return tensor.expand(*tensor.shape[:axis], copies, rows, *tensor.shape[axis + 2 :]).flatten(axis, axis + 1)


def _autocasting(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def _shapes(signal: Tensor, settings: Settings) -> tuple[tuple[int, ...], tuple[int, ...]]:
    last = () if settings.transposed else (settings.order if settings.complete else 0,)
    return (*signal.shape[:3], *last), (signal.shape[int(settings.time_first)], signal.shape[2], 2 * settings.order + 1)


def _fake(signal: Tensor, carry: Tensor | None, growth: Tensor | None, *rest: Any) -> tuple[Tensor, Tensor]:
    settings, wide = Settings(*rest), working_dtype(signal.dtype)
    shape, carry_shape = _shapes(signal, settings)
    dtype = wide if settings.transposed else signal.dtype
    return signal.new_empty(shape, dtype=dtype), signal.new_empty(carry_shape, dtype=wide)


def _compute(signal: Tensor, carry: Tensor | None, growth: Tensor | None, *rest: Any) -> tuple[Tensor, Tensor]:
    device, settings = signal.device, Settings(*rest)
    if _autocasting(device):
        with torch.autocast(device.type, enabled=False):
            return _compute(signal, carry, growth, *rest)
    scheme, wide = SCHEMES[settings.method], working_dtype(signal.dtype)
    backend = backends.select(settings.backend, scheme, settings.order, device)
    shape, carry_shape = _shapes(signal, settings)
    result = buffers.empty(shape, signal.new_empty(0, dtype=wide) if settings.transposed else signal)
    source, target = (signal.transpose(0, 1), result.transpose(0, 1)) if settings.time_first else (signal, result)
    if 0 in shape[:3]:
        return result, signal.new_zeros(carry_shape, dtype=wide) if carry is None else carry.contiguous().clone()

    carried = settings.complete if settings.transposed else carry is not None
    irregular = None if growth is None else growth.numpy(force=True)
    plan = Plan(scheme, settings.order, source.shape[1], carried, settings.seen, irregular)
    if not (signal.shape[3] if settings.transposed else settings.complete):
        backend, plan = backends.route_last_state(backend, plan, carry_shape[0] * carry_shape[1])
    if settings.transposed:
        carry = signal.new_zeros(carry_shape, dtype=wide) if carry is None else carry
        first = backend.adjoint(plan, target, carry, source if signal.shape[3] else None)
        return result, first if carried else first.zero_()
    final = backend.forward(plan, source, carry, target if settings.complete else None)
    # Looking costs a GPU a synchronization, which only an irregular call has paid already.
    if device.type == "cpu" or (growth is not None and settings.seen is None):
        _check_overflow(plan, backend, source, carry, target, final)
    return result, final


def _check_overflow(
    plan: Plan, backend: Backend, x: Tensor, carry: Tensor | None, states: Tensor, final: Tensor
) -> None:
    # A kernel's overflow stays in its state. It can pass where states are narrower, or made apart from it;
    # but a projection is no larger than what it was given, so modest input spares that look.
    passing = states.dtype != final.dtype or (backend is dense and (plan.scheme.rule or _huge(x) or _huge(carry)))
    stored = states if states.is_contiguous() else states.transpose(0, 1)  # else the reduction copies them
    extremes = stored.aminmax() if passing and states.numel() else ()
    if np.isfinite(final.numpy(force=True)).all() and all(map(math.isfinite, extremes)):
        return
    overflowed = ~(final.isfinite().all(2) & states.isfinite().all(3).all(1)) & x.isfinite().all(1)
    if carry is not None:
        overflowed &= carry.isfinite().all(2)
    if overflowed.any():
        raise OverflowError(
            f"method {plan.scheme.name!r} overflowed {x.dtype} on finite input, "
            f"in row {int(overflowed.nonzero()[0, 0])} of the batch; "
            "scale the input down, use a wider dtype, or use method='foh', which is stable at any spacing"
        )


def _huge(tensor: Tensor | None) -> bool:
    return tensor is not None and not tensor.abs().max() < torch.finfo(tensor.dtype).max ** 0.5


def _save(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
    signal, carry, growth, *rest = inputs
    ctx.settings = settings = Settings(*rest)
    ctx.shape, ctx.dtype, ctx.device, ctx.carried = signal.shape, signal.dtype, signal.device, carry is not None
    ctx.save_for_backward(growth)
    ctx.save_for_forward(growth)
    ctx.set_materialize_grads(False)  # zeros for unused states would be as large as the states
    complete = signal.shape[3] != 0 if settings.transposed else carry is not None
    ctx.opposite = (*rest[:-2], bool(complete), not settings.transposed)


def _backward(ctx: Any, grad_signal: Tensor | None, grad_carry: Tensor | None) -> tuple[Tensor | None, ...]:
    settings = ctx.settings
    if grad_signal is None:
        shape = ctx.shape[:3] if settings.transposed else (*ctx.shape, 0)
        grad_signal = torch.zeros(shape, dtype=ctx.dtype, device=ctx.device)
    if settings.transposed and not settings.complete:
        grad_carry = None
    signal, carry = recurrence(grad_signal, grad_carry, ctx.saved_tensors[0], Settings(*ctx.opposite))
    return signal.to(ctx.dtype), carry if ctx.carried else None, None, *[None] * len(settings)


def _vmap(
    info: Any, mapped: Sequence[int | None], signal: Tensor, carry: Tensor | None, growth: Tensor | None, *rest: Any
) -> tuple[tuple[Tensor, Tensor], tuple[int, int]]:
    copies, axis = info.batch_size, int(Settings(*rest).time_first)
    rows = [size for place, size in enumerate(signal.shape) if place != mapped[0]][axis]
    if growth is not None and (mapped[2] is not None or growth.shape[0] != 1):
        growth = merge_rows(growth, mapped[2], copies, rows)
    result, final = torch.ops.hippo_torch.recurrence.default(
        merge_rows(signal, mapped[0], copies, rows, axis), merge_rows(carry, mapped[1], copies, rows), growth, *rest
    )
    return (result.unflatten(axis, (copies, rows)), final.unflatten(0, (copies, rows))), (axis, 0)


class _Eager(torch.autograd.Function):
    backward = staticmethod(_backward)

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor]:
        _save(ctx, inputs, None)
        return _compute(*inputs)


class _Transformable(torch.autograd.Function):
    generate_vmap_rule = True
    setup_context = staticmethod(_save)
    backward = staticmethod(_backward)

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor]:
        return torch.ops.hippo_torch.recurrence.default(*inputs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, Tensor]:
        signal, carry = tangents[:2]
        if signal is None:
            signal = torch.zeros(ctx.shape, dtype=ctx.dtype, device=ctx.device)
        return recurrence(signal, carry, ctx.saved_tensors[0], ctx.settings)


LIBRARY.impl("recurrence", _compute, "CompositeExplicitAutograd")
torch.library.register_fake("hippo_torch::recurrence", _fake, lib=LIBRARY)
torch.library.register_autograd("hippo_torch::recurrence", _backward, setup_context=_save, lib=LIBRARY)
torch.library.register_vmap("hippo_torch::recurrence", _vmap, lib=LIBRARY)
