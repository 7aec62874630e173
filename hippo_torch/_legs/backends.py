"""Loading the backends."""

import functools
from collections.abc import Callable, Hashable

import torch

from hippo_torch._common import kernels
from hippo_torch._common.kernels import KernelError
from hippo_torch._legs import self_check
from hippo_torch._legs.interface import Backend
from hippo_torch._runtime.transfer import capturing

NAMES = ("auto", "dense", "numba", "triton")

_FIRST_PROOF = 64, None, torch.float32  # the layers' defaults
_proofs: dict[torch.device, set[Hashable]] = {}  # the self-checks that each device has passed


@functools.cache
def load(name: str) -> Backend:
    return kernels.load(name, f"{__package__}.{name}").BACKEND


def cpu_kernels() -> Backend | None:
    """Numba, for a call that did not name it; None if it does not work."""
    return load("numba") if kernels.numba_works() else None


def gpu_kernel(device: torch.device) -> Backend | None:
    """Triton, for a call that did not name it; None where it is absent, or has failed a self-check on `device`."""
    if ("triton", device) not in kernels.works:
        if not kernels.triton_installed(device):
            kernels.works["triton", device] = False
        elif capturing():
            return None  # the self-check must read its result
        else:
            _proofs[device] = set()
            kernels.works["triton", device] = recurrence_passes(device, *_FIRST_PROOF)
    return load("triton") if kernels.works["triton", device] else None


def recurrence_passes(device: torch.device, order: int, hold: int | None, dtype: torch.dtype) -> bool:
    return passes(_prove_recurrence, device, order, hold, dtype)


def passes(prove: Callable[..., None], device: torch.device, *variant: Hashable) -> bool:
    """Whether `auto` may use one more compiled variant of a Triton kernel, on a device that `gpu_kernel` serves.

    ``prove(device, *variant)`` runs at the first use outside a capture. If it raises, that device goes without Triton.
    """
    proofs = _proofs.get(device)
    if proofs is None or (prove, variant) in proofs or capturing():
        return True
    try:
        prove(device, *variant)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        kernels.give_up(error if isinstance(error, KernelError) else KernelError("triton", error), device)
        return False
    proofs.add((prove, variant))
    return True


def _prove_recurrence(device: torch.device, order: int, hold: int | None, dtype: torch.dtype) -> None:
    self_check.prove(load("triton"), device, order, hold, dtype)
