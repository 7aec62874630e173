"""Models that map a sequence (batch, length, features) to one answer.

`kept` marks the samples that were not dropped. Models built on LegS get the times of those that
remain; a GRU or an LSTM has no use for times, and gets the remaining samples alone.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, distributed, nn

from hippo_torch import LegS, LegSBlock, LegSRNN

BASELINES = {"gru": nn.GRU, "lstm": nn.LSTM}
NAMES = ("legs", "block", "rnn", *BASELINES)


@dataclass
class Size:
    order: int
    channels: int
    width: int
    method: str = "bilinear"


def build(name: str, features: int, answers: int, size: Size) -> nn.Module:
    """One of our models."""
    if name == "rnn":
        return Recurrent(LegSRNN(features, size.width, size.order, channels=size.channels, method=size.method), answers)
    return (LastState if name == "legs" else Residual)(features, answers, size)


def baseline(name: str, features: int, answers: int, parameters: int) -> nn.Module:
    """A GRU or an LSTM with about that many `parameters`."""
    kind = BASELINES[name]
    with torch.device("meta"):
        width = next(w for w in range(4, 4096, 4) if count(Recurrent(kind(features, w), answers)) >= parameters)
    return Recurrent(kind(features, width, batch_first=True), answers)


def count(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


class LastState(nn.Module):
    """A pointwise encoder, the last LegS state, batch norm and an MLP."""

    def __init__(self, features: int, answers: int, size: Size) -> None:
        super().__init__()
        encoder = nn.Sequential(nn.Linear(features, size.channels), nn.ReLU())
        self.encoder = encoder if features > 1 else nn.Identity()
        self.memory = LegS(size.order, size.method, return_sequences=False)
        self.head = nn.Sequential(
            nn.Flatten(),
            WholeBatchNorm(size.channels * size.order, eps=1e-9),
            nn.Linear(size.channels * size.order, size.width),
            nn.GELU(),
            nn.Linear(size.width, answers),
        )

    def forward(self, x: Tensor, kept: Tensor | None = None) -> Tensor:
        return self.head(self.memory(self.encoder(x), times=_times(x, kept), mask=kept))


class Residual(nn.Module):
    """One pre-norm residual `LegSBlock`, read at the last position."""

    def __init__(self, features: int, answers: int, size: Size) -> None:
        super().__init__()
        self.embed, self.norm = nn.Linear(features, size.width), nn.LayerNorm(size.width)
        self.block = LegSBlock(size.width, size.order, channels=size.channels, method=size.method)
        self.head = nn.Sequential(nn.LayerNorm(size.width), nn.Linear(size.width, answers))

    def forward(self, x: Tensor, kept: Tensor | None = None) -> Tensor:
        times, x = _times(x, kept), self.embed(_remaining(x, kept))
        return self.head(x[:, -1] + self.block(self.norm(x), times=_remaining(times, kept))[:, -1])


class Recurrent(nn.Module):
    """A recurrent layer, read at the last position."""

    def __init__(self, rnn: Any, answers: int) -> None:
        super().__init__()
        self.rnn, self.head = rnn, nn.Linear(rnn.hidden_size, answers)

    def forward(self, x: Tensor, kept: Tensor | None = None) -> Tensor:
        timing = {"times": _remaining(_times(x, kept), kept)} if isinstance(self.rnn, LegSRNN) else {}
        return self.head(self.rnn(_remaining(x, kept), **timing)[0][:, -1])


class WholeBatchNorm(nn.BatchNorm1d):
    """Batch norm over the rows of all processes. `nn.SyncBatchNorm` does that on GPUs only."""

    def forward(self, input: Tensor) -> Tensor:
        if not (self.training and distributed.is_initialized()):
            return super().forward(input)
        rows, rank, world = len(input), distributed.get_rank(), distributed.get_world_size()
        everyone = _Summed.apply(nn.functional.pad(input, (0, 0, rank * rows, (world - rank - 1) * rows)))
        return super().forward(everyone)[rank * rows : (rank + 1) * rows]


class _Summed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        total = tensor.contiguous().clone()
        distributed.all_reduce(total)
        return total

    backward = forward


def _times(x: Tensor, kept: Tensor | None) -> Any:
    return None if kept is None else torch.arange(x.shape[1], device=x.device).expand_as(kept)


def _remaining(values: Any, kept: Tensor | None) -> Any:
    return values if kept is None else values[kept].unflatten(0, (len(kept), -1))
