"""A mask for each channel. Each channel then has a clock of its own, so the channels are folded into the batch."""

import math

from torch import Tensor

from hippo_torch._common.checks import Layout
from hippo_torch._time import padding
from hippo_torch._time.clock import Clock, Timing


def masked_apart(timing: Timing) -> bool:
    return timing.mask is not None and timing.mask.ndim == 3


def fold(layout: Layout, x: Tensor, timing: Timing) -> tuple[Layout, Tensor, Timing]:
    """The call with a row for each channel of each row: batch first, with `x` as (batch * channels, length, 1)."""
    (batch, length, channels), rows = layout[:3], layout.batch * layout.channels

    def in_rows(tensor: Tensor | None) -> Tensor | None:
        if tensor is None or (tensor.ndim == 2 and tensor.shape[0] != batch):
            return tensor
        if tensor.ndim == 3:
            return tensor.transpose(1, 2).reshape(rows, length)
        return tensor.unsqueeze(1).expand(batch, channels, *tensor.shape[1:]).flatten(0, 1)

    padding.checked_on_host(Timing(lengths=timing.lengths, reset=timing.reset), length)  # so that errors name the row
    samples = layout.swap(x.reshape(*layout.axes(batch, length), channels)).transpose(1, 2).reshape(rows, length, 1)
    timing = timing.with_tensors([in_rows(tensor) for tensor in timing.tensors()])
    return Layout(rows, length, 1, (rows,), False), samples, timing._replace(where=f"{timing.where}/{channels}")


def unfold(layout: Layout, c: Tensor) -> Tensor:
    """All coefficients of a folded call, as the call with `layout` would have given them."""
    return layout.swap(
        c.reshape(layout.batch, layout.channels, layout.length, c.shape[-1]).transpose(1, 2)
    ).contiguous()


def each(flags: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`flags` for each row, or for each channel, as one for each channel of `shape`, (batch, *channels)."""
    return flags.reshape(*flags.shape, *[1] * (len(shape) - flags.ndim)).expand(shape)


def fold_clock(clock: Clock, shape: tuple[int, ...]) -> Clock:
    """That of a state for samples of `shape`, (batch, *channels)."""
    clock = clock.in_rows()
    return clock if clock.counts is None else clock.spread(shape).map(lambda tensor: tensor.flatten(0, len(shape) - 1))


def unfold_clock(clock: Clock, shape: tuple[int, ...]) -> Clock:
    rows = (math.prod(shape),)
    return clock.spread(rows)._replace(seen=None).map(lambda tensor: tensor.unflatten(0, shape))
