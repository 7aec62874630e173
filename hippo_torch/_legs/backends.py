"""Loading the backends, and trusting a Triton kernel only after its self-check."""

import functools
import threading
from collections.abc import Callable, Hashable

import torch

from hippo_torch._common import kernels
from hippo_torch._common.kernels import KernelError, Proof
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


def has_triton(device: torch.device) -> bool:
    """Whether `auto` may try Triton on `device`. Each family of kernels must then see if it `passes`."""
    if device in _proofs or kernels.works.get(("triton", device)):
        return True
    if not kernels.triton_installed(device) or capturing():  # the first self-check must read its result
        return False
    _proofs[device] = set()
    return True


def gpu_kernel(device: torch.device) -> Backend | None:
    """The recurrence in Triton, for a call that did not name it; None where it is absent, or has failed on `device`."""
    if ("triton", device) not in kernels.works:
        if capturing() and kernels.triton_installed(device):
            return None  # the self-check must read its result
        kernels.works["triton", device] = has_triton(device) and recurrence_passes(device, *_FIRST_PROOF)
    return load("triton") if kernels.works["triton", device] else None


def recurrence_passes(device: torch.device, order: int, hold: int | None, dtype: torch.dtype) -> bool:
    return passes(_prove_recurrence, device, order, hold, dtype)


def passes(prove: Proof, device: torch.device, *variant: Hashable) -> bool:
    """Whether `auto` may use one more compiled variant of a family of kernels, on a device that `has_triton`.

    ``prove(device, *variant)`` runs at the first use outside a capture, free of the caller's context. If it raises,
    that device goes without this family, as it does after ``kernels.give_up(..., family=prove)``.
    """
    if not kernels.works.get((prove, device), True):
        return False
    proofs = _proofs.get(device)
    if proofs is None or (prove, variant) in proofs or capturing():
        return True
    error = _failure(functools.partial(prove, device, *variant))
    if error is None:
        proofs.add((prove, variant))
        return True
    if isinstance(error, torch.OutOfMemoryError) or not isinstance(error, Exception):
        raise error
    cause = error if isinstance(error, KernelError) else KernelError("triton", error)
    kernels.give_up(cause, device, family=None if prove is _prove_recurrence else prove)
    return False


def _failure(proof: Callable[[], None]) -> BaseException | None:
    """What `proof` raises, if anything, on a thread of its own.

    Torch keeps its hooks, modes, tracers, transforms, autocast and default device for each thread, so a new one
    has none of the caller's.
    """
    raised: list[BaseException] = []

    def run() -> None:
        try:
            # The caller may be the very thread to which autograd would hand this device's backward pass.
            with torch.autograd.set_multithreading_enabled(False):
                proof()
        except BaseException as error:
            raised.append(error)

    thread = threading.Thread(target=run, name="hippo_torch self-check")
    thread.start()
    thread.join()
    return raised[0] if raised else None


def _prove_recurrence(device: torch.device, order: int, hold: int | None, dtype: torch.dtype) -> None:
    self_check.prove(load("triton"), device, order, hold, dtype)
