"""The memory with its skip and gate, a position at a time; and the adjoint.

This beats the chunks on short sequences, on narrow heads and at high orders. Each key ``j`` takes a step of
`approx_bilinear`:

    sigma      = -silu(value) key[j]
    change[n]  = (degree[n] c[j, n] + root[n] sigma) / (1 + b degree[n])      for n = 0, 1, ...
    sigma     += root[n] (c[j, n] - b change[n])
    c[j, n]   -= 2 b change[n]

    y = (sum of query[j, n] c[j, n] + skip silu(value)) silu(gate)

The adjoint is the same sweep with ``n`` running down from ``sigma = 0``. With its ``change``, the written signal ``u``
has the gradient ``2 b change[0]``, and ``b`` has ``2 u change[0] - sum of change[n] (c[n] before + c[n] after)``.

Layout. A *tile* is `LANES` adjacent channels, a channel to a lane. Its coefficients, (keys, order, LANES), stay in
`scratch` from the first sample to the last. A *share* is one of `parts` ranges of the tiles of one row. The adjoint
keeps the coefficients at the start of each stretch of `stretch_length` samples, and runs the stretch again on its way
back.
"""

from hippo_torch._mixer.numba.loops import WIDE, add, at, clear, copy, silu_and_slope
from hippo_torch._mixer.numba.vectors import load_some, sigmoid, store_some
from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.kinds import Flags2, Floats1, Floats2, Floats3, Floats4, Lanes, Pointer
from hippo_torch._numba.simd import (
    LANES,
    LINE,
    aligned,
    lane_sum,
    load,
    load_pair,
    moved,
    pointer,
    prefetch,
    store,
    zeros_like,
)

_AHEAD = 4  # samples
_SETTLE_EVERY = (
    64  # steps. Late in a stream one step's change is lost in rounding, so changes are first added up apart.
)


def forward_scratch(keys: int, order: int) -> int:
    return (2 * keys * order + 3 * order + 3) * LANES + LINE


def forward(
    values: Floats3, gates: Floats3, controls: Floats3, unit_keys: Floats3, half_rates: Floats3, skip: Floats1,
    real: Flags2, starts_stream: Flags2, before: Floats4, after: Floats4, y: Floats3, roots: Floats1, scratch: Floats1,
    parts: int, first: int, stop: int,
) -> None:  # fmt: skip
    _, keys, order, inner = before.shape
    size = keys * order * LANES
    heads = half_rates.shape[2] - LANES
    root = pointer(roots, 0)
    written = aligned(scratch)
    read = moved(written, LANES)
    factors = moved(written, 2 * LANES)
    c = moved(written, (3 + 3 * order) * LANES)
    pending = moved(c, size)
    clear(pending, size)
    for share in range(first, stop):
        row = share // parts
        for start in _tiles(share, parts, inner):
            count = min(LANES, inner - start)
            _gather(c, pointer(before[row], start), keys * order, inner, count)
            steps = 0
            for t in range(values.shape[1]):
                target = pointer(y[row, t], start)
                if not at(real, row, t, True):
                    clear(target, count)
                    continue
                if at(starts_stream, row, t, False):
                    clear(c, 2 * size)
                _silu(written, _fetched(values, row, t, start, _AHEAD), count)
                _factors(factors, pointer(half_rates[row, t], start % heads), root, order)
                query = pointer(controls[row, t], 0)
                key = pointer(unit_keys[row, t], 0)
                _step_apart(c, pending, read, written, query, key, factors, keys, order)
                steps += 1
                if steps % _SETTLE_EVERY == 0:
                    _settle(c, pending, size)
                gate = load_some(_fetched(gates, row, t, start, _AHEAD), count)
                passed = load(read, 0) + load_some(pointer(skip, start), count) * load(written, 0)
                store_some(target, count, passed * gate * sigmoid(gate))
            _settle(c, pending, size)
            _scatter(pointer(after[row], start), c, keys * order, inner, count)


def adjoint_scratch(keys: int, order: int, length: int, stretch_length: int) -> int:
    held_tiles = length // stretch_length + stretch_length + 4
    return (held_tiles * keys * order + 3 * order + 2 * stretch_length + 3) * LANES + LINE


def adjoint(
    values: Floats3, gates: Floats3, controls: Floats3, unit_keys: Floats3, half_rates: Floats3, skip: Floats1,
    real: Flags2, starts_stream: Flags2, before: Floats4, grad_y: Floats3, grad_after: Floats4, grad_values: Floats3,
    grad_gates: Floats3, grad_controls: Floats3, grad_half_rates: Floats3, grad_skip: Floats2, grad_before: Floats4,
    stretch_length: int, roots: Floats1, scratch: Floats1, parts: int, first: int, stop: int,
) -> None:  # fmt: skip
    """Adds to `grad_controls`, `grad_half_rates` and `grad_skip`, which have a row for each share.

    `grad_values` may be `values`, and `grad_gates` may be `grad_y`.
    """
    _, keys, order, inner = before.shape
    length = values.shape[1]
    size = keys * order * LANES
    heads = half_rates.shape[2] - LANES
    root = pointer(roots, 0)
    stretches = -(-length // stretch_length)
    grad_read = aligned(scratch)
    grad_written = moved(grad_read, LANES)
    factors = moved(grad_read, 2 * LANES)
    all_written = moved(factors, (3 * order + 1) * LANES)
    all_read = moved(all_written, stretch_length * LANES)
    empty = moved(all_read, stretch_length * LANES)
    grad_c = moved(empty, size)
    replayed = moved(empty, 2 * size)
    kept = moved(empty, (3 + stretch_length) * size)
    clear(empty, size)
    for share in range(first, stop):
        row = share // parts
        for start in _tiles(share, parts, inner):
            count = min(LANES, inner - start)
            lanes = start % heads
            skips = pointer(skip, start)
            grad_skips = pointer(grad_skip[share], start)
            _gather(replayed, pointer(before[row], start), keys * order, inner, count)
            _gather(grad_c, pointer(grad_after[row], start), keys * order, inner, count)

            # First every stretch but the last, in place. Then, last to first, each again with all its coefficients.
            for turn in range(2 * stretches - 1):
                returning = turn >= stretches - 1
                stretch = 2 * stretches - 2 - turn if returning else turn
                begin = stretch * stretch_length
                end = min(length, (stretch + 1) * stretch_length)
                c = replayed
                if turn < stretches:
                    copy(moved(kept, stretch * size), c, size)
                else:
                    copy(c, moved(kept, stretch * size), size)
                for t in range(begin, end):
                    if not at(real, row, t, True):
                        continue
                    written = moved(all_written, (t - begin) * LANES)
                    read = moved(all_read, (t - begin) * LANES)
                    _silu(written, _fetched(values, row, t, start, _AHEAD), count)
                    _factors(factors, pointer(half_rates[row, t], lanes), root, order)
                    query = pointer(controls[row, t], 0)
                    key = pointer(unit_keys[row, t], 0)
                    source = empty if at(starts_stream, row, t, False) else c
                    c = moved(c, size if returning else 0)
                    _step(source, c, read, written, query, key, factors, keys, order)
                if not returning:
                    continue

                for t in range(end - 1, begin - 1, -1):
                    grad_value = pointer(grad_values[row, t], start)
                    grad_gate = pointer(grad_gates[row, t], start)
                    if not at(real, row, t, True):
                        clear(grad_gate, count)
                        continue
                    written = moved(all_written, (t - begin) * LANES)
                    read = moved(all_read, (t - begin) * LANES)
                    opened, slope = silu_and_slope(load_some(_fetched(gates, row, t, start, -_AHEAD), count))
                    given = load_some(_fetched(grad_y, row, t, start, -_AHEAD), count)
                    passed = load(read, 0) + load_some(skips, count) * load(written, 0)
                    store_some(grad_gate, count, given * passed * slope)
                    store(grad_read, 0, given * opened)

                    opening = at(starts_stream, row, t, False)
                    _factors(factors, pointer(half_rates[row, t], lanes), root, order)
                    _step_back(
                        empty if opening else moved(c, -size), c, written, pointer(controls[row, t], 0),
                        pointer(unit_keys[row, t], 0), grad_read, grad_c, grad_written,
                        pointer(grad_controls[share, t], 0), pointer(grad_half_rates[share, t], lanes), factors, keys,
                        order,
                    )  # fmt: skip

                    value, slope = silu_and_slope(load_some(pointer(values[row, t], start), count))
                    given = load(grad_read, 0)
                    store_some(grad_value, count, (load(grad_written, 0) + given * load_some(skips, count)) * slope)
                    store_some(grad_skips, count, load_some(grad_skips, count) + given * value)
                    c = moved(c, -size)
                    if opening:
                        clear(grad_c, size)
            _scatter(pointer(grad_before[row], start), grad_c, keys * order, inner, count)


@inlined
def _tiles(share: int, parts: int, inner: int) -> range:
    """The first channel of each tile of a share."""
    tiles = -(-inner // LANES)
    part = share % parts
    return range(tiles * part // parts * LANES, tiles * (part + 1) // parts * LANES, LANES)


@inlined
def _fetched(array: Floats3, row: int, t: int, start: int, ahead: int) -> Pointer:
    """A pointer to a tile's samples. They lie too far apart in time for the processor to foresee the next."""
    samples = pointer(array[row, t], start)
    coming = ahead * (array.strides[1] // array.itemsize)
    prefetch(samples, coming)
    prefetch(samples, coming + LANES // 2)
    return samples


@helper
def _factors(factors: Pointer, half_rates: Pointer, root: Pointer, order: int) -> None:
    """``2 b``; then for each ``n`` the weights of ``c`` and of sigma in ``change``, and of sigma in the next sigma."""
    for lane in range(0, LANES, WIDE):
        b = load_pair(half_rates, lane)
        store(factors, lane, b + b)
        degree = zeros_like(b)
        for n in range(order):
            kept = 1 - b * degree
            degree = degree + 1
            inverse = 1 / (1 + b * degree)
            store(factors, (3 * n + 1) * LANES + lane, inverse * degree)
            store(factors, (3 * n + 2) * LANES + lane, inverse * root[n])
            store(factors, (3 * n + 3) * LANES + lane, inverse * kept)


@inlined
def _sweep(factors: Pointer, n: int, c: Lanes, sigma: Lanes) -> tuple[Lanes, Lanes]:
    """``change[n]`` and the next sigma, which waits for just one multiply-add."""
    across = load_pair(factors, (3 * n + 2) * LANES)
    change = across * sigma + load_pair(factors, (3 * n + 1) * LANES) * c
    return change, load_pair(factors, (3 * n + 3) * LANES) * sigma + across * c


@helper
def _step(
    before: Pointer,
    after: Pointer,
    read: Pointer,
    written: Pointer,
    query: Pointer,
    key: Pointer,
    factors: Pointer,
    keys: int,
    order: int,
) -> None:
    for lane in range(0, LANES, WIDE):
        rate = load_pair(factors, lane)
        total = zeros_like(rate)
        for j in range(keys):
            sigma = load_pair(written, lane) * -key[j]
            for n in range(order):
                place = j * order + n
                c = load_pair(before, place * LANES + lane)
                change, sigma = _sweep(moved(factors, lane), n, c, sigma)
                c = c - rate * change
                store(after, place * LANES + lane, c)
                total = total + c * query[place]
        store(read, lane, total)


@helper
def _step_apart(
    c: Pointer, pending: Pointer, read: Pointer, written: Pointer, query: Pointer, key: Pointer, factors: Pointer,
    keys: int, order: int,
) -> None:  # fmt: skip
    """`_step` for the coefficients ``c + pending``, of which it changes only `pending`."""
    for lane in range(0, LANES, WIDE):
        rate = load_pair(factors, lane)
        total = zeros_like(rate)
        for j in range(keys):
            sigma = load_pair(written, lane) * -key[j]
            for n in range(order):
                place = (j * order + n) * LANES + lane
                changes = load_pair(pending, place)
                before = load_pair(c, place) + changes
                change, sigma = _sweep(moved(factors, lane), n, before, sigma)
                store(pending, place, changes - rate * change)
                total = total + (before - rate * change) * query[j * order + n]
        store(read, lane, total)


@helper
def _settle(c: Pointer, pending: Pointer, size: int) -> None:
    add(c, pending, size)
    clear(pending, size)


@helper
def _step_back(
    before: Pointer, after: Pointer, written: Pointer, query: Pointer, key: Pointer, grad_read: Pointer,
    grad_c: Pointer, grad_written: Pointer, grad_controls: Pointer, grad_half_rates: Pointer, factors: Pointer,
    keys: int, order: int,
) -> None:  # fmt: skip
    for place in range(keys * order):
        grad_controls[place] += lane_sum(load(after, place * LANES) * load(grad_read, 0))
    for lane in range(0, LANES, WIDE):
        rate = load_pair(factors, lane)
        given = load_pair(grad_read, lane)
        grad_b = load_pair(grad_half_rates, lane)
        store(grad_written, lane, zeros_like(rate))
        for j in range(keys):
            sigma = change = zeros_like(rate)
            for n in range(order - 1, -1, -1):
                place = (j * order + n) * LANES + lane
                grad_now = load_pair(grad_c, place) + given * query[j * order + n]
                change, sigma = _sweep(moved(factors, lane), n, grad_now, sigma)
                store(grad_c, place, grad_now - rate * change)
                grad_b = grad_b - change * (load_pair(after, place) + load_pair(before, place))
            value = load_pair(written, lane)
            grad_u = rate * change
            grad_b = grad_b + (change + change) * value * key[j]
            grad_controls[keys * order + j] += lane_sum(grad_u * value)
            store(grad_written, lane, load_pair(grad_written, lane) + grad_u * key[j])
        store(grad_half_rates, lane, grad_b)


@helper
def _silu(written: Pointer, values: Pointer, count: int) -> None:
    value = load_some(values, count)
    store(written, 0, value * sigmoid(value))


@helper
def _gather(tile: Pointer, source: Pointer, rows: int, stride: int, count: int) -> None:
    for n in range(rows):
        store(tile, n * LANES, load_some(moved(source, n * stride), count))


@helper
def _scatter(target: Pointer, tile: Pointer, rows: int, stride: int, count: int) -> None:
    for n in range(rows):
        store_some(moved(target, n * stride), count, load(tile, n * LANES))
