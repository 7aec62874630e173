"""A clock among the entries of `state.to_dict()`. Zeros stand for a stream that has not begun."""

import torch
from torch import Tensor

from hippo_torch._common.guard import INTEGERS
from hippo_torch._common.state import Entries, entry, names
from hippo_torch._runtime.torch_private import is_bare_tensor, is_traced
from hippo_torch._runtime.transfer import to_device
from hippo_torch._time import clock as clocks
from hippo_torch._time import stamps
from hippo_torch._time.clock import StateClock, StoredClock
from hippo_torch._time.loops import PENDING

# The first and the latest time of each stream, under a name that says their kind.
_SPANS = {stamps.NUMBERS: "span", stamps.DATES: "span_of_dates", stamps.DURATIONS: "span_of_durations"}


def to_dict(held: StateClock, rows: tuple[int, ...]) -> dict[str, Tensor]:
    clock = clocks.stored(held, rows)
    tensors = {"count": clock.counts.long()}  # an integer, so that no cast of the floats rounds it
    if clock.span is not None:
        tensors[_SPANS[clock.kind]] = clock.span.clone()
    if clock.elapsed is not None:
        tensors["elapsed"] = clock.elapsed.clone()
    return tensors


def from_dict(
    tensors: Entries, shape: tuple[int, ...], device: torch.device, backend: str, paced: bool = False
) -> StoredClock:
    """The clock of a state whose samples are (batch, *channels) of `shape`, on `device`."""
    count = entry(tensors, "count", None, (*INTEGERS, torch.float64))
    count = entry(tensors, "count", shape if count.ndim > 1 else shape[: count.ndim], (count.dtype,))
    if not is_traced() and count.is_cpu and is_bare_tensor(count) and not _whole(count):
        raise ValueError(f"the state's 'count' must hold numbers of samples, or {PENDING} after a reset")
    kind = next((kind for kind, name in _SPANS.items() if name in names(tensors)), "")
    span = entry(tensors, _SPANS[kind], (*count.shape, 2), (torch.int64, torch.float64)) if kind else None
    elapsed = entry(tensors, "elapsed", count.shape, (torch.float64,)) if paced else None
    place = clocks.home(device, backend)
    # Moved before it is widened, since the device that held it may lack float64.
    clock = StoredClock(count, span, elapsed, kind).map(lambda tensor: to_device(tensor, place).clone())
    clock = clock._replace(counts=clock.counts.detach().double())
    return clocks.stored(clock._replace(even=clocks.known_even(clock)), shape[:1])


def emptied(carry: Tensor, clock: StoredClock) -> Tensor:
    """`carry` with zeros wherever the count is zero, since the first sample of a stream is added to it."""
    if clock.even is not None and clock.even.seen > 0:
        return carry
    empty = to_device(clock.counts == 0, carry.device)
    return carry.masked_fill(empty.reshape((*empty.shape, *[1] * (carry.ndim - empty.ndim))), 0)


def _whole(count: Tensor) -> bool:
    return bool(((count.long() == count) & (count.long() >= PENDING)).all())
