"""What ranks tell each other. Every rank must make the same exchanges in the same order, or some would hang."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Protocol

import torch
import torch.distributed as dist
from torch import Tensor


class Ranks:
    """A process group, for the length of one call."""

    def __init__(self, group: "dist.ProcessGroup") -> None:
        if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(f"group must be a torch.distributed process group that holds this rank, but got {group!r}")
        self.group = group
        self.rank = group.rank()
        self.size = group.size()
        self._anchors: list[Tensor] = []

    @contextmanager
    def agreement(self) -> Iterator[dict[str, object]]:
        """Raise on every rank if the body raises on any, or if they put different things into the dictionary."""
        traits: dict[str, object] = {}
        try:
            yield traits
        except Exception as error:
            kind = next((kind for kind in (ValueError, TypeError) if isinstance(error, kind)), RuntimeError)
            with suppress(RuntimeError):  # under `torch.func` this rank can send its report, but not read the others
                self._reports(kind(str(error)))
            raise
        reports = self._reports(traits)
        for rank, report in enumerate(reports):
            if isinstance(report, Exception):
                raise type(report)(f"on rank {rank} of the group: {report}")
        for name in traits:
            values = [report[name] for report in reports if isinstance(report, dict)]
            for rank, value in enumerate(values):
                if value != values[0]:
                    raise ValueError(
                        f"all ranks of the group must agree on {name}, but rank 0 has {values[0]} "
                        f"and rank {rank} has {value}"
                    )

    def any(self, flag: bool, device: torch.device) -> bool:
        return bool(self.gather(torch.tensor(flag, device=device)).any())

    def depend_on(self, tensors: Iterable[Tensor]) -> None:
        """Make autograd take each later `gather_with_gradient` to depend on `tensors`.

        It runs only the nodes that lead to a wanted gradient, in an order that their dependencies decide. A rank that
        sends zeros must still take part in the backward pass, so all ranks declare the same dependencies.
        """
        self._anchors += tensors

    def gather(self, own: Tensor) -> Tensor:
        """(ranks, *own.shape), with no gradient."""
        gathered = own.new_empty(self.size, *own.shape)
        if own.numel():
            dist.all_gather(list(gathered.view(self.size, -1)), own.detach().contiguous().view(-1), self.group)
        return gathered

    def gather_with_gradient(self, own: Tensor) -> Tensor:
        """The same, and differentiable. The output of the call must depend on the last of these, on every rank."""
        gathered = _Gather.apply(self, own, *self._anchors)
        self._anchors.append(gathered)
        return gathered

    def _reports(self, own: object) -> list[object]:
        reports: list[object] = [None] * self.size
        dist.all_gather_object(reports, own, self.group)
        return reports


class _Context(Protocol):
    group: "dist.ProcessGroup"
    needs_input_grad: tuple[bool, ...]


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, ranks: Ranks, own: Tensor, *anchors: Tensor) -> Tensor:
        ctx.group = ranks.group  # not `ranks`, whose anchors would keep the graph alive
        return ranks.gather(own)

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[Tensor | None, ...]:
        total = gradient.detach().clone(memory_format=torch.contiguous_format)
        if total.numel():
            dist.all_reduce(total, group=ctx.group)
        if torch.is_grad_enabled():
            raise NotImplementedError("a mixer with a group has no second derivatives; leave out create_graph=True")
        return None, total[ctx.group.rank()], *[None] * (len(ctx.needs_input_grad) - 2)
