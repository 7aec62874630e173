"""The step of `system.bands` and its adjoint, through many chunks at once.

    g    = f - sense . c
    y[i] = below[i] c[i-1] + on[i] c[i] + above[i] c[i+1] + drive[i] g - lower[i] y[i-1]
    d[i] = y[i] - upper[i] d[i+1]
    c   += d

Layout. The sweeps are serial, so each vector lane holds its own *run*: one chunk of one sequence.
Runs are numbered by group of sequences, then chunk, then sequence, so that each thread keeps to its
own stretch of the output. ``c`` and ``y`` are planes of (coefficient, lane), and ``c`` has a row of
zeros on either side. At padding, and past a run's end, a step has its ``d`` times zero.
"""

from hippo_torch._numba.jit import helper
from hippo_torch._numba.kinds import (
    ContiguousFloats1,
    ContiguousFloats2,
    ContiguousFloats3,
    ContiguousIntegers1,
    ContiguousIntegers2,
    Flags2,
    Floats4,
    Pointer,
    StridedFloats2,
)
from hippo_torch._numba.memory import clear
from hippo_torch._numba.simd import BLOCK, LANES, load, load_block, load_columns, pointer, prefetch, store

BELOW, ON, ABOVE, DRIVE, SENSE, LOWER, UPPER = range(7)
INDEX_SHAPE = 5, LANES


def scratch_size(order: int) -> int:
    """Two planes, and a row each for the samples and for which of them are real."""
    return (2 * order + 4) * LANES


@helper
def _step(c: Pointer, y: Pointer, samples: Pointer, live: Pointer, bands: ContiguousFloats2, senses: bool) -> None:
    order = len(bands)
    zero = load(c, -LANES)
    g = load(samples, 0)
    if senses:
        for i in range(order):
            g = g - bands[i, SENSE] * load(c, i * LANES)
    chain = zero
    before = zero
    here = load(c, 0)
    for i in range(order):
        after = load(c, (i + 1) * LANES)
        pushed = bands[i, ON] * here + bands[i, DRIVE] * g + bands[i, BELOW] * before + bands[i, ABOVE] * after
        chain = pushed - bands[i, LOWER] * chain
        store(y, i * LANES, chain)
        before = here
        here = after
    chain = zero
    real = load(live, 0)
    for i in range(order - 1, -1, -1):
        chain = load(y, i * LANES) - bands[i, UPPER] * chain
        store(c, i * LANES, load(c, i * LANES) + real * chain)


@helper
def _step_adjoint(
    c: Pointer, y: Pointer, samples: Pointer, live: Pointer, bands: ContiguousFloats2, senses: bool
) -> None:
    """`c` holds the state's gradient, and `samples` receives that of the samples."""
    order = len(bands)
    zero = load(c, -LANES)
    real = load(live, 0)
    chain = zero
    for i in range(order):
        chain = real * load(c, i * LANES) - bands[max(i - 1, 0), UPPER] * chain
        store(y, i * LANES, chain)
    g = chain = zero
    pending_gradient = zero  # of coefficient i + 1, which still lacks the term from row i
    from_row_above = zero  # the term that row i + 1 gives to coefficient i
    for i in range(order - 1, -1, -1):
        chain = load(y, i * LANES) - bands[min(i + 1, order - 1), LOWER] * chain
        g = g + bands[i, DRIVE] * chain
        if i + 1 < order:
            store(c, (i + 1) * LANES, load(c, (i + 1) * LANES) + (pending_gradient + bands[i, ABOVE] * chain))
        pending_gradient = from_row_above + bands[i, ON] * chain
        from_row_above = bands[i, BELOW] * chain
    store(c, 0, load(c, 0) + pending_gradient)
    store(samples, 0, g)
    if senses:
        for i in range(order):
            store(c, i * LANES, load(c, i * LANES) - bands[i, SENSE] * g)


@helper
def _write(plane: Pointer, target: Pointer, offsets: ContiguousIntegers1, order: int, ahead: int) -> None:
    """Copy each lane to ``target[offsets[lane] :]``, unless that is negative. The next copy goes `ahead` of it."""
    whole = order - order % BLOCK
    for group in range(0, LANES, BLOCK):
        for i in range(0, whole, BLOCK):
            columns = load_columns((plane,), i * LANES + group, LANES)
            for j in range(BLOCK):
                if offsets[group + j] >= 0:
                    store(target, offsets[group + j] + i, columns[j])
                    prefetch(target, offsets[group + j] + i + ahead)
    for lane in range(LANES):
        if offsets[lane] >= 0:
            for i in range(whole, order):
                target[offsets[lane] + i] = plane[i * LANES + lane]


@helper
def _add(
    plane: Pointer, source: Pointer, offsets: ContiguousIntegers1, order: int, ahead: int, square: Pointer
) -> None:
    """The way back from `_write`."""
    whole = order - order % BLOCK
    zero = load_block(plane, -LANES)
    for group in range(0, LANES, BLOCK):
        for i in range(0, whole, BLOCK):
            for j in range(BLOCK):
                at = offsets[group + j]
                store(square, j * BLOCK, load_block(source, at + i) if at >= 0 else zero)
                prefetch(source, at + i + ahead)
            columns = load_columns((square,), 0, BLOCK)
            for j in range(BLOCK):
                at = (i + j) * LANES + group
                store(plane, at, load_block(plane, at) + columns[j])
    for lane in range(LANES):
        if offsets[lane] >= 0:
            for i in range(whole, order):
                plane[i * LANES + lane] += source[offsets[lane] + i]


@helper
def _restart(
    plane: Pointer, restart: Flags2, rows: ContiguousIntegers1, begins: ContiguousIntegers1, place: int, order: int
) -> None:
    """Empty the lanes whose stream restarts at this `place` in their chunk."""
    for lane in range(LANES):
        k = begins[lane] + place
        if k < restart.shape[1] and restart[rows[lane], k]:
            for i in range(order):
                plane[i * LANES + lane] = 0


def run(
    x: StridedFloats2,
    starts: ContiguousFloats3,
    real: Flags2,
    restart: Flags2,
    states: Floats4,
    bands: ContiguousFloats2,
    work: ContiguousFloats1,
    index: ContiguousIntegers2,
    first: int,
    stop: int,
    size: int,
    backwards: bool,
) -> None:
    """Runs `first` to `stop`, of `size` samples: from `x` and `starts` to `states`, or their gradients `backwards`.

    `real` and `restart` are empty if there is no padding, or no restarts. `work` must hold zeros.
    """
    sequences, length = x.shape
    channels = states.shape[2]
    order = len(bands)
    c = pointer(work, LANES)
    y = pointer(work, (order + 2) * LANES)
    samples = pointer(work, (2 * order + 2) * LANES)
    live = pointer(work, (2 * order + 3) * LANES)
    # For each lane:
    rows = index[0]  # its sequence
    begins = index[1]  # the first sample of its chunk
    in_states = index[2]  # where the states of its sequence start
    offsets = index[3]  # where its present state goes, or -1
    in_starts = index[4]  # where the start of its chunk is, or -1
    flat_states = pointer(states, 0)
    flat_starts = pointer(starts, 0)
    stride = states.strides[1] // states.itemsize
    width = sequences if states.strides[1] > states.strides[0] else LANES  # of a group
    senses = False  # whether g depends on c
    for i in range(order):
        senses |= bands[i, SENSE] != 0

    for tile in range(first, stop, LANES):
        for lane in range(LANES):
            group, within = divmod(min(tile + lane, stop - 1), width * len(starts))
            chunk, row = divmod(within, min(width, sequences - group * width))
            row += group * width
            rows[lane] = row
            first_byte = row // channels * states.strides[0] + row % channels * states.strides[2]
            in_states[lane] = first_byte // states.itemsize
            if tile + lane < stop:
                begins[lane] = chunk * size
                in_starts[lane] = (chunk * sequences + row) * order
            else:
                begins[lane] = length
                in_starts[lane] = -1
        clear(c, order * LANES)
        if not backwards:
            _add(c, flat_starts, in_starts, order, 0, y)

        steps = min(size, length - begins[0])
        for turn in range(steps):
            place = steps - 1 - turn if backwards else turn
            for lane in range(LANES):
                row = rows[lane]
                k = begins[lane] + place
                if k < length:
                    offsets[lane] = in_states[lane] + k * stride
                    live[lane] = 1 if real.shape[1] == 0 or real[row, k] else 0
                    samples[lane] = 0 if backwards else x[row, k]
                else:
                    offsets[lane] = -1
                    live[lane] = 0
                    samples[lane] = 0
            if backwards:
                _add(c, flat_states, offsets, order, -stride, y)
                _step_adjoint(c, y, samples, live, bands, senses)
                _restart(c, restart, rows, begins, place, order)
                for lane in range(LANES):
                    if offsets[lane] >= 0:
                        x[rows[lane], begins[lane] + place] = samples[lane]
            else:
                _restart(c, restart, rows, begins, place, order)
                _step(c, y, samples, live, bands, senses)
                _write(c, flat_states, offsets, order, stride)

        if backwards:
            _write(c, flat_starts, in_starts, order, 0)
