"""Residual stacks around `LegSMixer`, or around a layer to compare it with. All else in them is the same."""

from collections.abc import Callable
from typing import Any

import torch
from tasks import Task
from torch import Tensor, nn
from torch.nn import functional

from hippo_torch import LegSMixer

BASELINES = ("memoryless", "order1", "mamba", "mamba2", "deltanet", "attention")  # which only a stack has
LAYERS = ("mixer", "gru", *BASELINES)

_PIECE = 1 << 13  # positions that are evaluated at a time, over all rows
_MOST_ROWS = 32
_LONGEST_WITHOUT_STATE = 20_000


class Stack(nn.Module):
    """An embedding, pre-norm residual layers and a linear head.

    While `resuming` is set, each call goes on from the states that the last such call left.
    While `history_penalty` is not zero, each call leaves a `penalty` on the time that its mixers' heads have counted.
    """

    def __init__(self, layer: Callable[[], nn.Module], task: Task, width: int, depth: int) -> None:
        super().__init__()
        self.read, self.embed = task.read, nn.Linear(task.features, width, bias=False)
        nn.init.normal_(self.embed.weight)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(depth))
        self.layers = nn.ModuleList(layer() for _ in range(depth))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, task.answers))
        self.stateful = isinstance(self.layers[0], LegSMixer | Gru)
        self.resuming = False
        self.states = [None] * depth
        self.history_penalty = 0.0
        self.penalty: Tensor | float = 0.0

    def forward(self, x: Tensor) -> Tensor:
        self.penalty = 0.0
        x = self._resumed(x, self.states) if self.resuming else self._through(x, self._from_the_start)
        return self.head(x if self.read is None else x[:, -self.read :])

    def step(self, x: Tensor, states: list[Any]) -> Tensor:
        """The answers at one position, (batch, features). `states` has one for each layer, and is updated."""

        def mix(layer: Any, depth: int, x: Tensor) -> Tensor:
            y, states[depth] = layer.step(x, states[depth])
            return y

        return self.head(self._through(x, mix))

    def reaches(self, length: int) -> bool:
        """Whether `answers` can read that many positions, in reasonable time and memory."""
        return self.stateful or length <= _LONGEST_WITHOUT_STATE

    def answers(self, x: Tensor, inputs: Callable[[Tensor], Tensor]) -> Tensor:
        """``self(inputs(x))``, a few rows at a time; and if the layers have a state, a piece of time at a time."""
        if not self.stateful:
            return torch.cat([self(inputs(rows)) for rows in x.split(max(1, _PIECE // x.shape[1]))])
        return torch.cat([self._in_pieces(rows, inputs) for rows in x.split(_MOST_ROWS)])

    def _in_pieces(self, x: Tensor, inputs: Callable[[Tensor], Tensor]) -> Tensor:
        states = [None] * len(self.layers)
        unread, size = 0 if self.read is None else x.shape[1] - self.read, _PIECE // len(x)
        for piece in x[:, :unread].split(size, 1) if unread else ():
            self._resumed(inputs(piece), states)
        return torch.cat([self.head(self._resumed(inputs(piece), states)) for piece in x[:, unread:].split(size, 1)], 1)

    def _from_the_start(self, layer: nn.Module, _: int, x: Tensor) -> Tensor:
        if not (self.history_penalty and isinstance(layer, LegSMixer)):
            return layer(x)
        y, state = layer(x, return_state=True)
        history = state.to_dict()["history"]
        self.penalty += self.history_penalty / len(self.layers) * history.log1p().mean().to(y.dtype)
        return y

    def _resumed(self, x: Tensor, states: list[Any]) -> Tensor:
        def mix(layer: nn.Module, depth: int, x: Tensor) -> Tensor:
            y, state = layer(x, states[depth], return_state=True)
            states[depth] = state.detach()
            return y

        return self._through(x, mix)

    def _through(self, x: Tensor, mix: Callable[[Any, int, Tensor], Tensor]) -> Tensor:
        x = self.embed(x)
        for depth, (norm, layer) in enumerate(zip(self.norms, self.layers, strict=True)):
            x = x + mix(layer, depth, norm(x))
        return x


def layer(name: str, width: int, order: int, keys: int) -> nn.Module:
    """One of `LAYERS`. `order` and `keys` are the mixer's, and their product is the state of its closest peers."""
    if name == "mixer":
        return LegSMixer(width, order, keys=keys)
    if name == "order1":
        return LegSMixer(width, 1, keys=order * keys)
    if name in ("mamba2", "deltanet"):
        import peers  # `transformers` takes seconds to import

        build = peers.mamba2 if name == "mamba2" else peers.gated_deltanet
        return build(width, order * keys)
    if name == "mamba":
        return _mamba(width)
    return {"memoryless": _memoryless, "gru": Gru, "attention": Attention}[name](width)


class Gru(nn.Module):
    """`nn.GRU` and a projection, called as the mixer is."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.gru, self.output = nn.GRU(width, width, batch_first=True), nn.Linear(width, width, bias=False)

    def forward(self, x: Tensor, state: Tensor | None = None, return_state: bool = False) -> Any:
        y, state = self.gru(x, state)
        return (self.output(y), state) if return_state else self.output(y)

    def step(self, x: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        y, after = self(x[:, None], state, return_state=True)
        return y[:, 0], after


class Attention(nn.Module):
    """Causal attention with rotary positions and two heads."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.input, self.output = nn.Linear(width, 3 * width, bias=False), nn.Linear(width, width, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.input(x).unflatten(2, (3, 2, -1)).permute(2, 0, 3, 1, 4)
        half = value.shape[3] // 2
        frequencies = 10_000 ** (-torch.arange(half, device=x.device) / half)
        angles = torch.arange(x.shape[1], device=x.device)[:, None] * frequencies
        cos, sin = angles.cos(), angles.sin()

        def turned(vectors: Tensor) -> Tensor:
            first, second = vectors.chunk(2, 3)
            return torch.cat([first * cos - second * sin, first * sin + second * cos], 3)

        y = functional.scaled_dot_product_attention(turned(query), turned(key), value, is_causal=True)
        return self.output(y.transpose(1, 2).flatten(2))


def _memoryless(width: int) -> nn.Module:
    """A mixer whose query and key are zero. Each has a gradient in proportion to the other, so they stay zero."""
    mixer = LegSMixer(width, 1, keys=1)
    assert mixer.conv.bias is not None
    nn.init.zeros_(mixer.control.weight)
    nn.init.zeros_(mixer.conv.bias[-mixer.control.out_features :])
    return mixer


def _mamba(width: int) -> nn.Module:
    try:
        from mamba import Mamba
    except ImportError:
        raise SystemExit("error: --model mamba needs a package: pip install mambapy") from None
    return Mamba(width)
