"""The work within chunks, which does not depend on the values; and its adjoint. See `dense/chunks.py` for the formulas.

A head's *responses* ``w[t, s]`` and its *prefix* ``P[t] - I`` both take one step of the definition for each ``t``:

    change[n]  = (degree[n] c[n] + root[n] sigma) / (1 + b degree[n])      for n = 0, 1, ...
    sigma     += root[n] (c[n] - b change[n])
    c[n]      -= 2 b change[n]

For the responses a lane is a position ``s``, and sigma starts at -1 where ``s = t``. For the prefix a lane is a column,
and the identity is added to ``c`` on the right-hand sides. The adjoint is the same sweep with ``n`` running down.

Layout. All arrays are contiguous, and `size` is a multiple of `WIDE`. A *slot* holds the responses (order, size) and
then the prefix (order, columns), where `columns` is the order rounded up to such a multiple.

    query (chunks, keys order, size)      key (chunks, keys, size)            match (chunks, order size, size)
    scores (chunks, heads, size, size)    reads, writes (chunks, heads, keys order, size)
    across (chunks, heads, order, order)  rates (chunks, heads, size): b      starts_stream (chunks, size)
"""

from hippo_torch._mixer.numba.loops import USUAL_ORDER, WIDE, clear
from hippo_torch._numba.jit import inlined
from hippo_torch._numba.kinds import Flags1, Flags2, Floats1, Floats3, Floats4, Lanes, Pointer
from hippo_torch._numba.simd import LINE, aligned, lane_sum, load_pair, moved, pointer, store, zeros_like


def scratch_size(order: int, size: int) -> int:
    columns = -(-order // WIDE) * WIDE
    slots = (size + 3) * order * (size + columns)
    return slots + 2 * (size + columns) + (3 * order + order * order + order * columns) * size + LINE


def forward(
    query: Floats3, key: Floats3, match: Floats3, rates: Floats3, starts_stream: Flags2, scores: Floats4,
    reads: Floats4, writes: Floats4, across: Floats4, roots: Floats1, scratch: Floats1, with_reads: bool,
) -> None:  # fmt: skip
    """Without `with_reads`, it makes only what passing the state on needs: `writes` and `across`."""
    arguments = query, key, match, rates, starts_stream, scores, reads, writes, across, roots, scratch, with_reads
    if len(roots) == USUAL_ORDER:
        _forward(USUAL_ORDER, *arguments)
    else:
        _forward(len(roots), *arguments)


@inlined
def _forward(
    order: int, query: Floats3, key: Floats3, match: Floats3, rates: Floats3, starts_stream: Flags2, scores: Floats4,
    reads: Floats4, writes: Floats4, across: Floats4, roots: Floats1, scratch: Floats1, with_reads: bool,
) -> None:  # fmt: skip
    chunks, heads, size = rates.shape
    keys = key.shape[1]
    columns = -(-order // WIDE) * WIDE
    impulse, factors, prefixes, _, slots = _laid_out(scratch, order, size, columns)
    slot = moved(slots, 2 * order * (size + columns))
    prefix = moved(slot, order * size)
    for chunk in range(chunks):
        for head in range(heads):
            rate = pointer(rates[chunk, head], 0)
            _find_factors(factors, rate, pointer(roots, 0), order, size)
            clear(slot, order * size)
            for t in range(size):
                before = _before(slots, slot, starts_stream[chunk], t, order * (size + columns))
                _step(before, slot, impulse, moved(factors, t), rate[t], t, order, size, columns)
                if with_reads:
                    _score(pointer(scores[chunk, head, t], 0), pointer(match[chunk, t], 0), slot, t, order, size)
                    _keep_prefix(moved(prefixes, t), prefix, order, size, columns)
            if with_reads:
                _read(pointer(reads[chunk, head], 0), pointer(query[chunk], 0), prefixes, keys, order, size)
            _write(pointer(writes[chunk, head], 0), pointer(key[chunk], 0), slot, keys, order, size)
            for n in range(order):
                for m in range(n + 1):
                    across[chunk, head, n, m] = prefix[n * columns + m]


def adjoint(
    query: Floats3, key: Floats3, match: Floats3, rates: Floats3, starts_stream: Flags2, grad_scores: Floats4,
    grad_reads: Floats4, grad_writes: Floats4, grad_across: Floats4, grad_query: Floats3, grad_key: Floats3,
    grad_match: Floats3, grad_rates: Floats3, roots: Floats1, scratch: Floats1,
) -> None:  # fmt: skip
    """`scratch` must hold zeros, or be as an earlier call of this left it."""
    arguments = (
        query,
        key,
        match,
        rates,
        starts_stream,
        grad_scores,
        grad_reads,
        grad_writes,
        grad_across,
        grad_query,
        grad_key,
        grad_match,
        grad_rates,
        roots,
        scratch,
    )
    if len(roots) == USUAL_ORDER:
        _adjoint(USUAL_ORDER, *arguments)
    else:
        _adjoint(len(roots), *arguments)


@inlined
def _adjoint(
    order: int, query: Floats3, key: Floats3, match: Floats3, rates: Floats3, starts_stream: Flags2,
    grad_scores: Floats4, grad_reads: Floats4, grad_writes: Floats4, grad_across: Floats4, grad_query: Floats3,
    grad_key: Floats3, grad_match: Floats3, grad_rates: Floats3, roots: Floats1, scratch: Floats1,
) -> None:  # fmt: skip
    chunks, heads, size = rates.shape
    keys = key.shape[1]
    columns = -(-order // WIDE) * WIDE
    stride = order * (size + columns)
    impulse, factors, prefixes, grad_prefixes, slots = _laid_out(scratch, order, size, columns)
    grad_slot = moved(slots, 2 * stride)
    grad_prefix = moved(grad_slot, order * size)
    trace = moved(slots, 3 * stride)  # a slot for each position
    for chunk in range(chunks):
        queries = pointer(query[chunk], 0)
        grad_queries = pointer(grad_query[chunk], 0)
        grad_keys = pointer(grad_key[chunk], 0)
        clear(grad_queries, keys * order * size)
        clear(grad_keys, keys * size)
        clear(pointer(grad_match[chunk], 0), order * size * size)
        for head in range(heads):
            rate = pointer(rates[chunk, head], 0)
            _find_factors(factors, rate, pointer(roots, 0), order, size)
            for t in range(size):
                slot = moved(trace, t * stride)
                before = _before(slots, moved(slot, -stride), starts_stream[chunk], t, stride)
                _step(before, slot, impulse, moved(factors, t), rate[t], t, order, size, columns)
                _keep_prefix(moved(prefixes, t), moved(slot, order * size), order, size, columns)

            given = pointer(grad_reads[chunk, head], 0)
            _read_adjoint(given, queries, prefixes, grad_queries, grad_prefixes, keys, order, size, columns)
            given = pointer(grad_writes[chunk, head], 0)
            last = moved(trace, (size - 1) * stride)
            _write_adjoint(given, pointer(key[chunk], 0), last, grad_keys, grad_slot, keys, order, size)
            clear(grad_prefix, order * columns)
            for n in range(order):
                for m in range(n + 1):
                    grad_prefix[n * columns + m] = grad_across[chunk, head, n, m]

            for t in range(size - 1, -1, -1):
                slot = moved(trace, t * stride)
                before = _before(slots, moved(slot, -stride), starts_stream[chunk], t, stride)
                from_responses = _responses_back(
                    before, slot, grad_slot, pointer(grad_scores[chunk, head, t], 0), pointer(match[chunk, t], 0),
                    pointer(grad_match[chunk, t], 0), impulse, moved(factors, t), rate[t], t, order, size,
                )  # fmt: skip
                from_prefix = _prefix_back(
                    moved(before, order * size), moved(slot, order * size), grad_prefix,
                    moved(grad_prefixes, t * order * columns), impulse, moved(factors, t), rate[t], order, size,
                    columns,
                )  # fmt: skip
                grad_rates[chunk, head, t] = lane_sum(from_responses + from_prefix)
                if starts_stream[chunk, t]:
                    clear(grad_slot, stride)


@inlined
def _laid_out(scratch: Floats1, order: int, size: int, columns: int) -> tuple[Pointer, ...]:
    """The parts of `scratch`, with the constant ones filled in.

    `impulse` is a 1 with zeros on both sides. The first slot is where a chunk starts, and the second where a reset
    does.
    """
    margin = size + columns
    impulse = moved(aligned(scratch), margin)
    factors = moved(impulse, margin)  # (order, 3, size)
    prefixes = moved(factors, 3 * order * size)  # (order, order, size): each P[t]
    grad_prefixes = moved(prefixes, order * order * size)  # (size, order, columns)
    slots = moved(grad_prefixes, size * order * columns)
    impulse[0] = 1
    for n in range(order):
        slots[order * margin + order * size + n * columns + n] = -1
    return impulse, factors, prefixes, grad_prefixes, slots


@inlined
def _before(slots: Pointer, previous: Pointer, starts_stream: Flags1, t: int, stride: int) -> Pointer:
    """The slot that the step to `t` starts from."""
    if starts_stream[t]:
        return moved(slots, stride)
    return slots if t == 0 else previous


@inlined
def _find_factors(factors: Pointer, rates: Pointer, roots: Pointer, order: int, size: int) -> None:
    """For each ``n`` and ``t``, the weights of ``c`` and of sigma in ``change``, and of sigma in the next sigma."""
    for t in range(0, size, WIDE):
        b = load_pair(rates, t)
        for n in range(order):
            inverse = 1 / (1 + b * (n + 1))
            store(factors, 3 * n * size + t, inverse * (n + 1))
            store(factors, (3 * n + 1) * size + t, inverse * roots[n])
            store(factors, (3 * n + 2) * size + t, inverse * (1 - b * n))


@inlined
def _sweep(factors: Pointer, n: int, size: int, c: Lanes, sigma: Lanes) -> tuple[Lanes, Lanes]:
    """``change[n]`` and the next sigma, which waits for just one multiply-add."""
    crossing = factors[(3 * n + 1) * size]
    change = sigma * crossing + c * factors[3 * n * size]
    return change, sigma * factors[(3 * n + 2) * size] + c * crossing


@inlined
def _step(
    before: Pointer, after: Pointer, impulse: Pointer, factors: Pointer, b: float, t: int, order: int, size: int,
    columns: int,
) -> None:  # fmt: skip
    """From one slot to the next. The responses of later positions are left as they are."""
    for s in range(0, t + 1, WIDE):
        sigma = 0 - load_pair(impulse, s - t)
        for n in range(order):
            c = load_pair(before, n * size + s)
            change, sigma = _sweep(factors, n, size, c, sigma)
            store(after, n * size + s, c - change * (b + b))
    for m in range(0, columns, WIDE):
        sigma = zeros_like(load_pair(impulse, 0))
        for n in range(m, order):  # the prefix is a lower triangle
            place = order * size + n * columns + m
            c = load_pair(before, place)
            change, sigma = _sweep(factors, n, size, c + load_pair(impulse, m - n), sigma)
            store(after, place, c - change * (b + b))


@inlined
def _score(scores: Pointer, match: Pointer, responses: Pointer, t: int, order: int, size: int) -> None:
    for s in range(0, size, WIDE):
        total = zeros_like(load_pair(responses, 0))
        for n in range(order if s <= t else 0):
            total = total + load_pair(responses, n * size + s) * load_pair(match, n * size * size + s)
        store(scores, s, total)


@inlined
def _keep_prefix(prefixes: Pointer, prefix: Pointer, order: int, size: int, columns: int) -> None:
    for n in range(order):
        for m in range(n):
            prefixes[(n * order + m) * size] = prefix[n * columns + m]
        prefixes[(n * order + n) * size] = prefix[n * columns + n] + 1


@inlined
def _read(reads: Pointer, query: Pointer, prefixes: Pointer, keys: int, order: int, size: int) -> None:
    for j in range(keys):
        for t in range(0, size, WIDE):
            for m in range(order):
                total = zeros_like(load_pair(query, 0))
                for n in range(m, order):
                    entry = load_pair(prefixes, (n * order + m) * size + t)
                    total = total + entry * load_pair(query, (j * order + n) * size + t)
                store(reads, (j * order + m) * size + t, total)


@inlined
def _write(writes: Pointer, key: Pointer, responses: Pointer, keys: int, order: int, size: int) -> None:
    for j in range(keys):
        for s in range(0, size, WIDE):
            factor = load_pair(key, j * size + s)
            for n in range(order):
                store(writes, (j * order + n) * size + s, factor * load_pair(responses, n * size + s))


@inlined
def _read_adjoint(
    grad_reads: Pointer, query: Pointer, prefixes: Pointer, grad_query: Pointer, grad_prefixes: Pointer, keys: int,
    order: int, size: int, columns: int,
) -> None:  # fmt: skip
    """Adds to `grad_query`. It uses `prefixes` up."""
    for j in range(keys):
        for t in range(0, size, WIDE):
            for n in range(order):
                place = (j * order + n) * size + t
                total = load_pair(grad_query, place)
                for m in range(n + 1):
                    entry = load_pair(prefixes, (n * order + m) * size + t)
                    total = total + entry * load_pair(grad_reads, (j * order + m) * size + t)
                store(grad_query, place, total)
    for t in range(0, size, WIDE):
        for n in range(order):
            for m in range(n + 1):
                total = zeros_like(load_pair(query, 0))
                for j in range(keys):
                    asked = load_pair(query, (j * order + n) * size + t)
                    total = total + asked * load_pair(grad_reads, (j * order + m) * size + t)
                store(prefixes, (n * order + m) * size + t, total)
    for n in range(order):
        for m in range(n + 1):
            for t in range(size):
                grad_prefixes[(t * order + n) * columns + m] = prefixes[(n * order + m) * size + t]


@inlined
def _write_adjoint(
    grad_writes: Pointer, key: Pointer, responses: Pointer, grad_key: Pointer, grad_responses: Pointer, keys: int,
    order: int, size: int,
) -> None:  # fmt: skip
    """Adds to `grad_key`."""
    clear(grad_responses, order * size)
    for j in range(keys):
        for s in range(0, size, WIDE):
            factor = load_pair(key, j * size + s)
            total = load_pair(grad_key, j * size + s)
            for n in range(order):
                given = load_pair(grad_writes, (j * order + n) * size + s)
                total = total + given * load_pair(responses, n * size + s)
                store(grad_responses, n * size + s, load_pair(grad_responses, n * size + s) + given * factor)
            store(grad_key, j * size + s, total)


@inlined
def _responses_back(
    before: Pointer, after: Pointer, gradient: Pointer, grad_scores: Pointer, match: Pointer, grad_match: Pointer,
    impulse: Pointer, factors: Pointer, b: float, t: int, order: int, size: int,
) -> Lanes:  # fmt: skip
    """Takes `gradient` back past `_score` and the step. Returns terms that add up to the gradient of `b`."""
    grad_b = zeros_like(load_pair(impulse, 0))
    for s in range(0, t + 1, WIDE):
        given = load_pair(grad_scores, s)
        sigma = change = zeros_like(given)
        for n in range(order - 1, -1, -1):
            place = n * size + s
            matched = n * size * size + s
            c = load_pair(after, place)
            store(grad_match, matched, load_pair(grad_match, matched) + given * c)
            grad_c = load_pair(gradient, place) + given * load_pair(match, matched)
            change, sigma = _sweep(factors, n, size, grad_c, sigma)
            store(gradient, place, grad_c - change * (b + b))
            grad_b = grad_b - change * (c + load_pair(before, place))
        grad_b = grad_b + (change + change) * load_pair(impulse, s - t)
    return grad_b


@inlined
def _prefix_back(
    before: Pointer, after: Pointer, gradient: Pointer, given: Pointer, impulse: Pointer, factors: Pointer, b: float,
    order: int, size: int, columns: int,
) -> Lanes:  # fmt: skip
    """The same for the prefix, which is `given` a gradient by the reads."""
    grad_b = zeros_like(load_pair(impulse, 0))
    for m in range(0, columns, WIDE):
        sigma = zeros_like(grad_b)
        for n in range(order - 1, m - 1, -1):
            place = n * columns + m
            grad_c = load_pair(gradient, place) + load_pair(given, place)
            change, sigma = _sweep(factors, n, size, grad_c, sigma)
            store(gradient, place, grad_c - change * (b + b))
            both = load_pair(before, place) + load_pair(after, place) + 2 * load_pair(impulse, m - n)
            grad_b = grad_b - change * both
    return grad_b
