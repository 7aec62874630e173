"""The LegS memory as a layer."""

import torch
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.checks import Values
from hippo_torch._common.state import Entries
from hippo_torch._legs import arguments, stepping, tables
from hippo_torch._legs.tables import Device
from hippo_torch._runtime.torch_private import hooked
from hippo_torch._time import stamps
from hippo_torch._time.clock import EVEN
from hippo_torch.functional import legs
from hippo_torch.nn._layer import Layer
from hippo_torch.state import LegSState, from_dict

torch.fx.wrap("legs")  # one node of a symbolic trace


class LegS(Layer):
    """Compresses the history of a signal, at each sample, into `order` Legendre coefficients.

    Maps (batch, length, *channels) to (batch, length, *channels, order); a 1-D input is one signal.
    It has no parameters and no buffers. The arguments are those of `legs`.
    """

    def __init__(
        self,
        order: int,
        method: str = "bilinear",
        *,
        batch_first: bool = True,
        return_sequences: bool = True,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.order = arguments.settings(order, method, backend).order
        self.method = method
        self.batch_first = batch_first
        self.return_sequences = return_sequences
        self.backend = backend

    def forward(
        self,
        x: Tensor,
        state: LegSState | None = None,
        times: object = None,
        lengths: Values | None = None,
        mask: Values | None = None,
        initial_slope: Values | None = None,
        return_state: bool = False,
        reset: Values | None = None,
    ) -> Tensor | tuple[Tensor, LegSState]:
        """The coefficients; with `return_state`, also the state to resume from. See `legs`."""
        return legs(
            x,
            self.order,
            self.method,
            state=state,
            times=times,
            lengths=lengths,
            mask=mask,
            initial_slope=initial_slope,
            return_state=return_state,
            batch_first=self.batch_first,
            return_sequences=self.return_sequences,
            backend=self.backend,
            reset=reset,
        )

    def step(
        self,
        x: Tensor,
        state: LegSState | None = None,
        time: object = None,
        reset: Values | None = None,
        mask: Values | None = None,
    ) -> tuple[Tensor, LegSState]:
        """Take in one sample (batch, *channels), at `time` (a scalar or (batch,)) if the stream has times.

        Returns the coefficients (batch, *channels, order) and the next state. None starts a stream in
        every row, and `reset` (batch,) in those where it is true. Where `mask`, (batch,) or of the
        shape of `x`, is false, the sample is as if absent.
        """
        method = self.method
        if type(state) is LegSState and state._method == method and state._slope is None and mask is None:
            quick = stepping.quick_step(x, self.order, method, self.backend, state._carry, state._clock, time, reset)
            if quick is not None:
                state._warn_if_cut()
                c, carry, clock = quick
                return c, LegSState(method, carry, clock)
        x = checks.float_tensor("x", x)
        batch = tuple(x.shape[:1])
        axis = min(1, x.ndim)
        c, state = legs(
            x.unsqueeze(axis),
            self.order,
            self.method,
            state=state,
            times=stamps.read_one(time, batch),
            mask=checks.one_flag("mask", mask, tuple(x.shape)),
            return_state=True,
            backend=self.backend,
            reset=checks.one_flag("reset", reset, batch),
        )
        return c.squeeze(axis), state

    def state_from_dict(self, tensors: Entries) -> LegSState:
        """The way back from `state.to_dict()`, after any indexing of the rows. Rows of zeros start a stream.

        "coefficients" and a "count" of the samples behind them are enough to start from, and may be learned.
        """
        return from_dict(tensors, self)

    def transitions(
        self, steps: int, dtype: torch.dtype | None = None, device: Device = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`matrix` (steps, order, order), `left` and `right` (steps, order) for evenly spaced samples.

        From ``k = 0`` and ``c[0] = f[0] e_1``: ``c[k+1] = matrix[k] @ c[k] + left[k] f[k] + right[k] f[k+1]``.
        """
        return tables.step_matrices(steps, self.order, self.method, dtype, device)

    def precompute(self, length: int, dtype: torch.dtype | None = None, device: Device = None) -> None:
        """Build and hold now the tables for `length` samples; a path with none loads its kernel."""
        tables.precompute(length, self.order, self.method, self.backend, self.return_sequences, dtype, device)

    def extra_repr(self) -> str:
        return (
            f"{self.order}, {self.method!r}, batch_first={self.batch_first}, "
            f"return_sequences={self.return_sequences}, backend={self.backend!r}"
        )


def take_step(
    memory: LegS, x: Tensor, state: LegSState | None, time: object, reset: Values | None
) -> tuple[Tensor, LegSState]:
    """One step of a layer's `memory`: by its `step`, unless that would pass over its hooks or its own `forward`."""
    own_forward = type(memory).forward is not LegS.forward or "forward" in memory.__dict__
    own_step = getattr(type(memory), "step", None) is not LegS.step or "step" in memory.__dict__
    if own_step or not (own_forward or hooked(memory)):
        return memory.step(x, state, time, **if_given(reset=reset))
    rows = tuple(x.shape[:1])
    axis = int(memory.batch_first)
    timing = stamps.read_one(time, rows) or EVEN
    flags = checks.one_flag("reset", reset, rows)
    if not memory.batch_first:
        timing = timing.with_tensors([None if given is None else given.t() for given in timing.tensors()])
        flags = None if flags is None else flags.t()
    times = None if time is None else timing
    c, after = memory(x.unsqueeze(axis), state, times, return_state=True, **if_given(reset=flags))
    if memory.return_sequences:
        c = c.squeeze(axis)
    return c, after


def if_given(**options: Values | None) -> dict[str, Values]:
    """The `options` that are not None, for a submodule whose class may be a user's, and not know them."""
    return {name: value for name, value in options.items() if value is not None}
