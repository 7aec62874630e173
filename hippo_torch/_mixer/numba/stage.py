"""What the memory reads and what its adjoint fills in, whether it runs in chunks or a position at a time."""

from typing import NamedTuple

import numpy as np

from hippo_torch._numba.kinds import Array


class Inputs(NamedTuple):
    """In the order of the sequential kernel's arguments. At padding, all but `real` may hold anything."""

    values: Array  # (batch, length, inner), after the convolution and before the silu
    gates: Array  # (batch, length, inner)
    controls: Array  # (batch, length, keys order + keys + heads), after the convolution
    unit_keys: Array  # (batch, length, keys)
    half_rates: Array  # (batch, length, heads + LANES): each head's ``b``, repeated to fill the row
    skip: Array  # (inner,)
    real: Array  # (batch, 1 or 0, length)
    starts_stream: Array  # the same
    coefficients: Array  # (batch, keys, order, inner), before the call

    def roots(self) -> Array:
        """``sqrt(2 n + 1)`` for each coefficient."""
        order = self.coefficients.shape[2]
        return np.sqrt(np.arange(1, 2 * order, 2, dtype=self.values.dtype))


class Found(NamedTuple):
    """Gradients. Threads that share a row each take one of its `parts`, which are ranges of its channels."""

    values: Array  # this is `Inputs.values`, overwritten
    gates: Array  # it comes with the gradient of the output, before the norm
    controls: Array  # (batch parts, length, ...): those of the queries and the unit keys; it comes with zeros
    half_rates: Array  # (batch parts, length, heads + LANES), likewise
    skip: Array  # (batch parts, inner), likewise
    coefficients: Array
