"""Stand-ins for the time-invariant modules of hippo-code, FiLM and s4."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.schemes import Array
from hippo_torch._reconstruct import call as reconstruction
from hippo_torch._time.clock import EVEN
from hippo_torch._windows import call as windows
from hippo_torch._windows.system import System, discretize
from hippo_torch.compat import _matrices
from hippo_torch.compat._stand_in import StandIn, time_first

# The originals hand their `discretization` to SciPy, so these are its names.
_DISCRETIZATIONS = {
    "bilinear": "bilinear",
    "tustin": "bilinear",
    "zoh": "zoh",
    "backward_diff": "backward_euler",
    "euler": "forward_euler",
    "forward_diff": "forward_euler",
}
_S4_MEASURES = "legt", "legs", "lagt", "fourier"


class _Invariant(StandIn):
    """The first of `_FIXED` is the step's matrix, and the second its input vector."""

    def __init__(self, measure: str, N: int, dt: float, discretization: str, shift: float = 0.0) -> None:
        super().__init__()
        if discretization not in _DISCRETIZATIONS:
            raise ValueError(f"discretization must be one of {', '.join(_DISCRETIZATIONS)}, but got {discretization!r}")
        self.N = windows.check_order(measure, N)
        self.dt = windows.duration("dt", dt)
        self._discretization = discretization
        self._fields = measure, self.N, self.dt, _DISCRETIZATIONS[discretization], shift
        windows.check_method(System(*self._fields))

    def _run(self, inputs: Tensor) -> Tensor:
        layout = checks.layout(inputs, False)
        return windows.run(System(*self._fields), inputs, layout, True, None, None, EVEN)[0]

    def _matrix(self, name: str) -> Array:
        change, drive = discretize(System(*self._fields))
        if name == self._FIXED[0]:
            return change + np.eye(self.N)
        return drive

    def extra_repr(self) -> str:
        return f"{self.N}, dt={self.dt}, discretization={self._discretization!r}"


class HiPPO_LegT(_Invariant):
    """hippo-code's class: `LegT` with a window of ``1 / dt``, and coefficient n scaled by ``(-1)^n sqrt(2 n + 1)``."""

    _MATRICES = "A", "B", "eval_matrix"
    _FIXED = "A", "B"
    A: Tensor
    B: Tensor

    def __init__(self, N: int, dt: float = 1.0, discretization: str = "bilinear") -> None:
        super().__init__("lmu", N, dt, discretization)

    def forward(self, inputs: Tensor) -> Tensor:
        """(length, ...) to (length, ..., N)."""
        return self._run(time_first(inputs))

    def reconstruct(self, c: Tensor) -> Tensor:
        """(..., N) to the window, oldest first, at one point for each `dt`."""
        c = reconstruction.coefficients(c, self.N)
        return c @ self.eval_matrix.to(c).T

    def _matrix(self, name: str) -> Array:
        if name == "eval_matrix":
            return _matrices.legendre_values(self.N, 1 - 2 * np.arange(0.0, 1.0, self.dt))
        return super()._matrix(name)


class FiLM_LegT(HiPPO_LegT):
    """The `HiPPO_LegT` of FiLM and Time-Series-Library, whose input has its length last."""

    def forward(self, inputs: Tensor) -> Tensor:
        """(batch, channels, length) to (length, batch, channels, N)."""
        inputs = checks.float_tensor("inputs", inputs)
        if inputs.ndim != 3:
            raise ValueError(f"inputs must be (batch, channels, length), but has shape {tuple(inputs.shape)}")
        return self._run(inputs.permute(2, 0, 1))


class HiPPO(_Invariant):
    """s4's class: ``x' = (A + c I) x + B u`` for the measure `method`, with steps of `dt`.

    `T` is how far back `reconstruct` goes. `scale` is accepted and, as in s4, changes nothing.
    """

    _MATRICES = "dA", "dB", "eval_matrix"
    _FIXED = "dA", "dB"
    dA: Tensor
    dB: Tensor

    def __init__(
        self,
        N: int,
        method: str = "legt",
        dt: float = 1.0,
        T: float = 1.0,
        discretization: str = "bilinear",
        scale: bool = False,
        c: float = 0.0,
    ) -> None:
        if method not in _S4_MEASURES:
            raise ValueError(f"method must be one of {', '.join(_S4_MEASURES)}, but got {method!r}")
        shift = windows.number("c", c)
        super().__init__(method, N, dt, discretization, shift)
        self.method = method
        self.T = windows.duration("T", T)
        self.c = shift

    @property
    def A(self) -> Array:
        """The continuous matrix, with `c` on its diagonal."""
        return System(*self._fields).continuous().A

    @property
    def B(self) -> Array:
        return System(*self._fields).continuous().B

    @property
    def vals(self) -> Array:
        """The ages at which `eval_matrix` holds the basis."""
        return np.arange(0.0, self.T, self.dt)

    @property
    def measure(self) -> Array:
        return self.measure_fn(self.vals)

    def measure_fn(self, x: Array) -> Array:
        return _matrices.weight(self.method, x)

    def forward(self, inputs: Tensor, fast: bool = True) -> Tensor:
        """(length, ...) to (length, ..., N). `fast` is accepted and changes nothing."""
        return self._run(time_first(inputs))

    def reconstruct(self, c: Tensor, evals: Tensor | ArrayLike | None = None) -> Tensor:
        """(..., N) to the signal at the ages `vals`, or `evals`, in reverse."""
        c = reconstruction.coefficients(c, self.N)
        if evals is None:
            return (c @ self.eval_matrix.to(c).T).flip(-1)
        ages = checks.float_tensor("evals", checks.as_tensor("evals", evals)).detach().cpu().double()
        if ages.ndim != 1:
            raise ValueError(f"evals must be a 1-D array of ages, but has shape {tuple(ages.shape)}")
        matrix = torch.from_numpy(_matrices.basis(self.method, self.N, ages.clone().numpy()))
        return (c @ matrix.to(c.dtype).to(c.device).T).flip(-1)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, method={self.method!r}, T={self.T}, c={self.c}"

    def _matrix(self, name: str) -> Array:
        if name == "eval_matrix":
            return _matrices.basis(self.method, self.N, self.vals, self.c)
        return super()._matrix(name)

    def _place(self, name: str) -> tuple[torch.dtype, torch.device]:
        if name == "eval_matrix":  # s4 does not make it a buffer, so it stays in float64 on the host
            return torch.float64, torch.device("cpu")
        return super()._place(name)
