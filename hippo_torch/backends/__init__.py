"""The choice of backend. Numba and Triton are imported at first use."""

import functools
import importlib
import warnings
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from hippo_torch.backends import dense
from hippo_torch.backends.base import Backend
from hippo_torch.schemes import SCHEMES, Scheme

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


@functools.cache
def direct_step(name: str, method: str) -> Callable[[str, int, Tensor, Tensor], tuple[Tensor, Tensor] | None] | None:
    """The shortcut for a single step on the CPU, if the backend has one."""
    return getattr(select(name, SCHEMES[method], 1, torch.device("cpu")), "step", None)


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
