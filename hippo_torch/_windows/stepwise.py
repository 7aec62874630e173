"""The states within all chunks at once, by one product for each place in a chunk. For any device and method."""

from torch import Tensor

from hippo_torch._common.products import product
from hippo_torch._windows.chunk_starts import Flags
from hippo_torch._windows.tables import Tables, significant

LEVEL = 5


def fill(tables: Tables, x: Tensor, starts: Tensor, flags: Flags, states: Tensor) -> None:
    """Write `states` (batch, length, channels, order), given `x` and `starts` as `chunk_starts` has them."""
    batch, length, channels, _ = states.shape
    c = starts
    drive = tables.weights[-1]
    for place in range(min(length, 1 << LEVEL)):
        samples = _at(x, place)
        c = significant(c[: len(samples)])
        if flags.restart is not None:
            c = c.masked_fill(_at(flags.restart, place), 0)
        moved = tables.across(c, 0).addcmul_(samples, drive)
        c = moved if flags.real is None else moved.where(_at(flags.real, place), c)
        states[:, place :: 1 << LEVEL].copy_(c.unflatten(1, (batch, channels)).transpose(0, 1))


def fill_adjoint(tables: Tables, grad_x: Tensor, grad_starts: Tensor, flags: Flags, grad_states: Tensor) -> None:
    """Write `grad_x` and `grad_starts`."""
    batch, length, channels, _ = grad_states.shape
    drive = tables.latest(1).T
    grad_starts.zero_()
    for place in reversed(range(min(length, 1 << LEVEL))):
        given = grad_states[:, place :: 1 << LEVEL].transpose(0, 1)
        grad = grad_starts[: len(given)]
        grad.unflatten(1, (batch, channels)).add_(given)
        kept = significant(grad)
        _at(grad_x, place).copy_(product(kept, drive))
        moved = tables.across(kept, 0, transposed=True)
        grad.copy_(moved if flags.real is None else moved.where(_at(flags.real, place), grad))
        if flags.restart is not None:
            grad.masked_fill_(_at(flags.restart, place), 0)


def _at(values: Tensor, place: int) -> Tensor:
    """(chunks, sequences, 1): the value at `place` in each chunk that is long enough to have one."""
    return values[:, place :: 1 << LEVEL].T.unsqueeze(2)
