"""The gradient of the recurrence with respect to its clock, as an operator."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from hippo_torch._common.carry import working_dtype
from hippo_torch._common.guard import FLOATS, Guard
from hippo_torch._common.operators import (
    define,
    for_backend,
    merge_rows,
    refuse_second_derivative,
    save_nothing,
    transformable,
    unmapped_shape,
)
from hippo_torch._legs import arguments, compute
from hippo_torch._legs.interface import Settings
from hippo_torch._runtime.torch_private import transformed


def growth_adjoint(
    x: Tensor, carry: Tensor | None, growth: Tensor, grad_states: Tensor, grad_carry: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of `x`, `carry` and `growth`."""
    call = _transformable if transformed() else for_backend(_operator, x, settings.backend)
    grad_x, first, to_growth = call(x, carry, growth, grad_states, grad_carry, *settings)
    return grad_x, first, to_growth.sum_to_size(growth.shape)


def _compute(
    x: Tensor, carry: Tensor | None, growth: Tensor, grad_states: Tensor, grad_carry: Tensor | None, *settings: Any
) -> tuple[Tensor, ...]:
    given, guard = Settings(*settings), Guard("growth_adjoint", x.device)
    guard.tensor("x", x, (None, None, None), FLOATS)
    arguments.guard_call(guard, given, given.sizes(x), x.dtype, carry, growth)
    guard.tensor("grad_states", grad_states, (*x.shape, (0, given.order)), x.dtype)
    guard.tensor("grad_carry", grad_carry, given.carry_shape(x), working_dtype(x.dtype))
    return compute.growth_adjoint(x, carry, growth, grad_states, grad_carry, given)


def _fake(
    x: Tensor, carry: Tensor | None, growth: Tensor, grad_states: Tensor, grad_carry: Tensor | None, *settings: Any
) -> tuple[Tensor, ...]:
    shape, wide = Settings(*settings).carry_shape(x), working_dtype(x.dtype)
    return x.new_empty(x.shape, dtype=wide), x.new_empty(shape, dtype=wide), growth.new_empty(shape[0], growth.shape[1])


def _vmap(info: Any, mapped: Sequence[int | None], *inputs: Any) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
    tensors, settings = inputs[:5], Settings(*inputs[5:])
    copies, axis = info.batch_size, int(settings.time_first)
    rows = unmapped_shape(tensors[0], mapped[0])[axis]
    batch_axes = zip(tensors, mapped, (axis, 0, 0, axis, 0), strict=False)
    results = _operator(*(merge_rows(tensor, at, copies, rows, to) for tensor, at, to in batch_axes), *settings)
    axes = axis, 0, 0
    return tuple(result.unflatten(to, (copies, rows)) for result, to in zip(results, axes, strict=True)), axes


_operator = define(
    "growth_adjoint(Tensor x, Tensor? carry, Tensor growth, Tensor grad_states, Tensor? grad_carry, SymInt? seen, "
    "int order, str method, str backend, bool time_first) -> (Tensor, Tensor, Tensor)",
    _compute,
    _fake,
    _vmap,
    save=save_nothing,
    backward=refuse_second_derivative,
    capturable=True,
)
_transformable = transformable(_operator, save_nothing, refuse_second_derivative, refuse_second_derivative)
