"""Single steps inside an operator: by the backend's own stepper, or else as calls of length 1."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hippo_torch import _backends as backends
from hippo_torch._backends.base import KernelError, Plan, Stepper
from hippo_torch._math.schemes import SCHEMES
from hippo_torch._ops import compute, routing
from hippo_torch._ops.compute import Settings


def schedule(carry: Tensor, growth: Tensor | None, length: int, settings: Settings) -> tuple[Stepper, Sequence[Any]]:
    """A stepper for streams like those of `carry`, and its clock for each of `length` samples."""
    (batch, channels, _), irregular = carry.shape, None if growth is None else growth.numpy(force=True)
    plan = Plan(SCHEMES[settings.method], settings.order, length, True, settings.seen, irregular)
    path = routing.route(routing.describe(settings.backend, plan, carry, batch * channels, "steps"))
    stepper: Stepper = _ByCalls(settings)
    if path.backend.stepper is not None and not path.on_host:
        try:
            stepper = path.backend.stepper(settings.method, settings.order, batch, channels, carry.dtype, carry.device)
        except KernelError as error:
            if settings.backend != "auto" or not backends.give_up(error, carry.device):
                raise
    return stepper, stepper.clocks(plan)


class _ByCalls:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings._replace(seen=None, time_first=False)

    def clocks(self, plan: Plan) -> Sequence[tuple[Tensor | None, Settings]]:
        if plan.irregular is None:
            return [(None, self.settings._replace(seen=(plan.seen or 0) + k)) for k in range(plan.length)]
        return [(growth, self.settings) for growth in torch.from_numpy(plan.irregular).split(1, 1)]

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
