"""The mixer on a GPU: a sequence as matrix products over chunks, and a step as one sweep.

For each head of each chunk, with the values (chunk, channels) and the start (order * keys, channels) in one stack:

    reads      = [scores | what each position reads of the start] @ [values; start]
    next start = start + (P - I) start + writes @ values

The kernels make the factors, and pass the start along the chunks. The adjoint makes all of them again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import triton
from torch import Tensor

from hippo_torch._mixer.call import Call, Gradients, MixerCarry
from hippo_torch._mixer.triton import along, clocks, convolution, formulas, gate, links, lookup, step, within, writes
from hippo_torch._mixer.triton.products import input_dtype, product
from hippo_torch._mixer.triton.sizes import Sizes

INTERPRETED = not isinstance(formulas.substitute, triton.JITFunction)

CHUNK = 4 if triton.knobs.runtime.interpret else 64  # the interpreter is slow, even on a chunk's padding
_ALIGNMENT = 16  # bytes. Triton compiles another binary for an address that is no multiple of this.


class _Chunks(NamedTuple):
    """All that comes before the gate."""

    links: links.Links
    convolved: convolution.Convolved
    clocks: clocks.Clocks
    lookup: lookup.Lookup
    weights: Tensor  # (tasks, chunk, stacked)
    ends: Tensor  # (tasks, order, chunk + order)
    writes: Tensor  # (tasks, order * keys, chunk)
    bad_starts: Tensor  # (chunks,)
    coefficients: Tensor  # the last ones

    def for_gate(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        stacks = self.convolved.stacks
        return product(self.weights, stacks), stacks, self.clocks.streams, self.bad_starts


def forward(call: Call, horizons: Sequence[float]) -> tuple[Tensor, Tensor, MixerCarry]:
    """The output, the scale that the norm gave each position, and the next carry."""
    call = _packed_call(call)
    if call.signals.shape[1] == 1:
        return _step(_sizes(call, horizons, 1), call)
    sizes = _sizes(call, horizons, CHUNK)
    made = _run_chunks(sizes, call)
    y, scales = gate.forward(sizes, call, *made.for_gate())
    return y, scales, MixerCarry(made.convolved.recent, made.coefficients, made.clocks.after)


def adjoint(
    call: Call, horizons: Sequence[float], y: Tensor, scales: Tensor, grad_y: Tensor, grad_after: MixerCarry
) -> Gradients:
    call = _packed_call(call)
    grad_y = _packed(grad_y.to(call.signals.dtype))
    grad_after = MixerCarry(*map(_packed, grad_after))
    sizes = _sizes(call, horizons, CHUNK)
    made = _run_chunks(sizes, call)
    controls = made.convolved.controls
    chunk = sizes.chunk

    # 1. The gate, and then the pass back along the chunks, fill stacks of the gradients of the reads and the ends.
    grad_signals, grad_stacks = gate.adjoint(sizes, call, *made.for_gate(), grad_y)
    grad_starts = product(made.weights[..., chunk:].mT, grad_stacks[:, :chunk])
    grad_first = along.adjoint(sizes, grad_after.coefficients, made.ends, grad_starts, made.clocks.streams, grad_stacks)
    del grad_starts

    # 2. The values.
    grad_mixed = controls.new_empty(sizes.batch, sizes.length, sizes.mixed)
    grad_values = product(torch.cat([made.weights[..., :chunk], made.writes], 1).mT, grad_stacks)
    grad_skip = convolution.silu_adjoint(sizes, call, made.links.previous, grad_stacks, grad_values, grad_mixed)
    del grad_values

    # 3. The controls.
    grad_rates, grad_probes, grad_key = _factors_adjoint(sizes, made, grad_stacks)
    lookup.adjoint(sizes, controls, made.lookup, grad_probes, grad_key, grad_mixed)
    grad_history, grad_gaps = clocks.adjoint(
        sizes, call, controls, made.clocks, grad_rates, grad_after.history, grad_mixed
    )

    # 4. The convolution.
    grad_controls, grad_weight, grad_bias, grad_recent = convolution.adjoint(
        sizes, call, made.links.following, grad_mixed, grad_after.recent, grad_signals
    )
    grad_carry = grad_recent, grad_first, grad_history
    return Gradients(grad_signals, grad_controls, grad_weight, grad_bias, grad_skip, *grad_carry, grad_gaps)


def _step(sizes: Sizes, call: Call) -> tuple[Tensor, Tensor, MixerCarry]:
    previous, _ = links.find(sizes, call)
    controls, values, recent = convolution.forward(sizes, call, previous, call.recent.dtype, None)
    reads, coefficients, history = step.forward(sizes, call, values, controls)
    y, scales = gate.forward(sizes, call, reads, values, None, None)
    return y, scales, MixerCarry(recent, coefficients, history)


def _run_chunks(sizes: Sizes, call: Call) -> _Chunks:
    dtype = input_dtype(call.signals, call.recent.dtype)
    marks = call.recent.new_zeros(sizes.chunks * (sizes.chunk + 1), dtype=torch.int32)
    bad, bad_starts = marks.split([sizes.chunks * sizes.chunk, sizes.chunks])

    linked = links.find(sizes, call)
    convolved = convolution.forward(sizes, call, linked.previous, dtype, bad)
    timed = clocks.forward(sizes, call, convolved.controls)
    matched = lookup.forward(sizes, convolved.controls, bad)
    weights, ends = within.forward(sizes, timed, bad, matched.probes, dtype)
    left = writes.forward(sizes, ends, matched.key, dtype)
    written = product(left, convolved.stacks[:, : sizes.chunk])
    last = along.forward(sizes, call.coefficients, ends, written, timed.streams, convolved.stacks, bad_starts)
    return _Chunks(linked, convolved, timed, matched, weights, ends, left, bad_starts, last)


def _factors_adjoint(sizes: Sizes, made: _Chunks, grad_stacks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of the rates and the probes, and what the writes give to that of the key."""
    values, starts = made.convolved.stacks.split([sizes.chunk, sizes.order * sizes.keys], 1)
    grad_reads, grad_next = grad_stacks.split([sizes.chunk, sizes.order * sizes.keys], 1)
    by_degree = sizes.tasks, sizes.order, sizes.keys * sizes.channels
    grad_responses, grad_key = writes.adjoint(sizes, made.ends, made.lookup.key, product(grad_next, values.mT))
    grad_across = product(grad_next.view(by_degree), starts.view(by_degree).mT)
    grad_weights = product(grad_reads, made.convolved.stacks.mT)
    gradients = grad_weights, grad_responses, grad_across
    return *within.adjoint(sizes, made.clocks, made.lookup.probes, *gradients), grad_key


def _sizes(call: Call, horizons: Sequence[float], chunk: int) -> Sizes:
    batch, keys, order, inner = call.coefficients.shape
    return Sizes(batch, call.signals.shape[1], tuple(horizons), inner, keys, order, len(call.weight), chunk)


def _packed(tensor: Tensor) -> Tensor:
    """Contiguous and aligned, as are the tensors of the self-check."""
    tensor = tensor.contiguous()
    return tensor.clone() if tensor.data_ptr() % _ALIGNMENT else tensor


def _packed_call(call: Call) -> Call:
    return Call(*(None if tensor is None else _packed(tensor) for tensor in call))  # type: ignore[arg-type]
