"""Loading the backends."""

import functools
import importlib.util

import torch

from hippo_torch._common import kernels
from hippo_torch._common.kernels import KernelError
from hippo_torch._legs import self_check
from hippo_torch._legs.interface import Backend
from hippo_torch._runtime.transfer import capturing

NAMES = ("auto", "dense", "numba", "triton")


@functools.cache
def load(name: str) -> Backend:
    return kernels.load(name, f"{__package__}.{name}").BACKEND


def cpu_kernels() -> Backend | None:
    """Numba, for a call that did not name it; None if it does not work."""
    return load("numba") if kernels.numba_works() else None


def gpu_kernel(device: torch.device) -> Backend | None:
    """Triton, for a call that did not name it; None where it is absent, or has failed its self-check on `device`."""
    if ("triton", device) not in kernels.works:
        if not _triton_serves(device):
            kernels.works["triton", device] = False
        elif capturing():
            return None  # the self-check must read its result
        else:
            try:
                self_check.prove(load("triton"), device)
                kernels.works["triton", device] = True
            except (ImportError, KernelError) as error:
                kernels.give_up(error if isinstance(error, KernelError) else KernelError("triton", error), device)
    return load("triton") if kernels.works["triton", device] else None


def _triton_serves(device: torch.device) -> bool:
    return device.type == "cuda" and importlib.util.find_spec("triton") is not None  # ROCm is "cuda" too
