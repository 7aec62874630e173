"""One cell of an RNN over a whole sequence, in either direction: as one operator, or step by step."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.checks import Layout
from hippo_torch._common.fused_gradients import Weights
from hippo_torch._common.kernels import HOST
from hippo_torch._legs import routing
from hippo_torch._legs.call import Stream
from hippo_torch._legs.interface import Settings
from hippo_torch._rnn import operator as rnn
from hippo_torch._runtime import transfer
from hippo_torch._time import clock, stamps
from hippo_torch._time.clock import Timing


class TimeAxis(NamedTuple):
    """What is known of the input's time axis. Its flags and stamps are (1 or batch, length), on the host."""

    layout: Layout
    timing: Timing
    real: Tensor | None  # `mask` and `lengths` in one

    @staticmethod
    def of(layout: Layout, timing: Timing) -> "TimeAxis":
        return TimeAxis(layout, timing, checks.real_positions(timing.mask, timing.lengths, layout.length, HOST))

    def mirrored(self) -> "TimeAxis":
        """The same, read from the end: time runs the other way, and a stream starts where it ended."""
        times, reset, real = self.timing.times, self.timing.reset, None if self.real is None else self.real.flip(1)
        if times is not None:
            times = (-times if times.is_floating_point() else ~times.long()).flip(1)  # no integer overflows by ~
        if reset is not None:
            reset = torch.cat([torch.zeros_like(reset[:, :1]), reset[:, 1:].flip(1)], 1)
        kind = stamps.NUMBERS if self.timing.kind else ""
        return TimeAxis(self.layout, Timing(times, real, None, reset, None, kind, self.timing.where), real)

    def flip(self, x: Tensor) -> Tensor:
        return x.flip(0 if self.layout.time_first else 1)


def fused(
    settings: Settings, weights: Weights, x: Tensor, hidden: Tensor, before: Stream, axis: TimeAxis
) -> tuple[Tensor, Tensor, Stream]:
    """The outputs, the last hidden state and the memory's stream. It works in float32 at least."""
    wide, layout, timing = working_dtype(x.dtype), axis.layout, axis.timing
    ticks = clock.advance(before.clock, timing, layout.length, settings.scheme(), settings.order)
    carry = before.carry
    if carry is None:
        carry = x.new_zeros(layout.batch, weights.write.shape[0], 2 * settings.order + 1, dtype=wide)
    tensors: list[Any] = [x.to(wide), hidden.to(wide), carry, *weights.to(wide)]
    settings = settings._replace(seen=ticks.seen, time_first=layout.time_first)
    if not (x.is_cpu or x.is_meta or torch.compiler.is_compiling()) and routing.route(settings, x, "steps").on_host:
        tensors = transfer.to_host(*tensors)  # once, rather than at each step
    samples, hidden, carry, *rest = tensors
    results = rnn.run(samples, Weights(*rest), hidden, carry, ticks.growth, axis.real, settings)
    output, hidden, carry = (transfer.to_device(result, x.device) for result in results)
    return output.to(x.dtype), hidden.to(x.dtype), Stream(carry, ticks.after)


def stepwise(cell: Any, x: Tensor, state: Any, axis: TimeAxis) -> tuple[list[Tensor], Any]:
    """The output of each step, and the last state, by calling `cell`. This is the definition."""
    outputs, timing = [], axis.timing
    for k, sample in enumerate(axis.layout.swap(x).unbind(1)):
        time = None if timing.times is None else stamps.Stamps(timing.times[:, k].squeeze(0), timing.kind)
        flags = {
            name: given[:, k] for name, given in (("reset", timing.reset), ("mask", axis.real)) if given is not None
        }
        output, state = cell(sample, state, time, **flags)
        outputs.append(output)
    return outputs, state
