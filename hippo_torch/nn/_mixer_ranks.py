"""A `LegSMixer` on one rank's piece of a sequence. `_mixer/ranks` has the method."""

from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.checks import Values
from hippo_torch._mixer.dense.layer import without_padding
from hippo_torch._mixer.ranks import boundaries, summary
from hippo_torch._mixer.ranks.exchange import Ranks
from hippo_torch._mixer.timing import Steps, advance
from hippo_torch._runtime.torch_private import has_tangent, transformed
from hippo_torch._time.call import read_timing
from hippo_torch._time.clock import Timing
from hippo_torch.nn import _mixer_parts as parts
from hippo_torch.nn._whether_to_fuse import is_ordinary

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

    from hippo_torch.nn.mixer import LegSMixer


def forward(
    mixer: "LegSMixer",
    group: "ProcessGroup",
    x: Tensor,
    times: object,
    mask: Values | None,
    reset: Values | None,
    lengths: Values | None,
    with_state: bool,
) -> Tensor:
    """This rank's piece of the output. All that its own arguments can make fail runs within an `agreement`."""
    if torch.compiler.is_exporting() or torch.jit.is_tracing():
        raise NotImplementedError("a mixer with a group cannot be exported or traced; export it without one")
    run = torch.compiler.disable(_forward) if torch.compiler.is_compiling() else _forward
    return run(mixer, group, x, times, mask, reset, lengths, with_state)


def _forward(
    mixer: "LegSMixer",
    group: "ProcessGroup",
    x: Tensor,
    times: object,
    mask: Values | None,
    reset: Values | None,
    lengths: Values | None,
    with_state: bool,
) -> Tensor:
    ranks = Ranks(group)
    with ranks.agreement() as traits:
        checks.features(x, (3,), "(batch, length, d_model)", mixer.d_model)
        _check_supported(mixer, x, lengths, with_state)
        layout = checks.layout(x, mixer.batch_first)
        x = layout.swap(x)  # (batch, length, d_model)
        timing = read_timing(layout, times, None, mask, reset)
        clock = partial(_new_steps, mixer, x.device)
        steps = clock(timing, layout.length)
        traits |= _traits(mixer, x, timing)
        x = without_padding(x, steps.real)
        signals = mixer.input(x)  # (batch, length, 2 inner)
        controls = mixer.control(x)  # (batch, length, keys order + keys + heads)
        conv = parts.conv_weights(mixer.conv, mixer.taps)
        traits["the dtype of the layer's results"] = signals.dtype

    if timing.times is not None or ranks.any(mask is not None or reset is not None, x.device):
        ranks.depend_on([] if timing.times is None else [timing.times])
        steps = boundaries.continued(ranks, steps, timing, x, clock)
    lasting, own_kept = boundaries.last_stream(steps, x)
    kept = ranks.gather(own_kept)  # (ranks, batch)

    ranks.depend_on([signals, controls, *mixer.conv.parameters()])
    carry = mixer._empty_carry(signals)
    values = signals[..., : mixer.expand * mixer.d_model]
    carry = carry._replace(recent=boundaries.recent_before(ranks, (values, controls), lasting, kept, carry.recent))
    with ranks.agreement():  # a `conv` that must be called runs here
        call, _ = mixer._call(signals, controls, conv, carry, steps)

    call = summary.started(ranks, call, mixer.horizons, lasting, kept)
    y, _ = mixer._run_call(call, x, conv)  # (batch, length, inner)
    return layout.swap(without_padding(mixer.output(y), steps.real))


def _new_steps(mixer: "LegSMixer", device: torch.device, timing: Timing, length: int) -> Steps:
    steps, _ = advance(None, timing, length, mixer.time_unit, device, mixer.backend)
    return steps


def _check_supported(mixer: "LegSMixer", x: Tensor, lengths: Values | None, with_state: bool) -> None:
    if lengths is not None:
        raise ValueError("lengths cannot go with group, since they could count in a piece or in the whole; pass mask")
    if with_state:
        raise ValueError("state and return_state cannot go with group; pass the whole sequence in one call")
    if transformed() or has_tangent(x) or not (is_ordinary(x) and is_ordinary(mixer.skip)):
        raise ValueError(
            "group cannot go with torch.func, forward-mode or per-sample gradients, or tensor subclasses; "
            "pass each rank's piece as an ordinary tensor, and use backward()"
        )


def _traits(mixer: "LegSMixer", x: Tensor, timing: Timing) -> dict[str, object]:
    """What must be the same on every rank."""
    times = "no times"
    tensors = {"x": x, **dict(mixer.named_parameters())}
    if timing.times is not None:
        times = f"{timing.kind} as {'floats' if timing.times.is_floating_point() else 'integers'}"
        tensors["times"] = timing.times
    return {
        "the layer's settings": f"({mixer.extra_repr()}, expand={mixer.expand}, conv={mixer.taps}, {mixer.backend})",
        "the batch size": x.shape[0],
        "the type of device": x.device.type,
        "the kind of times": times,
        "what needs gradients": [name for name, t in tensors.items() if t.requires_grad and torch.is_grad_enabled()],
    }
