"""A diagonal state-space layer, as a baseline: S4D-Lin of Gu, Gupta, Goel and Re (2022), arXiv:2206.11893."""

import math

import torch
from torch import Tensor, nn


class S4D(nn.Module):
    """For each feature, ``s' = A s + x`` and ``y = 2 Re(C s) + D x``, with a zero-order hold; then GELU and a GLU.

    Maps (batch, length, width) to the same shape, by FFT. `order` counts real numbers: half as many modes.
    """

    def __init__(self, width: int, order: int = 64) -> None:
        super().__init__()
        modes = max(1, order // 2)
        self.log_step = nn.Parameter(torch.empty(width, 1).uniform_(math.log(1e-3), math.log(1e-1)))
        self.log_damping = nn.Parameter(torch.full((width, modes), math.log(0.5)))
        self.frequency = nn.Parameter(math.pi * torch.arange(modes).repeat(width, 1))
        self.readout = nn.Parameter(torch.randn(width, modes, 2) / 2**0.5)
        self.skip = nn.Parameter(torch.randn(width))
        self.output = nn.Sequential(nn.GELU(), nn.Linear(width, 2 * width), nn.GLU())

    def forward(self, x: Tensor) -> Tensor:
        length = x.shape[1]
        size = 1 << (2 * length - 1).bit_length()
        spectrum = torch.fft.rfft(x.mT, size) * torch.fft.rfft(self._kernel(length), size)
        return self.output(torch.fft.irfft(spectrum, size)[..., :length].mT + self.skip * x)

    def recurrence(self) -> tuple[Tensor, Tensor]:
        """For `step`: the logarithm of what a step multiplies each mode by, and the mode's weight in the output."""
        rates = torch.complex(-self.log_damping.exp(), self.frequency)
        exponents = rates * self.log_step.exp()
        return exponents, 2 * torch.view_as_complex(self.readout) * (exponents.exp() - 1) / rates

    def step(self, x: Tensor, state: Tensor, factors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """One position (batch, width). `factors` is the exponential of the first result of `recurrence`."""
        state = factors * state + x.unsqueeze(2)
        return self.output((weights * state).sum(2).real + self.skip * x), state

    def _kernel(self, length: int) -> Tensor:
        # Each lag is a coarse one plus a fine one, so that the powers for all lags are never held at once.
        (exponents, weights), side = self.recurrence(), math.isqrt(length - 1) + 1
        lags = exponents.unsqueeze(2) * torch.arange(side, device=weights.device)
        return ((weights.unsqueeze(2) * (side * lags).exp()).mT @ lags.exp()).real.flatten(1)[:, :length]
