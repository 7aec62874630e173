"""Mamba-2 and Gated DeltaNet from `transformers`, shaped as a mixer is, and with their authors' initial values.

Each has twice the width as its inner channels, a convolution of four taps, and `state` numbers for each channel.
On a CPU both run as matrix products over chunks in stock torch, so they say nothing about their own GPU kernels.
"""

import math

import torch
from torch import Tensor, nn
from transformers import Mamba2Config, Qwen3NextConfig
from transformers.models.mamba2.modeling_mamba2 import Mamba2Mixer
from transformers.models.qwen3_next.modeling_qwen3_next import Qwen3NextGatedDeltaNet

_SHORTEST_STEP = 0.001
_LONGEST_STEP = 0.1
_FASTEST_DECAY = 16


def mamba2(width: int, state: int) -> nn.Module:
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
    layer = Mamba2Mixer(config, 0)
    _draw_clocks(layer.A_log, layer.dt_bias, slowest_decay=1)
    return layer


def gated_deltanet(width: int, state: int) -> nn.Module:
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
    layer = Qwen3NextGatedDeltaNet(config, 0)
    _draw_clocks(layer.A_log, layer.dt_bias, slowest_decay=0.01)  # Qwen3-Next's own bias of 1 forgets within a step
    return layer


@torch.no_grad()
def _draw_clocks(log_decay: Tensor, step_bias: Tensor, slowest_decay: float) -> None:
    """A uniform rate of decay, and a time step that is uniform in its logarithm."""
    log_decay.uniform_(slowest_decay, _FASTEST_DECAY).log_()
    step = torch.empty_like(step_bias).uniform_(math.log(_SHORTEST_STEP), math.log(_LONGEST_STEP)).exp()
    step_bias.copy_(step.expm1().log())  # the layers apply a softplus to it
