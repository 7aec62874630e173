"""`LegSCell` over a whole sequence as an operator, with a backward pass of its own.

    f    = write([x, h])
    c    = LegS.step(f)
    a, g = read([x, c])
    h    = (1 - sigmoid(g)) h + sigmoid(g) tanh(a)

Only what depends on the step before runs step by step. The rest, weight gradients included, runs for
a stretch of steps at once, while they are in cache. A hole has ``g = -inf``.

Layout. `x` and the output are (batch, length, features), or `time_first`. The *record* for backward
always has time first: every hidden state from the first, ``[tanh(a), sigmoid(g)]``, and ``c``.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from hippo_torch._backends.carry import Carry
from hippo_torch._math.schemes import RESET
from hippo_torch._ops import overflow, recurrence, steppers
from hippo_torch._ops.compute import Settings
from hippo_torch._ops.fused import Weights, by_definition, needs_definition
from hippo_torch._ops.library import define, without_autocast
from hippo_torch._runtime import buffers, transfer

_STRETCH_ON_CPU = 1 << 19  # gate values at a time
_STRETCH_ON_DEVICE = 1 << 24


def run(
    x: Tensor,
    weights: Weights,
    hidden: Tensor,
    carry: Tensor,
    growth: Tensor | None,
    real: Tensor | None,
    settings: Settings,
) -> tuple[Tensor, Tensor, Tensor]:
    """The outputs, the last hidden state and the last carry. `real` is (batch, length), on the host."""
    tensors = x, *weights, hidden, carry
    # A traced program may be trained later, whatever the mode now.
    keep = torch.compiler.is_exporting() or (
        torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)
    )
    output, hidden, carry, *_ = _operator(*tensors, growth, real, *settings, keep)
    return output, hidden, carry


class _Call(NamedTuple):
    x: Tensor  # time first
    weights: Weights
    hidden: Tensor
    carry: Tensor
    growth: Tensor | None
    real: Tensor | None
    settings: Settings
    keep: bool

    @staticmethod
    def of(arguments: Sequence[Any]) -> "_Call":
        x, write, write_bias, read, read_bias, hidden, carry, growth, real, *rest, keep = arguments
        settings, weights = Settings(*rest), Weights(write, write_bias, read, read_bias)
        return _Call(_in_time(x, settings), weights, hidden, carry, growth, real, settings, keep)

    def stretches(self) -> list[range]:
        length, size = len(self.x), _STRETCH_ON_CPU if self.x.is_cpu else _STRETCH_ON_DEVICE
        steps = max(1, size // max(1, 2 * self.hidden.numel()))
        return [range(start, min(length, start + steps)) for start in range(0, length, steps)]

    def split(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The columns of a weight that meet `x`, and the others."""
        return weight[:, : self.x.shape[2]], weight[:, self.x.shape[2] :]

    def flags(self) -> tuple["_Flags", "_Flags"]:
        """The holes and the resets."""
        holes = None if self.real is None else ~self.real.numpy(force=True)
        resets = None if self.growth is None else self.growth.numpy(force=True) == RESET
        return _Flags(holes, self.x.device), _Flags(resets, self.x.device)


class _Flags:
    """Flags (1 or batch, length) on `device`: `all` as (length, rows, 1), and `at` the steps that have any."""

    def __init__(self, flags: Any, device: torch.device) -> None:
        self.at: dict[int, Tensor] = {}
        if flags is not None and flags.any():
            self.all = transfer.to_device(torch.from_numpy(flags.T.copy()), device).unsqueeze(2)
            rows = self.all.unbind()
            self.at = {k: rows[k] for k in np.flatnonzero(flags.any(0)).tolist()}


def _in_time(tensor: Tensor, settings: Settings) -> Tensor:
    """From the call's order of the first two axes to time first, or back."""
    return tensor if settings.time_first else tensor.transpose(0, 1)


def _definition(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    x, weights, hidden, carry, growth, real, settings, _ = _Call.of(arguments)
    outputs = []
    for k, sample in enumerate(x):
        step = None if growth is None else growth[:, k : k + 1]
        present = torch.ones((), dtype=torch.bool, device="cpu") if real is None else real[:, k : k + 1].to(x.device)
        hidden = hidden if step is None else torch.where((step == RESET).to(x.device), 0, hidden)
        written = linear(torch.cat([sample, hidden], 1), weights.write, weights.write_bias)
        written = torch.where(present, written, Carry.of(carry).last).unsqueeze(1)
        one = settings._replace(seen=(settings.seen or 0) + k if step is None else None, time_first=False)
        c, carry = recurrence.forward(written, carry, step, one, True)
        candidate, gate = linear(torch.cat([sample, c.flatten(1)], 1), weights.read, weights.read_bias).chunk(2, 1)
        hidden = torch.lerp(hidden, candidate.tanh(), gate.sigmoid() * present)
        outputs.append(hidden)
    return torch.stack(outputs, 0 if settings.time_first else 1), hidden, carry


def _record_shapes(call: _Call, steps: int) -> list[tuple[int, ...]]:
    (batch, size), memory = call.hidden.shape, call.carry.shape[1] * call.settings.order
    return [(steps + 1, batch, size), (steps, batch, 2 * size), (steps, batch, memory)]


def _fake(*arguments: Any) -> tuple[Tensor, ...]:
    call, x = _Call.of(arguments), arguments[0]
    shapes = (*x.shape[:2], call.hidden.shape[1]), call.hidden.shape, call.carry.shape
    return tuple(x.new_empty(shape) for shape in (*shapes, *_record_shapes(call, call.x.shape[0] if call.keep else 0)))


@without_autocast
def _compute(*arguments: Any) -> tuple[Tensor, ...]:
    call = _Call.of(arguments)
    x, weights, settings, stretches, size = call.x, call.weights, call.settings, call.stretches(), call.hidden.shape[1]
    (write_x, write_h), (read_x, read_c) = call.split(weights.write), call.split(weights.read)
    from_hidden, from_memory = write_h.T.contiguous(), read_c.T.contiguous()
    (stepper, clocks), (holes, resets) = steppers.schedule(call.carry, call.growth, len(x), settings), call.flags()
    output = buffers.empty((*arguments[0].shape[:2], size), x)
    record = [buffers.empty(shape, x) for shape in _record_shapes(call, len(x if call.keep else stretches[0]))]
    hidden, carry, sound = call.hidden, call.carry.clone(memory_format=torch.contiguous_format), True
    previous = Carry.of(carry).last
    record[0][0] = hidden

    for steps in stretches:
        samples, at = x[steps.start : steps.stop].flatten(0, 1), steps.start if call.keep else 0
        hiddens, gates, memories = (part[at : at + len(steps)] for part in (record[0][1:], *record[1:]))
        written = linear(samples, write_x, weights.write_bias).unflatten(0, (len(steps), -1))
        _linear_into(gates.flatten(0, 1), samples, read_x, weights.read_bias)
        if holes.at:
            gates[..., size:].masked_fill_(holes.all[steps.start : steps.stop], -torch.inf)
        for k, f, c, both, a, g, after in zip(
            steps, written, memories, gates, *gates.chunk(2, 2), hiddens, strict=True
        ):
            if k in resets.at:
                hidden = hidden.masked_fill(resets.at[k], 0)
            f.addmm_(hidden, from_hidden)
            if k in holes.at:
                f = torch.where(holes.at[k], previous, f)
            if not stepper.forward(clocks[k], f, carry, c, carry) and sound:
                sound = False
                overflow.check_step(settings.method, f, call.carry, carry)
            both.addmm_(c, from_memory)
            hidden = torch.lerp(hidden, a.tanh_(), g.sigmoid_(), out=after)
        _in_time(output, settings)[steps.start : steps.stop] = hiddens
        hidden = hidden.clone()  # without `keep`, the next stretch writes over it
    return output, hidden, carry, *(record if call.keep else (x.new_zeros(shape) for shape in _record_shapes(call, 0)))


def _linear_into(target: Tensor, samples: Tensor, weight: Tensor, bias: Tensor | None) -> None:
    if bias is None:
        torch.mm(samples, weight.T, out=target)
    else:
        torch.addmm(bias, samples, weight.T, out=target)


def _fake_adjoint(*arguments: Any) -> tuple[Tensor, ...]:
    x, write, _, read, _, hidden, carry, *_ = arguments[6:]
    shapes = x.shape, write.shape, write.shape[:1], read.shape, read.shape[:1], hidden.shape, carry.shape
    return tuple(x.new_empty(shape) for shape in shapes)


@without_autocast
def _compute_adjoint(*arguments: Any) -> tuple[Tensor, ...]:
    """From the gradients of the three results, and the record, to those of the first seven inputs."""
    (grad_output, grad_hidden, grad_carry, hiddens, gates, memories), call = arguments[:6], _Call.of(arguments[6:])
    x, weights, settings = call.x, call.weights, call.settings
    (write_x, write_h), (read_x, read_c) = call.split(weights.write), call.split(weights.read)
    to_hidden, to_memory = write_h.contiguous(), read_c.contiguous()
    (stepper, clocks), (holes, resets) = steppers.schedule(call.carry, call.growth, len(x), settings), call.flags()
    results = [result.zero_() for result in _fake_adjoint(*arguments)]
    grad_x, grad_write, grad_write_bias, grad_read, grad_read_bias, grad_h, grad_first = results
    (grad_write_x, grad_write_h), (grad_read_x, grad_read_c) = call.split(grad_write), call.split(grad_read)
    grad_h += grad_hidden
    grad_first += grad_carry
    spread, owed, grad_c = grad_h.unsqueeze(1), Carry.of(grad_first).last, torch.empty_like(memories[0])

    for steps in reversed(call.stretches()):
        part = slice(steps.start, steps.stop)
        before = hiddens[part].masked_fill(resets.all[part], 0) if resets.at else hiddens[part]
        factors, kept = _gate_factors(gates[part], before)
        grad_gates, grad_written = factors.flatten(2), x.new_empty(len(steps), *owed.shape)
        each = steps, _in_time(grad_output, settings)[part], factors, grad_gates, kept, grad_written
        for k, given, factor, grad_both, keeps, grad_f in reversed(list(zip(*each, strict=True))):
            grad_h += given
            factor *= spread
            torch.mm(grad_both, to_memory, out=grad_c)
            stepper.adjoint(clocks[k], grad_f, grad_first, grad_c, grad_first)
            if k in holes.at:
                owed += grad_f.where(holes.at[k], 0)
                grad_f.masked_fill_(holes.at[k], 0)
            grad_h.mul_(keeps).addmm_(grad_f, to_hidden)
            if k in resets.at:
                grad_h.masked_fill_(resets.at[k], 0)

        samples, grad_gates, grad_written = (tensor.flatten(0, 1) for tensor in (x[part], grad_gates, grad_written))
        grad_samples = (grad_gates @ read_x).addmm_(grad_written, write_x)
        _in_time(grad_x, settings)[part] = grad_samples.unflatten(0, (len(steps), -1))
        grad_read_x.addmm_(grad_gates.T, samples)
        grad_read_c.addmm_(grad_gates.T, memories[part].flatten(0, 1))
        grad_read_bias += grad_gates.sum(0)
        grad_write_x.addmm_(grad_written.T, samples)
        grad_write_h.addmm_(grad_written.T, before.flatten(0, 1))
        grad_write_bias += grad_written.sum(0)
    return tuple(results)


def _gate_factors(gates: Tensor, before: Tensor) -> tuple[Tensor, Tensor]:
    """The derivatives of the new hidden state: by ``a`` and ``g``, as (steps, batch, 2, size), and by the old one."""
    (candidate, gate), factors = gates.chunk(2, 2), gates.new_empty(*gates.shape[:2], 2, before.shape[2])
    torch.ops.aten.tanh_backward.grad_input(gate, candidate, grad_input=factors[:, :, 0])
    torch.ops.aten.sigmoid_backward.grad_input(candidate - before, gate, grad_input=factors[:, :, 1])
    return factors, 1 - gate


def _save(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    ctx.save_for_backward(*output[3:], *inputs[:_TENSORS])
    ctx.rest = inputs[_TENSORS:]
    ctx.mark_non_differentiable(*output[3:])
    ctx.set_materialize_grads(False)  # zeros for the record would be as large as it is


def _backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
    hiddens, gates, memories, *tensors = ctx.saved_tensors
    arguments = *tensors, *ctx.rest
    if needs_definition():
        return by_definition(_definition, arguments, ctx.needs_input_grad, gradients)
    call, x = _Call.of(arguments), tensors[0]
    shapes = (*x.shape[:2], call.hidden.shape[1]), call.hidden.shape, call.carry.shape
    pairs = zip(gradients, shapes, strict=False)
    given = [x.new_zeros(()).expand(shape) if gradient is None else gradient for gradient, shape in pairs]
    results = _adjoint_operator(*given, hiddens, gates, memories, *arguments)
    wanted = [result if needed else None for result, needed in zip(results, ctx.needs_input_grad, strict=False)]
    return *wanted, *[None] * (len(arguments) - len(wanted))


_TENSORS = 9
_ARGUMENTS = (
    "Tensor x, Tensor write, Tensor? write_bias, Tensor read, Tensor? read_bias, Tensor hidden, Tensor carry, "
    "Tensor? growth, Tensor? real, SymInt? seen, int order, str method, str backend, bool time_first, bool keep"
)
_operator = define(
    f"rnn({_ARGUMENTS}) -> ({', '.join(['Tensor'] * 6)})", _compute, _fake, save=_save, backward=_backward
)
_adjoint_operator = define(
    "rnn_adjoint(Tensor grad_output, Tensor grad_hidden, Tensor grad_carry, Tensor hiddens, Tensor gates, "
    f"Tensor memories, {_ARGUMENTS}) -> ({', '.join(['Tensor'] * 7)})",
    _compute_adjoint,
    _fake_adjoint,
)
