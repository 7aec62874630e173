"""The usual step of generation, with nothing between the layer's three products but one kernel."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import linear

from hippo_torch._mixer import stepping
from hippo_torch._runtime.torch_private import is_traced
from hippo_torch._time.clock import EvenClock
from hippo_torch.nn import _mixer_parts as parts
from hippo_torch.nn.mixer_state import LegSMixerState

if TYPE_CHECKING:
    from hippo_torch.nn.mixer import LegSMixer


def quick_step(mixer: "LegSMixer", x: Tensor, state: object) -> tuple[Tensor, LegSMixerState] | None:
    """For streams that are under way and in step, without gradients. None if the general call must serve."""
    if is_traced() or torch.is_grad_enabled() or type(state) is not LegSMixerState or not x.is_cpu:
        return None
    clock = state._clock
    if not isinstance(clock, EvenClock) or clock.seen == 0 or mixer.backend not in stepping.BACKENDS:
        return None
    input_weight = parts.projection(mixer.input)
    control_weight = parts.projection(mixer.control)
    conv = parts.conv_weights(mixer.conv, mixer.taps)
    if input_weight is None or control_weight is None or conv is None:
        return None  # these two might run twice otherwise, which a hook would see

    state._warn_if_cut()
    signals = linear(x, input_weight)
    controls = linear(x, control_weight)
    stepped = stepping.step(signals, controls, *conv, mixer.skip, state._tensors(), mixer.horizons)
    if stepped is None:
        return None
    y, carry = stepped
    return mixer.output(y), LegSMixerState(carry, EvenClock(clock.seen + 1))
