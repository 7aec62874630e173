"""One cell of an RNN over a whole sequence, in either direction: as one operator, or step by step."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.checks import Layout
from hippo_torch._common.fused_gradients import Weights
from hippo_torch._legs import call as stream
from hippo_torch._legs.backends import HOST
from hippo_torch._legs.interface import working_dtype
from hippo_torch._rnn import operator as rnn
from hippo_torch._runtime import transfer
from hippo_torch._time import clock, stamps
from hippo_torch._time.clock import Timing
from hippo_torch.nn import _whether_to_fuse as _fusing
from hippo_torch.state import LegSState, resume, suspend


class Sweep(NamedTuple):
    """What is known of the input's time axis. Its flags and stamps are (1 or batch, length), on the host."""

    layout: Layout
    timing: Timing
    real: Tensor | None  # `mask` and `lengths` in one

    @staticmethod
    def of(layout: Layout, timing: Timing) -> "Sweep":
        return Sweep(layout, timing, checks.real_positions(timing.mask, timing.lengths, layout.length, HOST))

    def mirrored(self) -> "Sweep":
        """The same, read from the end: time runs the other way, and a stream starts where it ended."""
        times, reset, real = self.timing.times, self.timing.reset, None if self.real is None else self.real.flip(1)
        if times is not None:
            times = (-times if times.is_floating_point() else ~times.long()).flip(1)  # no integer overflows by ~
        if reset is not None:
            reset = torch.cat([torch.zeros_like(reset[:, :1]), reset[:, 1:].flip(1)], 1)
        kind = stamps.NUMBERS if self.timing.kind else ""
        return Sweep(self.layout, Timing(times, real, None, reset, None, kind, self.timing.where), real)

    def flip(self, x: Tensor) -> Tensor:
        return x.flip(0 if self.layout.time_first else 1)


def fused(
    cell: Any, x: Tensor, hidden: Tensor, state: LegSState | None, sweep: Sweep
) -> tuple[Tensor, Tensor, LegSState]:
    """The outputs, the last hidden state and the memory's state. It works in float32 at least."""
    wide, timing = working_dtype(x.dtype), sweep.timing
    memory, layout = _fusing.settings(cell.memory, wide), sweep.layout.with_channels(cell.write.out_features)
    before = resume(state, memory, layout, x, timing)
    ticks = clock.advance(before.clock, timing, layout.length, memory.scheme, memory.order)
    carry = x.new_zeros(*layout.shape, 2 * memory.order + 1, dtype=wide) if before.carry is None else before.carry
    tensors: list[Any] = [x.to(wide), hidden.to(wide), carry, *_fusing.weights(cell.write, cell.read).to(wide)]
    elsewhere = not (x.is_cpu or x.is_meta or torch.compiler.is_compiling())
    if elsewhere and stream.on_host(memory, layout, x, before.clock, timing, "steps"):
        tensors = transfer.to_host(*tensors)  # once, rather than at each step
    samples, hidden, carry, *weights = tensors
    settings = memory.settings(ticks.seen, layout.time_first)
    results = rnn.run(samples, Weights(*weights), hidden, carry, ticks.growth, sweep.real, settings)
    output, hidden, carry = (transfer.to_device(result, x.device) for result in results)
    return output.to(x.dtype), hidden.to(x.dtype), suspend(stream.Stream(carry, ticks.after), memory, layout)


def stepwise(cell: Any, x: Tensor, state: Any, sweep: Sweep) -> tuple[list[Tensor], Any]:
    """The output of each step, and the last state, by calling `cell`. This is the definition."""
    outputs, timing = [], sweep.timing
    for k, sample in enumerate(sweep.layout.swap(x).unbind(1)):
        time = None if timing.times is None else stamps.Stamps(timing.times[:, k].squeeze(0), timing.kind)
        flags = {
            name: given[:, k] for name, given in (("reset", timing.reset), ("mask", sweep.real)) if given is not None
        }
        output, state = cell(sample, state, time, **flags)
        outputs.append(output)
    return outputs, state
