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

from hippo_torch._mixer.call import Call, Carry, Gradients
from hippo_torch._mixer.triton import along, clocks, convolution, formulas, gate, lookup, step, within
from hippo_torch._mixer.triton.products import input_dtype, product
from hippo_torch._mixer.triton.sizes import Sizes

INTERPRETED = not isinstance(formulas.substitute, triton.JITFunction)

CHUNK = 4 if triton.knobs.runtime.interpret else 64  # the interpreter is slow, even on a chunk's padding
_ALIGNMENT = 16  # bytes. Triton compiles another binary for an address that is no multiple of this.


class _Chunks(NamedTuple):
    """All that comes before the gate."""

    convolved: convolution.Convolved
    clocks: clocks.Clocks
    query: Tensor  # (chunks, chunk * order, keys)
    key: Tensor  # (chunks, keys, chunk)
    probes: Tensor  # (chunks, chunk * order, chunk + keys)
    weights: Tensor  # (tasks, chunk, stacked)
    ends: Tensor  # (tasks, order, chunk + order)
    writes: Tensor  # (tasks, order * keys, chunk)
    bad_starts: Tensor  # (chunks,)
    coefficients: Tensor  # the last ones

    def for_gate(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        stacks = self.convolved.stacks
        return product(self.weights, stacks), stacks, self.clocks.streams, self.bad_starts


def forward(call: Call, horizons: Sequence[float]) -> tuple[Tensor, Tensor, Carry]:
    """The output, the scale that the norm gave each position, and the next carry."""
    call = _packed_call(call)
    if call.signals.shape[1] == 1:
        return _step(_sizes(call, horizons, 1), call)
    sizes = _sizes(call, horizons, CHUNK)
    made = _run_chunks(sizes, call)
    y, scales = gate.forward(sizes, call, *made.for_gate())
    return y, scales, Carry(made.convolved.recent, made.coefficients, made.clocks.after)


def adjoint(
    call: Call, horizons: Sequence[float], y: Tensor, scales: Tensor, grad_y: Tensor, grad_after: Carry
) -> Gradients:
    call = _packed_call(call)
    grad_y = _packed(grad_y.to(call.signals.dtype))
    grad_after = Carry(*map(_packed, grad_after))
    sizes = _sizes(call, horizons, CHUNK)
    made = _run_chunks(sizes, call)
    controls, _, _, previous = made.convolved
    chunk = sizes.chunk

    # 1. The gate, and then the pass back along the chunks, fill stacks of the gradients of the reads and the ends.
    grad_signals, grad_stacks = gate.adjoint(sizes, call, *made.for_gate(), grad_y)
    grad_starts = product(made.weights[..., chunk:].mT, grad_stacks[:, :chunk])
    grad_first = along.adjoint(sizes, grad_after.coefficients, made.ends, grad_starts, made.clocks.streams, grad_stacks)
    del grad_starts

    # 2. The values.
    grad_mixed = controls.new_empty(sizes.batch, sizes.length, sizes.mixed)
    grad_values = product(torch.cat([made.weights[..., :chunk], made.writes], 1).mT, grad_stacks)
    grad_skip = convolution.silu_adjoint(sizes, call, previous, grad_stacks, grad_values, grad_mixed)
    del grad_values

    # 3. The controls.
    grad_rates, grad_query, grad_key = _factors_adjoint(sizes, made, grad_stacks)
    lookup.adjoint(sizes, controls, grad_query, grad_key, grad_mixed)
    grad_history, grad_gaps = clocks.adjoint(
        sizes, call, controls, made.clocks, grad_rates, grad_after.history, grad_mixed
    )

    # 4. The convolution.
    grad_controls, grad_weight, grad_bias, grad_recent = convolution.adjoint(
        sizes, call, previous, grad_mixed, grad_after.recent, grad_signals
    )
    grad_carry = grad_recent, grad_first, grad_history
    return Gradients(grad_signals, grad_controls, grad_weight, grad_bias, grad_skip, *grad_carry, grad_gaps)


def _step(sizes: Sizes, call: Call) -> tuple[Tensor, Tensor, Carry]:
    controls, values, recent, _ = convolution.forward(sizes, call, call.recent.dtype, None)
    reads, coefficients, history = step.forward(sizes, call, values, controls)
    y, scales = gate.forward(sizes, call, reads, values, None, None)
    return y, scales, Carry(recent, coefficients, history)


def _run_chunks(sizes: Sizes, call: Call) -> _Chunks:
    dtype = input_dtype(call.signals, call.recent.dtype)
    bad = call.recent.new_zeros(sizes.chunks, sizes.chunk, dtype=torch.int32)
    convolved = convolution.forward(sizes, call, dtype, bad)
    timed = clocks.forward(sizes, call, convolved.controls)
    query, key = lookup.forward(sizes, convolved.controls, bad)
    probes = torch.cat([product(query, key), query], 2)
    weights, ends = within.forward(sizes, timed, bad, probes, dtype)

    writes = weights.new_empty(sizes.chunks, sizes.heads, sizes.order, sizes.keys, sizes.chunk)
    torch.mul(*_factors_of_writes(sizes, ends, key), out=writes)
    writes = writes.view(sizes.tasks, -1, sizes.chunk)
    written = product(writes, convolved.stacks[:, : sizes.chunk])
    last, bad_starts = along.forward(sizes, call.coefficients, ends, written, timed.streams, convolved.stacks)
    return _Chunks(convolved, timed, query, key, probes, weights, ends, writes, bad_starts, last)


def _factors_of_writes(sizes: Sizes, ends: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    """``w[last, s, n]`` and ``key[s, j]``, to be broadcast to (chunks, heads, order, keys, chunk)."""
    return ends.view(sizes.chunks, sizes.heads, sizes.order, 1, -1)[..., : sizes.chunk], key[:, None, None]


def _factors_adjoint(sizes: Sizes, made: _Chunks, grad_stacks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of the rates, the query and the key."""
    values, starts = made.convolved.stacks.split([sizes.chunk, sizes.order * sizes.keys], 1)
    grad_reads, grad_next = grad_stacks.split([sizes.chunk, sizes.order * sizes.keys], 1)
    by_degree = sizes.tasks, sizes.order, sizes.keys * sizes.channels
    grad_weights = product(grad_reads, made.convolved.stacks.mT)
    grad_across = product(grad_next.view(by_degree), starts.view(by_degree).mT)
    grad_writes = product(grad_next, values.mT).view(sizes.chunks, sizes.heads, sizes.order, sizes.keys, sizes.chunk)

    responses, key = _factors_of_writes(sizes, made.ends, made.key)
    grad_ends = torch.cat([(grad_writes * key).sum(3).flatten(0, 1), grad_across], 2)
    grad_key = grad_writes.mul_(responses).sum((1, 2))
    del grad_writes

    grad_rates, grad_probes = within.adjoint(sizes, made.clocks, made.probes, grad_weights, grad_ends)
    grad_matches, grad_query = grad_probes.split([sizes.chunk, sizes.keys], 2)
    grad_query = torch.baddbmm(grad_query, grad_matches, made.key.mT).contiguous()
    return grad_rates, grad_query, grad_key.baddbmm_(made.query.mT, grad_matches).contiguous()


def _sizes(call: Call, horizons: Sequence[float], chunk: int) -> Sizes:
    batch, keys, order, inner = call.coefficients.shape
    return Sizes(batch, call.signals.shape[1], tuple(horizons), inner, keys, order, len(call.weight), chunk)


def _packed(tensor: Tensor) -> Tensor:
    """Contiguous and aligned, as are the tensors of the self-check."""
    tensor = tensor.contiguous()
    return tensor.clone() if tensor.data_ptr() % _ALIGNMENT else tensor


def _packed_call(call: Call) -> Call:
    return Call(*(None if tensor is None else _packed(tensor) for tensor in call))  # type: ignore[arg-type]
