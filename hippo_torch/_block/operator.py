"""The core of `LegSBlock` as an operator: ``read(normalized(LegS(write(x))))``, a chunk at a time.

The coefficients are made, read and dropped while they are in cache, and made again for backward.
So all that is saved is `x` (batch, length, features), the weights and the clock. It returns what
`read` gives, and the carry after `x`.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from hippo_torch._block.normalization import normalize, normalize_adjoint, normalized
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.fused_gradients import FusedRules, Weights
from hippo_torch._common.guard import FLOATS, Guard
from hippo_torch._common.operators import Argument, Results, count_tensors, define, for_backend, without_autocast
from hippo_torch._legs import arguments as legs_arguments
from hippo_torch._legs import compute
from hippo_torch._legs import operator as recurrence
from hippo_torch._legs.interface import Settings
from hippo_torch._runtime import buffers
from hippo_torch._time import padding

_CHUNK_ON_CPU = 1 << 22  # coefficients at a time
_CHUNK_ON_DEVICE = 1 << 26  # there, launches cost more than memory traffic
_FEWEST_SEQUENCES = 16  # fewer would leave a kernel's lanes or threads idle
_SHORTEST_CHUNK = 64  # backward holds a carry for each


class _Call(NamedTuple):
    x: Tensor
    weights: Weights
    carry: Tensor | None
    growth: Tensor | None
    source: Tensor | None
    settings: Settings

    @staticmethod
    def of(arguments: Sequence[Any]) -> "_Call":
        x, write, write_bias, read, read_bias, carry, growth, source, seen, order, method, backend = arguments
        weights = Weights(write, write_bias, read, read_bias)
        return _Call(x, weights, carry, growth, source, Settings(seen, order, method, backend, False))

    def check(self, guard: Guard) -> None:
        x = self.x
        write = self.weights.write
        guard.tensor("x", x, (None, None, None), FLOATS)
        guard.tensor("write", write, (None, None), x.dtype)
        batch, length, features = x.shape
        channels = len(write)
        guard.number("the number of channels", channels, 1)
        legs_arguments.guard_call(guard, self.settings, (batch, length, channels), x.dtype, self.carry, self.growth)
        self.weights.check(guard, x.dtype, (channels, features), (None, channels * self.settings.order))
        guard.tensor("source", self.source, ((1, batch), length), torch.int64, or_host=True)

    def written(self) -> Tensor:
        samples = linear(self.x, self.weights.write, self.weights.write_bias)
        return padding.fill(samples, self.carry, self.source).to(working_dtype(samples.dtype))

    def unfilled(self, grad_written: Tensor, grad_carry: Tensor) -> Tensor:
        """The gradient of what `write` gave. The carry's share is added to `grad_carry`."""
        return padding.fill_adjoint(grad_written, grad_carry, self.source).contiguous()

    def chunks(self) -> tuple[list[slice], list[slice]]:
        """Groups of rows, and stretches of time."""
        batch, length, _ = self.x.shape
        channels = len(self.weights.write)
        coefficients = _CHUNK_ON_CPU if self.x.is_cpu else _CHUNK_ON_DEVICE
        positions = coefficients // (channels * self.settings.order)
        whole_rows = positions // max(1, length)
        fewest_rows = _FEWEST_SEQUENCES // channels
        rows = max(1, min(batch, max(whole_rows, fewest_rows)))
        steps = max(_SHORTEST_CHUNK, positions // rows)
        return list(_slices(batch, rows)), list(_slices(length, steps))

    def clock(self, rows: slice, steps: slice) -> tuple[Tensor | None, Settings]:
        """The growth and the settings for one chunk."""
        seen = self.settings.seen
        if self.growth is None:
            return None, self.settings._replace(seen=(seen or 0) + steps.start)
        growth = self.growth[rows, steps] if len(self.growth) > 1 else self.growth[:, steps]
        return growth, self.settings._replace(seen=None if steps.start else seen)


def _definition(*arguments: Argument) -> tuple[Tensor, Tensor]:
    call = _Call.of(arguments)
    c, final = recurrence.forward(call.written(), call.carry, call.growth, call.settings, True)
    return linear(normalized(c).to(call.x.dtype), call.weights.read, call.weights.read_bias), final


def _compute(*arguments: Argument) -> tuple[Tensor, Tensor]:
    call = _Call.of(arguments)
    call.check(Guard("readout", call.x.device))
    result, final = _fake(*arguments)
    with without_autocast(call.x.device):
        written = call.written()
        groups, stretches = call.chunks()
        for rows in groups:
            carry = None if call.carry is None else call.carry[rows]
            for steps in stretches:
                c, carry = compute.forward(written[rows, steps], carry, *call.clock(rows, steps), True, rows.start)
                normalize(c, call.settings)
                read = linear(c.flatten(2).to(result.dtype), call.weights.read, call.weights.read_bias)
                if len(groups) == len(stretches) == 1:
                    return read, carry
                result[rows, steps] = read
                del c, read  # so that the next chunk can have its memory
            final[rows] = 0 if carry is None else carry
        return result, final


def _fake(*arguments: Argument) -> tuple[Tensor, Tensor]:
    x, weights, *_, settings = _Call.of(arguments)
    final = x.new_empty(x.shape[0], weights.write.shape[0], 2 * settings.order + 1, dtype=working_dtype(x.dtype))
    return x.new_empty(*x.shape[:2], weights.read.shape[0]), final


def _compute_adjoint(grad_result: Tensor, grad_final: Tensor, timed: bool, *arguments: Argument) -> Results:
    """The gradients of `written`, `read`, the first carry and, if `timed`, the growth in each row."""
    call = _Call.of(arguments)
    guard = Guard("readout_adjoint", call.x.device)
    call.check(guard)
    batch, length, _ = call.x.shape
    write, _, read, _ = call.weights
    guard.tensor("grad_result", grad_result, (batch, length, len(read)), call.x.dtype)
    guard.tensor("grad_final", grad_final, (batch, len(write), 2 * call.settings.order + 1), working_dtype(read.dtype))
    with without_autocast(call.x.device):
        written = call.written()
        groups, stretches = call.chunks()
        grad_written, grad_read, grad_first, grad_growth = _fake_adjoint(grad_result, grad_final, timed, *arguments)
        whole = len(groups) == len(stretches) == 1  # then the one chunk's results need no copies
        if not whole:
            grad_read.zero_()
        for rows in groups:
            carries = [None if call.carry is None else call.carry[rows]]
            for steps in stretches[:-1]:
                carries.append(compute.forward(written[rows, steps], carries[-1], *call.clock(rows, steps), False)[1])
            grad_carry = grad_final[rows]
            for steps in reversed(stretches):
                samples = written[rows, steps]
                carry = carries.pop()
                growth, settings = call.clock(rows, steps)
                c, _ = compute.forward(samples, carry, growth, settings, True)
                scale = normalize(c, call.settings)

                given = grad_result[rows, steps].flatten(0, 1)
                to_read = (given.T @ c.view(len(given), -1).to(read.dtype)).to(grad_read.dtype)
                grad_c = torch.mm(given, read, out=buffers.empty((len(given), read.shape[1]), read))
                grad_c = normalize_adjoint(grad_c.to(c.dtype).view_as(c), c, scale, settings)
                if timed and growth is not None:
                    results = compute.growth_adjoint(samples, carry, growth, grad_c, grad_carry, settings)
                else:
                    results = *compute.adjoint(grad_c, grad_carry, growth, settings, True), grad_growth[rows, steps]
                del c, grad_c  # so that the next chunk can have their memory
                to_written, grad_carry, to_growth = results
                if whole:
                    return call.unfilled(to_written, grad_carry), to_read, grad_carry, to_growth
                grad_written[rows, steps] = to_written
                grad_growth[rows, steps] = to_growth
                grad_read += to_read
            grad_first[rows] = grad_carry
        return call.unfilled(grad_written, grad_first), grad_read, grad_first, grad_growth


def _fake_adjoint(grad_result: Tensor, grad_final: Tensor, timed: bool, *arguments: Argument) -> Results:
    x, weights, _, growth, *_ = _Call.of(arguments)
    place = "cpu" if growth is None else growth.device
    grad_growth = torch.empty(x.shape[0], x.shape[1] if timed else 0, dtype=torch.float64, device=place)
    grad_written = grad_final.new_empty(*x.shape[:2], weights.write.shape[0])
    return grad_written, grad_final.new_empty(weights.read.shape), grad_final.new_empty(grad_final.shape), grad_growth


def _slices(size: int, most: int) -> Iterator[slice]:
    return (slice(start, start + most) for start in range(0, size, most))


def _gradients(
    needed: Sequence[bool], grad_outputs: Results, record: Results, arguments: Sequence[Argument]
) -> tuple[Tensor | None, ...]:
    """See `FusedRules`."""
    grad_result, grad_final = grad_outputs
    x, weights, _, growth, _, settings = _Call.of(arguments)
    timed = growth is not None and growth.requires_grad
    adjoint = for_backend(_adjoint_operator, x, settings.backend)
    grad_written, grad_read, grad_first, grad_growth = adjoint(grad_result, grad_final, timed, *arguments)
    to_samples = grad_written.reshape(-1, weights.write.shape[0]).to(x.dtype)
    return (
        (to_samples @ weights.write).view(x.shape),
        to_samples.T @ x.flatten(0, 1),
        None if weights.write_bias is None else to_samples.sum(0),
        grad_read.to(x.dtype),
        None if weights.read_bias is None else grad_result.sum((0, 1)),
        grad_first,
        grad_growth.sum_to_size(growth.shape) if growth is not None and timed else None,
    )


_ARGUMENTS = (
    "Tensor x, Tensor write, Tensor? write_bias, Tensor read, Tensor? read_bias, Tensor? carry, Tensor? growth, "
    "Tensor? source, SymInt? seen, int order, str method, str backend"
)
_rules = FusedRules(count_tensors(_ARGUMENTS), results=2, definition=_definition, gradients=_gradients)
operator = define(
    f"readout({_ARGUMENTS}) -> (Tensor, Tensor)",
    _compute,
    _fake,
    save=_rules.save,
    backward=_rules.backward,
    capturable=True,
)
_adjoint_operator = define(
    f"readout_adjoint(Tensor grad_result, Tensor grad_final, bool timed, {_ARGUMENTS}) "
    "-> (Tensor, Tensor, Tensor, Tensor)",
    _compute_adjoint,
    _fake_adjoint,
    capturable=True,
)
