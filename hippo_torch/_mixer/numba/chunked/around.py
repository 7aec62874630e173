"""Into the layout of the products and out of it, with the silu, the skip and the gate on the way; and the adjoints.

    value = silu(values),   y = (read + skip value) silu(gate)

Layout. `places` (chunks, size, 2) has the row and the time of each position of a block, and a time of -1 at padding and
past the end. Arrays of a call are (rows, length, channels), where channel ``i`` follows head ``i % heads``. *Grouped*
ones are (chunks, heads, size, width), with each head's channels side by side and then zeros; `skip` is (heads, width).
`line` is scratch for one position in the order of a call, and has zeros past its channels.
"""

from hippo_torch._mixer.numba.loops import WIDE, at, clear, silu_and_slope
from hippo_torch._mixer.numba.vectors import load_some, sigmoid, store_some
from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.kinds import Flags1, Flags2, Floats1, Floats2, Floats3, Floats4, Integers3, Pointer
from hippo_torch._numba.simd import BLOCK, LANES, load, load_columns, load_pair, pointer, store


def load_block(
    values: Floats3, controls: Floats3, unit_keys: Floats3, half_rates: Floats3, real: Flags2, starts_stream: Flags2,
    places: Integers3, value: Floats4, query: Floats3, key: Floats3, rates: Floats3, opening: Flags2, cut: Flags1,
    line: Floats1, start: int,
) -> None:  # fmt: skip
    """Fill `places` and the block's arrays from time `start` on, with zeros at padding. The rows' chunks take turns."""
    rows, length, channels = values.shape
    chunks, heads, size, width = value.shape
    scratch = pointer(line, 0)
    for chunk in range(chunks):
        row = chunk % rows
        cut[chunk] = False
        for t in range(size):
            time = start + chunk // rows * size + t
            present = time < length and at(real, row, time, True)
            places[chunk, t, 0] = row
            places[chunk, t, 1] = time if present else -1
            opening[chunk, t] = present and at(starts_stream, row, time, False)
            cut[chunk] |= opening[chunk, t]
            if present:
                for i in range(0, channels, LANES):
                    x = load_some(pointer(values[row, time], i), min(LANES, channels - i))
                    store(scratch, i, x * sigmoid(x))
            else:
                clear(scratch, channels)
            _group(pointer(value[chunk, 0, t], 0), scratch, heads, width, size * width)
        _load_columns(controls, places, chunk, query)
        _load_columns(unit_keys, places, chunk, key)
        _load_columns(half_rates, places, chunk, rates)


def gate(
    read: Floats4, value: Floats4, skip: Floats2, gates: Floats3, places: Integers3, y: Floats3, line: Floats1
) -> None:
    """It uses `read` up, and leaves `y` alone at padding."""
    chunks, heads, size, width = read.shape
    channels = gates.shape[2]
    scratch = pointer(line, 0)
    for chunk in range(chunks):
        _add_skipped(pointer(read[chunk], 0), pointer(value[chunk], 0), pointer(skip, 0), heads, size, width)
        for t in range(size):
            row = places[chunk, t, 0]
            time = places[chunk, t, 1]
            if time < 0:
                continue
            _ungroup(scratch, pointer(read[chunk, 0, t], 0), heads, width, size * width)
            for i in range(0, channels, LANES):
                count = min(LANES, channels - i)
                x = load_some(pointer(gates[row, time], i), count)
                store_some(pointer(y[row, time], i), count, load(scratch, i) * (x * sigmoid(x)))


def gate_adjoint(
    read: Floats4, value: Floats4, skip: Floats2, gates: Floats3, places: Integers3, gradients: Floats3, line: Floats1
) -> None:
    """Turns `read` into its gradient, and `gradients` from those of `y` into those of `gates`."""
    chunks, heads, size, width = read.shape
    channels = gates.shape[2]
    scratch = pointer(line, 0)
    for chunk in range(chunks):
        _add_skipped(pointer(read[chunk], 0), pointer(value[chunk], 0), pointer(skip, 0), heads, size, width)
        for t in range(size):
            row = places[chunk, t, 0]
            time = places[chunk, t, 1]
            if time < 0:
                clear(scratch, channels)
            else:
                _ungroup(scratch, pointer(read[chunk, 0, t], 0), heads, width, size * width)
                for i in range(0, channels, LANES):
                    count = min(LANES, channels - i)
                    opened, slope = silu_and_slope(load_some(pointer(gates[row, time], i), count))
                    given = load_some(pointer(gradients[row, time], i), count)
                    store_some(pointer(gradients[row, time], i), count, given * load(scratch, i) * slope)
                    store(scratch, i, given * opened)
            _group(pointer(read[chunk, 0, t], 0), scratch, heads, width, size * width)


def store_gradients(
    grad_value: Floats4, grad_query: Floats3, grad_key: Floats3, grad_rates: Floats3, grad_read: Floats4,
    value: Floats4, skip: Floats2, places: Integers3, values: Floats3, grad_controls: Floats3, grad_half_rates: Floats3,
    grad_skip: Floats2, line: Floats1,
) -> None:  # fmt: skip
    """The adjoint of `load_block` and of the skip. Overwrites `values` with their gradient, and adds to `grad_skip`."""
    chunks, heads, size, width = value.shape
    channels = values.shape[2]
    scratch = pointer(line, 0)
    for chunk in range(chunks):
        given = pointer(grad_read[chunk], 0)
        _add_skipped(pointer(grad_value[chunk], 0), given, pointer(skip, 0), heads, size, width)
        _add_over_time(pointer(grad_skip, 0), given, pointer(value[chunk], 0), heads, size, width)
        for t in range(size):
            row = places[chunk, t, 0]
            time = places[chunk, t, 1]
            if time < 0:
                continue
            _ungroup(scratch, pointer(grad_value[chunk, 0, t], 0), heads, width, size * width)
            for i in range(0, channels, LANES):
                count = min(LANES, channels - i)
                _, slope = silu_and_slope(load_some(pointer(values[row, time], i), count))
                store_some(pointer(values[row, time], i), count, load(scratch, i) * slope)
        _store_columns(grad_query, places, chunk, grad_controls, 0)
        _store_columns(grad_key, places, chunk, grad_controls, grad_query.shape[1])
        _store_columns(grad_rates, places, chunk, grad_half_rates, 0)


def transpose(source: Floats3, target: Floats3) -> None:
    """Of each of a stack of contiguous matrices."""
    count, rows, columns = source.shape
    for matrix in range(count):
        _transpose(pointer(target[matrix], 0), rows, pointer(source[matrix], 0), columns, rows, columns)


@inlined
def _load_columns(source: Floats3, places: Integers3, chunk: int, target: Floats3) -> None:
    """The first channels of `source` as the rows of ``target[chunk]``, whose columns are the positions."""
    _, count, size = target.shape
    for t in range(size):
        column = pointer(target[chunk], t)
        if places[chunk, t, 1] < 0:
            for i in range(count):
                column[i * size] = 0
        else:
            position = pointer(source[places[chunk, t, 0], places[chunk, t, 1]], 0)
            for i in range(count):
                column[i * size] = position[i]


@inlined
def _store_columns(source: Floats3, places: Integers3, chunk: int, target: Floats3, first: int) -> None:
    """The way back, to the channels of `target` from `first` on."""
    _, count, size = source.shape
    for t in range(size):
        if places[chunk, t, 1] >= 0:
            column = pointer(source[chunk], t)
            position = pointer(target[places[chunk, t, 0], places[chunk, t, 1]], first)
            for i in range(count):
                position[i] = column[i * size]


@helper
def _group(grouped: Pointer, line: Pointer, heads: int, width: int, stride: int) -> None:
    """``grouped[head stride + i] = line[i heads + head]``."""
    _transpose(grouped, stride, line, heads, width, heads)


@helper
def _ungroup(line: Pointer, grouped: Pointer, heads: int, width: int, stride: int) -> None:
    _transpose(line, heads, grouped, stride, heads, width)


@helper
def _transpose(target: Pointer, target_stride: int, source: Pointer, stride: int, rows: int, columns: int) -> None:
    if rows % BLOCK or columns % BLOCK:
        for row in range(rows):
            for column in range(columns):
                target[column * target_stride + row] = source[row * stride + column]
        return
    for row in range(0, rows, BLOCK):
        for column in range(0, columns, BLOCK):
            square = load_columns((source,), row * stride + column, stride)
            for k in range(BLOCK):
                store(target, (column + k) * target_stride + row, square[k])


@helper
def _add_skipped(target: Pointer, source: Pointer, skip: Pointer, heads: int, size: int, width: int) -> None:
    for head in range(heads):
        for t in range(size):
            for i in range(0, width, WIDE):
                place = (head * size + t) * width + i
                skipped = load_pair(skip, head * width + i) * load_pair(source, place)
                store(target, place, load_pair(target, place) + skipped)


@helper
def _add_over_time(target: Pointer, left: Pointer, right: Pointer, heads: int, size: int, width: int) -> None:
    for head in range(heads):
        for i in range(0, width, WIDE):
            total = load_pair(left, head * size * width + i) * load_pair(right, head * size * width + i)
            for t in range(1, size):
                place = (head * size + t) * width + i
                total = total + load_pair(left, place) * load_pair(right, place)
            store(target, head * width + i, load_pair(target, head * width + i) + total)
