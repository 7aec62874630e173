"""The matrices and weights that users can ask for, as tensors of their own."""

import numpy as np
import torch
from torch import Tensor

from hippo_torch._common import checks, legendre
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.schemes import even_growth
from hippo_torch._legs import arguments, call, quadrature, routing
from hippo_torch._legs.dense import chunked, summed
from hippo_torch._legs.transitions import rounded, stretch_tables
from hippo_torch._runtime import cache, capacity
from hippo_torch._time.clock import EVEN

Device = torch.device | str | int | None


def legs_matrices(order: int, dtype: torch.dtype | None = None, device: Device = None) -> tuple[Tensor, Tensor]:
    """``A`` (order, order) and ``B`` (order,) of ``c' = (B f - A c) / t``. ``A`` has a positive diagonal."""
    order = checks.order(order)
    dtype = checks.float_dtype(dtype)
    place = resolve(device)
    return rounded(legendre.matrix(order), dtype, place), rounded(legendre.roots(order), dtype, place)


def quadrature_weights(
    length: int, order: int, method: str = "bilinear", dtype: torch.dtype | None = None, device: Device = None
) -> Tensor:
    """``W`` (length, order), such that the last state of `length` evenly spaced samples is ``x @ W``."""
    length = checks.whole_number("length", length, 1)
    order = checks.order(order)
    dtype = checks.float_dtype(dtype)
    settings = arguments.settings(order, method)
    arguments.headroom(settings, dtype, length)
    _require_memory(
        f"the weights for length {length} and order {order}", length * order * dtype.itemsize, 40 // dtype.itemsize
    )
    weights, _ = quadrature.weights(settings.scheme(), order, even_growth(0, length)[None])
    return rounded(weights[:, 0, 1:].T, dtype, resolve(device))


def step_matrices(
    steps: int, order: int, method: str, dtype: torch.dtype | None, device: Device
) -> tuple[Tensor, Tensor, Tensor]:
    """See `LegS.transitions`."""
    steps = checks.whole_number("steps", steps, 0)
    dtype = checks.float_dtype(dtype)
    place = resolve(device)
    scheme = arguments.settings(order, method).scheme()
    _require_memory(f"{steps} transitions of order {order}", steps * (order + 2) * order * dtype.itemsize, 1)
    matrix = torch.empty(steps, order, order, dtype=dtype, device=place)
    left = matrix.new_empty(steps, order)
    right = matrix.new_empty(steps, order)
    stride = max(1, (1 << 21) // order**2)
    for start in range(0, steps, stride):
        part = slice(start, min(steps, start + stride))
        table = stretch_tables(scheme, order, even_growth(1 + start, part.stop - start)[:, None], torch.float64).numpy()
        matrix[part] = rounded(table[:, :order].transpose(0, 2, 1) + np.eye(order), dtype, place)
        left[part] = rounded(table[:, order], dtype, place)
        right[part] = rounded(table[:, order + 1], dtype, place)
    return matrix, left, right


def precompute(
    length: int, order: int, method: str, backend: str, sequences: bool, dtype: torch.dtype | None, device: Device
) -> None:
    """See `LegS.precompute`."""
    length = checks.whole_number("length", length, 1)
    dtype = checks.float_dtype(dtype)
    place = resolve(device)
    settings = arguments.settings(order, method, backend)
    batch = summed.FEWEST_SEQUENCES
    arguments.headroom(settings, dtype, None if sequences else length)
    silence = torch.zeros(1, 1, 1, dtype=dtype, device=place).expand(batch, length, 1)
    if routing.route(settings, silence, "all" if sequences else "last").backend.name != "dense":
        # There is only a kernel to load, which the smallest call does.
        length = 2
        batch = 1
    else:
        table_bytes = chunked.table_bytes if sequences else summed.table_bytes
        size = table_bytes(length, order, working_dtype(dtype))
        if size > cache.budget():
            raise MemoryError(
                f"the tables for length {length} and order {order} take {_bytes(size)}, but the budget is "
                f"{_bytes(cache.budget())}; raise it with set_table_budget, or skip precompute to have them made "
                "block by block"
            )
    # Running once builds exactly what later calls will look for.
    x = torch.zeros(1 if sequences else batch, length, 1, dtype=dtype, device=place)
    call.run(settings, checks.layout(x, True), x, call.Stream(), EVEN, sequences, keep=False)


def resolve(device: Device) -> torch.device:
    return torch.empty(0, device=device).device


def _require_memory(what: str, size: int, copies: int) -> None:
    memory = capacity.in_bytes(torch.device("cpu"))
    if size * copies > memory:
        building = f", and {_bytes(size * copies)} to build" if copies > 1 else ""
        raise MemoryError(
            f"{what} would take {_bytes(size)}{building}, but this machine has {_bytes(memory)}; "
            "call the layer itself, which needs no whole table"
        )


def _bytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.1f} MiB"
