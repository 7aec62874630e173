"""The originals' continuous matrices, and s4's measures and bases, in NumPy and float64."""

import numpy as np
import torch

from hippo_torch._common import legendre
from hippo_torch._common.schemes import Array
from hippo_torch._reconstruct import bases
from hippo_torch._windows import call as windows
from hippo_torch._windows.measures import MEASURES


def transition(measure: str, N: int, **measure_args: float) -> tuple[Array, Array]:
    """``A`` (N, N) and ``B`` (N, 1) of ``c' = A c + B f``, for "legs", "legt", "lmu", "lagt" or "fourier".

    These are hippo-code's, and those beside s4's `HiPPO` class; s4's other `transition` divides "legt"
    by two and rescales "fourier". As in the originals, `beta` multiplies the ``B`` of "lagt" and no other.
    """
    if not isinstance(measure, str) or measure not in MEASURES:
        raise ValueError(f"measure must be one of {', '.join(MEASURES)}, but got {measure!r}")
    found = MEASURES[measure](windows.check_order(measure, N))
    gain = windows.number("beta", measure_args.get("beta", 1.0)) if measure == "lagt" else 1.0
    return found.A, gain * found.B[:, None]


def weight(measure: str, ages: Array) -> Array:
    """How much s4 counts each age."""
    ages = np.asarray(ages)
    if measure == "legt":
        return np.where((ages > 0) & (ages < 1), 1.0, 0.0)
    if measure == "fourier":
        return np.where((ages >= 0) & (ages <= 1), 1.0, 0.0)
    return np.where(ages >= 0, np.exp(-ages), 0.0)


def basis(measure: str, order: int, ages: Array, tilt: float = 0.0) -> Array:
    """s4's (ages, order) basis, which is zero wherever the `weight` is. For "lagt" alone its rows are reversed."""
    if measure == "lagt":
        ages = ages[::-1].copy()
        values = bases.laguerre(order, torch.from_numpy(ages)).numpy().T
    elif measure == "fourier":
        values = bases.fourier(order, torch.from_numpy(ages)).numpy().T
    else:
        positions = 1 - ages if measure == "legt" else np.exp(-ages)
        values = legendre_values(order, 2 * positions - 1) * legendre.roots(order)
    return np.where(weight(measure, ages)[:, None] == 0, 0, values) * np.exp(-tilt * ages)[:, None]


def legendre_values(order: int, y: Array) -> Array:
    """(points, order): ``P_n(y)``."""
    return legendre.polynomials(order, y).T
