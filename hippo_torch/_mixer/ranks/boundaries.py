"""What the clock and the convolution of a piece need from the pieces before it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from hippo_torch._mixer.ranks.exchange import Ranks
from hippo_torch._mixer.timing import Steps
from hippo_torch._time.clock import Timing


def continued(ranks: Ranks, steps: Steps, timing: Timing, x: Tensor, clock: Callable[[Timing, int], Steps]) -> Steps:
    """`steps`, which took the piece `x` for a whole sequence, as they are after the earlier pieces.

    Only a row's first real sample can change. To a clock, three positions stand for a piece: its first real sample,
    with any reset up to there; its last one; and padding, with any reset after that. So `clock`, which gives the
    steps of a new sequence of some length, runs on those of the ranks up to this one.
    """
    batch, length, _ = x.shape
    real = _flags(steps.real, True, x)  # these three are (batch, length)
    reset = _flags(timing.reset, False, x)
    count = real.cumsum(1)
    first = real & (count == 1)
    begun = real.any(1)  # (batch,)
    reset_before = (reset & (first | (count == 0))).any(1)
    reset_after = (reset & ~real & (count == real.sum(1, keepdim=True))).any(1)

    # The last sample starts a stream, since only its time matters, and after a reset that may be any.
    real_ends = torch.stack([begun, begun, torch.zeros_like(begun)], 1)
    reset_ends = torch.stack([reset_before, begun, reset_after], 1)
    flags = _so_far(ranks, ranks.gather(torch.stack([real_ends, reset_ends], 2)))  # (batch, 3 (rank + 1), 2)
    ends = timing._replace(mask=flags[..., 0], reset=flags[..., 1])
    if timing.times is None:
        found = clock(ends, flags.shape[1])
    else:
        found = _with_times(ranks, ends, timing.times.to(x.device).expand(batch, length), real, clock)

    assert found.starts_stream is not None
    starts_stream = torch.where(first, found.starts_stream[:, -3, None], _flags(steps.starts_stream, False, x))
    if timing.times is None or steps.gaps is None or found.gaps is None:
        return Steps(steps.real, starts_stream, steps.gaps)
    # A gap of NaN marks a row with a bad time, on a device that cannot raise.
    return Steps(
        steps.real, starts_stream, torch.where(first & ~steps.gaps.isnan(), found.gaps[:, -3, None], steps.gaps)
    )


def last_stream(steps: Steps, x: Tensor) -> tuple[Tensor, Tensor]:
    """The real samples of each row's last stream, (batch, length); and whether it began before `x`, (batch,)."""
    starts_stream = _flags(steps.starts_stream, False, x)
    last = starts_stream.cumsum(1) == starts_stream.sum(1, keepdim=True)
    return last & _flags(steps.real, True, x), ~starts_stream.any(1)


def recent_before(ranks: Ranks, inputs: Sequence[Tensor], lasting: Tensor, kept: Tensor, empty: Tensor) -> Tensor:
    """The `recent` of the carry before this piece, shaped as the `empty` one.

    `inputs` are those of the convolution, by groups of channels. `lasting` is as `last_stream` gives it, and `kept`
    is the other result of that for every rank.
    """
    size = empty.shape[1]
    own = torch.cat([_last(part, lasting, size).to(empty.dtype) for part in inputs], 2)
    tails = ranks.gather_with_gradient(own)  # (ranks, batch, size, mixed)
    counts = ranks.gather(lasting.sum(1, keepdim=True))  # (ranks, batch, 1)
    filled = torch.arange(size, 0, -1, device=empty.device) <= counts  # (ranks, batch, size)

    recent = empty
    for rank in range(ranks.rank):
        real = torch.cat([kept[rank, :, None].expand(-1, size), filled[rank]], 1)
        recent = _last(torch.cat([recent, tails[rank]], 1), real, size)
    return recent


def _with_times(
    ranks: Ranks, ends: Timing, times: Tensor, real: Tensor, clock: Callable[[Timing, int], Steps]
) -> Steps:
    times = times.double() if times.is_floating_point() else times.long()
    first = _last(times.flip(1)[..., None], real.flip(1), 1)[..., 0]  # (batch, 1)
    last = _last(times[..., None], real, 1)[..., 0]
    own = torch.cat([first, last, last], 1)
    stamps = _so_far(ranks, ranks.gather_with_gradient(own) if own.requires_grad else ranks.gather(own))
    with ranks.agreement():
        try:
            return clock(ends._replace(times=stamps), stamps.shape[1])
        except ValueError as error:
            raise ValueError(
                "times must not decrease from one piece to the next, but they do by the start of the piece of rank "
                f"{ranks.rank}; give each rank its part of the times of the whole sequence"
            ) from error


def _last(samples: Tensor, real: Tensor, size: int) -> Tensor:
    """The last `size` of the `samples` (batch, length, channels) that are `real`, after zeros if there are fewer."""
    if samples.shape[1] == 0:
        return pad(samples, (0, 0, size, 0))
    count = real.cumsum(1)
    wanted = count[:, -1:] + torch.arange(1 - size, 1, device=count.device)  # (batch, size): the count at each
    places = torch.searchsorted(count, wanted)
    picked = samples.gather(1, places[..., None].expand(-1, -1, samples.shape[2]))
    return torch.where(wanted[..., None] > 0, picked, 0)


def _so_far(ranks: Ranks, gathered: Tensor) -> Tensor:
    """(ranks, batch, positions, ...) as one sequence, which ends with this rank's positions."""
    return gathered[: ranks.rank + 1].transpose(0, 1).flatten(1, 2)


def _flags(given: Tensor | None, default: bool, x: Tensor) -> Tensor:
    if given is None:
        return torch.full(x.shape[:2], default, device=x.device)
    return given.to(x.device, torch.bool).expand(x.shape[:2])
