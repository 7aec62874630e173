"""The time-invariant memories and their adjoint as a PyTorch operator.

`_common/linear_rules.py` describes its arguments, among which the clock is two flags: `real` and `restart`.
"""

import sys
from typing import NamedTuple

import torch
from torch import Tensor

from hippo_torch._common.carry import working_dtype
from hippo_torch._common.checks import MAX_ORDER
from hippo_torch._common.guard import FLOATS, Guard
from hippo_torch._common.linear_rules import LinearRules
from hippo_torch._common.operators import Results, define, exactly
from hippo_torch._runtime import buffers
from hippo_torch._windows import engine
from hippo_torch._windows.chunk_starts import Flags
from hippo_torch._windows.measures import MEASURES
from hippo_torch._windows.system import METHODS, System

_forward = exactly(engine.forward)
_adjoint = exactly(engine.adjoint)


def forward(
    system: System, x: Tensor, carry: Tensor | None, flags: Flags, time_first: bool, all_states: bool
) -> Results:
    """The states of `x` (batch, length, channels), and the carry (batch, channels, 2 order) after them.

    Here the `flags` are (batch, length).
    """
    return _run(_Arguments(x, carry, flags.real, flags.restart, *system, time_first, all_states, transposed=False))


def step_adjoint(system: System, grad_c: Tensor) -> Results:
    """The gradients of one sample and of the carry before it, from that of the coefficients (sequences, order)."""
    return _run(_Arguments(grad_c[:, None, None], None, None, None, *system, False, True, transposed=True))


class _Arguments(NamedTuple):
    signal: Tensor
    carry: Tensor | None
    real: Tensor | None
    restart: Tensor | None
    measure: str
    order: int
    step: float
    method: str
    shift: float
    time_first: bool
    complete: bool
    transposed: bool

    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Those of the two results."""
        shape = self.signal.shape
        carry_shape = shape[int(self.time_first)], shape[2], 2 * self.order
        if self.transposed:
            return tuple(shape[:3]), carry_shape
        return (*shape[:3], self.order if self.complete else 0), carry_shape


def _run(given: _Arguments) -> Results:
    # Like a call that names Triton, this one never needs the host.
    return _operator.directly(given, "triton")


def _fake(given: _Arguments) -> Results:
    shape, carry_shape = given.shapes()
    signal = given.signal
    return signal.new_empty(shape), signal.new_empty(carry_shape, dtype=working_dtype(signal.dtype))


def _check(given: _Arguments) -> None:
    signal = given.signal
    guard = Guard("invariant", given.signal.device)
    guard.choice("measure", given.measure, MEASURES)
    guard.choice("method", given.method, METHODS)
    guard.number("order", given.order, 1, MAX_ORDER)
    guard.number("step", given.step, 1e-13, 1e13)
    guard.number("shift", given.shift, -sys.float_info.max, sys.float_info.max)
    if given.measure == "fourier" and given.order % 2:
        guard.refuse(f"order must be even for a Fourier memory, but is {given.order}")
    shape = (None, None, None, (0, given.order)) if given.transposed else (None, None, None)
    guard.tensor("signal", signal, shape, FLOATS)
    carry_shape = given.shapes()[1]
    length = signal.shape[1 - given.time_first]
    guard.tensor("carry", given.carry, carry_shape, working_dtype(signal.dtype))
    guard.tensor("real", given.real, ((1, carry_shape[0]), length), torch.bool)
    guard.tensor("restart", given.restart, ((1, carry_shape[0]), length), torch.bool)


def _compute(given: _Arguments) -> Results:
    _check(given)
    shape, carry_shape = given.shapes()
    signal = given.signal
    carry = given.carry
    result = buffers.empty(shape, signal)
    working = working_dtype(signal.dtype)
    if 0 in shape[:3]:
        if carry is None:
            return result, signal.new_zeros(carry_shape, dtype=working)
        return result, carry.contiguous().clone()

    source = signal.transpose(0, 1) if given.time_first else signal
    target = result.transpose(0, 1) if given.time_first else result
    batch, length, channels = source.shape[:3]
    system = System(given.measure, given.order, given.step, given.method, given.shift)
    flags = Flags(_for_each_sequence(given.real, batch, channels), _for_each_sequence(given.restart, batch, channels))
    carry = None if carry is None else carry.flatten(0, 1)
    if not given.transposed:
        x = source.transpose(1, 2).reshape(-1, length).to(working)
        states = target if given.complete else None
        return result, _forward(x, system, carry, flags, states).view(carry_shape)

    order = given.order
    grad_last = signal.new_zeros(batch * channels, order, dtype=working) if carry is None else carry[:, :order]
    grad_states = source if signal.shape[3] else None
    grad_x, grad_first = _adjoint(grad_last, system, length, flags, grad_states, given.complete)
    target.copy_(grad_x.unflatten(0, (batch, channels)).transpose(1, 2))
    return result, torch.cat([grad_first, grad_first], 1).view(carry_shape)


def _for_each_sequence(flags: Tensor | None, batch: int, channels: int) -> Tensor | None:
    return None if flags is None else flags.unsqueeze(1).expand(batch, channels, -1).flatten(0, 1)


_rules = LinearRules("invariant", _Arguments, tensors=4, run=_run)
_operator = define(
    "invariant(Tensor signal, Tensor? carry, Tensor? real, Tensor? restart, str measure, int order, float step, "
    "str method, float shift, bool time_first, bool complete, bool transposed) -> (Tensor, Tensor)",
    lambda *inputs: _compute(_Arguments(*inputs)),
    lambda *inputs: _fake(_Arguments(*inputs)),
    _rules.vmap,
    save=_rules.save,
    backward=_rules.backward,
    jvp=_rules.jvp,
    capturable=True,
)
