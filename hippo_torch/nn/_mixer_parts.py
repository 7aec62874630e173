"""From the submodules of a `LegSMixer`, and whatever users have done to them, to the tensors of a `Call`."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hippo_torch._mixer import convolution
from hippo_torch._mixer.call import Call, MixerCarry
from hippo_torch._mixer.timing import Steps
from hippo_torch.nn._whether_to_fuse import is_ordinary, untouched


class ConvWeights(NamedTuple):
    weight: Tensor  # (mixed, 1, taps)
    bias: Tensor


def conv_weights(conv: nn.Module, taps: int) -> ConvWeights | None:
    """What the kernels need to stand in for `conv`; None if it must be called, since something could tell."""
    if not isinstance(conv, nn.Conv1d):
        return None
    if (conv.kernel_size, conv.dilation, conv.stride, conv.padding) != ((taps,), (1,), (1,), (0,)):
        _check_settings(conv, taps)
    if not untouched(conv, nn.Conv1d) or conv.groups != conv.in_channels:
        return None
    weight = conv.weight
    bias = conv.bias
    return ConvWeights(weight, bias) if bias is not None and is_ordinary(weight) else None


def projection(layer: nn.Module) -> Tensor | None:
    """The weight of a linear layer, if that is all there is to it."""
    if not isinstance(layer, nn.Linear) or not untouched(layer, nn.Linear) or layer.bias is not None:
        return None
    weight = layer.weight
    return weight if is_ordinary(weight) else None


def skip_for_rows(skip: Tensor, signals: Tensor) -> Tensor:
    """`skip`; or, under `call_for_per_sample_grads`, a copy of it for each sequence: (batch, 1, inner)."""
    if is_ordinary(skip) or not hasattr(skip, "orig_weight"):
        return skip
    # That tool follows a parameter only into a few functions. This one adds its bias to zeros.
    zeros = signals.new_zeros(signals.shape[0], 1, *skip.shape, dtype=skip.dtype)
    return nn.functional.layer_norm(zeros, skip.shape, None, skip)


def call_with_weights(
    conv: ConvWeights, signals: Tensor, controls: Tensor, skip: Tensor, carry: MixerCarry, steps: Steps
) -> Call:
    working = carry.coefficients.dtype
    weight = conv.weight.squeeze(1).T.to(working)
    return Call(signals, controls, weight, conv.bias.to(working), skip.to(working), *carry, *steps)


def call_after_module(
    conv: nn.Module, signals: Tensor, controls: Tensor, skip: Tensor, carry: MixerCarry, steps: Steps
) -> tuple[Call, Tensor]:
    """Run `conv`. Returns a call whose own convolution changes nothing, and the next `recent`."""
    _, earlier, channels = carry.recent.shape
    working = carry.recent.dtype

    def checked(x: Tensor) -> Tensor:
        y = conv(x)
        needed = x.shape[0], channels, x.shape[2] - earlier
        if y.shape != needed:
            raise ValueError(
                f"the mixer's conv must turn shape {tuple(x.shape)} into {needed}, but gave {tuple(y.shape)}; "
                f"it must see {earlier + 1} adjacent positions, with no padding, stride or dilation"
            )
        return y

    values, gates = signals.chunk(2, 2)
    mixed = torch.cat([values, controls], 2)
    mixed, recent = convolution.by_module(checked, mixed, carry.recent.to(mixed.dtype), steps.real, steps.starts_stream)
    values, controls = mixed.split([values.shape[2], controls.shape[2]], 2)
    identity = ConvWeights(carry.recent.new_ones(channels, 1, 1), carry.recent.new_zeros(channels))
    carry = carry._replace(recent=carry.recent[:, :0])
    return call_with_weights(identity, torch.cat([values, gates], 2), controls, skip, carry, steps), recent.to(working)


def _check_settings(conv: nn.Conv1d, taps: int) -> None:
    for name, needed in ("kernel_size", taps), ("dilation", 1), ("stride", 1), ("padding", 0):
        found = getattr(conv, name)
        if found not in (needed, (needed,), [needed], "valid"):
            raise ValueError(
                f"the mixer's conv must have {name}={needed}, but has {found!r}; the layer pads for itself and "
                "keeps adjacent positions in its state, so set the window with LegSMixer(..., conv=...)"
            )
