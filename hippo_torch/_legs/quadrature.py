"""The state after a stretch of samples, as a weighted sum of them (the paper's Lemma 3).

NumPy, float64, O(length * order). Every other table is derived from these weights.
"""

from collections.abc import Callable

import numpy as np

from hippo_torch._common import legendre
from hippo_torch._common.schemes import START, Array, Scheme, even_growth

Sweep = Callable[[Scheme, int, Array], Array]


def decay(scheme: Scheme, order: int, growth: Array) -> Array:
    """``B`` and what each step in turn makes of it with no input: (rows, n) to (order, rows, n + 1).

    Each coefficient follows a scalar recurrence in time, driven by the lower ones; all of time is
    solved at once, one coefficient after another.
    """
    a, b, _, _ = scheme.numbers(np.ascontiguousarray(growth.T))
    result = np.empty((order, growth.shape[1] + 1, len(growth)))
    s = a + b
    sigma = np.zeros_like(b)
    for i, (root, u) in enumerate(zip(legendre.roots(order), result, strict=True), 1):
        inverse = 1.0 / (1.0 + b * i)
        factor = (1.0 - a * i) * inverse
        u[0] = root
        u[1:] = -root * s * inverse * sigma
        u[1] += factor[0] * root
        _solve_recurrence(factor, u[1:])
        sigma = (sigma * (1.0 - b * (i - 1)) + root * u[:-1]) * inverse
    return result.transpose(0, 2, 1)


def weights(scheme: Scheme, order: int, growth: Array, sweep: Sweep = decay) -> tuple[Array, Array]:
    """How ``n >= 1`` samples with `growth` (rows, n) change a state ``c``: by ``D c + W f``.

    Returns ``W`` as (order, rows, 1 + n), the first weight being that of the sample before the
    stretch, and ``D e_1`` as (order, rows), from which `legendre.function_of_matrix` gives ``D``.
    """
    starts = growth == START
    if settled(scheme, order, growth.shape[1]) and np.array_equal(growth, even_growth(0, growth.shape[1])[None]):
        result = _discrete_legendre(order, growth.shape[1])
    elif scheme.rule:
        result = _stepped(scheme, order, np.where(starts, 0.0, growth), sweep)
    else:
        result = _projected(scheme, order, np.where(starts, 0.0, growth))
    change = -result.sum(-1)  # a constant signal leaves the state e_1 unchanged
    rows, samples = np.nonzero(starts)
    result[:, rows, samples + 1] += change[:, rows]
    result[0, rows, samples + 1] += 1.0
    return result, change


def settled(scheme: Scheme, order: int, length: int) -> bool:
    """Whether this is forward Euler, and its early growth is over after `length` evenly spaced samples.

    Its weights are then small and known in closed form, though no recurrence in time could compute them.
    """
    return scheme.name == "forward_euler" and length >= max(order + 2, order * order // 16)


def _discrete_legendre(order: int, length: int) -> Array:
    # The weights of all but the first and last sample are Hahn polynomials, with alpha = beta = 0.
    top = length - 3
    centred = 2.0 * np.arange(top + 1) - top
    result = np.zeros((order, 1, 1 + length))
    inner = result[:, 0, 2:-1]
    inner[0] = 1.0 / (top + 1)
    for m in range(order - 1):
        inner[m + 1] = ((2 * m + 1) * centred * inner[m] - m * (m + top + 1) * inner[m - 1]) / ((m + 1) * (top - m))
    return result * legendre.roots(order)[:, None, None]


def _solve_recurrence(factor: Array, u: Array) -> None:
    """In place, ``u[k] += factor[k] * u[k - 1]`` for ``k = 1, 2, ...``, by halving."""
    if len(u) > 1:
        u[1::2] += factor[1::2] * u[:-1:2]
        _solve_recurrence(factor[1::2] * factor[:-1:2], u[1::2])
        u[2::2] += factor[2::2] * u[1:-1:2]


def _stepped(scheme: Scheme, order: int, growth: Array, sweep: Sweep) -> Array:
    # The step matrices commute, so u[k], which is B taken through steps k, k + 1, ..., comes from one
    # run in reverse. A step's input enters as (I + b A)^-1 u[k+1] = (b u[k] + a u[k+1]) / (a + b).
    u = sweep(scheme, order, growth[:, ::-1])[..., ::-1]
    a, b, p, q = scheme.numbers(growth)
    total = np.where(a + b == 0, 1.0, a + b)
    entering = u[..., :-1] * (b / total) + u[..., 1:] * (a / total)
    result = np.zeros_like(u)
    np.multiply(entering, p, out=result[..., :-1])
    result[..., 1:] += entering * q
    return result


def _projected(scheme: Scheme, order: int, growth: Array) -> Array:
    # y places the samples on [-1, 1]. Summing by parts, a sample's weight is the rise of the
    # basis's integral across its hold (zoh), or between the integral's means on either side (foh).
    back = np.cumsum(np.log1p(growth[:, ::-1]), axis=1)[:, ::-1]
    y = np.ones((len(growth), growth.shape[1] + 1))
    y[:, :-1] += 2.0 * np.expm1(-back)
    values = legendre.polynomials(order + 2, y)
    integrals = legendre.integrate(values)[:order]
    if scheme.hold == 0:
        inner = integrals[..., 1:]
    else:
        inner = legendre.integrate(legendre.integrate(legendre.slopes(values, y)))
    result = np.diff(inner, axis=-1, prepend=integrals[..., :1], append=integrals[..., -1:])
    result *= 0.5 * legendre.roots(order)[:, None, None]
    return result
