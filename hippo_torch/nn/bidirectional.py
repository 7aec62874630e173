"""Two mixers that read a sequence from either end."""

from typing import Any

import torch
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.checks import Layout, Values
from hippo_torch._runtime import transfer
from hippo_torch._time import stamps
from hippo_torch._time.clock import Timing
from hippo_torch.nn._layer import Layer
from hippo_torch.nn.mixer import LegSMixer


class BidirectionalMixer(Layer):
    """A mixer for encoders, (batch, length, d_model) to the same shape, in which each position sees its whole document.

        y = forwards(x) + flip(backwards(flip(x)))

    `forwards` and `backwards` are each a `LegSMixer` with weights of its own, and `flip` reverses each document. There
    is no state and no step, since a later position changes every earlier output.

    Args:
        d_model, order, settings: as for `LegSMixer`. Both directions get them.
    """

    def __init__(self, d_model: int, order: int = 8, **settings: object) -> None:
        super().__init__()
        shared: dict[str, Any] = settings  # `LegSMixer` checks them
        self.forwards = LegSMixer(d_model, order, **shared)
        shared["horizons"] = self.forwards.horizons  # the first mixer would have used up an iterator
        self.backwards = LegSMixer(d_model, order, **shared)

    @property
    def d_model(self) -> int:
        return self.forwards.d_model

    @property
    def batch_first(self) -> bool:
        return self.forwards.batch_first

    def reset_parameters(self) -> None:
        self.forwards.reset_parameters()
        self.backwards.reset_parameters()

    def forward(
        self,
        x: Tensor,
        times: object = None,
        lengths: Values | None = None,
        mask: Values | None = None,
        reset: Values | None = None,
    ) -> Tensor:
        """The arguments are those of `LegSMixer`, in the order of `x`. The output at a masked position is zero.

        Read backwards, a position's gap is the time until the next real sample, and a document's last has a gap of 1.
        """
        # This call checks every argument before any is flipped, so that an error names the caller's own indices.
        y = self.forwards(x, times=times, lengths=lengths, mask=mask, reset=reset)

        layout = checks.layout(x, self.batch_first)
        axis = 1 if self.batch_first else 0
        real = _real(layout, lengths, mask)
        flipped = self.backwards(
            x.flip(axis),
            times=None if times is None else _flipped_times(times, axis),
            mask=None if real is None else real.flip(axis),
            reset=None if reset is None else _flipped_reset(reset, axis),
        )
        return y + flipped.flip(axis)


def _real(layout: Layout, lengths: Values | None, mask: Values | None) -> Tensor | None:
    """One mask for both kinds of padding, in the caller's order of axes. Flipped, `lengths` would pad the wrong end."""
    real = None if mask is None else checks.as_tensor("mask", mask).bool()
    if lengths is None:
        return real
    counts = checks.lengths(lengths, layout)
    within = layout.swap(torch.arange(layout.length, device=counts.device) < counts.unsqueeze(1))
    if real is None:
        return within
    device = within.device if real.is_cpu else real.device  # towards the device, which then need not be waited for
    return transfer.to_device(real, device) & transfer.to_device(within, device)


def _flipped_times(times: object, axis: int) -> Timing:
    """Times of the same kind that rise from the last position to the first, with exactly the same gaps."""
    given = stamps.read("times", times)
    values = given.times
    assert values is not None
    if values.is_floating_point():
        # Times that are too coarse for their dtype have had their warning, which float64 does not repeat.
        values = -values.double() if values.is_cpu else -values
    elif given.kind == stamps.NUMBERS:
        values = ~values.long()  # this is -1 - values, which no integer overflows
    else:
        values = -values  # the least integer stands for a missing date, and only it becomes the least again
    return Timing(values.flip(axis if values.ndim > 1 else 0), kind=given.kind)


def _flipped_reset(reset: Values, axis: int) -> Tensor:
    """A reset cuts before its position. Seen from the other side, that cut comes before the neighbour."""
    return checks.as_tensor("reset", reset).bool().flip(axis).roll(1, axis)
