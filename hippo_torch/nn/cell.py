"""One step of the gated HiPPO-RNN of Gu, Dao, Ermon, Rudra and Re, "HiPPO" (2020), arXiv:2008.07669."""

import torch
from torch import Tensor, nn

from hippo_torch._common import checks
from hippo_torch._common.checks import Values
from hippo_torch._common.state import Entries
from hippo_torch._legs.tables import Device
from hippo_torch._runtime import transfer
from hippo_torch._time.call import placed
from hippo_torch._time.clock import EVEN, Clock, Timing, home, in_rows
from hippo_torch._time.loops import PENDING
from hippo_torch.nn import _layer
from hippo_torch.nn._masked_step import idle_time, put_back
from hippo_torch.nn.memory import LegS, take_step
from hippo_torch.nn.rnn_state import LegSRNNState, from_dict, pack, unpack
from hippo_torch.state import LegSState


class LegSCell(_layer.Layer):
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

    _time_first = False  # whether this is a cell of an RNN with batch_first=False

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
        _layer.keep_initializer(self.write, _layer.scale_input, self.input_size)

    def reset_parameters(self) -> None:
        self.write.reset_parameters()
        self.read.reset_parameters()
        _layer.draw_input_weights(self.write, self.input_size)

    def forward(
        self,
        x: Tensor,
        state: LegSRNNState | Tensor | None = None,
        time: object = None,
        reset: Values | None = None,
        mask: Values | None = None,
    ) -> tuple[Tensor, LegSRNNState]:
        """`x` is (batch, input_size) or (input_size,). A tensor for `state` starts a stream from that hidden state.

        Rows where `reset` (batch,) is true start afresh, and rows where `mask` (batch,) is false stay as they are.
        """
        checks.features(x, (1, 2), "(batch, input_size)", self.input_size)
        hidden, (memory,) = unpack(state, x, (*x.shape[:-1], self.hidden_size), 1)
        if x.ndim == 1:
            hidden, state = self.forward(x[None], pack(hidden[None], memory), time, reset, mask)
            return hidden[0], state._replace(hidden=hidden[0])
        rows = x.shape[:1]
        given = Timing(mask=checks.one_flag("mask", mask, rows), reset=checks.one_flag("reset", reset, rows))
        flags = EVEN if mask is None and reset is None else placed(given, 1, x.device)
        if home(x.device, self.memory.backend) == x.device:
            given = flags  # the memory's clock is on this device too, so it can use the same copies
        reset = None if given.reset is None else given.reset[:, 0]
        real = flags.mask
        if flags.invalid_rows is not None:
            x = x.masked_fill(flags.invalid_rows, torch.nan)
        if real is not None:
            x = torch.where(real, x, 0)
        starts_stream = _starts_stream(x, memory, flags)
        if starts_stream is not None:
            hidden = torch.where(starts_stream, 0, hidden)

        written = self._linear(self.write, x, hidden)
        if mask is None:
            c, memory = take_step(self.memory, written, memory, time, reset)
        else:  # a subclass's `step` may know nothing of masks, so all rows take the step, and some are put back
            c, stepped = take_step(self.memory, written, memory, idle_time(memory, time, given), reset)
            memory = put_back(stepped, memory, given)
        candidate, gate = self._linear(self.read, x, c.flatten(1)).to(hidden.dtype).chunk(2, 1)
        updated = torch.lerp(hidden, candidate.tanh(), gate.sigmoid())

        if real is not None:
            updated = torch.where(real, updated, hidden)
        return updated, LegSRNNState(updated, (memory,))

    def state_from_dict(self, tensors: Entries) -> LegSRNNState:
        """The way back from `state.to_dict()`, after any indexing of the rows. Rows of zeros start a stream."""
        return from_dict(tensors, (self.hidden_size,), [self.memory])

    def _linear(self, layer: nn.Module, x: Tensor, other: Tensor) -> Tensor:
        both = torch.cat([x, other], 1)
        # Opacus expects the batch on the same axis in all layers of a model, so a time-first RNN puts it second.
        # Torch's expanded weights, which are not parameters, always expect it first.
        if self._time_first and all(isinstance(weight, nn.Parameter) for weight in layer.parameters()):
            return layer(both.unsqueeze(0)).squeeze(0)
        return layer(both)


def _starts_stream(x: Tensor, memory: LegSState | None, flags: Timing) -> Tensor | None:
    """The rows of a step that start a stream after a reset, as (batch, 1); None for none."""
    starts = flags.reset
    # A state that does not fit is passed over here, and refused by the memory.
    fits = isinstance(memory, LegSState) and memory._carry.shape[0] == x.shape[0] and not memory._clock.by_channel()
    clock = in_rows(memory._clock) if memory is not None and fits else None
    if isinstance(clock, Clock):
        pending = transfer.to_device(clock.counts == PENDING, x.device).unsqueeze(1)
        starts = pending if starts is None else starts | pending
    if starts is None or flags.mask is None:
        return starts
    return starts & flags.mask
