"""Whether Numba and Triton work here, and going on without one that fails. Each is imported at first use."""

import importlib
import importlib.util
from collections.abc import Callable
from types import ModuleType, TracebackType
from typing import Any

import numpy as np
import torch

from hippo_torch._numba import sources  # noqa: F401  # imported now, so that it knows when that was
from hippo_torch._runtime import threads  # noqa: F401  # imported now, so that it learns of every fork
from hippo_torch._runtime.errors import KernelError
from hippo_torch._runtime.notices import warn
from hippo_torch._runtime.torch_private import constant_when_compiled

HOST = torch.device("cpu")

# Triton's kernels fail by families, each known by the self-check that covers it. The recurrence's is "triton" itself.
Proof = Callable[..., None]
works: dict[tuple[str | Proof, torch.device], bool] = {}  # for each backend or family, on each device that has tried it


def load(backend: str, module: str) -> ModuleType:
    """One of our modules that imports the package `backend`."""
    try:
        return importlib.import_module(module)
    except Exception as error:  # a broken install fails in more ways than ImportError
        raise ImportError(
            f"backend {backend!r} needs the {backend} package, which could not be used: {error}"
        ) from error


def numba_works() -> bool:
    """False, after one warning, if it does not."""
    if ("numba", HOST) not in works:
        try:
            load("numba", "hippo_torch._numba.jit")
            works["numba", HOST] = True
        except ImportError as error:
            give_up(KernelError("numba", error), HOST)
    return works["numba", HOST]


def triton_installed(device: torch.device) -> bool:
    return device.type == "cuda" and importlib.util.find_spec("triton") is not None  # ROCm is "cuda" too


@constant_when_compiled
def takes_triton(device: torch.device, backend: str) -> bool:
    """As far as is known without a self-check, which a tracer could not run."""
    if backend != "auto":
        return backend == "triton"
    known = works.get(("triton", device))
    return triton_installed(device) if known is None else known


def give_up(error: KernelError, device: torch.device, asked_for: str = "auto", family: Proof | None = None) -> None:
    """From now on, go without the kernels that failed on `device`; but raise if the user `asked_for` their backend.

    That is all of Numba, or one `family` of Triton's kernels: the recurrence's, unless another is given.
    """
    if asked_for == error.backend:
        raise error
    key: tuple[str | Proof, torch.device]
    if error.backend == "numba":
        key = "numba", HOST
        substitute = "its slower 'dense' backend"
    elif family is None:
        key = "triton", device
        substitute = "tables or the CPU in place of Triton"
    else:
        key = family, device
        substitute = "torch's operations for one part of a layer, in place of Triton"
    if works.get(key, True):
        works[key] = False
        warn(f"hippo_torch is using {substitute}: {error}")


class Fallback:
    """The one way to go on after a kernel has failed. The arguments are those of `give_up`.

        with Fallback(device, asked_for):
            return by_kernel()
        return without_it()

    A KernelError within the block gives those kernels up, and the code after the block runs.
    """

    __slots__ = ("asked_for", "device", "family")

    def __init__(self, device: torch.device, asked_for: str = "auto", family: Proof | None = None) -> None:
        self.device = device
        self.asked_for = asked_for
        self.family = family

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> bool:
        if not isinstance(error, KernelError):
            return False
        give_up(error, self.device, self.asked_for, self.family)
        return True


NUMBA_FALLBACK = Fallback(HOST)  # for Numba's kernels in a call that did not name their backend


def compiled(loop: Callable[..., Any], dtype: np.dtype[Any]) -> Callable[..., Any] | None:
    """A `loop` over NumPy arrays, compiled as by `jit.kernel`; None if Numba does not work."""
    if numba_works():
        from hippo_torch._numba import jit

        with NUMBA_FALLBACK:
            return jit.kernel(loop, dtype, keep_subnormals=True)
    return None
