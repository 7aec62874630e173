"""Mamba-2 and Gated DeltaNet from `transformers`, shaped as a mixer is, and with their authors' initial values.

Each has twice the width as its inner channels, a convolution of four taps, and `state` numbers for each channel.
Their own CPU code is a slow reference, so `forward` computes the same through `peer_scan`, or `peer_kernels` if narrow.
None of these says anything about their GPU kernels.
"""

import math

import peer_kernels
import peer_scan
import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import Mamba2Config, Qwen3NextConfig
from transformers.models.mamba2.modeling_mamba2 import Mamba2Mixer
from transformers.models.qwen3_next.modeling_qwen3_next import Qwen3NextGatedDeltaNet

_SHORTEST_STEP = 0.001
_LONGEST_STEP = 0.1
_FASTEST_DECAY = 16
_WIDEST_FOR_KERNELS = 100
_NORM_FLOOR = 1e-6  # under the root of Gated DeltaNet's unit vectors


class QuickMamba2(Mamba2Mixer):
    def forward(self, x: Tensor) -> Tensor:
        inner = self.intermediate_size
        state = self.ssm_state_size
        gate, mixed, step = self.in_proj(x).split([inner, self.conv_dim, self.num_heads], 2)
        value, key, query = _convolved(self.conv1d, mixed, _suits_kernels(x)).split([inner, state, state], 2)
        value = value.unflatten(2, (self.num_heads, -1))
        step = functional.softplus(step + self.dt_bias)
        scan = peer_kernels.scan if _suits_kernels(x) else peer_scan.scan
        y = scan(query, key, step[..., None] * value, -self.A_log.exp() * step)
        y = y + self.D[:, None] * value
        return self.out_proj(self.norm(y.flatten(2), gate))


class QuickGatedDeltaNet(Qwen3NextGatedDeltaNet):
    def forward(self, x: Tensor) -> Tensor:
        inner = self.value_dim
        state = self.key_dim
        mixed, gate = self.in_proj_qkvz(x).split([self.conv_dim, inner], 2)
        strength, step = self.in_proj_ba(x).chunk(2, 2)
        query, key, value = _convolved(self.conv1d, mixed, _suits_kernels(x)).split([state, state, inner], 2)
        value = value.unflatten(2, (self.num_v_heads, -1))
        step = functional.softplus(step + self.dt_bias)
        scan = peer_kernels.scan if _suits_kernels(x) else peer_scan.scan
        y = scan(_unit(query), _unit(key), value, -self.A_log.exp() * step, strength.sigmoid())
        y = self.norm(y / math.sqrt(state), gate.view_as(y))
        return self.out_proj(y.flatten(2))


def mamba2(width: int, state: int, kind: type[Mamba2Mixer] = QuickMamba2) -> nn.Module:
    heads = 8
    config = Mamba2Config(
        hidden_size=width,
        expand=2,
        num_heads=heads,
        head_dim=2 * width // heads,
        state_size=state,
        n_groups=1,
        chunk_size=32,  # the default of 256 is for GPU kernels
        num_hidden_layers=1,
    )
    layer = kind(config, 0)
    _draw_clocks(layer.A_log, layer.dt_bias, slowest_decay=1)
    return layer


def gated_deltanet(width: int, state: int, kind: type[Qwen3NextGatedDeltaNet] = QuickGatedDeltaNet) -> nn.Module:
    """Its heads share one query and one key, as those of the mixer and of Mamba-2 do."""
    heads = 4
    config = Qwen3NextConfig(
        hidden_size=width,
        linear_num_key_heads=1,
        linear_num_value_heads=heads,
        linear_key_head_dim=state,
        linear_value_head_dim=2 * width // heads,
        linear_conv_kernel_dim=4,
        num_hidden_layers=1,
    )
    layer = kind(config, 0)
    _draw_clocks(layer.A_log, layer.dt_bias, slowest_decay=0.01)  # Qwen3-Next's own bias of 1 forgets within a step
    return layer


@torch.no_grad()
def _draw_clocks(log_decay: Tensor, step_bias: Tensor, slowest_decay: float) -> None:
    """A uniform rate of decay, and a time step that is uniform in its logarithm."""
    log_decay.uniform_(slowest_decay, _FASTEST_DECAY).log_()
    step = torch.empty_like(step_bias).uniform_(math.log(_SHORTEST_STEP), math.log(_LONGEST_STEP)).exp()
    step_bias.copy_(step.expm1().log())  # the layers apply a softplus to it


def _suits_kernels(x: Tensor) -> bool:
    return x.is_cpu and x.dtype == torch.float32 and x.shape[2] <= _WIDEST_FOR_KERNELS


def _convolved(conv: nn.Conv1d, x: Tensor, compiled: bool) -> Tensor:
    """The causal convolution and its activation, on (batch, length, channels), with no change of layout."""
    if compiled:
        y = peer_kernels.convolve(x, conv.weight[:, 0].T)
        return functional.silu(y if conv.bias is None else y.add_(conv.bias))
    image = x.contiguous().mT[:, :, None]  # channels last
    padding = (0, conv.kernel_size[0] - 1)
    y = functional.conv2d(image, conv.weight[:, :, None], conv.bias, padding=padding, groups=conv.groups)
    return functional.silu(y[:, :, 0].mT[:, : x.shape[1]])


def _unit(vectors: Tensor) -> Tensor:
    return vectors * (vectors.square().sum(2, keepdim=True) + _NORM_FLOOR).rsqrt()
