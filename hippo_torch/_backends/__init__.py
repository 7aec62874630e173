"""The choice of backend. Numba and Triton are imported at first use."""

import functools
import importlib
import warnings
from typing import Any, cast

import torch

from hippo_torch._backends import dense
from hippo_torch._backends.base import Backend, Plan
from hippo_torch._backends.dense import summed
from hippo_torch._math.schemes import SCHEMES, Scheme
from hippo_torch._runtime import threads  # noqa: F401  # imported now, so that it learns of every fork

NAMES = ("auto", "dense", "numba", "triton")


def check_scheme(name: str, scheme: Scheme) -> None:
    if name in ("numba", "triton") and not scheme.rule:
        raise ValueError(
            f"backend {name!r} cannot run method {scheme.name!r}, which has no O(order) step; "
            "use backend='auto' or 'dense'"
        )


def select(name: str, scheme: Scheme, order: int, device: torch.device) -> Backend:
    """The backend that serves a call. A named one that cannot raises, and says why."""
    if name == "auto":
        return _fastest_on_cpu() if device.type == "cpu" and scheme.rule else dense
    backend = _load(name)
    backend.check(order, device)
    return backend


def route_last_state(backend: Backend, plan: Plan, sequences: int) -> tuple[Backend, Plan]:
    """Send a call for the last state alone to the quadrature weights, where they beat a kernel.

    They do for many sequences; and for an explicit scheme, whose early growth they skip.
    """
    if (plan.scheme.explicit and plan.fresh) or (sequences >= summed.FEWEST_SEQUENCES and summed.serves_whole(plan)):
        return dense, plan._replace(sweep=getattr(backend, "decay", plan.sweep))
    return backend, plan


@functools.lru_cache(256)
def single_step(name: str, method: str, order: int, dtype: torch.dtype, shape: torch.Size, carry: torch.Size) -> Any:
    """The backend's kernel for one step of CPU samples of `shape`, if it has one and the `carry` fits."""
    build = getattr(select(name, SCHEMES[method], order, torch.device("cpu")), "SingleStep", None)
    return build(method, order, dtype, shape) if build and shape.numel() and carry == (*shape, 2 * order + 1) else None


@functools.cache
def _load(name: str) -> Backend:
    try:
        return cast(Backend, importlib.import_module(f"{__name__}.{name}"))
    except (ImportError, OSError) as error:
        raise ImportError(f"backend {name!r} needs the {name} package, which could not be used: {error}") from error


@functools.cache
def _fastest_on_cpu() -> Backend:
    try:
        return _load("numba")
    except ImportError as error:
        warnings.warn(f"hippo_torch is using its slower 'dense' backend: {error}", RuntimeWarning, stacklevel=2)
        return dense
