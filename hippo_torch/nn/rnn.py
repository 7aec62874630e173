"""Layers of `LegSCell` over a sequence. Saved files also find the cell and the state here."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from hippo_torch._common import checks, exporting
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.checks import Layout, Values
from hippo_torch._common.kernels import HOST
from hippo_torch._common.schemes import SCHEMES
from hippo_torch._common.state import Entries
from hippo_torch._legs.tables import Device
from hippo_torch._rnn import sequence
from hippo_torch._runtime import transfer
from hippo_torch._time import call as time
from hippo_torch._time import padding
from hippo_torch._time.clock import EvenClock, Timing, home, span_of
from hippo_torch.nn import _whether_to_fuse as fusing
from hippo_torch.nn._layer import Layer
from hippo_torch.nn.cell import LegSCell
from hippo_torch.nn.rnn_state import LegSRNNState, from_dict, pack, unpack
from hippo_torch.state import LegSState, resume, suspend

Init = TypeVar("Init", bound=Callable[..., None])


def _warns_of_a_layer_count(init: Init) -> Init:
    @functools.wraps(init)
    def checked(self: nn.Module, *args: object, **kwargs: object) -> None:
        init(self, *args, **kwargs)
        if len(args) > 2 and args[2] is not None and cast(int, args[2]) <= 4:
            warnings.warn(
                f"the third argument of LegSRNN is the memory's order, not num_layers as in nn.GRU; "
                f"write order={args[2]} or num_layers={args[2]}",
                stacklevel=2,
            )

    return cast(Init, checked)


class LegSRNN(Layer):
    """Layers of `LegSCell` over a sequence, used like `nn.GRU`: ``output, state = rnn(x, state)``.

    Unlike `nn.GRU`, it is batch first by default. `state.hidden` is what `nn.GRU` calls ``h_n``.
    Its third argument is the `order`, so give `num_layers` by name.

    Args:
        num_layers, batch_first, dropout, bidirectional: as for `nn.GRU`.
        input_size, hidden_size, order, bias, channels, method, backend: as for `LegSCell`.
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
        self.input_size = input_size
        self.hidden_size = hidden_size
        self.num_layers = checks.whole_number("num_layers", num_layers, 1)
        self.batch_first = batch_first
        self.dropout = dropout
        self.bidirectional = bool(bidirectional)
        directions = 1 + self.bidirectional
        shared: dict[str, Any] = {"bias": bias, "channels": channels, "method": method, "backend": backend}
        self.cells = nn.ModuleList(
            LegSCell(size, hidden_size, order, **shared, device=device, dtype=dtype)
            for size in [input_size] + [directions * hidden_size] * (num_layers - 1)
            for _ in range(directions)
        )
        for index in range(len(self.cells)):
            self._cell(index)._time_first = not batch_first

    def reset_parameters(self) -> None:
        for cell in self.cells:
            cell.reset_parameters()  # type: ignore[operator]

    def forward(
        self,
        x: Tensor | PackedSequence,
        state: LegSRNNState | Tensor | None = None,
        times: object = None,
        lengths: Values | None = None,
        mask: Values | None = None,
        reset: Values | PackedSequence | None = None,
    ) -> tuple[Tensor | PackedSequence, LegSRNNState]:
        """`x` is (batch, length, input_size), (length, input_size) or a `PackedSequence`.

        A tensor for `state` starts a stream from that hidden state, like ``h_0``. The other arguments are
        as for `LegS`; with a packed `x`, `times` and `reset` are padded, or packed alike. The output at a
        masked position repeats the one before it.
        """
        if exporting.stock_only():
            exporting.refuse("a LegSRNN (export its LegSCell)")
        if isinstance(x, PackedSequence):
            if lengths is not None or mask is not None:
                raise ValueError("a PackedSequence has its own lengths, and takes neither lengths nor mask")
            return self._packed(x, state, times, reset)
        checks.features(x, (2, 3), "(batch, length, input_size)", self.input_size)
        layout = checks.layout(x if x.ndim == 3 else x[:, 0], self.batch_first)
        memory = self._cell(0).memory
        timing = time.read_timing(layout, times, lengths, mask, cast("Values | None", reset))
        hiddens, memories = unpack(state, x, (len(self.cells), *layout.shape[:1], self.hidden_size), len(self.cells))
        if self.bidirectional and times is not None and memories[0] is not None:
            raise ValueError("a bidirectional RNN with times cannot resume; pass state.hidden to keep only that")
        long = time.long_growth(SCHEMES[memory.method], memory.order) if memories[0] is None else 0.0
        timing = time.placed(timing, layout.length, home(x.device, memory.backend), long)
        if x.ndim == 3:
            return self._layers(layout, x, hiddens, memories, timing)
        output, state = self._layers(layout, x[None], hiddens[:, None], memories, timing)
        return output[0], state._replace(hidden=state.hidden[:, 0])

    def state_from_dict(self, tensors: Entries) -> LegSRNNState:
        """The way back from `state.to_dict()`, after any indexing of the rows. Rows of zeros start a stream."""
        memories = [self._cell(index).memory for index in range(len(self.cells))]
        return from_dict(tensors, (len(self.cells), self.hidden_size), memories)

    def extra_repr(self) -> str:
        return f"batch_first={self.batch_first}, dropout={self.dropout}, bidirectional={self.bidirectional}"

    def _cell(self, index: int) -> LegSCell:
        return cast(LegSCell, self.cells[index])

    def _layers(
        self, layout: Layout, x: Tensor, hiddens: Tensor, memories: Sequence[LegSState | None], timing: Timing
    ) -> tuple[Tensor, LegSRNNState]:
        real = None
        if timing.mask is not None:
            real = layout.swap(transfer.to_device(timing.mask, x.device)).unsqueeze(2)
        x = padding.nan_in_invalid_rows(x, timing, layout.time_first)
        axis = 0 if layout.time_first else 1
        finals: list[LegSRNNState] = []
        for layer in range(self.num_layers):
            if layer > 0:
                x = nn.functional.dropout(x, self.dropout, self.training)
            if real is not None:
                x = torch.where(real, x, 0)
            index = len(finals)
            output, final = _run(self._cell(index), layout, x, hiddens[index], memories[index], timing)
            finals.append(final)
            if self.bidirectional:
                index += 1
                mirrored = sequence.mirrored(timing)
                back, final = _run(self._cell(index), layout, x.flip(axis), hiddens[index], memories[index], mirrored)
                output = torch.cat([output, back.flip(axis)], 2)
                finals.append(final)
            x = output
        hidden = torch.stack([final.hidden for final in finals])
        return x, LegSRNNState(hidden, tuple(final.memory[0] for final in finals))

    def _packed(
        self,
        x: PackedSequence,
        state: LegSRNNState | Tensor | None,
        times: object,
        reset: Values | PackedSequence | None,
    ) -> tuple[PackedSequence, LegSRNNState]:
        checks.features(x.data, (2,), "packed from (batch, length, input_size)", self.input_size)
        padded, lengths = pad_packed_sequence(x, self.batch_first)
        if isinstance(times, PackedSequence):
            times = self._padded("times", times, lengths)
        if isinstance(reset, PackedSequence):
            reset = self._padded("reset", reset, lengths)
        output, after = self.forward(padded, state, times, lengths, None, reset)

        # Pack the output in the order of `x.data`: step by step, and within a step by falling length.
        present = torch.arange(len(lengths), device="cpu") < x.batch_sizes[:, None]
        steps, rows = present.nonzero().unbind(1)
        if x.sorted_indices is not None:
            rows = x.sorted_indices[rows]
        data = cast(Tensor, output)[(rows, steps) if self.batch_first else (steps, rows)]
        return PackedSequence(data, x.batch_sizes, x.sorted_indices, x.unsorted_indices), after

    def _padded(self, name: str, given: PackedSequence, lengths: Tensor) -> Tensor:
        padded, own = pad_packed_sequence(given, self.batch_first)
        if not torch.equal(own, lengths):
            raise ValueError(f"packed {name} must have the lengths of x, but got {own.tolist()}")
        return padded


def _run(
    cell: LegSCell, layout: Layout, x: Tensor, hidden: Tensor, memory: LegSState | None, timing: Timing
) -> tuple[Tensor, LegSRNNState]:
    """One cell over `x`: its outputs, and its last state."""
    stamps = [timing.times, span_of(memory._clock) if isinstance(memory, LegSState) else None]
    times_need_grad = torch.is_grad_enabled() and any(given is not None and given.requires_grad for given in stamps)
    fusable = fusing.untouched(cell, LegSCell) and fusing.fusable(x, cell.write, cell.memory, cell.read)
    if fusable and not times_need_grad:
        settings = fusing.settings(cell.memory, working_dtype(x.dtype))
        weights = fusing.weights(cell.write, cell.read)
        layout = layout.with_channels(weights.write.shape[0])
        before = resume(memory, settings, layout, x, timing)
        output, hidden, after = sequence.fused(settings, weights, layout, x, hidden, before, timing)
        return output, LegSRNNState(hidden, (suspend(after, settings, layout),))
    if timing.times is not None and timing.times.is_cpu:
        # Check all the times at once, since an error from a single step could not name its position.
        time.advance(EvenClock(), timing, layout.length, HOST)
    outputs, state = sequence.stepwise(cell, layout, x, pack(hidden, memory), timing)
    if outputs:
        return torch.stack(outputs, 0 if layout.time_first else 1), cast(LegSRNNState, state)
    if memory is None:
        nothing = hidden.new_zeros(len(hidden), 0, cell.write.out_features)
        memory = cast(LegSState, cell.memory(nothing, return_state=True)[1])
    return x.new_zeros(*x.shape[:2], hidden.shape[1]), LegSRNNState(hidden, (memory,))
