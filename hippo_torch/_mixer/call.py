"""What the definition, the operator and the kernels of the mixer all take, and the constants that they share."""

from typing import NamedTuple

import torch
from torch import Tensor

FASTEST = 255.0  # the bound on ``1 + pace``
KEY_FLOOR = 1e-2  # added to a key's squared length, so that a key near zero has a bounded gradient
NORM_FLOOR = 1e-6  # added to the mean square of the output


def history_dtype(device: torch.device) -> torch.dtype:
    """Float64, but for Apple's GPUs, which have none."""
    return torch.float32 if device.type == "mps" else torch.float64


class MixerCarry(NamedTuple):
    """What passes from one call to the next. All zeros start a stream."""

    recent: Tensor  # (batch, taps - 1, mixed): the convolution's last inputs, oldest first
    coefficients: Tensor  # (batch, keys, order, inner)
    history: Tensor  # (batch, heads), in float64: the sum of the durations so far


class Call(NamedTuple):
    """Channel ``i`` of the `inner` ones belongs to head ``i % heads``. `mixed` is `inner` and the controls."""

    signals: Tensor  # (batch, length, 2 inner): values, then gates
    controls: Tensor  # (batch, length, keys order + keys + heads): queries, keys, then paces
    weight: Tensor  # (taps, mixed), of the convolution
    bias: Tensor  # (mixed,)
    skip: Tensor  # (inner,)
    recent: Tensor
    coefficients: Tensor
    history: Tensor
    real: Tensor | None  # (1 or batch, length): False at padding
    starts_stream: Tensor | None  # (1 or batch, length): True at the first real sample of a stream
    gaps: Tensor | None  # (1 or batch, length), in float64: the time that each sample stands for

    @property
    def carry(self) -> MixerCarry:
        return MixerCarry(self.recent, self.coefficients, self.history)


class Gradients(NamedTuple):
    """Those of a `Call`. `gaps` has a row for each sequence."""

    signals: Tensor
    controls: Tensor
    weight: Tensor
    bias: Tensor
    skip: Tensor
    recent: Tensor
    coefficients: Tensor
    history: Tensor
    gaps: Tensor
