"""One cell of an RNN over a whole sequence, in either direction: as one operator, or step by step.

The `timing` has been `placed` beside the clock, so its mask says all that there is to say of padding.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from hippo_torch._common.carry import working_dtype
from hippo_torch._common.checks import Layout
from hippo_torch._common.fused_gradients import Weights
from hippo_torch._legs import routing
from hippo_torch._legs.call import Stream, tick
from hippo_torch._legs.interface import Settings
from hippo_torch._rnn import operator
from hippo_torch._runtime import transfer
from hippo_torch._time import stamps
from hippo_torch._time.clock import Timing

CellState = TypeVar("CellState")


def mirrored(timing: Timing) -> Timing:
    """`timing` read from the end: time runs the other way, and a stream starts where it ended."""
    times = timing.times
    if times is not None:
        # For integers ~t is -1 - t, which cannot overflow.
        times = -times if times.is_floating_point() else ~times.long()
        times = times.flip(1)
    reset = timing.reset
    if reset is not None:
        # A reset cuts before its sample. Seen from the other side, that cut comes before the neighbour.
        reset = torch.cat([torch.zeros_like(reset[:, :1]), reset[:, 1:].flip(1)], 1)
    return Timing(
        times=times,
        mask=None if timing.mask is None else timing.mask.flip(1),
        reset=reset,
        invalid_rows=timing.invalid_rows,
        kind=stamps.NUMBERS if timing.kind else "",
        where=timing.where,
    )


def fused(
    settings: Settings, weights: Weights, layout: Layout, x: Tensor, hidden: Tensor, before: Stream, timing: Timing
) -> tuple[Tensor, Tensor, Stream]:
    """The outputs, the last hidden state and the memory's stream. It works in float32 at least."""
    wide = working_dtype(x.dtype)
    ticks = tick(settings, before, timing, layout.length, x.device)
    carry = x.new_zeros(*layout.shape, 2 * settings.order + 1, dtype=wide) if before.carry is None else before.carry
    tensors: list[Any] = [x.to(wide), hidden.to(wide), carry, ticks.growth, timing.mask, *weights.to(wide)]
    settings = settings._replace(seen=ticks.seen, time_first=layout.time_first)
    if not (x.is_cpu or x.is_meta or torch.compiler.is_compiling()) and routing.route(settings, x, "steps").on_host:
        tensors = transfer.to_host(*tensors)  # else the operator would also upload what it saves for backward
    samples, hidden, carry, growth, real, *parameters = tensors
    results = operator.run(samples, Weights(*parameters), hidden, carry, growth, real, settings)
    output, hidden, carry = (transfer.to_device(result, x.device) for result in results)
    return output.to(x.dtype), hidden.to(x.dtype), Stream(carry, ticks.after)


def stepwise(
    cell: Callable[..., tuple[Tensor, CellState]], layout: Layout, x: Tensor, state: CellState, timing: Timing
) -> tuple[list[Tensor], CellState]:
    """The output of each step, and the last state, by calling `cell`. This is the definition."""
    outputs = []
    flags = {name: given for name, given in (("reset", timing.reset), ("mask", timing.mask)) if given is not None}
    for k, sample in enumerate(layout.swap(x).unbind(1)):
        time = None if timing.times is None else Timing(timing.times[:, k].squeeze(0), kind=timing.kind)
        output, state = cell(sample, state, time, **{name: given[:, k] for name, given in flags.items()})
        outputs.append(output)
    return outputs, state
