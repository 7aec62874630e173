"""The gated HiPPO-RNN of Gu, Dao, Ermon, Rudra and Re, "HiPPO" (2020), arXiv:2008.07669."""

import functools
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from hippo_torch._calls import checks, clock, onnx
from hippo_torch._calls.checks import Values
from hippo_torch._calls.tables import Device
from hippo_torch._math.schemes import SCHEMES
from hippo_torch._runtime import transfer
from hippo_torch._runtime.torch_private import name_tuple
from hippo_torch.nn import _fusing, _sweep
from hippo_torch.nn.memory import LegS
from hippo_torch.state import LegSState, Rows, row_index

Init = TypeVar("Init", bound=Callable[..., None])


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

    def select(self, rows: Rows) -> "LegSRNNState":
        """Rows of the batch, as `LegSState.select`."""
        index = row_index(rows, self._batch())
        return LegSRNNState(self.hidden[..., index, :], tuple(memory.select(index) for memory in self.memory))

    @staticmethod
    def cat(states: Iterable["LegSRNNState"]) -> "LegSRNNState":
        """One state for the batches of `states`, as `LegSState.cat`."""
        given = [states] if isinstance(states, LegSRNNState) else list(states)
        if not given:
            raise ValueError("states must hold at least one state")
        for place, state in enumerate(given):
            if not isinstance(state, LegSRNNState):
                raise TypeError(f"states must all be LegSRNNState, but states[{place}] is {type(state).__name__}")
            if state._form() != given[0]._form():
                raise ValueError(f"states[{place}] has {state._form()}, but states[0] has {given[0]._form()}")
        memory = tuple(map(LegSState.cat, zip(*(state.memory for state in given), strict=True)))
        return LegSRNNState(torch.cat([state.hidden for state in given], -2), memory)

    def _batch(self) -> int:
        unbatched_rnn = self.hidden.ndim == 2 and (
            len(self.memory) > 1 or len(self.hidden) != len(self.memory[0]._carry)
        )
        if self.hidden.ndim < 2 or unbatched_rnn:
            raise IndexError("this state is of unbatched input, and has no batch axis")
        return self.hidden.shape[-2]

    def _form(self) -> str:
        self._batch()
        shape = ", ".join(map(str, (*self.hidden.shape[:-2], "batch", self.hidden.shape[-1])))
        return f"a hidden state of shape ({shape}) in {self.hidden.dtype} on {self.hidden.device}"


torch.serialization.add_safe_globals([LegSRNNState])
name_tuple(LegSRNNState, "hippo_torch.LegSRNNState")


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
        self,
        x: Tensor,
        state: LegSRNNState | Tensor | None = None,
        time: Any = None,
        reset: Values | None = None,
        mask: Values | None = None,
    ) -> tuple[Tensor, LegSRNNState]:
        """`x` is (batch, input_size) or (input_size,). A tensor for `state` starts a stream from that hidden state.

        Rows where `reset` (batch,) is true start afresh, and rows where `mask` (batch,) is false stay as they are.
        """
        checks.features(x, (1, 2), "(batch, input_size)", self.input_size)
        hidden, (memory,) = _unpack(state, x, (*x.shape[:-1], self.hidden_size), 1)
        if x.ndim == 1:
            hidden, state = self.forward(x[None], _pack(hidden[None], memory), time, reset, mask)
            return hidden[0], state._replace(hidden=hidden[0])
        real, opens = _row_flags(x, memory, reset, mask)
        x = x if real is None else torch.where(real, x, 0)
        hidden = hidden if opens is None else torch.where(opens, 0, hidden)

        written = self.write(torch.cat([x, hidden], 1))
        if mask is None:
            c, memory = self.memory.step(written, memory, time, reset)
        else:
            c, memory = self.memory._general_step(written, memory, time, reset, mask)
        candidate, gate = self.read(torch.cat([x, c.flatten(1)], 1)).to(hidden.dtype).chunk(2, 1)
        updated = torch.lerp(hidden, candidate.tanh(), gate.sigmoid())

        hidden = updated if real is None else torch.where(real, updated, hidden)
        return hidden, LegSRNNState(hidden, (memory,))


def _row_flags(
    x: Tensor, memory: Any, reset: Values | None, mask: Values | None
) -> tuple[Tensor | None, Tensor | None]:
    """The rows of a step that are real, and those that start a stream, as (batch, 1); None for all, and for none."""
    real, opens = (checks.one_flag(name, given, x.shape[:1]) for name, given in (("mask", mask), ("reset", reset)))
    real, opens = (None if flags is None else transfer.to_device(flags.bool(), x.device) for flags in (real, opens))
    fits = isinstance(memory, LegSState) and memory._carry.shape[0] == x.shape[0]  # else the memory says why not
    pending = memory._clock.pending() if fits else None
    if pending is not None:
        pending = transfer.to_device(pending, x.device).unsqueeze(1)
        opens = pending if opens is None else opens | pending
    return real, opens if opens is None or real is None else opens & real


def _warns_of_a_layer_count(init: Init) -> Init:
    @functools.wraps(init)
    def checked(self: nn.Module, *args: Any, **kwargs: Any) -> None:
        init(self, *args, **kwargs)
        if len(args) > 2 and args[2] is not None and args[2] <= 4:
            warnings.warn(
                f"the third argument of LegSRNN is the memory's order, not num_layers as in nn.GRU; "
                f"write order={args[2]} or num_layers={args[2]}",
                stacklevel=2,
            )

    return cast(Init, checked)


class LegSRNN(nn.Module):
    """Layers of `LegSCell` over a sequence, used like `nn.GRU`: ``output, state = rnn(x, state)``.

    Unlike `nn.GRU`, it is batch first by default. `state.hidden` is what `nn.GRU` calls ``h_n``.
    Its third argument is the `order`, so give `num_layers` by name.

    Args:
        num_layers, batch_first, dropout, bidirectional: as for `nn.GRU`.
        The others: as for `LegSCell`.
    """

    @_warns_of_a_layer_count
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
        times: Any = None,
        lengths: Values | None = None,
        mask: Values | None = None,
        reset: Values | PackedSequence | None = None,
    ) -> tuple[Tensor | PackedSequence, LegSRNNState]:
        """`x` is (batch, length, input_size), (length, input_size) or a `PackedSequence`.

        A tensor for `state` starts a stream from that hidden state, like ``h_0``. The other arguments are
        as for `LegS`; with a packed `x`, `times` and `reset` are padded, or packed alike. The output at a
        masked position repeats the one before it.
        """
        if onnx.exporting():
            onnx.refuse("a LegSRNN (export its LegSCell)")
        if isinstance(x, PackedSequence):
            if lengths is not None or mask is not None:
                raise ValueError("a PackedSequence has its own lengths, and takes neither lengths nor mask")
            return self._packed(x, state, times, reset)
        checks.features(x, (2, 3), "(batch, length, input_size)", self.input_size)
        layout = checks.layout(x if x.ndim == 3 else x[:, 0], self.batch_first)
        timing = clock.read_timing(layout, SCHEMES[self._cell(0).memory.method], times, lengths, mask, cast(Any, reset))
        hiddens, memories = _unpack(state, x, (len(self.cells), *layout.shape[:1], self.hidden_size), len(self.cells))
        if self.bidirectional and times is not None and memories[0] is not None:
            raise ValueError("a bidirectional RNN with times cannot resume; pass state.hidden to keep only that")
        sweep = _sweep.Sweep.of(layout, timing.with_tensors(transfer.to_host(*timing.tensors())))
        if x.ndim == 3:
            return self._layers(x, hiddens, memories, sweep)
        output, state = self._layers(x[None], hiddens[:, None], memories, sweep)
        return output[0], state._replace(hidden=state.hidden[:, 0])

    def extra_repr(self) -> str:
        return f"batch_first={self.batch_first}, dropout={self.dropout}, bidirectional={self.bidirectional}"

    def _cell(self, index: int) -> Any:
        return self.cells[index]

    def _layers(
        self, x: Tensor, hiddens: Tensor, memories: Sequence[Any], sweep: _sweep.Sweep
    ) -> tuple[Tensor, LegSRNNState]:
        real = None if sweep.real is None else sweep.layout.swap(transfer.to_device(sweep.real, x.device)).unsqueeze(2)
        finals: list[LegSRNNState] = []
        for layer in range(self.num_layers):
            x = nn.functional.dropout(x, self.dropout, self.training) if layer else x
            x, index = x if real is None else torch.where(real, x, 0), len(finals)
            output, final = _run(self._cell(index), x, hiddens[index], memories[index], sweep)
            finals.append(final)
            if self.bidirectional:
                index += 1
                back, final = _run(self._cell(index), sweep.flip(x), hiddens[index], memories[index], sweep.mirrored())
                output = torch.cat([output, sweep.flip(back)], 2)
                finals.append(final)
            x = output
        return x, LegSRNNState(
            torch.stack([final.hidden for final in finals]), tuple(final.memory[0] for final in finals)
        )

    def _packed(self, x: PackedSequence, state: Any, times: Any, reset: Any) -> tuple[PackedSequence, LegSRNNState]:
        checks.features(x.data, (2,), "packed from (batch, length, input_size)", self.input_size)
        padded, lengths = pad_packed_sequence(x, self.batch_first)
        times, reset = (self._padded(name, given, lengths) for name, given in (("times", times), ("reset", reset)))
        output, state = self.forward(padded, state, times, lengths, None, reset)
        steps, rows = (torch.arange(len(lengths), device="cpu") < x.batch_sizes[:, None]).nonzero().unbind(1)
        rows = rows if x.sorted_indices is None else x.sorted_indices[rows]
        data = cast(Tensor, output)[(rows, steps) if self.batch_first else (steps, rows)]
        return PackedSequence(data, x.batch_sizes, x.sorted_indices, x.unsorted_indices), state

    def _padded(self, name: str, given: Any, lengths: Tensor) -> Any:
        if not isinstance(given, PackedSequence):
            return given
        padded, own = pad_packed_sequence(given, self.batch_first)
        if not torch.equal(own, lengths):
            raise ValueError(f"packed {name} must have the lengths of x, but got {own.tolist()}")
        return padded


def _run(cell: Any, x: Tensor, hidden: Tensor, memory: Any, sweep: _sweep.Sweep) -> tuple[Tensor, LegSRNNState]:
    """One cell over `x`: its outputs, and its last state."""
    stamps = [sweep.timing.times, memory._clock.span if isinstance(memory, LegSState) else None]
    timed = torch.is_grad_enabled() and any(given is not None and given.requires_grad for given in stamps)
    if _fusing.untouched(cell, LegSCell) and _fusing.fusable(x, cell.write, cell.memory, cell.read) and not timed:
        output, hidden, memory = _sweep.fused(cell, x, hidden, memory, sweep)
        return output, LegSRNNState(hidden, (memory,))
    # Checked whole, so that an error can name its position.
    clock.advance(clock.Clock(), sweep.timing, sweep.layout.length, SCHEMES[cell.memory.method], cell.memory.order)
    outputs, state = _sweep.stepwise(cell, x, _pack(hidden, memory), sweep)
    if outputs:
        return torch.stack(outputs, 0 if sweep.layout.time_first else 1), state
    if memory is None:
        _, memory = cell.memory(hidden.new_zeros(len(hidden), 0, cell.write.out_features), return_state=True)
    return x.new_zeros(*x.shape[:2], hidden.shape[1]), LegSRNNState(hidden, (memory,))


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
    return hidden.to(like.dtype), memories
