"""Train a mixer to give what an attention layer of GPT-2 gave."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from gpt2_model import GPT2Mixer
from torch import Tensor, nn
from tqdm import trange
from transformers import GPT2LMHeadModel

Hook = Callable[[nn.Module, tuple[Tensor, ...], tuple[Tensor, ...]], tuple[Tensor, None] | None]

_WARM_UP = 0.1  # the share of the steps over which the rate rises; it then falls to zero


class Recording(NamedTuple):
    """What went into one attention layer and what came out, each as (windows, length, width)."""

    inputs: Tensor
    outputs: Tensor


@torch.no_grad()
def record(model: GPT2LMHeadModel, layers: Sequence[int], windows: Tensor) -> dict[int, Recording]:
    """Run the model once over `windows` of tokens, so that training need not run it again."""
    shape = (*windows.shape, model.config.n_embd)
    recordings = {index: Recording(torch.empty(shape), torch.empty(shape)) for index in layers}

    def keep(recording: Recording, row: int) -> Hook:
        def hook(_: nn.Module, inputs: tuple[Tensor, ...], outputs: tuple[Tensor, ...]) -> None:
            recording.inputs[row] = inputs[0][0]
            recording.outputs[row] = outputs[0][0]

        return hook

    for row in trange(len(windows), desc="recording", disable=None):
        with _hooked(model, {index: keep(recording, row) for index, recording in recordings.items()}):
            model.transformer(windows[row : row + 1], use_cache=False)
    return recordings


def mean_outputs(
    model: GPT2LMHeadModel, recordings: Mapping[int, Recording]
) -> contextlib.AbstractContextManager[None]:
    """A context in which each recorded layer gives its mean output, whatever its input."""

    def give(mean: Tensor) -> Hook:
        return lambda _, inputs, outputs: (mean.expand_as(outputs[0]), None)

    return _hooked(model, {index: give(recording.outputs.mean((0, 1))) for index, recording in recordings.items()})


def imitate(norm: nn.LayerNorm, layer: GPT2Mixer, recording: Recording, steps: int, rate: float) -> None:
    """Train `layer` on the `recording`, a window at each step. `norm` is the one before it, and is changed too.

    The mixer learns from standardized inputs and targets, so that one rate suits every layer. Afterwards `norm` takes
    over the first scaling, and the mixer's output the second.
    """
    input_scale, input_mean = torch.std_mean(recording.inputs, (0, 1))
    input_scale = input_scale.clamp(min=1e-3 * input_scale.max())  # a feature may be constant
    output_mean = recording.outputs.mean((0, 1))
    output_scale = torch.stack([(y - output_mean).square().mean(1).sqrt().mean() for y in recording.outputs]).mean()

    mixer = layer.mixer
    nn.init.zeros_(mixer.output.weight)  # so it starts as the mean output
    optimizer = torch.optim.AdamW(mixer.parameters(), rate, betas=(0.9, 0.95), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: _share_of_rate(step, steps))
    count = len(recording.inputs)
    rows = torch.cat([torch.randperm(count) for _ in range(0, steps, count)])
    for step in trange(steps, desc=f"layer {layer.index}", disable=None):
        x = (recording.inputs[rows[step]] - input_mean) / input_scale
        target = (recording.outputs[rows[step]] - output_mean) / output_scale
        # A distance and not its square, or the first position, whose output can be 20 times as large, would rule.
        loss = (mixer(x[None])[0] - target).norm(dim=1).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()

    with torch.no_grad():
        norm.weight.div_(input_scale)
        norm.bias.sub_(input_mean).div_(input_scale)
        mixer.output.weight.mul_(output_scale)
        layer.offset.copy_(output_mean)


def _share_of_rate(step: int, steps: int) -> float:
    rising = (step + 1) / (_WARM_UP * steps)
    falling = (steps - step) / ((1 - _WARM_UP) * steps)
    return min(rising, falling, 1.0)


@contextlib.contextmanager
def _hooked(model: GPT2LMHeadModel, hooks: Mapping[int, Hook]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for index, hook in hooks.items():
            stack.enter_context(model.get_submodule(f"transformer.h.{index}.attn").register_forward_hook(hook))
        yield
