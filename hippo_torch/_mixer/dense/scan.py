"""Passing the state along the chunks."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hippo_torch._common.exporting import is_dynamic
from hippo_torch._runtime import torch_private

# Up to this many chunks are taken one after another. More are joined in pairs first, which takes about twice the
# arithmetic, but far fewer operations, and rounds the state less often.
_IN_TURN = 4


class Passage(NamedTuple):
    """What stretches of time do to a state: ``kept * state + change @ state + written``. They lie on the first axis."""

    change: Tensor  # (..., order, order); zero where `kept` is
    written: Tensor  # (..., order, columns)
    kept: Tensor | None  # (..., 1, 1): 0 after a reset, else 1. A change of -I would not cancel exactly in TF32.


def states_before(chunks: Passage, first: Tensor) -> tuple[Tensor, Tensor]:
    """The state before each of the `chunks`, from the `first`; and the state after the last."""
    count = chunks.change.shape[0]
    if is_dynamic(count):
        return _by_loop_operator(chunks, first)
    if count <= _IN_TURN:
        return _in_turn(chunks, first)

    paired = count - count % 2
    earlier = _map(chunks, lambda part: part[0:paired:2])
    later = _map(chunks, lambda part: part[1:paired:2])
    evens, last = states_before(joined(earlier, later), first)
    states = torch.stack([evens, passed(earlier, evens)], 1).flatten(0, 1)
    if count == paired:
        return states, last
    return torch.cat([states, last[None]]), passed(_map(chunks, lambda part: part[-1]), last)


def passed(passage: Passage, state: Tensor) -> Tensor:
    """`state` after the `passage`. The small terms are added first, so that the large one is rounded only once."""
    increment = passage.change @ state + passage.written
    return state + increment if passage.kept is None else torch.addcmul(increment, passage.kept, state)


def joined(earlier: Passage, later: Passage) -> Passage:
    """One passage that does what these two do in turn."""
    written = passed(later, earlier.written)
    both = later.change @ earlier.change
    if earlier.kept is None or later.kept is None:
        return Passage(earlier.change + later.change + both, written, None)
    change = later.kept * earlier.change + earlier.kept * later.change + both
    return Passage(change, written, earlier.kept * later.kept)


def _in_turn(chunks: Passage, state: Tensor) -> tuple[Tensor, Tensor]:
    changes = chunks.change.unbind(0)
    kept = [None] * len(changes) if chunks.kept is None else chunks.kept.unbind(0)
    states = []
    for parts in zip(changes, chunks.written.unbind(0), kept, strict=True):
        states.append(state)
        state = passed(Passage(*parts), state)
    return torch.stack(states), state


def _by_loop_operator(chunks: Passage, first: Tensor) -> tuple[Tensor, Tensor]:
    """For a program that is exported with a dynamic length."""

    def advance(state: Tensor, parts: list[Tensor]) -> tuple[Tensor, Tensor]:
        kept = parts[2] if len(parts) > 2 else None
        return passed(Passage(parts[0], parts[1], kept), state), state.clone()

    parts = [part.contiguous() for part in chunks if part is not None]
    last, states = torch_private.scan(advance, first.contiguous(), parts)
    return states, last


def _map(passage: Passage, pick: Callable[[Tensor], Tensor]) -> Passage:
    kept = None if passage.kept is None else pick(passage.kept)
    return Passage(pick(passage.change), pick(passage.written), kept)
