"""The LegS recurrence and its adjoint as a PyTorch operator.

`_common/linear_rules.py` describes its arguments, among which the clock is the growth.
"""

from typing import NamedTuple

from torch import Tensor

from hippo_torch._common.carry import working_dtype
from hippo_torch._common.guard import FLOATS, Guard
from hippo_torch._common.linear_rules import LinearRules
from hippo_torch._common.operators import Results, define
from hippo_torch._legs import arguments, compute
from hippo_torch._legs.interface import Settings
from hippo_torch._legs.time_gradients import growth_adjoint


def forward(x: Tensor, carry: Tensor | None, growth: Tensor | None, settings: Settings, all_states: bool) -> Results:
    """`compute.forward`, differentiable and traceable."""
    transposed = False
    return _operator.directly((x, carry, growth, *settings, all_states, transposed), settings.backend)


def adjoint(
    grad_states: Tensor, grad_carry: Tensor | None, growth: Tensor | None, settings: Settings, carry_wanted: bool
) -> Results:
    """`compute.adjoint`, likewise."""
    return _run(_Arguments(grad_states, grad_carry, growth, *settings, complete=carry_wanted, transposed=True))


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


def _run(given: _Arguments) -> Results:
    return _operator.directly(given, given.backend)


def _compute(given: _Arguments) -> Results:
    signal = given.signal
    settings = given.settings()
    guard = Guard("recurrence", signal.device)
    shape = (None, None, None, (0, given.order)) if given.transposed else (None, None, None)
    guard.tensor("signal", signal, shape, FLOATS)
    arguments.guard_call(guard, settings, settings.sizes(signal), signal.dtype, given.carry, given.growth)
    direction = compute.adjoint if given.transposed else compute.forward
    return direction(signal, given.carry, given.growth, settings, given.complete)


def _fake(given: _Arguments) -> Results:
    signal = given.signal
    working = working_dtype(signal.dtype)
    carry = signal.new_empty(given.settings().carry_shape(signal), dtype=working)
    if given.transposed:
        return signal.new_empty(signal.shape[:3], dtype=working), carry
    return signal.new_empty(*signal.shape, given.order if given.complete else 0), carry


def _clock_adjoint(given: _Arguments, grad_states: Tensor, grad_carry: Tensor | None) -> Results:
    assert given.growth is not None
    return growth_adjoint(given.signal, given.carry, given.growth, grad_states, grad_carry, given.settings())


_rules = LinearRules("recurrence", _Arguments, tensors=3, run=_run, clock_adjoint=_clock_adjoint)
_operator = define(
    "recurrence(Tensor signal, Tensor? carry, Tensor? growth, SymInt? seen, int order, str method, str backend, "
    "bool time_first, bool complete, bool transposed) -> (Tensor, Tensor)",
    lambda *inputs: _compute(_Arguments(*inputs)),
    lambda *inputs: _fake(_Arguments(*inputs)),
    _rules.vmap,
    save=_rules.save,
    backward=_rules.backward,
    jvp=_rules.jvp,
    capturable=True,
)
