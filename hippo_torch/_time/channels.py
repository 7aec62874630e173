"""A mask for each channel. Each channel then has a clock of its own, so the channels are folded into the batch."""

import math

from torch import Tensor

from hippo_torch._common.checks import Layout
from hippo_torch._time import clock as clocks
from hippo_torch._time import padding
from hippo_torch._time.clock import AnyClock, EvenClock, StateClock, StoredClock, Timing


def masked_apart(timing: Timing) -> bool:
    return timing.mask is not None and timing.mask.ndim == 3


def fold(layout: Layout, x: Tensor, timing: Timing) -> tuple[Layout, Tensor, Timing]:
    """The call with a row for each channel of each row: batch first, with `x` as (batch * channels, length, 1)."""
    batch, length, channels = layout[:3]
    rows = batch * channels

    def folded(tensor: Tensor | None) -> Tensor | None:
        if tensor is None or (tensor.ndim == 2 and tensor.shape[0] != batch):
            return tensor
        if tensor.ndim == 3:
            return tensor.transpose(1, 2).reshape(rows, length)
        return tensor.unsqueeze(1).expand(batch, channels, *tensor.shape[1:]).flatten(0, 1)

    padding.checked_on_host(Timing(lengths=timing.lengths, reset=timing.reset), length)  # so that errors name the row
    samples = layout.swap(x.reshape(*layout.axes(batch, length), channels))
    samples = samples.transpose(1, 2).reshape(rows, length, 1)
    times, *others = timing.tensors()
    if times is not None and times.shape[0] != 1:  # one row of times serves all channels as it is
        times = folded(times)
    timing = timing.with_tensors([times, *[folded(tensor) for tensor in others]])
    return Layout(rows, length, 1, (rows,), False), samples, timing._replace(channels=channels)


def unfold(layout: Layout, c: Tensor) -> Tensor:
    """All coefficients of a folded call, as the call with `layout` would have given them."""
    by_channel = c.reshape(layout.batch, layout.channels, layout.length, c.shape[-1])
    return layout.swap(by_channel.transpose(1, 2)).contiguous()


def each(flags: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`flags` for each row, or for each channel, as one for each channel of `shape`, (batch, *channels)."""
    return flags.reshape(*flags.shape, *[1] * (len(shape) - flags.ndim)).expand(shape)


def fold_clock(held: StateClock, shape: tuple[int, ...]) -> AnyClock:
    """The clock of a state for samples of `shape`, (batch, *channels), with a row for each channel."""
    clock = held if held.by_channel() else clocks.in_rows(held)
    if isinstance(clock, EvenClock):
        return clock
    return clocks.in_rows(clocks.stored(clock, shape))


def unfold_clock(held: StateClock, shape: tuple[int, ...]) -> StoredClock:
    """The way back from `fold_clock`. Each channel keeps a clock of its own, even if they all stand alike."""
    rows = clocks.stored(held, (math.prod(shape),))._replace(even=None)
    return rows.map(lambda tensor: tensor.unflatten(0, shape))
