"""Passing the state along the chunks, and the adjoint.

    next state = state + (across @ state + written),   or just `written` if a stream starts within the chunk

Layout. `states` is (chunks + rows, heads, keys order, width), contiguous, and `width` is a multiple of `WIDE`. The
chunks of `rows` sequences take turns, so chunk ``i`` leads from state ``i`` to state ``i + rows``. `across` is
(chunks, heads, order, order), of which only the lower triangles count.
"""

from hippo_torch._mixer.numba.loops import USUAL_ORDER, WIDE, clear
from hippo_torch._numba.jit import inlined
from hippo_torch._numba.kinds import Flags1, Floats1, Floats4, Pointer
from hippo_torch._numba.simd import lane_sum, load_pair, pointer, store


def forward(across: Floats4, cut: Flags1, states: Floats4) -> None:
    """All `states` but the first `rows` come with what their chunks write."""
    chunks, heads, order, _ = across.shape
    _, _, height, width = states.shape
    rows = len(states) - chunks
    for chunk in range(chunks):
        if cut[chunk]:
            continue
        for head in range(heads):
            change = pointer(across[chunk, head], 0)
            for key in range(0, height, order):
                before = pointer(states[chunk, head, key], 0)
                after = pointer(states[chunk + rows, head, key], 0)
                if order == USUAL_ORDER:
                    _pass_on(change, before, after, USUAL_ORDER, width)
                else:
                    _pass_on(change, before, after, order, width)


def adjoint(
    across: Floats4, cut: Flags1, states: Floats4, gradients: Floats4, grad_across: Floats4, sums: Floats1
) -> None:
    """All `gradients` but the last `rows` come with what their chunks' reads give them."""
    chunks, heads, order, _ = across.shape
    _, _, height, width = gradients.shape
    rows = len(gradients) - chunks
    terms = pointer(sums, 0)  # (order, order, WIDE)
    for chunk in range(chunks - 1, -1, -1):
        for head in range(heads):
            change = pointer(across[chunk, head], 0)
            clear(terms, order * order * WIDE)
            for key in range(0, 0 if cut[chunk] else height, order):
                before = pointer(states[chunk, head, key], 0)
                grad_after = pointer(gradients[chunk + rows, head, key], 0)
                grad_before = pointer(gradients[chunk, head, key], 0)
                if order == USUAL_ORDER:
                    _pass_back(change, before, grad_after, grad_before, terms, USUAL_ORDER, width)
                else:
                    _pass_back(change, before, grad_after, grad_before, terms, order, width)
            for n in range(order):
                for m in range(n + 1):
                    grad_across[chunk, head, n, m] = lane_sum(load_pair(terms, (n * order + m) * WIDE))


@inlined
def _pass_on(change: Pointer, before: Pointer, after: Pointer, order: int, width: int) -> None:
    for i in range(0, width, WIDE):
        for n in range(order):
            increment = load_pair(after, n * width + i)
            for m in range(n + 1):
                increment = increment + load_pair(before, m * width + i) * change[n * order + m]
            store(after, n * width + i, load_pair(before, n * width + i) + increment)


@inlined
def _pass_back(
    change: Pointer, before: Pointer, grad_after: Pointer, grad_before: Pointer, terms: Pointer, order: int, width: int
) -> None:
    for i in range(0, width, WIDE):
        for m in range(order):
            c = load_pair(before, m * width + i)
            increment = load_pair(grad_before, m * width + i)
            for n in range(m, order):
                given = load_pair(grad_after, n * width + i)
                increment = increment + given * change[n * order + m]
                store(terms, (n * order + m) * WIDE, load_pair(terms, (n * order + m) * WIDE) + given * c)
            store(grad_before, m * width + i, load_pair(grad_after, m * width + i) + increment)
