"""The gradient of the recurrence with respect to its clock, as an operator."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from hippo_torch._common.carry import working_dtype
from hippo_torch._common.guard import FLOATS, Guard
from hippo_torch._common.operators import (
    Argument,
    Results,
    VmapInfo,
    define,
    for_backend,
    merge_rows,
    refuse_second_derivative,
    save_nothing,
    unmapped_shape,
)
from hippo_torch._legs import arguments, compute
from hippo_torch._legs.interface import Settings


def growth_adjoint(
    x: Tensor, carry: Tensor | None, growth: Tensor, grad_states: Tensor, grad_carry: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of `x`, `carry` and `growth`."""
    operator = for_backend(_operator, x, settings.backend)
    grad_x, first, to_growth = operator(x, carry, growth, grad_states, grad_carry, *settings)
    return grad_x, first, to_growth.sum_to_size(growth.shape)


def _settings(arguments: Sequence[Any]) -> Settings:
    """Those among the operator's last `arguments`."""
    return Settings(*arguments[-len(Settings._fields) :])


def _compute(
    x: Tensor, carry: Tensor | None, growth: Tensor, grad_states: Tensor, grad_carry: Tensor | None, *rest: Argument
) -> Results:
    given = _settings(rest)
    guard = Guard("growth_adjoint", x.device)
    guard.tensor("x", x, (None, None, None), FLOATS)
    arguments.guard_call(guard, given, given.sizes(x), x.dtype, carry, growth)
    guard.tensor("grad_states", grad_states, (*x.shape, (0, given.order)), x.dtype)
    guard.tensor("grad_carry", grad_carry, given.carry_shape(x), working_dtype(x.dtype))
    return compute.growth_adjoint(x, carry, growth, grad_states, grad_carry, given)


def _fake(x: Tensor, carry: Tensor | None, growth: Tensor, *rest: Argument) -> Results:
    carry_shape = _settings(rest).carry_shape(x)
    working = working_dtype(x.dtype)
    grad_growth = growth.new_empty(carry_shape[0], growth.shape[1])
    return x.new_empty(x.shape, dtype=working), x.new_empty(carry_shape, dtype=working), grad_growth


def _vmap(info: VmapInfo, mapped: Sequence[int | None], *inputs: Argument) -> tuple[Results, tuple[int, ...]]:
    """The mapped axis becomes more rows of the batch."""
    tensors: Sequence[Any] = inputs[: _operator.tensors]
    settings = _settings(inputs)
    copies = info.batch_size
    axis = int(settings.time_first)
    rows = unmapped_shape(tensors[0], mapped[0])[axis]
    input_axes = axis, 0, 0, axis, 0  # where each tensor has its batch
    result_axes = axis, 0, 0
    merged = [
        merge_rows(tensor, at, copies, rows, batch_axis)
        for tensor, at, batch_axis in zip(tensors, mapped, input_axes, strict=False)
    ]
    results = zip(_operator.registered(*merged, *settings), result_axes, strict=True)
    return tuple(result.unflatten(batch_axis, (copies, rows)) for result, batch_axis in results), result_axes


_operator = define(
    "growth_adjoint(Tensor x, Tensor? carry, Tensor growth, Tensor grad_states, Tensor? grad_carry, SymInt? seen, "
    "int order, str method, str backend, bool time_first) -> (Tensor, Tensor, Tensor)",
    _compute,
    _fake,
    _vmap,
    save=save_nothing,
    backward=refuse_second_derivative,
    jvp=refuse_second_derivative,
    capturable=True,
)
