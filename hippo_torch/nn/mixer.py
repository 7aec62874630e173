"""A sequence mixer built on LegS, for residual stacks."""

import math
import numbers
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from hippo_torch._common import checks, exporting
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.checks import Layout, Values
from hippo_torch._common.state import Entries, coefficients_entry, entry
from hippo_torch._mixer import attention_weights, backends, operator, stepping
from hippo_torch._mixer.call import Call, MixerCarry, history_dtype
from hippo_torch._mixer.dense import layer as stock
from hippo_torch._mixer.dense.layer import without_padding
from hippo_torch._mixer.timing import Steps, advance, of_new_streams
from hippo_torch._runtime.torch_private import transformed
from hippo_torch._time import clock as clocks
from hippo_torch._time import entries, stamps
from hippo_torch._time.call import read_timing
from hippo_torch._time.clock import EVEN, AnyClock, Timing
from hippo_torch.nn import _mixer_parts as parts
from hippo_torch.nn import _mixer_ranks, _mixer_step
from hippo_torch.nn._layer import Layer
from hippo_torch.nn._whether_to_fuse import is_ordinary
from hippo_torch.nn.mixer_state import LegSMixerState

_USUAL_HEADS = 8
_SHORTEST_HORIZON = 4
_LONGEST_HORIZON = 256


class LegSMixer(Layer):
    """A causal sequence mixer, (batch, length, d_model) to the same shape, with a state of constant size.

        value, gate = input(x);   query, key, pace = control(x);   all but the gate then pass through conv
        c = LegS(silu(value) ⊗ unit(key)), in which each position lasts as long as its head's pace says
        y = output(rms_norm((query · c + skip * silu(value)) * silu(gate)))

    It has no norm on its input and no residual path: put it where attention, Mamba or a GRU would stand.
    For tokens, take ``order=16, keys=8``.

    Args:
        d_model: the features of each position.
        order: the coefficients for each channel and key, which set how finely a query can choose a time.
        keys: the size of a key, which sets how many things can be looked up by content.
        heads: the clocks. They must divide ``expand * d_model``, and channel ``i`` follows clock ``i % heads``.
            By default there are 8, or else the most below 8 that divide it.
        expand: the memory's channels for each feature.
        conv: the positions that the convolution sees.
        horizons: for each head, the learned time after which it starts to forget, in units; `math.inf` for never.
            By default half the heads never do, and the others do after 4 to 256 units.
        time_unit: with `times`, the gap that counts as one unit; in seconds for dates. Without, a position is one.
        batch_first: as for `LegS`.
        backend: "auto", "numba" (the CPU), "triton" (a GPU), or "dense" (stock torch, on any device).
    """

    def __init__(
        self,
        d_model: int,
        order: int = 8,
        *,
        keys: int = 4,
        heads: int | None = None,
        expand: int = 2,
        conv: int = 4,
        horizons: Iterable[float] | None = None,
        time_unit: float = 1.0,
        batch_first: bool = True,
        backend: str = "auto",
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.d_model = checks.whole_number("d_model", d_model, 1)
        self.order = checks.order(order)
        self.keys = checks.whole_number("keys", keys, 1)
        self.expand = checks.whole_number("expand", expand, 1)
        self.taps = checks.whole_number("conv", conv, 1)
        inner = self.expand * self.d_model
        self.heads = _heads(heads, inner)
        controls = self.keys * self.order + self.keys + self.heads
        if backend not in backends.NAMES:
            raise ValueError(f"backend must be one of {', '.join(backends.NAMES)}, but got {backend!r}")
        if _positive("time_unit", time_unit) == math.inf:
            raise ValueError("time_unit must be finite")
        # Python numbers and not a buffer, which `half` would round and `to_empty` would lose.
        self.horizons = _horizons(horizons, self.heads)
        self.time_unit = float(time_unit)
        self.batch_first = bool(batch_first)
        self.backend = backend

        dtype = checks.float_dtype(dtype)
        mixed = inner + controls
        self.input = nn.Linear(self.d_model, 2 * inner, bias=False, device=device, dtype=dtype)
        self.control = nn.Linear(self.d_model, controls, bias=False, device=device, dtype=dtype)
        self.conv = nn.Conv1d(mixed, mixed, self.taps, groups=mixed, device=device, dtype=dtype)
        self.skip = nn.Parameter(torch.ones(inner, device=device, dtype=dtype))
        self.output = nn.Linear(inner, self.d_model, bias=False, device=device, dtype=dtype)

    def reset_parameters(self) -> None:
        for layer in self.input, self.control, self.conv, self.output:
            layer.reset_parameters()
        nn.init.ones_(self.skip)

    def extra_repr(self) -> str:
        horizons = ", ".join(f"{horizon:g}" for horizon in self.horizons)
        sizes = f"{self.d_model}, {self.order}, keys={self.keys}, heads={self.heads}"
        return f"{sizes}, horizons=({horizons}), time_unit={self.time_unit:g}"

    def forward(
        self,
        x: Tensor,
        state: LegSMixerState | None = None,
        times: object = None,
        lengths: Values | None = None,
        mask: Values | None = None,
        return_state: bool = False,
        reset: Values | None = None,
        group: "torch.distributed.ProcessGroup | None" = None,
    ) -> Tensor | tuple[Tensor, LegSMixerState]:
        """The arguments are those of `LegS`. The output at a masked position is zero.

        With a `group`, each of its ranks passes its own consecutive piece of `x`, `times`, `mask` and `reset`, and gets
        that piece of the output. All of them must make the call, and its backward pass.
        """
        if "ft_compute_sample_grad" in self.__dict__:  # Opacus has wrapped this layer
            self._check_only_x(state=state, times=times, lengths=lengths, mask=mask, reset=reset, group=group)
        if group is not None:
            return _mixer_ranks.forward(self, group, x, times, mask, reset, lengths, state is not None or return_state)
        checks.features(x, (3,), "(batch, length, d_model)", self.d_model)
        if exporting.stock_only() and torch.jit.is_tracing():
            exporting.refuse("a sequence of a LegSMixer by a trace, which freezes its length (pass dynamo=True),")
        layout = checks.layout(x, self.batch_first)
        timing = read_timing(layout, times, lengths, mask, reset)
        if state is None and not return_state:
            steps = of_new_streams(timing, layout.length, self.time_unit, x.device, self.backend)
            return layout.swap(self._whole(layout.swap(x), None, steps)[0])
        y, carry, clock = self._run(layout.swap(x), state, timing)  # y is (batch, length, d_model)
        if not return_state:
            return layout.swap(y)
        return layout.swap(y), LegSMixerState(carry, clocks.suspended(clock, (layout.batch,), x.device, self.backend))

    def step(
        self, x: Tensor, state: LegSMixerState | None = None, time: object = None, reset: Values | None = None
    ) -> tuple[Tensor, LegSMixerState]:
        """One position, (batch, d_model), for generation. Returns its output and the next state."""
        checks.features(x, (2,), "(batch, d_model)", self.d_model)
        timing = EVEN
        if time is None and reset is None:
            stepped = _mixer_step.quick_step(self, x, state)
            if stepped is not None:
                return stepped
        else:
            rows = (x.shape[0],)
            layout = Layout(x.shape[0], 1, self.d_model, tuple(x.shape), False)
            times = stamps.read_one(time, rows)
            timing = read_timing(layout, times, None, None, checks.one_flag("reset", reset, rows))
        y, carry, clock = self._run(x.unsqueeze(1), state, timing)  # y is (batch, 1, d_model)
        return y.squeeze(1), LegSMixerState(carry, clocks.suspended(clock, (x.shape[0],), x.device, self.backend))

    @torch.no_grad()
    def attention_weights(
        self,
        x: Tensor,
        times: object = None,
        lengths: Values | None = None,
        mask: Values | None = None,
        reset: Values | None = None,
    ) -> Tensor:
        """(batch, heads, length, length): at ``[b, h, t, s]``, the weight of the value at `s` in the read at `t`.

        The arguments are those of a call. The weights have no gradient, and are in float32 or float64. They may be
        negative, and do not add up to one. A size that the device cannot hold raises `MemoryError`.
        """
        checks.features(x, (3,), "(batch, length, d_model)", self.d_model)
        layout = checks.layout(x, self.batch_first)
        attention_weights.check_fits(layout.batch, self.heads, layout.length, working_dtype(x.dtype), x.device)
        timing = read_timing(layout, times, lengths, mask, reset)
        steps = of_new_streams(timing, layout.length, self.time_unit, x.device, self.backend)
        x = without_padding(layout.swap(x), steps.real)  # (batch, length, d_model)
        signals = self.input(x)  # (batch, length, 2 inner)
        controls = self.control(x)  # (batch, length, keys order + keys + heads)
        conv = parts.conv_weights(self.conv, self.taps)
        call, _ = self._call(signals, controls, conv, self._empty_carry(signals), steps)
        return attention_weights.weights(call, self.horizons)

    def state_from_dict(self, tensors: Entries) -> LegSMixerState:
        """The way back from `state.to_dict()`, after any indexing of the rows. Rows of zeros start a stream."""
        inner = self.expand * self.d_model
        c = coefficients_entry(tensors, self.order, (inner, self.keys))  # (batch, inner, keys, order)
        recent_shape, _, history_shape = self._shapes(c.shape[0])
        recent = entry(tensors, "recent", recent_shape)  # (batch, taps - 1, mixed)
        history = entry(tensors, "history", history_shape, (torch.float64, torch.float32))  # (batch, heads)
        carry = MixerCarry(
            recent.to(c, copy=True),
            c.permute(0, 2, 3, 1).clone(memory_format=torch.contiguous_format),  # (batch, keys, order, inner)
            history.to(c.device, history_dtype(c.device), copy=True),
        )
        return LegSMixerState(carry, entries.from_dict(tensors, c.shape[:1], c.device, self.backend))

    def _check_only_x(self, **arguments: object) -> None:
        """Opacus's hooks run a layer with a parameter of its own again, on `x` alone, and take that for this call."""
        names = [name for name, value in arguments.items() if value is not None]
        if names and self.training and torch.is_grad_enabled():
            raise ValueError(
                f"Opacus's hooks would leave {' and '.join(names)} out of the mixer's per-sample gradients; "
                "give Opacus grad_sample_mode='ew'"
            )

    def _run(self, x: Tensor, state: LegSMixerState | None, timing: Timing) -> tuple[Tensor, MixerCarry, AnyClock]:
        """The output for `x`, both (batch, length, d_model), and the two parts of the next state."""
        clock = None
        carry = None
        if state is not None:
            clock = self._resumed_clock(state, timing, x)
            carry = state._tensors()
        steps, clock = advance(clock, timing, x.shape[1], self.time_unit, x.device, self.backend)
        return *self._whole(x, carry, steps), clock

    def _whole(self, x: Tensor, carry: MixerCarry | None, steps: Steps) -> tuple[Tensor, MixerCarry]:
        """The layer's output and its next carry."""
        y, carry = self._mix(without_padding(x, steps.real), carry, steps)  # y is (batch, length, inner)
        return without_padding(self.output(y), steps.real), carry

    def _mix(self, x: Tensor, carry: MixerCarry | None, steps: Steps) -> tuple[Tensor, MixerCarry]:
        """All but `output`, by the quickest way that nothing could tell from calling each submodule."""
        signals = self.input(x)  # (batch, length, 2 inner): values, then gates
        controls = self.control(x)  # (batch, length, keys order + keys + heads): queries, keys, then paces
        if carry is None:
            carry = self._empty_carry(signals)
        conv = parts.conv_weights(self.conv, self.taps)
        if conv is not None and stepping.applies(x, steps, self.backend):
            stepped = stepping.step(signals, controls, *conv, self.skip, carry, self.horizons)
            if stepped is not None:
                return stepped

        call, recent = self._call(signals, controls, conv, carry, steps)
        y, after = self._run_call(call, x, conv)  # y is (batch, length, inner)
        if recent is not None:
            after = after._replace(recent=recent)
        return y, after

    def _run_call(self, call: Call, x: Tensor, conv: parts.ConvWeights | None) -> tuple[Tensor, MixerCarry]:
        """The output (batch, length, inner) and the next carry, of a call that `_call` made from `x` and `conv`."""
        projection = None if conv is None else parts.projection(self.control)  # (controls, d_model)
        ordinary = is_ordinary(call.signals) and is_ordinary(call.controls) and call.skip.ndim == 1
        if transformed() or exporting.stock_only() or not ordinary:
            y, _, after = stock.mix(call, self.horizons)
        elif projection is None:
            y, after = operator.mix(call, self.horizons, self.backend)
        else:
            y, after = operator.mix(call, self.horizons, self.backend, x, projection)
        return y, after

    def _call(
        self, signals: Tensor, controls: Tensor, conv: parts.ConvWeights | None, carry: MixerCarry, steps: Steps
    ) -> tuple[Call, Tensor | None]:
        """Without `conv`, that submodule runs here, and this also returns the next `recent`."""
        working = working_dtype(signals.dtype)
        carry = MixerCarry(carry.recent.to(working), carry.coefficients.to(working), carry.history)
        skip = parts.skip_for_rows(self.skip, signals)  # (inner,), or (batch, 1, inner) for per-sample gradients
        if conv is None:
            return parts.call_after_module(self.conv, signals, controls, skip, carry, steps)
        return parts.call_with_weights(conv, signals, controls, skip, carry, steps), None

    def _empty_carry(self, signals: Tensor) -> MixerCarry:
        recent, coefficients, history = self._shapes(signals.shape[0])
        working = working_dtype(signals.dtype)
        return MixerCarry(
            signals.new_zeros(recent, dtype=working),
            signals.new_zeros(coefficients, dtype=working),
            signals.new_zeros(history, dtype=history_dtype(signals.device)),
        )

    def _shapes(self, batch: int) -> tuple[tuple[int, ...], ...]:
        """Those of a `MixerCarry`. The convolution has `mixed` channels: the `inner` ones, and the controls."""
        inner = self.expand * self.d_model
        mixed = inner + self.keys * self.order + self.keys + self.heads
        return (batch, self.taps - 1, mixed), (batch, self.keys, self.order, inner), (batch, self.heads)

    def _resumed_clock(self, state: object, timing: Timing, x: Tensor) -> AnyClock:
        """The clock of `state`, if this layer can go on with that state on `x`."""
        if not isinstance(state, LegSMixerState):
            raise TypeError(
                f"state must be a LegSMixerState from an earlier call, or None, but got {type(state).__name__}"
            )
        state._warn_if_cut()
        if state._carry.shape[0] != x.shape[0]:
            raise ValueError(
                f"state has batch size {state._carry.shape[0]}, but x has {x.shape[0]}; "
                "pick rows with state.select(rows)"
            )
        if (state._recent.shape, state._carry.shape, state._history.shape) != self._shapes(x.shape[0]):
            raise ValueError(
                f"state comes from a mixer with {state._identity()}, but this one has order {self.order}, {self.keys} "
                f"keys, {self.heads} heads, {self.expand * self.d_model} channels and conv={self.taps}"
            )
        if state._carry.device != x.device:
            raise ValueError(f"state is on {state._carry.device}, but x is on {x.device}; use state.to(x.device)")
        return clocks.resumed(state._clock, timing, x.shape[0], x.device, self.backend)


def _heads(given: int | None, inner: int) -> int:
    if given is None:
        return max(heads for heads in range(1, _USUAL_HEADS + 1) if inner % heads == 0)
    heads = checks.whole_number("heads", given, 1)
    if inner % heads:
        raise ValueError(f"heads must divide expand * d_model, which is {inner}, but got heads={heads}")
    return heads


def _horizons(given: Iterable[float] | None, heads: int) -> tuple[float, ...]:
    if given is None:
        fading = heads // 2
        ratio = _LONGEST_HORIZON / _SHORTEST_HORIZON
        finite = (round(_SHORTEST_HORIZON * ratio ** (n / max(1, fading - 1)), 3) for n in range(fading))
        return (*[math.inf] * (heads - fading), *finite)
    if hasattr(given, "tolist"):  # a tensor or an array
        given = given.tolist()
    if not isinstance(given, Iterable):
        raise TypeError(f"horizons must be a sequence with a number for each of the {heads} heads, but got {given!r}")
    horizons = tuple(_positive("each of horizons", horizon) for horizon in given)
    if len(horizons) != heads:
        raise ValueError(f"horizons must have a number for each of the {heads} heads, but has {len(horizons)}")
    return horizons


def _positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but got {value!r}")
    if not float(value) > 0:
        raise ValueError(f"{name} must be positive, but got {value}")
    return float(value)
