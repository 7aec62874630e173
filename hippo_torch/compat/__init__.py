"""A stand-in for the `HiPPO_LegS` module of HazyResearch/hippo-code."""

import torch
from torch import Tensor, nn

from hippo_torch._calls import checks
from hippo_torch._calls.reconstruction import reconstruct
from hippo_torch.nn.memory import LegS

__all__ = ["HiPPO_LegS"]

# Their name for a scheme: ours, and the samples that their indexing runs ahead of ours.
_DISCRETIZATIONS = {
    "bilinear": ("approx_bilinear", 0),
    "backward": ("backward_euler", 0),
    "forward": ("forward_euler", 1),
    "zoh": ("zoh", 1),
}


class HiPPO_LegS(nn.Module):
    """The same constructor, methods and numbers as hippo-code's class, with no cap on the length.

    Like the original it starts from zeros, and its "bilinear" is the first-order `approx_bilinear`.
    `max_length` only sets the number of points that `reconstruct` returns.
    """

    def __init__(self, N: int, max_length: int = 1024, measure: str = "legs", discretization: str = "bilinear") -> None:
        super().__init__()
        if measure != "legs":
            raise ValueError(f"measure must be 'legs', the only one that hippo_torch implements, but got {measure!r}")
        if discretization not in _DISCRETIZATIONS:
            raise ValueError(f"discretization must be one of {', '.join(_DISCRETIZATIONS)}, but got {discretization!r}")
        method, self._ahead = _DISCRETIZATIONS[discretization]
        self._memory = LegS(N, method, batch_first=False)
        self.N = self._memory.order
        self.max_length = checks.whole_number("max_length", max_length, 1)

    def forward(self, inputs: Tensor, fast: bool = False) -> Tensor:
        """(length, ...) to (length, ..., N). `fast` is accepted and changes nothing."""
        inputs = checks.real_tensor("inputs", inputs)
        if inputs.ndim == 0:
            raise ValueError("inputs must have a length axis, but got a scalar")
        zero = inputs.new_zeros(1, *inputs.shape[1:])
        return self._memory(torch.cat([zero, inputs, *[zero] * self._ahead]))[1 + self._ahead :]

    def reconstruct(self, c: Tensor) -> Tensor:
        """(..., N) to the signal at `max_length` evenly spaced points."""
        return reconstruct(c, self.max_length)
