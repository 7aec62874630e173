"""The LegS memory as a layer."""

import torch
from torch import Tensor, nn

from hippo_torch import functional
from hippo_torch._calls import checks, stepping, tables
from hippo_torch._calls.checks import Values
from hippo_torch._calls.tables import Device
from hippo_torch.state import LegSState


class LegS(nn.Module):
    """Compresses the history of a signal, at each sample, into `order` Legendre coefficients.

    Maps (batch, length, *channels) to (batch, length, *channels, order); a 1-D input is one signal.
    It has no parameters and no buffers. The arguments are those of `legs`.
    """

    def __init__(
        self,
        order: int,
        method: str = "bilinear",
        *,
        batch_first: bool = True,
        return_sequences: bool = True,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.order = checks.order(order)
        self.method = checks.scheme(method, self.order, backend).name
        self.batch_first = batch_first
        self.return_sequences = return_sequences
        self.backend = backend

    def forward(
        self,
        x: Tensor,
        state: LegSState | None = None,
        times: Values | None = None,
        lengths: Values | None = None,
        mask: Values | None = None,
        initial_slope: Values | None = None,
        return_state: bool = False,
    ) -> Tensor | tuple[Tensor, LegSState]:
        """The coefficients; with `return_state`, also the state to resume from. See `legs`."""
        return functional.legs(
            x,
            self.order,
            self.method,
            state=state,
            times=times,
            lengths=lengths,
            mask=mask,
            initial_slope=initial_slope,
            return_state=return_state,
            batch_first=self.batch_first,
            return_sequences=self.return_sequences,
            backend=self.backend,
        )

    def step(self, x: Tensor, state: LegSState | None = None, time: Values | None = None) -> tuple[Tensor, LegSState]:
        """Take in one sample (batch, *channels), at `time` (a scalar or (batch,)) if the stream has times.

        Returns the coefficients (batch, *channels, order) and the next state. None starts a stream.
        """
        return stepping.step(x, self.order, self.method, self.backend, state, time)

    def transitions(
        self, steps: int, dtype: torch.dtype | None = None, device: Device = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`matrix` (steps, order, order), `left` and `right` (steps, order) for evenly spaced samples.

        From ``k = 0`` and ``c[0] = f[0] e_1``: ``c[k+1] = matrix[k] @ c[k] + left[k] f[k] + right[k] f[k+1]``.
        """
        return tables.step_matrices(steps, self.order, self.method, dtype, device)

    def precompute(self, length: int, dtype: torch.dtype | None = None, device: Device = None) -> None:
        """Build and hold now the tables for `length` samples; a backend with none loads its kernel."""
        tables.precompute(length, self.order, self.method, self.backend, self.return_sequences, dtype, device)

    def extra_repr(self) -> str:
        return (
            f"{self.order}, {self.method!r}, batch_first={self.batch_first}, "
            f"return_sequences={self.return_sequences}, backend={self.backend!r}"
        )
