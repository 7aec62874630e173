"""`LegSCell` over a whole sequence as an operator, with a backward pass of its own.

    f    = write([x, h])
    c    = LegS.step(f)
    a, g = read([x, c])
    h    = (1 - sigmoid(g)) h + sigmoid(g) tanh(a)

Only what depends on the step before runs step by step. The rest, weight gradients included, runs for
a stretch of steps at once, while they are in cache. Padding has ``g = -inf``.

Layout. `x` and the output are (batch, length, features), or `time_first`. The *record* for backward
always has time first: every hidden state from the first, ``[tanh(a), sigmoid(g)]``, and ``c``.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from hippo_torch._common.carry import Carry
from hippo_torch._common.fused_gradients import FusedRules, Weights
from hippo_torch._common.guard import WORKING, Guard
from hippo_torch._common.operators import Argument, Results, count_tensors, define, exactly, for_backend
from hippo_torch._common.schemes import RESET
from hippo_torch._legs import arguments as legs_arguments
from hippo_torch._legs import operator as recurrence
from hippo_torch._legs import overflow, routing
from hippo_torch._legs.interface import Settings
from hippo_torch._rnn import loops as cells
from hippo_torch._rnn.interface import Gradients, Loop, Stretch
from hippo_torch._runtime import buffers, transfer

_STRETCH_ON_CPU = 1 << 21  # gate values at a time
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
    """The outputs, the last hidden state and the last carry. `real` is (batch, length), beside the growth."""
    tensors = x, *weights, hidden, carry
    # A traced program may be trained later, whatever the mode now.
    keep = torch.compiler.is_exporting() or (
        torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)
    )
    output, hidden, carry, *_ = for_backend(_operator, x, settings.backend)(*tensors, growth, real, *settings, keep)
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
        settings = Settings(*rest)
        weights = Weights(write, write_bias, read, read_bias)
        return _Call(_in_time(x, settings), weights, hidden, carry, growth, real, settings, keep)

    def check(self, guard: Guard) -> None:
        x = self.x
        order = self.settings.order
        length, batch, features = x.shape
        guard.tensor("hidden", self.hidden, (batch, None), x.dtype)
        guard.tensor("write", self.weights.write, (None, None), x.dtype)
        size = self.hidden.shape[1]
        channels = len(self.weights.write)
        guard.number("each size", min(length, batch, size, channels), 1)
        legs_arguments.guard_call(guard, self.settings, (batch, length, channels), x.dtype, self.carry, self.growth)
        self.weights.check(guard, x.dtype, (channels, features + size), (2 * size, features + channels * order))
        guard.tensor("real", self.real, ((1, batch), length), torch.bool, or_host=True)

    def stretches(self) -> list[range]:
        length = len(self.x)
        size = _STRETCH_ON_CPU if self.x.is_cpu else _STRETCH_ON_DEVICE
        steps = max(1, size // max(1, 2 * self.hidden.numel()))
        return [range(start, min(length, start + steps)) for start in range(0, length, steps)]

    def split(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The columns of a weight that meet `x`, and the others."""
        return weight[:, : self.x.shape[2]], weight[:, self.x.shape[2] :]

    def samples(self, part: slice) -> Tensor:
        """Some steps of `x` as a matrix, with a column of ones, which spares each bias a pass of its own."""
        return pad(self.x[part].flatten(0, 1), (0, 1), value=1.0)

    def from_samples(self, weight: Tensor, bias: Tensor | None) -> Tensor:
        """The matrix that `samples` are multiplied by."""
        last = weight.new_zeros(len(weight)) if bias is None else bias
        return torch.cat([self.split(weight)[0].T, last.unsqueeze(0)])

    def loop(self) -> Loop:
        growth = None if self.growth is None else self.growth.detach()
        plan = self.settings.plan(len(self.x), growth, carried=True)
        _, write = self.split(self.weights.write)
        _, read = self.split(self.weights.read)
        return Loop(plan, len(self.hidden), self.real, write, read)

    def on_host(self) -> bool:
        return routing.route(self.settings, self.x, "steps").on_host


def _in_time(tensor: Tensor, settings: Settings) -> Tensor:
    """From the call's order of the first two axes to time first, or back."""
    return tensor if settings.time_first else tensor.transpose(0, 1)


def _definition(*arguments: Argument) -> tuple[Tensor, Tensor, Tensor]:
    x, weights, hidden, carry, growth, real, settings, _ = _Call.of(arguments)
    outputs = []
    for k, sample in enumerate(x):
        if growth is None:
            step = None
            seen = (settings.seen or 0) + k
        else:
            step = growth[:, k : k + 1]
            seen = None
            hidden = torch.where((step == RESET).to(x.device), 0, hidden)
        present = torch.ones((), dtype=torch.bool, device=x.device) if real is None else real[:, k : k + 1].to(x.device)
        written = linear(torch.cat([sample, hidden], 1), weights.write, weights.write_bias)
        written = torch.where(present, written, Carry.of(carry).last).unsqueeze(1)
        c, carry = recurrence.forward(written, carry, step, settings._replace(seen=seen, time_first=False), True)
        candidate, gate = linear(torch.cat([sample, c.flatten(1)], 1), weights.read, weights.read_bias).chunk(2, 1)
        hidden = torch.lerp(hidden, candidate.tanh(), gate.sigmoid() * present)
        outputs.append(hidden)
    return torch.stack(outputs, 0 if settings.time_first else 1), hidden, carry


def _result_shapes(call: _Call) -> list[Sequence[int]]:
    output_shape = *_in_time(call.x, call.settings).shape[:2], call.hidden.shape[1]
    return [output_shape, call.hidden.shape, call.carry.shape]


def _record_shapes(call: _Call, steps: int) -> list[tuple[int, ...]]:
    batch, size = call.hidden.shape
    memory = call.carry.shape[1] * call.settings.order
    return [(steps + 1, batch, size), (steps, batch, 2 * size), (steps, batch, memory)]


def _fake(*arguments: Argument) -> Results:
    call = _Call.of(arguments)
    shapes = *_result_shapes(call), *_record_shapes(call, call.x.shape[0] if call.keep else 0)
    return tuple(call.x.new_empty(shape) for shape in shapes)


def _checked(operator: str, arguments: Sequence[Any]) -> _Call:
    x = arguments[0]
    guard = Guard(operator, x.device)
    guard.tensor("x", x, (None, None, None), WORKING)
    call = _Call.of(arguments)
    call.check(guard)
    return call


def _compute(*arguments: Argument) -> Results:
    call = _checked("rnn", arguments)
    if call.on_host():
        return transfer.through_host(_compute, *arguments)
    x = call.x
    size = call.hidden.shape[1]
    stretches = call.stretches()
    loop = call.loop()
    write_x = call.from_samples(call.weights.write, call.weights.write_bias)
    read_x = call.from_samples(call.weights.read, call.weights.read_bias)
    cell = cells.choose(loop, call.settings, backwards=False)
    padded = cells.in_time(loop.padding(), x.device)

    output = buffers.empty(tuple(_result_shapes(call)[0]), x)
    recorded_steps = len(x) if call.keep else len(stretches[0])  # unless it is kept, each stretch overwrites the last
    record = [buffers.empty(shape, x) for shape in _record_shapes(call, recorded_steps)]
    hidden = call.hidden
    carry = call.carry.clone(memory_format=torch.contiguous_format)

    for steps in stretches:
        part = slice(steps.start, steps.stop)
        stretch = _stretch(record, steps, steps.start if call.keep else 0)
        stretch.hiddens[0] = hidden
        samples = call.samples(part)
        written = (samples @ write_x).unflatten(0, (len(steps), -1))
        torch.mm(samples, read_x, out=stretch.gates.flatten(0, 1))
        if padded is not None:
            stretch.gates[..., size:].masked_fill_(padded[part], -torch.inf)
        first = carry.clone()
        if not cell.forward(stretch, written, carry):
            states = stretch.memories.view(*written.shape, -1).transpose(0, 1)
            overflow.blame(loop.plan.part(slice(None), part), written.transpose(0, 1), first, states, carry)
        _in_time(output, call.settings)[part] = stretch.hiddens[1:]
        hidden = stretch.hiddens[-1]
    if not call.keep:
        record = [x.new_zeros(shape) for shape in _record_shapes(call, 0)]
    return output, hidden.clone(), carry, *record


def _stretch(record: Sequence[Tensor], steps: range, at: int) -> Stretch:
    """The part of the record for `steps`, of which the first is kept `at` that place."""
    hiddens, gates, memories = record
    stop = at + len(steps)
    return Stretch(steps, hiddens[at : stop + 1], gates[at:stop], memories[at:stop])


def _empty_gradients(call: _Call) -> Results:
    """Room for those of `x`, the weights and biases, the hidden state and the carry."""
    write, _, read, _ = call.weights
    x = _in_time(call.x, call.settings)
    shapes = x.shape, write.shape, write.shape[:1], read.shape, read.shape[:1], call.hidden.shape, call.carry.shape
    return tuple(x.new_empty(shape) for shape in shapes)


def _fake_adjoint(*arguments: Argument) -> Results:
    return _empty_gradients(_Call.of(arguments[-_ARGUMENT_COUNT:]))


def _compute_adjoint(
    grad_output: Tensor,
    grad_hidden: Tensor,
    grad_carry: Tensor,
    x_wanted: bool,
    hiddens: Tensor,
    gates: Tensor,
    memories: Tensor,
    *arguments: Argument,
) -> Results:
    """From the gradients of the three results, and the record, to those of the first seven inputs.

    That of `x` is zeros unless it is wanted.
    """
    call = _checked("rnn_adjoint", arguments)
    x = call.x
    settings = call.settings
    grad_results = grad_output, grad_hidden, grad_carry
    record = [hiddens, gates, memories]
    guard = Guard("rnn_adjoint", x.device)
    names = "grad_output", "grad_hidden", "grad_carry", "hiddens", "gates", "memories"
    shapes = *_result_shapes(call), *_record_shapes(call, len(x))
    for name, tensor, shape in zip(names, (*grad_results, *record), shapes, strict=True):
        guard.tensor(name, tensor, shape, x.dtype)
    if call.on_host():
        return transfer.through_host(_compute_adjoint, *grad_results, x_wanted, *record, *arguments)

    loop = call.loop()
    write_x, _ = call.split(call.weights.write)
    read_x, _ = call.split(call.weights.read)
    cell = cells.choose(loop, settings, backwards=True)
    resets = cells.in_time(loop.resets(), x.device)
    record = [part.contiguous() for part in record]  # a hook on saved tensors may have changed their strides

    results = [result.zero_() for result in _empty_gradients(call)]
    grad_x, grad_write, grad_write_bias, grad_read, grad_read_bias, grad_h, grad_first = results
    grad_write_x, grad_write_h = call.split(grad_write)
    grad_read_x, grad_read_c = call.split(grad_read)
    grad_h += grad_hidden
    grad_first += grad_carry

    for steps in reversed(call.stretches()):
        part = slice(steps.start, steps.stop)
        stretch = _stretch(record, steps, steps.start)
        grad_gates = torch.empty_like(stretch.gates)
        grad_written = x.new_empty(len(steps), *grad_first.shape[:2])
        given = _in_time(grad_output, settings)[part]
        cell.adjoint(stretch, Gradients(given, grad_h, grad_gates, grad_written, grad_first))

        before = stretch.hiddens[:-1]
        if resets is not None:
            before = before.masked_fill(resets[part], 0)
        grad_gates = grad_gates.flatten(0, 1)
        grad_written = grad_written.flatten(0, 1)
        samples = call.samples(part).T
        if x_wanted:
            grad_samples = (grad_gates @ read_x).addmm_(grad_written, write_x)
            _in_time(grad_x, settings)[part] = grad_samples.unflatten(0, (len(steps), -1))
        grad_read_c.addmm_(grad_gates.T, stretch.memories.flatten(0, 1))
        grad_write_h.addmm_(grad_written.T, before.flatten(0, 1))
        for to_weight, to_bias, gradient in (
            (grad_read_x, grad_read_bias, grad_gates),
            (grad_write_x, grad_write_bias, grad_written),
        ):
            both = samples @ gradient  # the last row comes from the column of ones, and is the bias's
            to_weight += both[:-1].T
            to_bias += both[-1]
    return tuple(results)


def _gradients(
    needed: Sequence[bool], grad_outputs: Sequence[Tensor | None], record: Results, arguments: Sequence[Argument]
) -> Results:
    """See `FusedRules`."""
    call = _Call.of(arguments)
    pairs = zip(grad_outputs, _result_shapes(call), strict=False)
    given = [call.x.new_zeros(()).expand(shape) if gradient is None else gradient for gradient, shape in pairs]
    adjoint = for_backend(_adjoint_operator, call.x, call.settings.backend)
    return adjoint(*given, needed[0], *record, *arguments)


_ARGUMENTS = (
    "Tensor x, Tensor write, Tensor? write_bias, Tensor read, Tensor? read_bias, Tensor hidden, Tensor carry, "
    "Tensor? growth, Tensor? real, SymInt? seen, int order, str method, str backend, bool time_first, bool keep"
)
_ARGUMENT_COUNT = len(_ARGUMENTS.split(","))
_rules = FusedRules(count_tensors(_ARGUMENTS), results=3, definition=_definition, gradients=_gradients)
_operator = define(
    f"rnn({_ARGUMENTS}) -> ({', '.join(['Tensor'] * 6)})",
    exactly(_compute),
    _fake,
    save=_rules.save,
    backward=_rules.backward,
    capturable=True,
)
_adjoint_operator = define(
    "rnn_adjoint(Tensor grad_output, Tensor grad_hidden, Tensor grad_carry, bool x_wanted, Tensor hiddens, "
    f"Tensor gates, Tensor memories, {_ARGUMENTS}) -> ({', '.join(['Tensor'] * 7)})",
    exactly(_compute_adjoint),
    _fake_adjoint,
    capturable=True,
)
