"""The one place that decides which path serves a call. docs/architecture.md has its table."""

import functools
from typing import Literal, NamedTuple

import torch

from hippo_torch._common.schemes import Scheme
from hippo_torch._legs import backends, dense
from hippo_torch._legs.dense import chunked, summed
from hippo_torch._legs.interface import Backend, Plan, working_dtype
from hippo_torch._legs.quadrature import Sweep, decay
from hippo_torch._runtime import cache
from hippo_torch._runtime.notices import warn

# "fresh" starts an evenly spaced stream, "padded" does so with holes, and "other" is all the rest.
ClockKind = Literal["fresh", "padded", "other"]
# All coefficients or the last, either way through the map; a gradient for times; or one step after another.
Wanted = Literal["all", "last", "times", "steps"]


class Call(NamedTuple):
    """A plain description of a call."""

    backend: str
    device: torch.device
    dtype: torch.dtype
    scheme: Scheme
    clock: ClockKind
    wanted: Wanted
    length: int
    sequences: int
    order: int


class Path(NamedTuple):
    """Who serves a call."""

    backend: Backend
    on_host: bool = False  # copy the input to the CPU, and the result back
    weights: bool = False  # the call is a product with quadrature weights,
    sweep: Sweep = decay  # which this builds
    rebuilds: bool = False  # a named `dense` makes tables that the next call cannot use


def route(call: Call) -> Path:
    """The fastest path for `call`. A named backend that cannot serve it raises, and says why."""
    kernel = _kernel(call)
    if call.wanted == "last" and call.clock == "fresh":
        # Weights beat a kernel for many sequences; and they skip an explicit scheme's early growth.
        many = call.sequences >= summed.FEWEST_SEQUENCES and call.length <= summed.longest(call.order)
        if many or call.scheme.explicit:
            return Path(dense.BACKEND, weights=True, sweep=_sweep(call))
    if kernel is not None:
        return Path(kernel)
    # Tables have no O(order) way to a gradient for times, so that is never theirs by choice.
    if call.wanted != "times" and (call.backend == "dense" or _tables_recur(call)):
        return Path(dense.BACKEND, sweep=_sweep(call), rebuilds=not _tables_recur(call))
    return Path(backends.cpu_kernels() or dense.BACKEND, on_host=call.device.type != "cpu")


def clock_kind(seen: int | None, irregular: bool) -> ClockKind:
    """The kind of a clock that is described as in `Plan`."""
    if seen != 0:
        return "other"
    return "padded" if irregular else "fresh"


def describe(backend: str, plan: Plan, like: torch.Tensor, sequences: int, wanted: Wanted) -> Call:
    clock = clock_kind(plan.seen, plan.irregular is not None)
    return Call(backend, like.device, like.dtype, plan.scheme, clock, wanted, plan.length, sequences, plan.order)


@functools.cache
def warn_of_rebuilding(over_budget: bool) -> None:
    """Say once what a path that `rebuilds` costs, and the remedy."""
    if over_budget:
        cause, remedy = "they pass the budget", "raise that with set_table_budget, or use backend='auto'"
    else:
        cause, remedy = "they depend on the state, the times or the resets", "use backend='auto'"
    message = f"backend 'dense' must build its tables on every such call, since {cause}; {remedy}"
    warn(message)


def _kernel(call: Call) -> Backend | None:
    """The backend without tables that was named, or else one that works on the call's device."""
    if call.backend == "dense":
        return None
    if call.backend != "auto":
        named = backends.load(call.backend)
        named.check(call.order, call.device)
        return named
    if call.device.type == "cpu":
        return backends.cpu_kernels()
    return backends.gpu_kernel(call.device) if call.scheme.rule else None


def _sweep(call: Call) -> Sweep:
    """Tables are built on the host, so its kernel can help, unless `dense` alone was asked for."""
    helper = backends.cpu_kernels() if call.wanted == "last" and call.backend != "dense" else None
    return decay if helper is None else helper.decay


def _tables_recur(call: Call) -> bool:
    """Whether the call's tables can be held, and are of the kind that later calls use again."""
    if call.clock == "other" or call.wanted == "steps":
        return False
    engine = summed if (call.wanted, call.clock) == ("last", "fresh") else chunked
    return engine.table_bytes(call.length, call.order, working_dtype(call.dtype)) <= cache.budget()
