"""Loading the backends. Numba and Triton are imported at first use."""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from typing import Any

import torch

from hippo_torch._common.schemes import Scheme
from hippo_torch._legs import self_check
from hippo_torch._legs.interface import Backend, KernelError
from hippo_torch._runtime import threads  # noqa: F401  # imported now, so that it learns of every fork
from hippo_torch._runtime.notices import warn
from hippo_torch._runtime.transfer import capturing

NAMES = ("auto", "dense", "numba", "triton")
HOST = torch.device("cpu")

_WITHOUT = {"numba": "its slower 'dense' backend", "triton": "tables or the CPU in place of Triton"}
_proved: dict[tuple[str, torch.device], Backend | None] = {}


def check_scheme(name: str, scheme: Scheme) -> None:
    if name == "triton" and not scheme.rule:
        raise ValueError(
            f"backend 'triton' cannot run method {scheme.name!r}, which has no O(order) step; use backend='auto'"
        )


@functools.cache
def load(name: str) -> Backend:
    try:
        return importlib.import_module(f"{__package__}.{name}").BACKEND
    except Exception as error:  # a broken install fails in more ways than ImportError
        raise ImportError(f"backend {name!r} needs the {name} package, which could not be used: {error}") from error


def cpu_kernels() -> Backend | None:
    """The CPU kernels, for a call that did not name them; None, after one warning, if they do not work."""
    if ("numba", HOST) not in _proved:
        try:
            _proved["numba", HOST] = load("numba")
        except ImportError as error:
            give_up(KernelError("numba", error), HOST)
    return _proved["numba", HOST]


def gpu_kernel(device: torch.device) -> Backend | None:
    """Triton, for a call that did not name it; None where it is absent, or has failed to prove itself on `device`."""
    if ("triton", device) not in _proved:
        if not _triton_serves(device):
            _proved["triton", device] = None
        elif capturing():
            return None  # the proof must read its result
        else:
            try:
                backend = load("triton")
                self_check.prove(backend, device)
                _proved["triton", device] = backend
            except (ImportError, KernelError) as error:
                give_up(error if isinstance(error, KernelError) else KernelError("triton", error), device)
    return _proved["triton", device]


def _triton_serves(device: torch.device) -> bool:
    return device.type == "cuda" and importlib.util.find_spec("triton") is not None  # ROCm is "cuda" too


def give_up(error: KernelError, device: torch.device) -> bool:
    """From now on, go without the backend that failed on `device`. Returns whether that is news."""
    key = error.backend, HOST if error.backend == "numba" else device
    if key in _proved and _proved[key] is None:
        return False
    _proved[key] = None
    warn(f"hippo_torch is using {_WITHOUT[error.backend]}: {error}")
    return True


def compiled(loop: Callable[..., Any], signature: str) -> Callable[..., Any] | None:
    """A plain `loop` from `_math`, compiled; None if Numba does not work."""
    if cpu_kernels() is not None:
        from hippo_torch._common import jit

        try:
            return jit.compiled(loop, signature, allocates=True)
        except KernelError as error:
            give_up(error, HOST)
    return None
