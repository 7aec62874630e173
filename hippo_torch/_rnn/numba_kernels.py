"""The steps of a `LegSCell`, and their adjoint, for the rows ``first <= row < stop`` of a batch.

    f     += h W_h              (padding repeats the last f, and a reset has emptied h)
    c      = LegS.step(f)
    a, g  += c W_c
    h     += sigmoid(g) (tanh(a) - h)

Layout. Arrays are (steps, batch, ...), as in `interface.Stretch`, but `growth` may have a batch of one.
A weight comes in *panels*: (columns / LANES, rows, LANES). `sums` has room for any product and `LANES`
more. `work` and `constants` are those of the `stepper` for these rows.
"""

from typing import Any

from numba import types
from numba.extending import overload

from hippo_torch._common.schemes import RESET
from hippo_torch._legs.numba import single, zoh_foh
from hippo_torch._numba.activations import sigmoid, significant, tanh
from hippo_torch._numba.jit import OPTIONS, helper, inlined
from hippo_torch._numba.simd import LANES, address, load, moved, pointer, prefetch, store, zeros_like

ROWS = 8  # that a product takes at a time, in two fours
_AHEAD = 8  # rows of a panel


def forward(
    hiddens: Any,
    gates: Any,
    memories: Any,
    written: Any,
    carry: Any,
    growth: Any,
    padded: Any,
    from_hidden: Any,
    from_memory: Any,
    sums: Any,
    work: Any,
    constants: Any,
    first: int,
    stop: int,
) -> bool:
    """Returns whether all coefficients are finite."""
    size, channels, zero = hiddens.shape[2], written.shape[2], hiddens.dtype.type(0)
    carry_at, finite = address(carry[first]), True
    clocks = slice(first, stop) if growth.shape[1] > 1 else slice(0, 1)
    for k in range(len(gates)):
        _product(sums, hiddens[k], from_hidden, channels, first, stop)
        for row in range(first, stop):
            for channel in range(channels):
                if padded[k, row]:
                    written[k, row, channel] = carry[row, channel, -1]
                elif not _resets(growth, k, row):
                    written[k, row, channel] += sums[(row - first) * channels + channel]

        places = address(written[k, first]), carry_at, address(memories[k, first]), carry_at
        finite &= _step(places, growth[k][clocks], work, constants)

        _product(sums, memories[k], from_memory, 2 * size, first, stop)
        for row in range(first, stop):
            a, read = pointer(gates[k, row], 0), pointer(sums, (row - first) * 2 * size)
            g, before, after = moved(a, size), pointer(hiddens[k, row], 0), pointer(hiddens[k + 1, row], 0)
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
    hiddens: Any,
    gates: Any,
    grad_output: Any,
    grad_hidden: Any,
    grad_gates: Any,
    grad_written: Any,
    grad_carry: Any,
    growth: Any,
    padded: Any,
    to_hidden: Any,
    to_memory: Any,
    sums: Any,
    work: Any,
    constants: Any,
    first: int,
    stop: int,
) -> None:
    size, channels, order = hiddens.shape[2], grad_carry.shape[1], grad_carry.shape[2] // 2
    carry_at, zero, one = address(grad_carry[first]), hiddens.dtype.type(0), hiddens.dtype.type(1)
    clocks = slice(first, stop) if growth.shape[1] > 1 else slice(0, 1)
    for k in range(len(gates) - 1, -1, -1):
        for row in range(first, stop):
            a, grad_a = pointer(gates[k, row], 0), pointer(grad_gates[k, row], 0)
            g, grad_g = moved(a, size), moved(grad_a, size)
            before, grad_h = pointer(hiddens[k, row], 0), pointer(grad_hidden[row], 0)
            given, emptied = pointer(grad_output[k, row], 0), _resets(growth, k, row)
            for i in range(size):
                total = grad_h[i] + given[i]
                grad_h[i], grad_a[i] = total * (one - g[i]), significant(total * g[i] * (one - a[i] * a[i]))
            for i in range(size):
                grad_g[i] = significant(grad_h[i] * g[i] * (a[i] - (zero if emptied else before[i])))

        _product(sums, grad_gates[k], to_memory, channels * order, first, stop)
        places = address(grad_written[k, first]), carry_at, address(sums), carry_at
        _step_back(places, growth[k][clocks], work, constants)
        for row in range(first, stop):
            owed = pointer(grad_written[k, row], 0)
            for channel in range(channels):
                if padded[k, row]:
                    grad_carry[row, channel, -1] += owed[channel]
                owed[channel] = zero if padded[k, row] else significant(owed[channel])

        _product(sums, grad_written[k], to_hidden, size, first, stop)
        for row in range(first, stop):
            grad_h, owed = pointer(grad_hidden[row], 0), pointer(sums, (row - first) * size)
            emptied = _resets(growth, k, row)
            for i in range(size):
                grad_h[i] = zero if emptied else grad_h[i] + owed[i]


@inlined
def _resets(growth: Any, k: int, row: int) -> bool:
    return growth[k, row if growth.shape[1] > 1 else 0] == RESET


@helper
def _product(sums: Any, left: Any, panels: Any, columns: int, first: int, stop: int) -> None:
    """Fill `sums`, as (stop - first, columns), with ``left[first:stop]`` times a weight."""
    # The last panel spills into the next row, so it goes first and is then written over.
    for panel in range(len(panels) - 1, -1, -1):
        weights, target = pointer(panels[panel], 0), pointer(sums, panel * LANES - first * columns)
        for row in range(first, stop, ROWS):
            x, y = _four_rows(left, row, stop - 1), _four_rows(left, row + 4, stop - 1)
            zero = zeros_like(load(weights, 0))
            upper = lower = zero, zero, zero, zero
            for i in range(left.shape[1]):
                w = load(weights, i * LANES)
                prefetch(weights, (i + _AHEAD) * LANES)
                prefetch(weights, (i + _AHEAD) * LANES + LANES // 2)
                upper = _four_sums(upper, w, x, i)
                if stop - row > 4:
                    lower = _four_sums(lower, w, y, i)
            for n in range(min(4, stop - row)):
                store(target, (row + n) * columns, upper[n])
            for n in range(min(4, stop - row - 4)):
                store(target, (row + 4 + n) * columns, lower[n])


@inlined
def _four_rows(left: Any, row: int, last: int) -> Any:
    start, size = pointer(left, 0), left.shape[1]
    r0, r1, r2, r3 = min(row, last), min(row + 1, last), min(row + 2, last), min(row + 3, last)
    return moved(start, r0 * size), moved(start, r1 * size), moved(start, r2 * size), moved(start, r3 * size)


@inlined
def _four_sums(sums: Any, w: Any, x: Any, i: int) -> Any:
    return sums[0] + w * x[0][i], sums[1] + w * x[1][i], sums[2] + w * x[2][i], sums[3] + w * x[3][i]


def _either(by_rule: Any, by_hold: Any) -> Any:
    """For compiled code: the one of two step kernels that the `constants` are for."""

    def step(places: Any, clock: Any, work: Any, constants: Any) -> Any:
        raise NotImplementedError("for compiled code only")

    @overload(step, jit_options=OPTIONS)
    def _(places, clock, work, constants):  # type: ignore[no-untyped-def]  # Numba wants the lambda's exact signature
        kernel = helper(by_rule if isinstance(constants[0], types.Integer) else by_hold)
        return lambda places, clock, work, constants: kernel(*places, clock, work, *constants)

    return step


_step, _step_back = _either(single.forward, zoh_foh.step), _either(single.adjoint, zoh_foh.step_back)
