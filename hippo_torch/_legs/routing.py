"""The one place that decides which backend serves a call. docs/architecture.md has its table."""

import functools
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from hippo_torch._common.carry import working_dtype
from hippo_torch._legs import backends, dense
from hippo_torch._legs.dense import chunked, summed
from hippo_torch._legs.interface import Backend, Settings
from hippo_torch._legs.quadrature import Sweep, decay
from hippo_torch._runtime import cache
from hippo_torch._runtime.notices import warn

# All coefficients or the last, either way through the map; a gradient for times; or one step after another.
Wanted = Literal["all", "last", "times", "steps"]


class Path(NamedTuple):
    """Who serves a call."""

    backend: Backend
    on_host: bool = False  # copy the input to the CPU, and the result back
    sweep: Sweep = decay  # what builds any quadrature weights
    rebuilds: bool = False  # a named `dense` makes tables that the next call cannot use


def route(settings: Settings, signal: Tensor, wanted: Wanted, irregular: bool = False) -> Path:
    """The fastest path for the samples `signal`, whose growth is `irregular` if it comes as a tensor.

    A named backend that cannot serve them raises, and says why.
    """
    kernel = _kernel(settings, signal.device, signal.dtype)
    batch, length, channels = settings.sizes(signal)
    weights = wanted == "last" and settings.seen == 0 and not irregular
    if weights:
        # One product with the quadrature weights beats a kernel for many sequences. It also skips the early states of
        # an explicit scheme, which can overflow.
        many = batch * channels >= summed.FEWEST_SEQUENCES and length <= summed.longest(settings.order)
        if many or settings.scheme().explicit:
            return Path(dense.BACKEND, sweep=_sweep(settings, wanted))
    if kernel is not None:
        return Path(kernel)
    table_bytes = summed.table_bytes if weights else chunked.table_bytes
    size = table_bytes(length, settings.order, working_dtype(signal.dtype))
    tables_recur = settings.seen == 0 and wanted != "steps" and size <= cache.budget()
    # Tables cannot give a gradient for times in O(order), so `dense` serves that only where Numba does not work.
    if wanted != "times" and (settings.backend == "dense" or tables_recur):
        return Path(dense.BACKEND, sweep=_sweep(settings, wanted), rebuilds=not tables_recur)
    return Path(backends.cpu_kernels() or dense.BACKEND, on_host=signal.device.type != "cpu")


@functools.cache
def warn_of_rebuilding(over_budget: bool) -> None:
    """Say once what a path that `rebuilds` costs, and the remedy."""
    if over_budget:
        cause = "they pass the budget"
        remedy = "raise that with set_table_budget, or use backend='auto'"
    else:
        cause = "they depend on the state, the times or the resets"
        remedy = "use backend='auto'"
    message = f"backend 'dense' must build its tables on every such call, since {cause}; {remedy}"
    warn(message)


def _kernel(settings: Settings, device: torch.device, dtype: torch.dtype) -> Backend | None:
    """The backend without tables that was named, or else one that works on `device`."""
    if settings.backend == "dense":
        return None
    if settings.backend != "auto":
        named = backends.load(settings.backend)
        named.check(settings.order, device)
        return named
    if device.type == "cpu":
        return backends.cpu_kernels()
    kernel = backends.gpu_kernel(device)
    if kernel is None or not backends.recurrence_passes(device, settings.order, settings.scheme().hold, dtype):
        return None
    return kernel


def _sweep(settings: Settings, wanted: Wanted) -> Sweep:
    """Tables are built on the host, so its kernel can help, unless `dense` alone was asked for."""
    helper = backends.cpu_kernels() if wanted == "last" and settings.backend != "dense" else None
    return decay if helper is None else helper.decay
