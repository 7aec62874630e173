"""The gated HiPPO-RNN of Gu, Dao, Ermon, Rudra and Re, "HiPPO" (2020), arXiv:2008.07669."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils import _pytree

from hippo_torch._calls import checks
from hippo_torch._calls.checks import Values
from hippo_torch._calls.tables import Device
from hippo_torch.nn.memory import LegS
from hippo_torch.nn.sequences import Packed, Padded
from hippo_torch.state import LegSState, concatenate


class LegSRNNState(NamedTuple):
    """The state of a `LegSCell` or a `LegSRNN`.

    Attributes:
        hidden: (batch, hidden_size) for a cell; (layers * directions, batch, hidden_size) for an RNN.
        memory: a `LegSState` for each layer and direction.
    """

    # Saved files name this class by its module, so it must stay importable from here.
    hidden: Tensor
    memory: tuple[LegSState, ...]

    def detach(self) -> "LegSRNNState":
        """The same state, cut off from the graph: for truncated backpropagation."""
        return LegSRNNState(self.hidden.detach(), tuple(memory.detach() for memory in self.memory))

    def to(self, *args: Any, **kwargs: Any) -> "LegSRNNState":
        """The state on another device or in another precision, as `Tensor.to`."""
        return LegSRNNState(
            self.hidden.to(*args, **kwargs), tuple(memory.to(*args, **kwargs) for memory in self.memory)
        )


torch.serialization.add_safe_globals([LegSRNNState])
_pytree._register_namedtuple(LegSRNNState, serialized_type_name="hippo_torch.LegSRNNState")


class LegSCell(nn.Module):
    """One step of the gated HiPPO-RNN: ``output, state = cell(x, state)``.

        c    = LegS.step(write([x, h]))
        a, g = read([x, c])
        h    = (1 - sigmoid(g)) h + sigmoid(g) tanh(a)

    Args:
        input_size, hidden_size, bias: as for `nn.GRUCell`.
        order: coefficients per memory channel; by default `hidden_size`.
        channels: the numbers written to the memory at each step.
        method, backend: as for `LegS`.
    """

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        order: int | None = None,
        *,
        bias: bool = True,
        channels: int = 1,
        method: str = "bilinear",
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.input_size = checks.whole_number("input_size", input_size, 1)
        self.hidden_size = checks.whole_number("hidden_size", hidden_size, 1)
        channels = checks.whole_number("channels", channels, 1)
        self.memory = LegS(hidden_size if order is None else order, method, backend=backend)
        self.write = nn.Linear(input_size + hidden_size, channels, bias, device, dtype)
        self.read = nn.Linear(input_size + channels * self.memory.order, 2 * hidden_size, bias, device, dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        self.write.reset_parameters()
        self.read.reset_parameters()
        with torch.no_grad():
            # The input gets its own scale, or the many hidden features would drown the few of it.
            self.write.weight[:, : self.input_size].uniform_(-1, 1).mul_((3 / self.input_size) ** 0.5)

    def forward(
        self, x: Tensor, state: LegSRNNState | Tensor | None = None, time: Values | None = None
    ) -> tuple[Tensor, LegSRNNState]:
        """`x` is (batch, input_size) or (input_size,). A tensor for `state` starts a stream from that hidden state."""
        checks.features(x, (1, 2), "(batch, input_size)", self.input_size)
        hidden, (memory,) = _unpack(state, x, (*x.shape[:-1], self.hidden_size), 1)
        if x.ndim == 1:
            hidden, state = self.forward(x[None], _pack(hidden[None], memory), time)
            return hidden[0], state._replace(hidden=hidden[0])
        hidden, memory = self._step(x, hidden, memory, time)
        return hidden, LegSRNNState(hidden, (memory,))

    def _step(
        self, x: Tensor, hidden: Tensor, memory: LegSState | None, time: Values | None
    ) -> tuple[Tensor, LegSState]:
        c, memory = self.memory.step(self.write(torch.cat([x, hidden], 1)), memory, time)
        return self._update(x, c, hidden), memory

    def _update(self, x: Tensor, c: Tensor, hidden: Tensor) -> Tensor:
        candidate, gate = self.read(torch.cat([x, c.flatten(1)], 1)).to(hidden.dtype).chunk(2, 1)
        return torch.lerp(hidden, candidate.tanh(), gate.sigmoid())


class LegSRNN(nn.Module):
    """Layers of `LegSCell` over a sequence, used like `nn.GRU`: ``output, state = rnn(x, state)``.

    Unlike `nn.GRU`, it is batch first by default. `state.hidden` is what `nn.GRU` calls ``h_n``.

    Args:
        num_layers, batch_first, dropout, bidirectional: as for `nn.GRU`.
        The others: as for `LegSCell`.
    """

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        order: int | None = None,
        num_layers: int = 1,
        batch_first: bool = True,
        *,
        dropout: float = 0.0,
        bidirectional: bool = False,
        bias: bool = True,
        channels: int = 1,
        method: str = "bilinear",
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if not 0 <= dropout <= 1:
            raise ValueError(f"dropout must be a probability, from 0 to 1, but got {dropout!r}")
        self.input_size, self.hidden_size = input_size, hidden_size
        self.num_layers = checks.whole_number("num_layers", num_layers, 1)
        self.batch_first, self.dropout, self.bidirectional = batch_first, dropout, bool(bidirectional)
        directions = 1 + self.bidirectional
        shared: dict[str, Any] = {"bias": bias, "channels": channels, "method": method, "backend": backend}
        self.cells = nn.ModuleList(
            LegSCell(size, hidden_size, order, **shared, device=device, dtype=dtype)
            for size in [input_size] + [directions * hidden_size] * (num_layers - 1)
            for _ in range(directions)
        )

    def reset_parameters(self) -> None:
        for cell in self.cells:
            cell.reset_parameters()  # type: ignore[operator]

    def forward(
        self,
        x: Tensor | PackedSequence,
        state: LegSRNNState | Tensor | None = None,
        times: Values | PackedSequence | None = None,
    ) -> tuple[Tensor | PackedSequence, LegSRNNState]:
        """`x` is (batch, length, input_size), (length, input_size) or a `PackedSequence`.

        A tensor for `state` starts a stream from that hidden state, like ``h_0``. `times` is as for
        `LegS`; with a packed `x` it is padded, or packed alike.
        """
        if isinstance(x, Tensor) and x.ndim == 2:
            axis = 0 if self.batch_first else 1
            hidden, memories = _unpack(state, x, (len(self.cells), self.hidden_size), len(self.cells))
            output, state = self.forward(x.unsqueeze(axis), _pack(hidden.unsqueeze(1), *memories), times)
            return output.squeeze(axis), state._replace(hidden=state.hidden.squeeze(1))  # type: ignore[union-attr]
        if isinstance(x, PackedSequence):
            checks.features(x.data, (2,), "packed from (batch, length, input_size)", self.input_size)
            source: Padded | Packed = Packed(x, times, self.batch_first)
        else:
            checks.features(x, (3,), "(batch, length, input_size)", self.input_size)
            source = Padded(x, times, self.batch_first)
        data, directions = source.data, 1 + self.bidirectional
        hiddens, memories = _unpack(state, data, (len(self.cells), source.batch, self.hidden_size), len(self.cells))
        if self.bidirectional and times is not None and memories[0] is not None:
            raise ValueError("a bidirectional RNN with times cannot resume; pass state.hidden to keep only that")

        finals = []
        for layer in range(self.num_layers):
            data, outputs = nn.functional.dropout(data, self.dropout, self.training) if layer else data, []
            for direction in range(directions):
                index, backwards = layer * directions + direction, direction == 1
                first = source.sort(hiddens[index]), None if memories[index] is None else source.sort(memories[index])
                steps, hidden, memory = _run(self.cells[index], source.steps(data, backwards), *first)
                outputs.append(
                    source.join(steps, backwards) if steps else data.new_zeros(*data.shape[:-1], self.hidden_size)
                )
                finals.append((source.unsort(hidden), source.unsort(memory)))
            data = torch.cat(outputs, -1) if directions > 1 else outputs[0]
        state = LegSRNNState(torch.stack([final[0] for final in finals]), tuple(final[1] for final in finals))
        return source.output(data), state

    def extra_repr(self) -> str:
        return f"batch_first={self.batch_first}, dropout={self.dropout}, bidirectional={self.bidirectional}"


def _run(
    cell: Any, steps: Sequence[tuple[Tensor, Tensor | None]], hidden: Tensor, memory: LegSState | None
) -> tuple[list[Tensor], Tensor, LegSState]:
    """`cell` over `steps` of samples and times, whose rows may leave from the end of the batch."""
    outputs, ended = [], []
    for x, time in steps:
        if memory is not None and x.shape[0] < hidden.shape[0]:
            ended.append((hidden[len(x) :], memory[len(x) :]))
            hidden, memory = hidden[: len(x)], memory[: len(x)]
        hidden, memory = cell._step(x, hidden, memory, time)
        outputs.append(hidden)
    if memory is None:  # no steps: an empty stream
        _, memory = cell.memory(hidden.new_zeros(len(hidden), 0, cell.write.out_features), return_state=True)
    if ended:
        hiddens, memories = zip((hidden, memory), *reversed(ended), strict=True)
        hidden, memory = torch.cat(hiddens), concatenate(memories)
    return outputs, hidden, memory


def _pack(hidden: Tensor, *memories: Any) -> LegSRNNState | Tensor:
    return hidden if memories[0] is None else LegSRNNState(hidden, memories)


def _unpack(state: Any, like: Tensor, shape: tuple[int, ...], cells: int) -> tuple[Tensor, Sequence[Any]]:
    if state is None:
        return like.new_zeros(shape), [None] * cells
    if not isinstance(state, (Tensor, LegSRNNState)):
        raise TypeError(f"state must be a LegSRNNState, a hidden state or None, but got {type(state).__name__}")
    hidden, memories = (state, [None] * cells) if isinstance(state, Tensor) else state
    if hidden.shape != shape or len(memories) != cells:
        raise ValueError(f"the hidden state must have shape {shape}, but has {tuple(hidden.shape)}")
    return hidden, memories
