"""A gated LegS block for residual stacks."""

import torch
from torch import Tensor, nn

from hippo_torch._block import operator as readout
from hippo_torch._block import pacing
from hippo_torch._block.normalization import normalized
from hippo_torch._common import checks
from hippo_torch._common.checks import Values
from hippo_torch._common.operators import autocasting, for_backend
from hippo_torch._common.schemes import SCHEMES
from hippo_torch._common.state import Entries
from hippo_torch._legs.call import Stream, tick
from hippo_torch._legs.tables import Device
from hippo_torch._time import call as clock
from hippo_torch._time import stamps
from hippo_torch._time.clock import EVEN, Timing, home
from hippo_torch.nn import _layer
from hippo_torch.nn import _whether_to_fuse as fusing
from hippo_torch.nn.memory import LegS, if_given, take_step
from hippo_torch.state import LegSState, from_dict, resume, suspend

_BOUNDED_STEPS = ("approx_bilinear", "backward_euler")


class LegSBlock(_layer.Layer):
    """A causal sequence mixer, (batch, length, d_model) to the same shape, parallel over time.

        c = LegS(write(x))
        y = output(silu(gate(x)) * read(normalized(c)))

    It has no norm or residual path of its own: put it where attention or a GRU would stand.

    Args:
        d_model: the features of each position.
        order: coefficients per memory channel.
        channels: the memory channels that `x` is projected into.
        method: as for `LegS`; by default "bilinear". If `selective`, "approx_bilinear" or else "backward_euler".
        batch_first, backend: as for `LegS`.
        selective: let each position choose how long it lasts (see `durations`), and so its share of the memory.
    """

    selective = False  # for modules that were pickled without it

    def __init__(
        self,
        d_model: int,
        order: int = 64,
        *,
        channels: int = 8,
        method: str | None = None,
        batch_first: bool = True,
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
        selective: bool = False,
    ) -> None:
        super().__init__()
        self.d_model = d_model = checks.whole_number("d_model", d_model, 1)
        self.selective = bool(selective)
        channels = checks.whole_number("channels", channels, 1)
        if method is None:
            method = "approx_bilinear" if selective else "bilinear"
        self.memory = LegS(order, method, batch_first=batch_first, backend=backend)
        if selective and method not in _BOUNDED_STEPS:
            raise ValueError(
                f"a selective block needs a method that is stable at any spacing and has gradients for times, "
                f"{' or '.join(_BOUNDED_STEPS)}, but got {method!r}"
            )
        self.write = nn.Linear(d_model, channels, device=device, dtype=dtype)
        self.read = nn.Linear(channels * self.memory.order, d_model, device=device, dtype=dtype)
        self.gate = nn.Linear(d_model, d_model, device=device, dtype=dtype)
        self.output = nn.Linear(d_model, d_model, device=device, dtype=dtype)
        if selective:
            self.pace = nn.Linear(d_model, 1, device=device, dtype=dtype)
        self.reset_parameters()
        _layer.keep_initializer(self.gate, _layer.open_gate)
        if selective:
            _layer.keep_initializer(self.pace, _layer.zero)

    def reset_parameters(self) -> None:
        for layer in self.write, self.read, self.gate, self.output:
            layer.reset_parameters()
        nn.init.ones_(self.gate.bias)  # open at first, so that gradients reach the memory
        if self.selective:
            _layer.zero(self.pace)

    def forward(
        self,
        x: Tensor,
        state: LegSState | None = None,
        times: object = None,
        lengths: Values | None = None,
        mask: Values | None = None,
        return_state: bool = False,
        reset: Values | None = None,
    ) -> Tensor | tuple[Tensor, LegSState]:
        """The arguments are those of `LegS`. The output at a masked position is zero."""
        checks.features(x, (3,), "(batch, length, d_model)", self.d_model)
        layout = checks.layout(x, self.memory.batch_first)
        timing = clock.read_timing(layout, times, lengths, mask, reset)
        if home(x.device, self.memory.backend) == x.device:
            flags = timing = clock.placed(timing, layout.length, x.device, self._long_growth(state))
        else:  # the clock will take its arguments from wherever they are
            flags = clock.placed(Timing(None, timing.mask, timing.lengths), layout.length, x.device)
        real = None
        if flags.mask is not None:
            real = layout.swap(flags.mask).unsqueeze(2)
            x = torch.where(real, x, 0)

        if fusing.fusable(x, self.write, self.memory, self.read) and getattr(state, "_slope", None) is None:
            read, after = self._read_in_chunks(x, state, timing, return_state)
        else:
            times = self._with_durations("times", times, x)
            options = {"return_state": return_state, **if_given(reset=reset)}
            result = self.memory(self.write(x), state, times, lengths, mask, **options)
            c, after = result if return_state else (result, None)
            read = self.read(normalized(c))

        y = self._gated(x, read)
        if real is not None:
            y = torch.where(real, y, 0)
        if not return_state:
            return y
        assert after is not None
        return y, after

    def step(
        self, x: Tensor, state: LegSState | None = None, time: object = None, reset: Values | None = None
    ) -> tuple[Tensor, LegSState]:
        """One position, (batch, d_model), for generation. Returns its output and the next state."""
        checks.features(x, (2,), "(batch, d_model)", self.d_model)
        time = self._with_durations("time", time, x)
        c, state = take_step(self.memory, self.write(x), state, time, reset)
        return self._gated(x, self.read(normalized(c))), state

    def state_from_dict(self, tensors: Entries) -> LegSState:
        """The way back from `state.to_dict()`, after any indexing of the rows. Rows of zeros start a stream."""
        return from_dict(tensors, self.memory, (None,), self.selective)

    def durations(self, x: Tensor) -> Tensor:
        """How long each position of `x` (..., d_model) lasts in a selective block, as a factor on its step.

        With ``v = 1 + pace(x) / 4``, held between 0 and 255, it is ``v (1 + v) / 2``. That is 1 at first, and
        never overflows. It meets zero with a slope, so that training can take a position's room away entirely.
        """
        if not self.selective:
            raise ValueError("only a block with selective=True has durations")
        return pacing.durations(self.pace(x).squeeze(-1))

    def _with_durations(self, name: str, times: object, x: Tensor) -> object:
        """The argument `times` for the memory. In a selective block, that is a `Timing` with the durations of `x`."""
        if not self.selective:
            return times
        rates = self.durations(x)
        return stamps.read(name, times)._replace(rates=rates)

    def _long_growth(self, state: LegSState | None) -> float:
        """The least growth that deserves a warning, or 0 where the host cannot tell the growth from the times alone."""
        if state is not None or self.selective:
            return 0.0
        return clock.long_growth(SCHEMES[self.memory.method], self.memory.order)

    def _gated(self, x: Tensor, read: Tensor) -> Tensor:
        return self.output(nn.functional.silu(self.gate(x)) * read)

    def _read_in_chunks(
        self, x: Tensor, state: LegSState | None, timing: Timing, keep: bool
    ) -> tuple[Tensor, LegSState | None]:
        """What `read` gives, and the next state, without ever holding all the coefficients."""
        # If only this class's own durations move the clock, `pacing` takes the pace and makes them as it goes.
        by_pace = timing is EVEN and self.selective and fusing.inherits(self, LegSBlock, "durations")
        rates = None
        if by_pace:
            rates = self.pace(x).squeeze(-1)
        elif self.selective:
            rates = self.durations(x)
        if autocasting(x.device) and x.dtype != torch.float64:
            x = x.to(torch.get_autocast_dtype(x.device.type))
        settings = fusing.settings(self.memory, x.dtype)
        weights = fusing.weights(self.write, self.read).to(x.dtype)
        layout = checks.layout(x, self.memory.batch_first).with_channels(weights.write.shape[0])
        if rates is not None:
            timing = timing._replace(rates=layout.swap(rates))
        before = resume(state, settings, layout, x, timing)
        if by_pace and timing.rates is not None:
            ticks = pacing.advance(settings, before, timing.rates, layout.swap(x))
        else:
            ticks = tick(settings, before, timing, layout.length, x.device)
        read, carry = for_backend(readout.operator, x, settings.backend)(
            layout.swap(x),
            *weights,
            before.carry,
            ticks.growth,
            ticks.source,
            ticks.seen,
            settings.order,
            settings.method,
            settings.backend,
        )
        after = suspend(Stream(carry, ticks.after), settings, layout) if keep else None
        return layout.swap(read), after
