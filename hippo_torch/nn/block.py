"""A gated LegS block for residual stacks."""

import torch
from torch import Tensor, nn

from hippo_torch._backends.base import working_dtype
from hippo_torch._calls import checks
from hippo_torch._calls.checks import Values
from hippo_torch._calls.tables import Device
from hippo_torch.nn.memory import LegS
from hippo_torch.state import LegSState

_FLOOR = 1e-6  # a mean square below this is faded out rather than blown up


class LegSBlock(nn.Module):
    """A causal sequence mixer, (batch, length, d_model) to the same shape, parallel over time.

        c = LegS(write(x))
        y = output(silu(gate(x)) * read(normalized(c)))

    It has no norm or residual path of its own: put it where attention or a GRU would stand.

    Args:
        d_model: the features of each position.
        order: coefficients per memory channel.
        channels: the memory channels that `x` is projected into.
        method, batch_first, backend: as for `LegS`.
    """

    def __init__(
        self,
        d_model: int,
        order: int = 64,
        *,
        channels: int = 8,
        method: str = "bilinear",
        batch_first: bool = True,
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.d_model = d_model = checks.whole_number("d_model", d_model, 1)
        channels = checks.whole_number("channels", channels, 1)
        self.memory = LegS(order, method, batch_first=batch_first, backend=backend)
        self.write = nn.Linear(d_model, channels, device=device, dtype=dtype)
        self.read = nn.Linear(channels * self.memory.order, d_model, device=device, dtype=dtype)
        self.gate = nn.Linear(d_model, d_model, device=device, dtype=dtype)
        self.output = nn.Linear(d_model, d_model, device=device, dtype=dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        for layer in self.write, self.read, self.gate, self.output:
            layer.reset_parameters()
        nn.init.ones_(self.gate.bias)  # open at first, so that gradients reach the memory

    def forward(
        self,
        x: Tensor,
        state: LegSState | None = None,
        times: Values | None = None,
        lengths: Values | None = None,
        mask: Values | None = None,
        return_state: bool = False,
    ) -> Tensor | tuple[Tensor, LegSState]:
        """The arguments are those of `LegS`. The output at a masked position is zero."""
        checks.features(x, (3,), "(batch, length, d_model)", self.d_model)
        real = _real_positions(x, self.memory.batch_first, lengths, mask)
        x = x if real is None else torch.where(real, x, 0)
        result = self.memory(self.write(x), state, times, lengths, mask, return_state=return_state)
        y = self._read_out(x, result[0] if return_state else result)
        y = y if real is None else torch.where(real, y, 0)
        return (y, result[1]) if return_state else y

    def step(self, x: Tensor, state: LegSState | None = None, time: Values | None = None) -> tuple[Tensor, LegSState]:
        """One position, (batch, d_model), for generation. Returns its output and the next state."""
        checks.features(x, (2,), "(batch, d_model)", self.d_model)
        c, state = self.memory.step(self.write(x), state, time)
        return self._read_out(x, c), state

    def _read_out(self, x: Tensor, c: Tensor) -> Tensor:
        return self.output(nn.functional.silu(self.gate(x)) * self.read(_normalized(c)))


def _real_positions(x: Tensor, batch_first: bool, lengths: Values | None, mask: Values | None) -> Tensor | None:
    """Booleans that broadcast against `x` (batch, length, features), or None if all are real."""
    layout = checks.layout(x, batch_first)
    real = None if mask is None else checks.mask(mask, layout).to(x.device)
    if lengths is not None:
        within = torch.arange(layout.length, device=x.device) < checks.lengths(lengths, layout).to(x.device)[:, None]
        real = within if real is None else real & within
    return None if real is None else layout.swap(real).unsqueeze(2)


def _normalized(c: Tensor) -> Tensor:
    """The coefficients `c` (..., channels, order) as one axis, scaled so that the length does not matter.

    The first coefficient is the running mean, and is left alone. The others shrink as the history
    grows, like ``1 / sqrt(t)`` for noise and ``1 / t`` for a lone event, so they are divided by
    their joint root mean square.
    """
    rest = c[..., 1:].to(working_dtype(c.dtype))
    scale = (rest.square().sum((-2, -1), keepdim=True) / max(1, rest.shape[-2] * rest.shape[-1]) + _FLOOR).rsqrt()
    return torch.cat([c[..., :1], (rest * scale).to(c.dtype)], -1).flatten(-2)
