"""The steps of a `LegSCell` inside the `rnn` operator: by a backend's own loop, or else by torch around its steps."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hippo_torch._common.carry import Carry
from hippo_torch._common.kernels import Fallback
from hippo_torch._legs import compute, routing
from hippo_torch._legs.interface import Plan, Settings, Stepper
from hippo_torch._rnn.interface import Cell, Gradients, Loop, Stretch
from hippo_torch._runtime import transfer


def choose(loop: Loop, settings: Settings, backwards: bool) -> Cell:
    """The fastest way through `loop`, in one direction."""
    like = loop.write
    channels = len(loop.write)
    path = routing.route(settings, like.unsqueeze(0), "steps")
    if path.backend.stepper is None:
        return _ByTorch(loop, _ByCalls(settings), backwards)
    with Fallback(like.device, settings.backend):
        if path.backend.name == "numba":
            from hippo_torch._rnn import numba_loop

            if numba_loop.serves(loop):
                return numba_loop.Cell(loop, backwards)
        stepper = path.backend.stepper(settings.method, settings.order, loop.batch, channels, like.dtype, like.device)
        return _ByTorch(loop, stepper, backwards)
    return choose(loop, settings, backwards)


class _ByTorch:
    """A `Cell` in torch's operations, around a backend's single steps of the memory."""

    def __init__(self, loop: Loop, stepper: Stepper, backwards: bool) -> None:
        self.stepper = stepper
        self.clocks = stepper.clocks(loop.plan)
        self.write = (loop.write if backwards else loop.write.T).contiguous()
        self.read = (loop.read if backwards else loop.read.T).contiguous()
        self.padded = _by_step(loop.padding(), loop.write.device)
        self.resets = _by_step(loop.resets(), loop.write.device)

    def forward(self, stretch: Stretch, written: Tensor, carry: Tensor) -> bool:
        hidden = stretch.hiddens[0]
        previous = Carry.of(carry).last
        finite = True
        each = stretch.steps, written, stretch.memories, stretch.gates, *stretch.gates.chunk(2, 2), stretch.hiddens[1:]
        for k, f, c, both, a, g, after in zip(*each, strict=True):
            if k in self.resets:
                hidden = hidden.masked_fill(self.resets[k], 0)
            f.addmm_(hidden, self.write)
            if k in self.padded:
                torch.where(self.padded[k], previous, f, out=f)
            finite &= self.stepper.forward(self.clocks[k], f, carry, c, carry)
            both.addmm_(c, self.read)
            hidden = torch.lerp(hidden, a.tanh_(), g.sigmoid_(), out=after)
        return finite

    def adjoint(self, stretch: Stretch, grad: Gradients) -> None:
        # The gates' gradients start as the derivatives of the new hidden state, for all steps at once.
        candidate, gate = stretch.gates.chunk(2, 2)
        by_a, by_g = grad.gates.chunk(2, 2)
        rise = candidate - stretch.hiddens[:-1]
        for k in self.resets.keys() & stretch.steps:
            at = k - stretch.steps.start
            torch.where(self.resets[k], candidate[at], rise[at], out=rise[at])
        torch.ops.aten.tanh_backward.grad_input(gate, candidate, grad_input=by_a)
        torch.ops.aten.sigmoid_backward.grad_input(rise, gate, grad_input=by_g)

        grad_h = grad.hidden
        spread = grad.hidden.unsqueeze(1)
        grad_last = Carry.of(grad.carry).last
        grad_c = torch.empty_like(stretch.memories[0])
        each = stretch.steps, grad.output, grad.gates.unflatten(2, (2, -1)), grad.gates, 1 - gate, grad.written
        for k, given, factors, grad_both, kept, grad_f in reversed(list(zip(*each, strict=True))):
            grad_h += given
            factors *= spread
            torch.mm(grad_both, self.read, out=grad_c)
            self.stepper.adjoint(self.clocks[k], grad_f, grad.carry, grad_c, grad.carry)
            if k in self.padded:
                grad_last += grad_f.where(self.padded[k], 0)
                grad_f.masked_fill_(self.padded[k], 0)
            grad_h.mul_(kept).addmm_(grad_f, self.write)
            if k in self.resets:
                grad_h.masked_fill_(self.resets[k], 0)


def in_time(flags: Tensor | None, device: torch.device) -> Tensor | None:
    """Flags (1 or batch, length) as (length, rows, 1) on `device`; None if the host can see that none is set."""
    if flags is None or (flags.is_cpu and not flags.any()):
        return None
    return transfer.to_device(flags.T, device).unsqueeze(2)


def _by_step(flags: Tensor | None, device: torch.device) -> dict[int, Tensor]:
    """The flags (rows, 1) of each step that may have any set."""
    steps = in_time(flags, device)
    if flags is None or steps is None:
        return {}
    if not flags.is_cpu:  # looking at them would make the host wait for the device
        return dict(enumerate(steps))
    return {k: steps[k] for k in flags.any(0).nonzero().flatten().tolist()}


class _ByCalls:
    """A `Stepper` for a backend that has none: each step is a whole call of length 1."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings._replace(seen=None, time_first=False)

    def clocks(self, plan: Plan) -> Sequence[tuple[Tensor | None, Settings]]:
        if plan.irregular is None:
            return [(None, self.settings._replace(seen=(plan.seen or 0) + k)) for k in range(plan.length)]
        return [(growth, self.settings) for growth in plan.irregular.split(1, 1)]

    def forward(
        self, clock: tuple[Tensor | None, Settings], x: Tensor, before: Tensor, c: Tensor, after: Tensor
    ) -> bool:
        states, final = compute.forward(x.unsqueeze(1), before, *clock, True)
        c.copy_(states.view_as(c))
        after.copy_(final)
        return True

    def adjoint(
        self,
        clock: tuple[Tensor | None, Settings],
        grad_x: Tensor,
        grad_before: Tensor,
        grad_c: Tensor,
        grad_after: Tensor,
    ) -> None:
        samples, first = compute.adjoint(grad_c.view(len(grad_x), 1, grad_x.shape[1], -1), grad_after, *clock, True)
        grad_x.copy_(samples[:, 0])
        grad_before.copy_(first)
