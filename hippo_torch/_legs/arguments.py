"""The checks on the arguments that only `LegS` has."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.checks import Layout, Values
from hippo_torch._common.guard import Guard
from hippo_torch._common.schemes import SCHEMES, Scheme
from hippo_torch._legs import backends, quadrature
from hippo_torch._legs.dense import summed
from hippo_torch._legs.interface import Settings
from hippo_torch._runtime.notices import warn
from hippo_torch._runtime.transfer import to_device

_QUIET_EXPLICIT_ORDER = 8


def settings(order: object, method: object, backend: object = "auto") -> Settings:
    """The checked settings of a call that starts a stream, batch first."""
    order = checks.order(order)
    if not isinstance(method, str) or method not in SCHEMES:
        raise ValueError(f"method must be one of {', '.join(SCHEMES)}, but got {method!r}")
    if not isinstance(backend, str) or backend not in backends.NAMES:
        raise ValueError(f"backend must be one of {', '.join(backends.NAMES)}, but got {backend!r}")
    found = SCHEMES[method]
    if found.explicit and order > _QUIET_EXPLICIT_ORDER and not torch.compiler.is_compiling():
        warn(
            f"{method} at order {order} can grow to about 1e{_early_growth(order):.0f} times its input over the "
            "first steps, and loses that much precision; prefer method='bilinear'"
        )
    return Settings(0, order, method, backend, False)


def headroom(given: Settings, dtype: torch.dtype, last_of: int | None) -> None:
    """Refuse what would overflow. `last_of` is the length, if only a whole even stream's last state is wanted."""
    scheme = given.scheme()
    order = given.order
    if not scheme.explicit or _early_growth(order) <= math.log10(torch.finfo(dtype).max):
        return
    if last_of is None or not quadrature.settled(scheme, order, min(last_of, summed.longest(order))):
        raise ValueError(
            f"{scheme.name} at order {order} would overflow {dtype}: its first states grow to about "
            f"1e{_early_growth(order):.0f} times the input; use a lower order or method='bilinear'"
        )


def _early_growth(order: int) -> float:
    """In decades, a bound on the peak of explicit steps: a Legendre polynomial's growth at 3."""
    return order * math.log10(3 + 2 * math.sqrt(2)) - 2


def slope(value: Values, scheme: Scheme, layout: Layout, device: torch.device, dtype: torch.dtype) -> Tensor:
    """One slope for each sequence."""
    if not scheme.slope_weight:
        able = " and ".join(name for name, other in SCHEMES.items() if other.slope_weight)
        raise ValueError(f"initial_slope applies to {able} only; {scheme.name} has no zeroed term for it to replace")
    slopes = checks.as_tensor("initial_slope", value)
    shape = layout.shape
    if slopes.is_complex():
        raise TypeError(f"initial_slope must be real, but got {slopes.dtype}")
    aligned = zip(reversed(slopes.shape), reversed(shape), strict=False)
    if slopes.ndim > len(shape) or any(given not in (1, wanted) for given, wanted in aligned):
        raise ValueError(f"initial_slope must broadcast to {shape}, one per sequence, but got {tuple(slopes.shape)}")
    return to_device(slopes.to(dtype, copy=True), device).expand(shape)


def guard_call(
    guard: Guard,
    given: Settings,
    signal: Sequence[int],
    dtype: torch.dtype,
    carry: Tensor | None,
    growth: Tensor | None,
) -> None:
    """What every operator that runs the recurrence requires, for a `signal` of these sizes in `dtype`."""
    batch, length, channels = signal
    guard.number("order", given.order, 1, checks.MAX_ORDER)
    guard.number("seen", given.seen, 0)
    guard.choice("method", given.method, SCHEMES)
    guard.choice("backend", given.backend, backends.NAMES)
    guard.tensor("carry", carry, (batch, channels, 2 * given.order + 1), working_dtype(dtype))
    guard.tensor("growth", growth, ((1, batch), length), torch.float64, or_host=True)
