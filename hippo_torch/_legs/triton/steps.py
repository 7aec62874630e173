"""One step of a scheme, and its adjoint, with a coefficient in each lane.

A four-number step takes O(order). With ``s = a + b = p + q`` and ``e_i = 1 / (1 + b i)``, it is

    sigma_1     = -(p f + q f') / s
    sigma_(i+1) = (1 - b B_i^2 e_i) sigma_i + B_i e_i c_i
    c_i        -= s e_i (i c_i + B_i sigma_i)

The middle line chains affine maps, so it is an associative scan over ``i``. Starting it at ``sigma_1 = -u`` is
the same as starting it at zero with ``u`` taken from ``c_1``. The adjoint is the same step with ``i`` running
backwards and no ``u``; the sigma that comes out, times ``p`` and ``q``, is the gradient of the step's two samples.
The growth's gradient is as in `numba.kernels`.

A step of `zoh` or `foh` takes O(order^2), in float64. With ``D`` and ``w`` as in `numba.zoh_foh`, it is

    c += D (c - f e_1) + w (f' - f)

To these functions a marker is a step of no length; `kernels` starts the stream.

A `basis` is the order and each lane's index, ``i`` and ``B_i``. Lanes past the order have ``i = B_i = 0``, and pass
sigma on. A `rule` is the weights of ``b, p, q`` from `Scheme.rule`, and `HOLD` is `Scheme.hold`.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

import triton
import triton.language as tl

from hippo_torch._legs.triton import layout

INFINITY = tl.constexpr(float("inf"))


@triton.jit
def basis_of(index, order, working: tl.constexpr):
    live = index < order
    root = tl.sqrt(tl.where(live, 2 * index + 1, 0).to(tl.float64))
    return order, index, tl.where(live, index + 1, 0).to(working), root.to(working)


@triton.jit
def numbers(growth, rule):
    """``b, p, q``."""
    left = tl.where((growth < 0) | (growth == INFINITY), 0.0, growth)
    return _weighted(left, tl.where(growth == INFINITY, 1.0, divide(left, 1.0 + left)), rule)


@triton.jit
def held(p, q, previous, sample):
    """``u``."""
    return tl.where(p + q == 0, 0.0, divide(p * previous + q * sample, tl.where(p + q == 0, 1.0, p + q)))


@triton.jit
def advance(high, low, b, s, u, basis, THREADS: tl.constexpr):
    """The coefficients ``high + low`` after a four-number step or its adjoint, and the `sweep`'s two results."""
    change, sigma = sweep(tl.where(basis[1] == 0, high - u, high) + low, b, basis, THREADS)
    high, low = _two_sum(high, low - s * change)
    return high, low, change, sigma


@triton.jit
def forward_hold(high, low, growth, previous, sample, basis, HOLD: tl.constexpr):
    """The coefficients ``high + low`` after a step of `zoh` or `foh`."""
    change = tl.zeros_like(high)
    if (growth > 0) | (growth != growth):
        change = _rescaled(high + low - tl.where(basis[1] == 0, previous, 0.0), growth, basis, False)
        if HOLD == 1:
            change += (sample - previous) * _ramp(growth, basis)
    return _two_sum(high, low + change)


@triton.jit
def adjoint_hold(high, low, growth, basis, HOLD: tl.constexpr):
    """From the gradient ``high + low`` after a step of `zoh` or `foh`, that before it, and those of its two samples."""
    change = tl.zeros_like(high)
    to_sample = tl.zeros_like(growth)
    if (growth > 0) | (growth != growth):
        change = _rescaled(high + low, growth, basis, True)
        if HOLD == 1:
            to_sample = tl.sum((high + low) * _ramp(growth, basis))
    high, low = _two_sum(high, low + change)
    return high, low, -layout.pick(change, 0) - to_sample, to_sample


@triton.jit
def drive(growth, previous, sample, u, rule):
    """The samples' part in the growth's gradient: ``dp f + dq f' - ds u``."""
    _, dp, dq = _derivatives(growth, rule)
    return dp * previous + dq * sample - (dp + dq) * u


@triton.jit
def growth_gradient(growth, s, grad_c, grad_change, grad_sigma, change, driven, rule):
    """From the adjoint step's values, and the forward step's `change` and `drive`."""
    db, dp, dq = _derivatives(growth, rule)
    gradient = tl.sum((s * db * grad_change - (dp + dq) * grad_c) * change) + grad_sigma * driven
    return tl.where((growth < 0) | (growth == INFINITY), 0.0, gradient)


@triton.jit
def sweep(c, b, basis, THREADS: tl.constexpr):
    """``e_i (i c_i + B_i sigma_i)`` with sigma started at zero, and the sigma that leaves the last lane."""
    _, _, degree, root = basis
    e = _reciprocal(1.0 + b * degree)
    sigma, leaving = layout.chain(1.0 - b * root * (root * e), root * e * c, THREADS)
    return e * (degree * c + root * sigma), leaving


@triton.jit
def divide(numerator, denominator):
    """Rounded to nearest. In float32, ``/`` may be 2 ulp off."""
    if denominator.dtype == tl.float32:
        return tl.div_rn(numerator + tl.zeros_like(denominator), denominator)
    else:
        return numerator / denominator


@triton.jit
def _two_sum(before, rest):
    after = before + rest
    moved = after - before
    return after, (before - (after - moved)) + (rest - moved)


@triton.jit
def _reciprocal(x):
    """Of a finite number that is at least 1.

    The scan multiplies its error by the order, so ``/`` will not do. One Newton step is as near as `divide`, in
    fewer instructions.
    """
    if x.dtype == tl.float32:
        root = tl.rsqrt(x)
        rough = root * root
        return tl.fma(rough, tl.fma(-x, rough, 1.0), rough)
    else:
        return 1.0 / x


@triton.jit
def _derivatives(growth, rule):
    """Those of ``b, p, q`` by the growth."""
    share = divide(1.0, 1.0 + tl.abs(growth))
    return _weighted(1.0, share * share, rule)


@triton.jit
def _weighted(left, right, rule):
    b_l, b_r, p_l, p_r, q_l, q_r = rule
    return b_l * left + b_r * right, p_l * left + p_r * right, q_l * left + q_r * right


@triton.jit
def _shares(growth):
    """Those of the history and of the step in their sum."""
    return 1.0 / (1.0 + growth), 1.0 / (1.0 + 1.0 / tl.where(growth < 1e-100, 1e-100, growth))


@triton.jit
def _ramp(growth, basis):
    """``w``, from the second derivatives of the Legendre polynomials, in which nothing cancels."""
    order, index, degree, root = basis
    r, e = _shares(growth)
    older = tl.zeros_like(growth)
    curvatures = tl.zeros_like(root)
    old = older + 3.0
    count = older + 2.0
    for n in range(2, order.to(tl.int32)):
        curvatures = tl.where(index == n, old, curvatures)
        older, old = old, ((2 * count + 1) * (r - e) * old - (count + 2) * older) / (count - 1)
        count += 1.0
    higher = 4 * r * r * curvatures / tl.maximum((degree - 2) * (degree - 1) * degree * (degree + 1), 1.0)
    return e * root * tl.where(index == 0, 0.5, tl.where(index == 1, (2 + r - e) / 6, higher))


@triton.jit
def _rescaled(y, growth, basis, TRANSPOSED: tl.constexpr):
    """``D y`` or ``D^T y``, a row of ``d`` at a time. Here ``d`` is in Legendre's own scale, which needs no roots."""
    order, index, degree, root = basis
    r, e = _shares(growth)
    inverse_root = tl.where(index < order, 1.0 / tl.maximum(root, 1.0), 0.0)
    # Multiplying a series by its variable gives each coefficient these shares of its two neighbours.
    from_below = tl.maximum(degree - 1, 0.0) / (2 * degree - 3)
    from_above = degree / (2 * degree + 1)
    below = tl.maximum(index - 1, 0)
    above = tl.minimum(index + 1, index.shape[0] - 1)
    from_above = tl.where(index + 1 < order, from_above, 0.0)
    scaled = tl.where(index < order, y * (root if TRANSPOSED else inverse_root), 0.0)
    older = tl.zeros_like(y)
    row = tl.zeros_like(y)
    total = tl.zeros_like(y)
    count = tl.zeros_like(growth)
    for n in range(1, order.to(tl.int32)):
        moved = r * row - tl.where(index == n - 1, e, 0.0)
        mixed = from_below * tl.gather(moved, below, 0) + from_above * tl.gather(moved, above, 0)
        mixed -= e * tl.where(index == n - 1, row + 1.0, row)
        count += 1.0
        older, row = row, mixed + (mixed - older) * (1.0 - 1.0 / count)
        if TRANSPOSED:
            total += row * tl.sum(tl.where(index == n, scaled, 0.0))
        else:
            total = tl.where(index == n, tl.sum(row * scaled), total)
    return r * total * (inverse_root if TRANSPOSED else root) - e * y
