"""The time-invariant memories as layers: two sliding windows, and one that fades."""

import math

import torch
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.checks import Layout, Values
from hippo_torch._common.state import Entries, coefficients_entry, entry
from hippo_torch._reconstruct import bases
from hippo_torch._reconstruct import call as reconstruction
from hippo_torch._time import channels
from hippo_torch._time.call import read_timing
from hippo_torch._time.clock import Timing
from hippo_torch._windows import call as windows
from hippo_torch._windows import stepping
from hippo_torch._windows.system import System
from hippo_torch.nn._layer import Layer
from hippo_torch.nn.window_state import WindowState


class _Invariant(Layer):
    """From ``c = 0``, a step of ``c' = A c + B f`` at each sample. It has no parameters and no buffers."""

    _NAME: str  # saved states hold it, so it must not change
    _MEASURE: str
    _UNIT: str  # what the layer calls the samples in one unit of time

    def __init__(self, order: int, samples: float, method: str, batch_first: bool, return_sequences: bool) -> None:
        super().__init__()
        self._order = windows.check_order(self._MEASURE, order)
        self._samples = windows.duration(self._UNIT, samples)
        self._method = method
        windows.check_method(self._system)
        self._identity = f"{self._NAME}({self.order}, {self._samples!r}, {method!r})"
        self.batch_first = batch_first
        self.return_sequences = return_sequences

    @property
    def order(self) -> int:
        return self._order

    @property
    def method(self) -> str:
        return self._method

    @property
    def _system(self) -> System:
        return System(self._MEASURE, self._order, 1 / self._samples, self._method)

    def forward(
        self,
        x: Tensor,
        state: WindowState | None = None,
        times: None = None,
        lengths: Values | None = None,
        mask: Values | None = None,
        initial_slope: None = None,
        return_state: bool = False,
        reset: Values | None = None,
    ) -> Tensor | tuple[Tensor, WindowState]:
        """The coefficients after each sample, or after the last; with `return_state`, also the state to resume from.

        Args:
            x: (batch, length, *channels), or (length,) for one signal.
            state: where an earlier call left off; None starts a stream.
            times: refused, since the samples must be evenly spaced.
            lengths: (batch,), the number of real samples at the start of each row.
            mask: (batch, length), or the shape of `x` for a mask on each channel; true for a real sample.
                Any other is as if absent, and its output repeats the coefficients before it.
            initial_slope: refused, since a stream starts from zeros.
            return_state: also return the `WindowState` to resume from.
            reset: (batch, length), true where a sample starts a new stream. At a masked sample it
                takes effect at the next real one.

        Returns:
            (batch, length, *channels, order), or (batch, *channels, order) without `return_sequences`,
            in the dtype of `x`; and the state, if asked for.
        """
        self._refuse_times("times", times)
        if initial_slope is not None:
            raise ValueError(f"{self._NAME} takes no initial_slope: its stream starts from zeros")
        x = checks.float_tensor("x", x)
        if x.ndim == 0:
            raise ValueError(f"x must have a length axis, but got a scalar; use {self._NAME}.step for a single sample")
        layout = checks.layout(x, self.batch_first)
        timing = read_timing(layout, None, lengths, mask, reset, by_channel=True)
        c, carry, pending = self._run(x, layout, state, timing, self.return_sequences)
        if not return_state:
            return c
        return c, self._suspended(carry, pending, layout)

    def step(
        self,
        x: Tensor,
        state: WindowState | None = None,
        time: None = None,
        reset: Values | None = None,
        mask: Values | None = None,
    ) -> tuple[Tensor, WindowState]:
        """Take in one sample (batch, *channels). None starts a stream, and `reset` (batch,) restarts some rows.

        Returns the coefficients (batch, *channels, order) and the next state. `time` is refused. Where `mask`,
        (batch,) or of the shape of `x`, is false, the sample is as if absent.
        """
        self._refuse_times("time", time)
        if type(state) is WindowState and state._memory == self._identity and mask is None:
            quick = stepping.quick_step(self._system, x, state._carry, state._pending, reset)
            if quick is not None:
                state._warn_if_cut()
                c, carry = quick
                return c, WindowState(self._identity, carry, state._pending)
        x = checks.float_tensor("x", x)
        samples = x.unsqueeze(min(x.ndim, 1))
        layout = checks.layout(samples, True)
        mask = checks.one_flag("mask", mask, tuple(x.shape))
        reset = checks.one_flag("reset", reset, tuple(x.shape[:1]))
        timing = read_timing(layout, None, None, mask, reset, by_channel=True)
        c, carry, pending = self._run(samples, layout, state, timing, False)
        return c, self._suspended(carry, pending, layout)

    def state_from_dict(self, tensors: Entries) -> WindowState:
        """The way back from `state.to_dict()`, after any indexing of the rows. Rows of zeros start a stream."""
        high = coefficients_entry(tensors, self.order)
        low = entry(tensors, "remainder", high.shape).to(high)
        by_channel = high.ndim > 2 and entry(tensors, "pending", None, (torch.bool,)).ndim > 1
        if by_channel:
            streams = tuple(high.shape[:-1])
        elif high.ndim > 1:
            streams = (high.shape[0],)
        else:
            streams = (1,)  # a single signal
        pending = entry(tensors, "pending", streams, (torch.bool,))
        return WindowState(self._identity, torch.cat([high, low], -1), pending.to(high.device, copy=True))

    def extra_repr(self) -> str:
        return (
            f"{self.order}, {self._UNIT}={self._samples:.15g}, method={self.method!r}, "
            f"batch_first={self.batch_first}, return_sequences={self.return_sequences}"
        )

    def _refuse_times(self, name: str, value: object) -> None:
        if value is not None:
            raise ValueError(f"{self._NAME} takes no {name}: its samples must be evenly spaced; resample, or use LegS")

    def _run(self, x: Tensor, layout: Layout, state: object, timing: Timing, all_states: bool) -> windows.Results:
        carry, pending = self._resumed(state, x, layout)
        apart = channels.masked_apart(timing) or (pending is not None and pending.ndim > 1)
        run = windows.run_by_channel if apart else windows.run
        return run(self._system, x, layout, all_states, carry, pending, timing)

    def _resumed(self, state: object, x: Tensor, layout: Layout) -> tuple[Tensor | None, Tensor | None]:
        """The carry and the pending resets of a `state` that fits this call."""
        if state is None:
            return None, None
        if not isinstance(state, WindowState):
            raise TypeError(
                f"state must be a WindowState from an earlier call, or None, but got {type(state).__name__}"
            )
        if state._memory != self._identity:
            raise ValueError(f"state comes from {state._memory}, but this layer is {self._identity}")
        state._warn_if_cut()
        return checks.carry(state._carry, layout, x), state._pending

    def _suspended(self, carry: Tensor, pending: Tensor | None, layout: Layout) -> WindowState:
        if pending is None:
            pending = carry.new_zeros(layout.batch, dtype=torch.bool)
        return WindowState(self._identity, carry.view(*layout.shape, 2 * self.order), pending)


class _Windowed(_Invariant):
    _UNIT = "window"

    def __init__(
        self,
        order: int,
        window: float,
        method: str = "bilinear",
        *,
        batch_first: bool = True,
        return_sequences: bool = True,
    ) -> None:
        super().__init__(order, window, method, batch_first, return_sequences)

    @property
    def window(self) -> float:
        return self._samples


class LegT(_Windowed):
    """Keeps the latest `window` samples as `order` Legendre coefficients: the memory of the LMU.

    Maps (batch, length, *channels) to (batch, length, *channels, order), and is used like `LegS`.

    Args:
        order: the number of coefficients, from 1 to 4096.
        window: in samples, from 1e-12 to 1e12. It need not be whole.
        method: "bilinear", "zoh", "backward_euler" or "forward_euler". The last is refused if some number of
            its steps would magnify the coefficients more than tenfold.
        batch_first: as for `LegS`.
        return_sequences: as for `LegS`.
    """

    _NAME = "LegT"
    _MEASURE = "legt"

    def reconstruct(self, c: Tensor, points: int | Values) -> Tensor:
        """The window that `c` (..., order) stands for, as (..., number of points), oldest first.

        `points` is a count of evenly spaced positions, ends included; or a 1-D array of positions
        from 0, a window ago, to 1, the latest sample.
        """
        return reconstruction.signal(reconstruction.coefficients(c, self.order), points)


class FouT(_Windowed):
    """Keeps the latest `window` samples as a Fourier series of ``order / 2`` frequencies. See `LegT`.

    Coefficients ``2 k`` and ``2 k + 1`` are the cosine and sine of ``k`` cycles in a window, so
    `order` is even and coefficient 1 is always zero.
    """

    _NAME = "FouT"
    _MEASURE = "fourier"

    def reconstruct(self, c: Tensor, points: int | Values) -> Tensor:
        """As `LegT.reconstruct`. The series is periodic, so at either end it gives the mean of the two."""
        return reconstruction.signal(reconstruction.coefficients(c, self.order), points, bases.fourier)


class LagT(_Invariant):
    """Keeps the whole past, fading, as `order` Laguerre functions of the age in `timescale` samples.

    Its arguments are those of `LegT`, with `timescale` for `window`.
    """

    _NAME = "LagT"
    _MEASURE = "lagt"
    _UNIT = "timescale"

    def __init__(
        self,
        order: int,
        timescale: float,
        method: str = "bilinear",
        *,
        batch_first: bool = True,
        return_sequences: bool = True,
    ) -> None:
        super().__init__(order, timescale, method, batch_first, return_sequences)

    @property
    def timescale(self) -> float:
        return self._samples

    def reconstruct(self, c: Tensor, points: int | Values) -> Tensor:
        """As `LegT.reconstruct`, with 0 one timescale ago. Negative positions lie further back."""
        return reconstruction.signal(reconstruction.coefficients(c, self.order), points, bases.laguerre, -math.inf)
