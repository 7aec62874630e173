"""Stand-ins for the LegS modules of hippo-code and s4."""

import numpy as np
import torch
from torch import Tensor

from hippo_torch._common import checks, legendre
from hippo_torch._common.schemes import Array
from hippo_torch._reconstruct.call import reconstruct
from hippo_torch._windows.system import System, discretize
from hippo_torch.compat._matrices import legendre_values
from hippo_torch.compat._stand_in import StandIn, close, time_first
from hippo_torch.nn.memory import LegS

# For each scheme of the originals: our name for it, and by how many samples their indexing runs ahead of ours.
_DISCRETIZATIONS = {
    "bilinear": ("approx_bilinear", 0),
    "backward": ("backward_euler", 0),
    "forward": ("forward_euler", 1),
    "zoh": ("zoh", 1),
}


class _Scaled(StandIn):
    _MATRICES = "A_stacked", "B_stacked", "eval_matrix"
    _FIXED = "A_stacked", "B_stacked"
    A_stacked: Tensor
    B_stacked: Tensor

    def __init__(self, N: int, max_length: int, discretization: str) -> None:
        super().__init__()
        if discretization not in _DISCRETIZATIONS:
            raise ValueError(f"discretization must be one of {', '.join(_DISCRETIZATIONS)}, but got {discretization!r}")
        method, self._ahead = _DISCRETIZATIONS[discretization]
        self._memory = LegS(N, method, batch_first=False)
        self.N = self._memory.order
        self.max_length = checks.whole_number("max_length", max_length, 1)

    def forward(self, inputs: Tensor, fast: bool = False) -> Tensor:
        """(length, ...) to (length, ..., N). `fast` is accepted and changes nothing."""
        inputs = time_first(inputs)
        zero = inputs.new_zeros(1, *inputs.shape[1:])
        padded = torch.cat([zero, inputs, *[zero] * self._ahead])  # the originals start from zeros
        return self._memory(padded)[1 + self._ahead :]

    def extra_repr(self) -> str:
        discretization = next(name for name, (ours, _) in _DISCRETIZATIONS.items() if ours == self._memory.method)
        return f"{self.N}, max_length={self.max_length}, discretization={discretization!r}"

    def _matrix(self, name: str) -> Array:
        if name == "eval_matrix":
            return legendre_values(self.N, np.linspace(-1, 1, self.max_length)) * legendre.roots(self.N)
        return np.stack([self._step(name, t) for t in range(1, self.max_length + 1)])

    def _matches(self, name: str, given: Tensor) -> bool:
        if name == "eval_matrix":
            return super()._matches(name, given)
        if given.shape[:1] != (self.max_length,):
            return False
        # A few steps tell the schemes apart. Building them all would be as slow as the original's constructor.
        steps = sorted({1, (self.max_length + 1) // 2, self.max_length})
        return close(torch.stack([given[t - 1] for t in steps]), np.stack([self._step(name, t) for t in steps]))

    def _step(self, name: str, t: int) -> Array:
        """The originals' step `t`: that of the time-invariant system, of size ``1 / t`` or ``log(1 + 1 / t)``."""
        method = self._memory.method.removeprefix("approx_")
        size = np.log1p(1 / t) if method == "zoh" else 1 / t
        change, drive = discretize(System("legs", self.N, size, method))
        if name == "A_stacked":
            return np.tril(change) + np.eye(self.N)
        return drive


class HiPPO_LegS(_Scaled):
    """The same constructor, methods and numbers as hippo-code's class, with no cap on the length.

    Like the original it starts from zeros, and its "bilinear" is our `approx_bilinear`. `max_length`
    only sets the points that `reconstruct` returns, and the size of the matrices that can be read.
    """

    def __init__(self, N: int, max_length: int = 1024, measure: str = "legs", discretization: str = "bilinear") -> None:
        if measure != "legs":
            raise ValueError(f"measure must be 'legs', but got {measure!r}; compat.HiPPO runs the time-invariant ones")
        super().__init__(N, max_length, discretization)

    def reconstruct(self, c: Tensor) -> Tensor:
        """(..., N) to the signal at `max_length` evenly spaced points."""
        return reconstruct(c, self.max_length)


class HiPPOScale(_Scaled):
    """s4's copy of `HiPPO_LegS`. Its arguments come in another order, and its reconstruction has one more axis."""

    def __init__(self, N: int, method: str = "legs", max_length: int = 1024, discretization: str = "bilinear") -> None:
        if method != "legs":
            raise ValueError(f"method must be 'legs', but got {method!r}; compat.HiPPO runs the time-invariant ones")
        super().__init__(N, max_length, discretization)

    def reconstruct(self, c: Tensor) -> Tensor:
        """(..., N) to (..., max_length, 1)."""
        return reconstruct(c, self.max_length).unsqueeze(-1)
