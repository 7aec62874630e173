"""The paper's formulas in NumPy alone and float64: slow, short, and independent of the rest.

Park, Suh, Hong and Ryu, "Numerical Analysis of HiPPO-LegS ODE for Deep State Space Models",
arXiv:2412.08595. Nothing here is shared with the code that it is used to test.
"""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

__all__ = ["exact_projection", "recurrence"]

_Array = NDArray[np.float64]

# a, b, p, q of (I + b A) c' = (I - a A) c + B (p f + q f'), from dt / t[k] and dt / t[k+1].
_FOUR_NUMBERS: dict[str, Callable[[float, float], tuple[float, float, float, float]]] = {
    "forward_euler": lambda left, right: (left, 0, left, 0),
    "backward_euler": lambda left, right: (0, right, 0, right),
    "bilinear": lambda left, right: (left / 2, right / 2, left / 2, right / 2),
    "approx_bilinear": lambda left, right: (right / 2, right / 2, 0, right),
}
_METHODS = (*_FOUR_NUMBERS, "zoh", "foh")


def recurrence(
    x: ArrayLike,
    order: int,
    method: str = "bilinear",
    times: ArrayLike | None = None,
    *,
    initial_slope: ArrayLike | None = None,
) -> _Array:
    """All states, (length, ..., order), of the samples `x` (length, ...) taken at `times` (length,)."""
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, but got {method!r}")
    if initial_slope is not None and method not in ("forward_euler", "bilinear"):
        raise ValueError(f"initial_slope applies to forward_euler and bilinear only, not to {method}")
    samples = np.asarray(x)
    if samples.ndim == 0 or np.iscomplexobj(samples):
        raise ValueError(f"x must be real and have a length axis, but is {samples.dtype} of shape {samples.shape}")
    stamps = np.arange(len(samples)) if times is None else np.asarray(times)
    if stamps.shape != (len(samples),) or not np.isfinite(stamps).all() or (stamps[1:] < stamps[:-1]).any():
        raise ValueError(f"times must be {len(samples)} finite stamps that do not decrease")
    stamps = stamps.astype(np.int64 if stamps.dtype.kind in "iu" else np.float64)
    t = (stamps - stamps[:1]).astype(np.float64)
    f = samples.astype(np.float64).reshape(len(samples), 1, int(np.prod(samples.shape[1:])))

    B = _scales(order)[:, None]
    A = np.tril(B * B.T, -1) + np.diag(np.arange(1.0, order + 1))
    identity = np.eye(order)
    e1 = identity[:, :1]  # the coefficients of the constant 1
    v = np.linalg.solve(A + identity, B)  # and of the line f(s) = s at time 1
    slope = 0.0 if initial_slope is None else np.broadcast_to(initial_slope, samples.shape[1:]).reshape(-1)
    dilation = None if method in _FOUR_NUMBERS else _dilation(order)

    c = np.empty((len(f), order, f.shape[2]))
    c[:1] = e1 * f[:1]
    for k in range(len(f) - 1):
        dt = t[k + 1] - t[k]
        if dt == 0:
            c[k + 1] = c[k]
        elif dilation is None:
            left = dt / t[k] if t[k] else 0.0
            right = dt / t[k + 1]
            a, b, p, q = _FOUR_NUMBERS[method](left, right)
            known = c[k] - a * (A @ c[k]) + B * (p * f[k] + q * f[k + 1])
            if t[k] == 0:  # Lemma 2: c'(0) = f'(0) v stands in for the term that divides by zero
                known += _FOUR_NUMBERS[method](dt, 0.0)[0] * slope * v
            c[k + 1] = np.linalg.solve(identity + b * A, known)
        else:
            rise = (f[k + 1] - f[k]) / dt if method == "foh" else 0.0
            # The step's line, extended back to time 0, has known coefficients. The rest of the history is squeezed.
            intercept = e1 * (f[k] - rise * t[k])
            rest = c[k] - intercept - rise * t[k] * v
            c[k + 1] = dilation(t[k] / t[k + 1], rest) + intercept + rise * t[k + 1] * v
    return c.transpose(0, 2, 1).reshape(*samples.shape, order)


def exact_projection(
    f: Callable[[Any], ArrayLike], order: int, t: float, *, jumps: Iterable[float] = (), tolerance: float = 1e-12
) -> _Array:
    """The exact state at time `t` (Corollary 1): the mean of ``f(s) sqrt(2i-1) P_(i-1)(2s/t - 1)`` on [0, t].

    `f` takes an array of times, or one float. `jumps` lists the times at which it is known to jump:
    no quadrature is sure to find them. Panels are halved until the estimated error is within
    `tolerance`, relative to the largest coefficient if that exceeds 1; else a RuntimeWarning says
    how far it got.
    """
    scales = _scales(order)
    if not 0 <= t < np.inf:
        raise ValueError(f"t must be finite and not negative, but got {t}")
    if t == 0:
        return np.eye(order)[0] * _evaluate(f, np.zeros(1))
    nodes, weights = legendre.leggauss(16)

    def integrals(start: _Array, width: _Array) -> _Array:
        s = start[:, None] + width[:, None] * (nodes + 1) / 2
        weighted = _evaluate(f, s * t) * weights * width[:, None] / 2
        return np.einsum("pn,pni->pi", weighted, legendre.legvander(2 * s - 1, order - 1)) * scales

    edges = np.unique([*np.linspace(0, 1, order + 8), *(jump / t for jump in jumps if 0 < jump < t)])
    start = edges[:-1]
    width = np.diff(edges)
    coarse = integrals(start, width)
    allowed = tolerance * max(1.0, np.abs(coarse.sum(0)).max())
    total = np.zeros(order)  # the integral over the panels that are settled
    spent = 0.0  # and their estimated error
    while True:
        start = np.concatenate([start, start + width / 2])
        width = np.tile(width / 2, 2)
        half_panels = integrals(start, width)
        fine = half_panels.reshape(2, -1, order).sum(0)
        errors = np.abs(fine - coarse).max(1)
        if spent + errors.sum() <= allowed:
            return total + fine.sum(0)
        if len(start) * order > 1 << 19 or width.min() < 1e-200 or spent > allowed:
            warnings.warn(
                f"exact_projection reached an estimated error of {spent + errors.sum():.1e}, not {allowed:.1e}; "
                "f may oscillate without end, or jump at times missing from `jumps`",
                RuntimeWarning,
                stacklevel=2,
            )
            return total + fine.sum(0)
        settled = errors <= (allowed - spent) / (8 * len(errors))
        total = total + fine[settled].sum(0)
        spent = spent + errors[settled].sum()
        unsettled = np.tile(~settled, 2)
        start = start[unsettled]
        width = width[unsettled]
        coarse = half_panels[unsettled]


def _scales(order: int) -> _Array:
    if isinstance(order, bool) or not isinstance(order, int | np.integer) or order < 1:
        raise ValueError(f"order must be a positive integer, but got {order!r}")
    return np.sqrt(2.0 * np.arange(order) + 1)


def _dilation(order: int) -> Callable[[float, _Array], _Array]:
    """``ratio^A c``: the polynomial of `c`, squeezed onto [0, ratio] and projected again."""
    nodes, weights = _gauss(order)
    basis = legendre.legvander(nodes, order - 1) * _scales(order)

    def apply(ratio: float, c: _Array) -> _Array:
        squeezed = legendre.legvander(ratio * (nodes + 1) - 1, order - 1) * _scales(order)
        return ratio * squeezed.T @ (weights[:, None] / 2 * (basis @ c))

    return apply


def _gauss(count: int) -> tuple[_Array, _Array]:
    # NumPy's own weights lose digits at high counts; the Christoffel sum does not.
    nodes = legendre.leggauss(count)[0]
    return nodes, 2 / np.square(legendre.legvander(nodes, count - 1) * _scales(count)).sum(1)


def _evaluate(f: Callable[[Any], ArrayLike], s: _Array) -> _Array:
    try:
        values = np.broadcast_to(f(s), s.shape)
    except (TypeError, ValueError):  # f takes one float at a time
        values = np.vectorize(f, otypes=[np.float64])(s)
    if np.iscomplexobj(values) or not np.isfinite(values).all():
        place = np.argmax(~np.isfinite(values))
        raise ValueError(f"f must be real and finite, but f({s.flat[place]}) = {values.flat[place]}")
    return values.astype(np.float64)
