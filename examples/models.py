"""Models that map a sequence (batch, length, features) to answers at its last positions.

`kept` marks the samples that were not dropped. Models built on LegS get the times of those that
remain; the baselines have no use for times, and get the remaining samples alone.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import stacks
import torch
from s4d import S4D
from tasks import Task
from torch import Tensor, distributed, nn

from hippo_torch import LegS, LegSBlock, LegSRNN

OURS = ("legs", "block", "selective", "rnn", "mixer")
BASELINES = ("gru", "lstm", "s4d", *stacks.BASELINES)


@dataclass
class Size:
    order: int
    channels: int
    width: int
    method: str = "bilinear"
    depth: int = 1  # blocks, or hidden layers of the MLP
    dropout: float = 0.0
    stacked: bool = False  # in a `Stack`, where `channels` are the mixer's keys


def build(name: str, task: Task, size: Size) -> nn.Module:
    if size.stacked:
        layer = partial(stacks.layer, name, size.width, size.order, size.channels)
        return stacks.Stack(layer, task, size.width, size.depth)
    if name == "legs":
        return LastState(task, size)
    if name == "rnn":
        return Recurrent(
            LegSRNN(task.features, size.width, size.order, channels=size.channels, method=size.method), task
        )
    if name in ("gru", "lstm"):
        return Recurrent((nn.GRU if name == "gru" else nn.LSTM)(task.features, size.width, batch_first=True), task)
    return Residual(name, task, size)


def matching(name: str, task: Task, size: Size, parameters: int) -> Size:
    """The size that gives a baseline about that many `parameters`."""
    if size.stacked:
        sizes = (replace(size, width=width) for width in range(size.width // 8 * 4, 2 * size.width + 1, 4))
        return min(sizes, key=lambda size: abs(count(build(name, task, size)) - parameters))
    with torch.device("meta"):
        sizes = (replace(size, order=64, width=width) for width in range(4, 4096, 4))
        return next(size for size in sizes if count(build(name, task, size)) >= parameters)


def count(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


class LastState(nn.Module):
    """A pointwise encoder, the last LegS coefficients, batch norm and an MLP."""

    def __init__(self, task: Task, size: Size) -> None:
        super().__init__()
        encoder = nn.Sequential(nn.Linear(task.features, size.channels), nn.ReLU())
        self.encoder = encoder if task.features > 1 else nn.Identity()
        self.memory = LegS(size.order, size.method, return_sequences=False)
        inputs = size.channels * size.order
        self.head = nn.Sequential(nn.Flatten(), WholeBatchNorm(inputs, eps=1e-9))
        for _ in range(size.depth):
            self.head.extend([nn.Linear(inputs, size.width), nn.GELU(), nn.Dropout(size.dropout)])
            inputs = size.width
        self.head.append(nn.Linear(inputs, (task.read or task.length) * task.answers))

    def forward(self, x: Tensor, kept: Tensor | None = None) -> Tensor:
        return self.head(self.memory(self.encoder(x), times=_times(x, kept), mask=kept))


class Residual(nn.Module):
    """Pre-norm residual layers: `LegSBlock`, selective or not, or `S4D`."""

    def __init__(self, name: str, task: Task, size: Size) -> None:
        super().__init__()
        self.read, self.embed = task.read or 0, nn.Linear(task.features, size.width)
        self.norms = nn.ModuleList(nn.LayerNorm(size.width) for _ in range(size.depth))
        self.mixers = nn.ModuleList(_mixer(name, size) for _ in range(size.depth))
        self.head = nn.Sequential(nn.LayerNorm(size.width), nn.Linear(size.width, task.answers))
        # A learned clock needs some history to weigh the input against. The first sample lasts no time, so two.
        self.start = nn.Parameter(torch.randn(1, 2, size.width)) if name == "selective" else None

    def forward(self, x: Tensor, kept: Tensor | None = None) -> Tensor:
        times, x = _remaining(_times(x, kept), kept), self.embedded(_remaining(x, kept))
        if times is not None and self.start is not None:
            times = torch.cat([times[:, :1] - 2, times[:, :1] - 1, times], 1)
        for norm, mixer in zip(self.norms, self.mixers, strict=True):
            x = x + (mixer(norm(x), times=times) if isinstance(mixer, LegSBlock) else mixer(norm(x)))
        return self.head(x[:, -self.read :])

    def embedded(self, x: Tensor) -> Tensor:
        return self.embed(x) if self.start is None else torch.cat([self.start.expand(len(x), -1, -1), self.embed(x)], 1)

    def durations(self, x: Tensor) -> Tensor:
        """How long the first block, a selective one, takes each position of `x` to last."""
        block: Any = self.mixers[0]
        return block.durations(self.norms[0](self.embed(x)))


class Recurrent(nn.Module):
    """A recurrent layer."""

    def __init__(self, rnn: Any, task: Task) -> None:
        super().__init__()
        self.rnn, self.read, self.head = rnn, task.read or 0, nn.Linear(rnn.hidden_size, task.answers)

    def forward(self, x: Tensor, kept: Tensor | None = None) -> Tensor:
        timing = {"times": _remaining(_times(x, kept), kept)} if isinstance(self.rnn, LegSRNN) else {}
        return self.head(self.rnn(_remaining(x, kept), **timing)[0][:, -self.read :])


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


def _mixer(name: str, size: Size) -> nn.Module:
    if name == "s4d":
        return S4D(size.width, size.order)
    if name == "selective":
        return LegSBlock(size.width, size.order, channels=size.channels, selective=True)
    return LegSBlock(size.width, size.order, channels=size.channels, method=size.method)


def _times(x: Tensor, kept: Tensor | None) -> Any:
    return None if kept is None else torch.arange(x.shape[1], device=x.device).expand_as(kept)


def _remaining(values: Any, kept: Tensor | None) -> Any:
    return values if kept is None else values[kept].unflatten(0, (len(kept), -1))
