"""The six discretizations, each defined once, and the one number that describes a step.

Every step is described by its *growth*, ``(t[k+1] - t[k]) / t[k]`` with time counted from the
first sample: infinite for step 0, zero for a step of no length. The first sample of a stream is no
step at all; it carries the marker `START`, and adds ``f e_1`` to an empty memory. `RESET`
empties the memory first.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Rule = tuple[tuple[float, float], ...]

START = -1.0
RESET = -2.0


@dataclass(frozen=True)
class Scheme:
    """A member of the four-number family (`rule`) or an exact projection (`hold`).

    `rule` gives ``a, b, p, q`` of ``(I + b A) c' = (I - a A) c + B (p f + q f')``, each as its
    weights on ``l = dt / t[k]`` (zero at step 0) and ``r = dt / t[k+1]``. The kernels rely on
    ``a + b = p + q``, which holds for any scheme that preserves constants.

    `hold` is the degree of the polynomial that joins two samples.
    """

    name: str
    rule: Rule = ()
    hold: int | None = None

    @property
    def slope_weight(self) -> float:
        """The share of step 0 that is zeroed out, and that `initial_slope` puts back."""
        return self.rule[0][0] if self.rule else 0.0

    @property
    def explicit(self) -> bool:
        """Whether no step solves a system, which lets early states grow exponentially in the order."""
        return len(self.rule) > 0 and not any(self.rule[1])

    def numbers(self, growth: Array) -> list[Array]:
        """``a, b, p, q`` for steps of non-negative `growth`."""
        first = np.isinf(growth)
        left = np.where(first, 0.0, growth)
        right = np.where(first, 1.0, left / (1.0 + left))
        return [on_left * left + on_right * right for on_left, on_right in self.rule]


_ZERO, _L, _R, _HALF_L, _HALF_R = (0.0, 0.0), (1.0, 0.0), (0.0, 1.0), (0.5, 0.0), (0.0, 0.5)

SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("forward_euler", rule=(_L, _ZERO, _L, _ZERO)),
        Scheme("backward_euler", rule=(_ZERO, _R, _ZERO, _R)),
        Scheme("bilinear", rule=(_HALF_L, _HALF_R, _HALF_L, _HALF_R)),
        Scheme("approx_bilinear", rule=(_HALF_R, _HALF_R, _ZERO, _R)),
        Scheme("zoh", hold=0),
        Scheme("foh", hold=1),
    )
}


def even_growth(seen: int, length: int) -> Array:
    """The growth at each of `length` evenly spaced samples that follow `seen` earlier ones."""
    growth = np.arange(seen - 1, seen - 1 + length, dtype=np.float64)
    opening = (START, np.inf)[seen : seen + length]
    np.reciprocal(growth[len(opening) :], out=growth[len(opening) :])
    growth[: len(opening)] = opening
    return growth
