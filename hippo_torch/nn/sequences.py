"""Padded and packed input to an RNN behind one interface: a list of steps, in either direction."""

from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from hippo_torch._calls import checks
from hippo_torch._ops import timeline
from hippo_torch.state import LegSState

Rows = TypeVar("Rows", Tensor, LegSState)
Steps = list[tuple[Tensor, Tensor | None]]


class Padded:
    """A tensor of equally long sequences."""

    def __init__(self, x: Tensor, times: Any, batch_first: bool) -> None:
        layout = checks.layout(x, batch_first)
        self.data, self.batch, self.axis = x, layout.batch, int(batch_first)
        self.stamps = None if times is None else _checked_times(times, layout, None)

    def steps(self, data: Tensor, backwards: bool) -> Steps:
        """The samples of each step in turn, with their times."""
        samples = data.unbind(self.axis)
        stamps = None if self.stamps is None else (-self.stamps if backwards else self.stamps).squeeze(0).unbind(-1)
        steps = list(zip(samples, stamps or [None] * len(samples), strict=True))
        return steps[::-1] if backwards else steps

    def join(self, outputs: list[Tensor], backwards: bool) -> Tensor:
        """The outputs of `steps`, laid out like the data."""
        return torch.stack(outputs[::-1] if backwards else outputs, self.axis)

    def output(self, data: Tensor) -> Tensor:
        return data

    def sort(self, rows: Rows) -> Rows:
        """From the user's order of the batch to that of `steps`."""
        return rows

    def unsort(self, rows: Rows) -> Rows:
        return rows


class Packed:
    """A `PackedSequence`. Backwards, each sequence is mirrored in place, so that all still start together."""

    def __init__(self, x: PackedSequence, times: Any, batch_first: bool) -> None:
        self.packed, self.data, self.sizes = x, x.data, x.batch_sizes.tolist()
        self.batch = self.sizes[0]
        present = torch.arange(self.batch, device="cpu") < x.batch_sizes[:, None]
        (steps, rows), lengths = present.nonzero().unbind(1), present.sum(0)
        self.mirror = (x.batch_sizes.cumsum(0) - x.batch_sizes)[lengths[rows] - 1 - steps] + rows
        self.stamps = None
        if times is not None:
            if isinstance(times, PackedSequence):
                times, given = pad_packed_sequence(times, batch_first)
                if not torch.equal(given, self.unsort(lengths)):
                    raise ValueError(f"packed times must have the lengths of x, but have {given.tolist()}")
            layout = checks.Layout(self.batch, len(self.sizes), 1, (self.batch,), not batch_first)
            stamps = _checked_times(times, layout, self.unsort(lengths))
            self.stamps = self.sort(stamps.expand(self.batch, -1))[rows, steps]

    def steps(self, data: Tensor, backwards: bool) -> Steps:
        samples = (data[self.mirror] if backwards else data).split(self.sizes)
        if self.stamps is None:
            return [(sample, None) for sample in samples]
        return list(
            zip(samples, (-self.stamps[self.mirror] if backwards else self.stamps).split(self.sizes), strict=True)
        )

    def join(self, outputs: list[Tensor], backwards: bool) -> Tensor:
        return torch.cat(outputs)[self.mirror] if backwards else torch.cat(outputs)

    def output(self, data: Tensor) -> PackedSequence:
        return PackedSequence(data, *self.packed[1:])

    def sort(self, rows: Rows) -> Rows:
        return rows if self.packed.sorted_indices is None else rows[self.packed.sorted_indices.cpu()]

    def unsort(self, rows: Rows) -> Rows:
        return rows if self.packed.unsorted_indices is None else rows[self.packed.unsorted_indices.cpu()]


def _checked_times(times: Any, layout: checks.Layout, lengths: Tensor | None) -> Tensor:
    """Stamps as (1 or batch, length). Checked whole, so that an error can name its position."""
    stamps, where = checks.times(times, layout)
    timeline.advance(stamps, None, lengths, torch.zeros(1, dtype=torch.int64, device="cpu"), None, layout.length, where)
    return stamps
