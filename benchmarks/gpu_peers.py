"""The layers that `lengths` times. Each builder takes the width, and the numbers of state for each inner channel.

The three recurrent layers have twice as many inner channels as the width. Mamba-2 and Gated DeltaNet come from their
authors' packages, which are imported only here and need a GPU.
"""

from collections.abc import Callable

from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from benchmarks.baselines import CausalAttention
from hippo_torch import LegSMixer

_ORDER = 8
_HEAD_WIDTH = 64
_FUSED = [SDPBackend.FLASH_ATTENTION, SDPBackend.CUDNN_ATTENTION, SDPBackend.EFFICIENT_ATTENTION]


class _FusedAttention(CausalAttention):
    """Raises where torch has no fused kernel, instead of building the matrix of scores."""

    def forward(self, x: Tensor) -> Tensor:
        with sdpa_kernel(_FUSED):
            return super().forward(x)


def _mixer(width: int, state: int) -> nn.Module:
    return LegSMixer(width, _ORDER, keys=state // _ORDER)


def _attention(width: int, state: int) -> nn.Module:
    return _FusedAttention(width, heads=width // _HEAD_WIDTH)


def _mamba2(width: int, state: int) -> nn.Module:
    from mamba_ssm.modules.mamba2 import Mamba2  # type: ignore[import-not-found, unused-ignore]

    return Mamba2(d_model=width, d_state=state, expand=2, headdim=_HEAD_WIDTH)


def _gated_deltanet(width: int, state: int) -> nn.Module:
    from fla.layers.gated_deltanet import GatedDeltaNet  # type: ignore[import-not-found, unused-ignore]

    # A head keeps a matrix of its keys' size by its values', so `head_dim` numbers for each channel of the values.
    return GatedDeltaNet(hidden_size=width, expand_v=2, head_dim=state, num_heads=width // state, mode="chunk")


# Other people's kernels come last: a fault on a GPU makes every later call in the process fail.
BUILDERS: dict[str, Callable[[int, int], nn.Module]] = {
    "LegSMixer": _mixer,
    "fused attention": _attention,
    "Mamba-2": _mamba2,
    "Gated DeltaNet": _gated_deltanet,
}
# Mamba-2's default path fails without the second of its packages.
PACKAGES = {"Mamba-2": "mamba-ssm causal-conv1d", "Gated DeltaNet": "flash-linear-attention"}
