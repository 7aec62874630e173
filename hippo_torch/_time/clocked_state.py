"""What the states that have a clock share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hippo_torch._common.state import State
from hippo_torch._time.clock import Clock


class ClockedState(State):
    __slots__ = ("_clock",)
    _clock: Clock

    # Exported programs look a tree's leaves up by name.
    _count = property(lambda self: self._clock.counts)
    _span = property(lambda self: self._clock.span)
    _elapsed = property(lambda self: self._clock.elapsed)

    def _clock_leaves(self) -> dict[str, Any]:
        """Those that are present, with a row for each stream."""
        clock = self._clock
        # Any other leaf stays as it is: a library may have indexed it, or put what it likes in its place.
        shared = clock.counts is None or (isinstance(clock.counts, Tensor) and clock.counts.shape == (1,))
        if shared and isinstance(self._carry, Tensor):
            clock = clock.spread(self._carry.shape[:-1][:1])
            if type(clock.counts) is Tensor:  # not a tracer's
                self._clock = clock  # exporters flatten more than once, and know leaves by their identity
        leaves = {"_count": clock.counts, "_span": clock.span, "_elapsed": clock.elapsed}
        return {name: leaf for name, leaf in leaves.items() if leaf is not None}


def saved_span(stamps: list[Any] | None, rows: Sequence[int]) -> Tensor | None:
    """A clock's span, from the flat list that it was saved as."""
    if stamps is None:
        return None
    dtype = torch.float64 if stamps and isinstance(stamps[0], float) else torch.int64
    return torch.tensor(stamps, dtype=dtype, device="cpu").view(*rows, 2)
