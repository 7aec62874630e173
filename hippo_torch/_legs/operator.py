"""The LegS recurrence and its adjoint as a PyTorch operator: see `linear`. Its clock is the growth."""

from typing import NamedTuple

from torch import Tensor

from hippo_torch._common.carry import working_dtype
from hippo_torch._common.guard import FLOATS, Guard
from hippo_torch._common.linear_operator import LinearOperator, Results
from hippo_torch._legs import arguments, compute
from hippo_torch._legs.interface import Settings
from hippo_torch._legs.time_gradients import growth_adjoint


def forward(x: Tensor, carry: Tensor | None, growth: Tensor | None, settings: Settings, all_states: bool) -> Results:
    """`compute.forward`, differentiable and traceable."""
    return _operator(_Arguments(x, carry, growth, *settings, complete=all_states, transposed=False))


def adjoint(
    grad_states: Tensor, grad_carry: Tensor | None, growth: Tensor | None, settings: Settings, carry_wanted: bool
) -> Results:
    """`compute.adjoint`, likewise."""
    return _operator(_Arguments(grad_states, grad_carry, growth, *settings, complete=carry_wanted, transposed=True))


class _Arguments(NamedTuple):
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


def _compute(given: _Arguments) -> Results:
    signal, settings, guard = given.signal, given.settings(), Guard("recurrence", given.signal.device)
    guard.tensor("signal", signal, (None, None, None, (0, given.order))[: 3 + given.transposed], FLOATS)
    arguments.guard_call(guard, settings, settings.sizes(signal), signal.dtype, given.carry, given.growth)
    direction = compute.adjoint if given.transposed else compute.forward
    return direction(signal, given.carry, given.growth, settings, given.complete)


def _fake(given: _Arguments) -> Results:
    signal, wide = given.signal, working_dtype(given.signal.dtype)
    carry = signal.new_empty(given.settings().carry_shape(signal), dtype=wide)
    if given.transposed:
        return signal.new_empty(signal.shape[:3], dtype=wide), carry
    return signal.new_empty(*signal.shape, given.order if given.complete else 0), carry


def _clock_adjoint(given: _Arguments, grad_states: Tensor, grad_carry: Tensor | None) -> Results:
    assert given.growth is not None
    return growth_adjoint(given.signal, given.carry, given.growth, grad_states, grad_carry, given.settings())


_operator = LinearOperator(
    "recurrence(Tensor signal, Tensor? carry, Tensor? growth, SymInt? seen, int order, str method, str backend, "
    "bool time_first, bool complete, bool transposed) -> (Tensor, Tensor)",
    _Arguments,
    _compute,
    _fake,
    _clock_adjoint,
)
