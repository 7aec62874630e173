"""The steps of a `LegSCell`, and their adjoint, for the rows ``first <= row < stop`` of a batch.

    f     += h W_h              (padding repeats the last f, and a reset has emptied h)
    c      = LegS.step(f)
    a, g  += c W_c
    h     += sigmoid(g) (tanh(a) - h)

Layout. Arrays are (steps, batch, ...), as in `interface.Stretch`, but `growth` may have a batch of one.
A weight comes in panels: see `_numba/panels.py`. `sums` has room for any product and `LANES` more.
`work` and `constants` are those of `stepper.setup` for these rows, and their kinds depend on the scheme.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from numba import types
from numba.extending import overload

from hippo_torch._common.schemes import RESET
from hippo_torch._legs.numba import single, zoh_foh
from hippo_torch._numba.activations import sigmoid, significant, tanh
from hippo_torch._numba.jit import OPTIONS, helper, inlined
from hippo_torch._numba.kinds import (
    Array,
    ContiguousDoubles1,
    ContiguousDoubles2,
    ContiguousFlags2,
    ContiguousFloats1,
    ContiguousFloats2,
    ContiguousFloats3,
    Floats3,
)
from hippo_torch._numba.panels import product
from hippo_torch._numba.simd import address, moved, pointer

_Addresses: TypeAlias = tuple[int, int, int, int]  # of a step's sample, carry before, coefficients and carry after
_Constants: TypeAlias = tuple[object, ...]


def forward(
    hiddens: ContiguousFloats3,
    gates: ContiguousFloats3,
    memories: ContiguousFloats3,
    written: ContiguousFloats3,
    carry: ContiguousFloats3,
    growth: ContiguousDoubles2,
    padded: ContiguousFlags2,
    from_hidden: ContiguousFloats3,
    from_memory: ContiguousFloats3,
    sums: ContiguousFloats1,
    work: Array,
    constants: _Constants,
    first: int,
    stop: int,
) -> bool:
    """Returns whether all coefficients are finite."""
    size = hiddens.shape[2]
    channels = written.shape[2]
    zero = hiddens.dtype.type(0)
    carry_at = address(carry[first])
    finite = True
    clocks = slice(first, stop) if growth.shape[1] > 1 else slice(0, 1)
    for k in range(len(gates)):
        product(pointer(sums, 0), pointer(hiddens[k, first], 0), from_hidden, stop - first, channels)
        for row in range(first, stop):
            for channel in range(channels):
                if padded[k, row]:
                    written[k, row, channel] = carry[row, channel, -1]
                elif not _resets(growth, k, row):
                    written[k, row, channel] += sums[(row - first) * channels + channel]

        addresses = address(written[k, first]), carry_at, address(memories[k, first]), carry_at
        finite &= _step(addresses, growth[k][clocks], work, constants)

        product(pointer(sums, 0), pointer(memories[k, first], 0), from_memory, stop - first, 2 * size)
        for row in range(first, stop):
            a = pointer(gates[k, row], 0)
            read = pointer(sums, (row - first) * 2 * size)
            g = moved(a, size)
            before = pointer(hiddens[k, row], 0)
            after = pointer(hiddens[k + 1, row], 0)
            for i in range(size):
                a[i] = tanh(a[i] + read[i])
            for i in range(size):
                g[i] = sigmoid(g[i] + read[size + i])
            emptied = _resets(growth, k, row)
            for i in range(size):
                h = zero if emptied else before[i]
                after[i] = significant(h + g[i] * (a[i] - h))
    return finite


def adjoint(
    hiddens: ContiguousFloats3,
    gates: ContiguousFloats3,
    grad_output: Floats3,
    grad_hidden: ContiguousFloats2,
    grad_gates: ContiguousFloats3,
    grad_written: ContiguousFloats3,
    grad_carry: ContiguousFloats3,
    growth: ContiguousDoubles2,
    padded: ContiguousFlags2,
    to_hidden: ContiguousFloats3,
    to_memory: ContiguousFloats3,
    sums: ContiguousFloats1,
    work: Array,
    constants: _Constants,
    first: int,
    stop: int,
) -> None:
    size = hiddens.shape[2]
    channels = grad_carry.shape[1]
    order = grad_carry.shape[2] // 2
    carry_at = address(grad_carry[first])
    zero = hiddens.dtype.type(0)
    one = hiddens.dtype.type(1)
    clocks = slice(first, stop) if growth.shape[1] > 1 else slice(0, 1)
    for k in range(len(gates) - 1, -1, -1):
        for row in range(first, stop):
            a = pointer(gates[k, row], 0)
            grad_a = pointer(grad_gates[k, row], 0)
            g = moved(a, size)
            grad_g = moved(grad_a, size)
            before = pointer(hiddens[k, row], 0)
            grad_h = pointer(grad_hidden[row], 0)
            given = pointer(grad_output[k, row], 0)
            emptied = _resets(growth, k, row)
            for i in range(size):
                total = grad_h[i] + given[i]
                grad_h[i] = total * (one - g[i])
                grad_a[i] = significant(total * g[i] * (one - a[i] * a[i]))
            for i in range(size):
                h = zero if emptied else before[i]
                grad_g[i] = significant(grad_h[i] * g[i] * (a[i] - h))

        product(pointer(sums, 0), pointer(grad_gates[k, first], 0), to_memory, stop - first, channels * order)
        addresses = address(grad_written[k, first]), carry_at, address(sums), carry_at
        _step_back(addresses, growth[k][clocks], work, constants)
        for row in range(first, stop):
            grad_f = pointer(grad_written[k, row], 0)
            for channel in range(channels):
                if padded[k, row]:
                    grad_carry[row, channel, -1] += grad_f[channel]
                    grad_f[channel] = zero
                else:
                    grad_f[channel] = significant(grad_f[channel])

        product(pointer(sums, 0), pointer(grad_written[k, first], 0), to_hidden, stop - first, size)
        for row in range(first, stop):
            grad_h = pointer(grad_hidden[row], 0)
            through_f = pointer(sums, (row - first) * size)
            emptied = _resets(growth, k, row)
            for i in range(size):
                grad_h[i] = zero if emptied else grad_h[i] + through_f[i]


@inlined
def _resets(growth: ContiguousDoubles2, k: int, row: int) -> bool:
    return growth[k, row if growth.shape[1] > 1 else 0] == RESET


def _either(by_rule: Callable[..., object], by_hold: Callable[..., object]) -> Callable[..., Any]:
    """For compiled code: the one of two step kernels that the `constants` are for."""

    def step(addresses: _Addresses, clock: ContiguousDoubles1, work: Array, constants: _Constants) -> object:
        raise NotImplementedError("for compiled code only")

    @overload(step, jit_options=OPTIONS)
    def _(addresses, clock, work, constants):  # type: ignore[no-untyped-def]  # Numba wants the lambda's signature
        kernel = helper(by_rule if isinstance(constants[0], types.Integer) else by_hold)
        return lambda addresses, clock, work, constants: kernel(*addresses, clock, work, *constants)

    return step


_step = _either(single.forward, zoh_foh.step)
_step_back = _either(single.adjoint, zoh_foh.step_back)
