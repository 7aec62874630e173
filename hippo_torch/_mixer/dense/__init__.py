"""The stock chunks behind the kernels' interface: for `backend="dense"`, and wherever no kernel runs.

A call is cut into *pieces* of bounded size: groups of whole rows, or stretches of one long row. Backward runs each
piece again under autograd, so it holds the graph of just one at a time.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from hippo_torch._mixer.call import Call, Gradients, MixerCarry
from hippo_torch._mixer.dense import layer

# The numbers that the graph of one piece may hold. A device has more to gain from few, large operations.
_PIECE_ON_CPU = 1 << 25
_PIECE_ON_DEVICE = 1 << 27


def forward(call: Call, horizons: Sequence[float]) -> tuple[Tensor, Tensor, MixerCarry]:
    y = call.signals.new_empty(*call.signals.shape[:2], len(call.skip))
    scales = call.coefficients.new_empty(y.shape[:2])
    after = MixerCarry(*(part.new_empty(part.shape) for part in call.carry))
    groups, stretches = _pieces(call)
    for rows in groups:
        carry = _of_rows(call.carry, rows)
        for steps in stretches:
            y[rows, steps], scales[rows, steps], carry = layer.mix(_piece(call, rows, steps, carry), horizons)
        for whole, part in zip(after, carry, strict=True):
            whole[rows] = part
    return y, scales, after


def adjoint(
    call: Call, horizons: Sequence[float], y: Tensor, scales: Tensor, grad_y: Tensor, grad_after: MixerCarry
) -> Gradients:
    total = Gradients(
        signals=scales.new_empty(call.signals.shape),
        controls=scales.new_empty(call.controls.shape),
        weight=scales.new_zeros(call.weight.shape),
        bias=scales.new_zeros(call.bias.shape),
        skip=scales.new_zeros(call.skip.shape),
        recent=scales.new_empty(call.recent.shape),
        coefficients=scales.new_empty(call.coefficients.shape),
        history=call.history.new_empty(call.history.shape),
        gaps=call.history.new_empty(scales.shape),
    )
    groups, stretches = _pieces(call)
    for rows in groups:
        carries = [_of_rows(call.carry, rows)]
        for steps in stretches[:-1]:
            carries.append(layer.mix(_piece(call, rows, steps, carries[-1]), horizons)[2])

        grad_carry = _of_rows(grad_after, rows)
        for steps in reversed(stretches):
            found = _gradients(_piece(call, rows, steps, carries.pop()), horizons, grad_y[rows, steps], grad_carry)
            total.signals[rows, steps] = found.signals
            total.controls[rows, steps] = found.controls
            total.gaps[rows, steps] = found.gaps
            total.weight.add_(found.weight)
            total.bias.add_(found.bias)
            total.skip.add_(found.skip)
            grad_carry = MixerCarry(found.recent, found.coefficients, found.history)
        total.recent[rows], total.coefficients[rows], total.history[rows] = grad_carry
    return total


def _pieces(call: Call) -> tuple[list[slice], list[slice]]:
    """The groups of rows, and the stretches of time."""
    batch, keys, order, inner = call.coefficients.shape
    length = call.signals.shape[1]
    heads = call.history.shape[1]
    size = layer.chunk_size(call.coefficients, heads, max(length, 1))
    within_chunks = heads * order * (6 * order + 2 * keys + 2 * size)
    for_each_position = 12 * inner + within_chunks + 2 * keys * order * inner // size
    positions = (_PIECE_ON_CPU if call.signals.is_cpu else _PIECE_ON_DEVICE) // for_each_position
    stretch = max(positions // size, 1) * size
    rows = max(positions // max(length, 1), 1)
    groups = [slice(first, first + rows) for first in range(0, batch, rows)]
    return groups, [slice(first, first + stretch) for first in range(0, max(length, 1), stretch)]


def _of_rows(carry: MixerCarry, rows: slice) -> MixerCarry:
    return MixerCarry(*(part[rows] for part in carry))


def _piece(call: Call, rows: slice, steps: slice, carry: MixerCarry) -> Call:
    def cut(timing: Tensor | None) -> Tensor | None:
        if timing is None:
            return None
        return timing[:, steps] if len(timing) == 1 else timing[rows, steps]

    inputs = call.signals[rows, steps], call.controls[rows, steps]
    return Call(
        *inputs, call.weight, call.bias, call.skip, *carry, cut(call.real), cut(call.starts_stream), cut(call.gaps)
    )


def _gradients(piece: Call, horizons: Sequence[float], grad_y: Tensor, grad_after: MixerCarry) -> Gradients:
    working = piece.coefficients.dtype
    gaps = piece.history.new_ones(()) if piece.gaps is None else piece.gaps
    piece = piece._replace(
        signals=piece.signals.to(working), controls=piece.controls.to(working), gaps=gaps.expand(grad_y.shape[:2])
    )
    with _own_graph():
        leaves = {name: getattr(piece, name).detach().requires_grad_() for name in Gradients._fields}
        y, _, after = layer.mix(piece._replace(**leaves), horizons)
        given = grad_y.to(working), *grad_after
        return Gradients(*torch.autograd.grad((y, *after), list(leaves.values()), given, materialize_grads=True))


@contextmanager
def _own_graph() -> Iterator[None]:
    """Autograd within an operator, where it is switched off; and out of sight of the caller's saved-tensor hooks."""
    hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)
    with torch.inference_mode(False), torch.enable_grad(), hooks:
        yield
