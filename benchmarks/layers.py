"""The trainable layers: beside their own matrix products, and beside other sequence mixers."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from s4d import S4D
from torch import Tensor, nn

from benchmarks.baselines import CausalAttention
from benchmarks.harness import Case, Contender, Target, relative_error
from benchmarks.workload import Builder, Shape, Workload, documents, training_step, uneven
from hippo_torch import LegSBlock, LegSRNN


def block_cases(work: Workload) -> Iterator[Builder]:
    yield partial(_block, work, work.shape(1024, 16, 128))
    yield partial(_channels, work, work.shape(16_384, 1, 128))


def rnn_cases(work: Workload) -> Iterator[Builder]:
    yield partial(_rnn, work, work.shape(784, 100, 256), 1, 2.5)
    yield partial(_rnn, work, work.shape(1000, 16, 64), 4, 4)


def comparisons(work: Workload) -> Iterator[Builder]:
    for shape in work.shape(1024, 16, 128), work.shape(16_384, 1, 128):
        yield partial(_mixers, work, shape)
        yield partial(_generation, work, shape)


def _unfused(layer: nn.Module) -> nn.Module:
    """A twin that a hook keeps on the plain path."""
    twin = copy.deepcopy(layer)
    for name, module in twin.named_modules():
        if name.endswith("read"):
            module.register_forward_hook(lambda *_: None)
    return twin


def _checked(layer: nn.Module, x: Tensor, cotangent: Tensor, **options: Any) -> Contender:
    expected = training_step(_unfused(layer), x, cotangent, **options).gradients[0].cpu().double()
    run = partial(training_step, layer, x, cotangent, **options)
    return Contender(run, lambda step: relative_error(step.gradients[0], expected), 1e-4)


def _block(work: Workload, shape: Shape) -> Case:
    length, rows, width = shape
    block, selective = (LegSBlock(width, selective=flag, device=work.device) for flag in (False, True))
    x, cotangent = work.noise(rows, length, width).requires_grad_(), work.noise(rows, length, width)
    c, grad_written = work.noise(rows, length, block.read.in_features).requires_grad_(), work.noise(rows, length, 8)

    def linear_layers() -> Any:
        outputs = block.output(nn.functional.silu(block.gate(x)) * block.read(c)), block.write(x)
        return torch.autograd.grad(outputs, (x, c, *block.parameters()), (cotangent, grad_written))

    contenders = {
        "LegSBlock": _checked(block, x, cotangent),
        "its linear layers and gate alone": Contender(linear_layers, None),
        "selective": _checked(selective, x, cotangent),
        "with times": _checked(block, x, cotangent, times=uneven(rows, length)),
        "with a mask and resets": _checked(
            block, x, cotangent, mask=torch.rand(rows, length) < 0.8, reset=documents(rows, length)
        ),
        "on the plain path": Contender(partial(training_step, _unfused(block), x, cotangent), None),
    }
    targets = [Target("LegSBlock", "its linear layers and gate alone", 1.4), Target("selective", "LegSBlock", 1.5)]
    targets += [Target(name, "LegSBlock") for name in list(contenders)[3:]]
    return Case(f"LegSBlock({width}), training, batch {rows}, length {length}", contenders, targets)


def _channels(work: Workload, shape: Shape) -> Case:
    length, rows, width = shape
    x, cotangent = work.noise(rows, length, width).requires_grad_(), work.noise(rows, length, width)
    case = Case(f"LegSBlock({width}) by channels, training, batch {rows}, length {length}", {})
    for channels, selective in (8, False), (32, False), (128, False), (32, True):
        block = LegSBlock(width, channels=channels, selective=selective, device=work.device)
        name = f"{channels} channels" + ", selective" * selective
        case.contenders[name] = Contender(partial(training_step, block, x, cotangent), None)
        case.notes.append(f"{name}: saves {_saved_bytes(block, x) / x.nbytes:.1f}x its input for backward (target 7x)")
    return case


def _saved_bytes(layer: nn.Module, x: Tensor) -> int:
    saved = {}

    def pack(tensor: Tensor) -> Tensor:
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        layer(x)
    return sum(saved.values())


def _rnn(work: Workload, shape: Shape, features: int, speedup: float) -> Case:
    length, rows, size = shape
    x, cotangent = work.noise(rows, length, features), work.noise(rows, length, size)
    rnn, gru = LegSRNN(features, size, device=work.device), nn.GRU(features, size, batch_first=True, device=work.device)
    exact = LegSRNN(features, size, method="foh", device=work.device)
    contenders = {
        "LegSRNN": _checked(rnn, x, cotangent),
        "GRU": Contender(partial(training_step, gru, x, cotangent), None),
        "with times": _checked(rnn, x, cotangent, times=uneven(rows, length)),
        "with resets": _checked(rnn, x, cotangent, reset=documents(rows, length)),
        "with a mask": _checked(rnn, x, cotangent, mask=torch.rand(rows, length) < 0.8),
        "foh, with times": _checked(exact, x, cotangent, times=uneven(rows, length)),
    }
    targets = [
        Target("LegSRNN", "GRU", 1 / speedup),
        Target("with a mask", "LegSRNN"),
        Target("foh, with times", "GRU"),
    ]
    targets += [Target(name, "LegSRNN", 1.3) for name in ("with times", "with resets")]
    return Case(f"LegSRNN({features}, {size}), training, batch {rows}, length {length}", contenders, targets)


def _all_mixers(work: Workload, width: int) -> dict[str, Any]:
    layers = {
        "LegSBlock": LegSBlock(width),
        "LegSRNN": LegSRNN(width, width),
        "causal attention": CausalAttention(width),
        "GRU": nn.GRU(width, width, batch_first=True),
        "LSTM": nn.LSTM(width, width, batch_first=True),
        "S4D": S4D(width),
    }
    return {name: layer.to(work.device) for name, layer in layers.items()}


def _mixers(work: Workload, shape: Shape) -> Case:
    length, rows, width = shape
    x, cotangent = work.noise(rows, length, width).requires_grad_(), work.noise(rows, length, width)
    layers = _all_mixers(work, width)
    contenders = {name: Contender(partial(training_step, layer, x, cotangent), None) for name, layer in layers.items()}
    targets = [Target(name, "LegSBlock") for name in list(layers)[1:]]
    return Case(f"mixers of width {width}, training, batch {rows}, length {length}", contenders, targets)


@torch.no_grad()
def _generation(work: Workload, shape: Shape) -> Case:
    length, rows, width = shape
    layers, past, x = _all_mixers(work, width), work.noise(rows, length, width), work.noise(rows, width)
    block, cell, attention, s4d = (layers[name] for name in ("LegSBlock", "LegSRNN", "causal attention", "S4D"))
    cell_state, (exponents, weights) = cell(past)[1], s4d.recurrence()
    steps: dict[str, Callable[[], Any]] = {
        "LegSBlock": partial(block.step, x, block(past, return_state=True)[1]),
        "LegSCell": partial(cell.cells[0], x, cell_state._replace(hidden=cell_state.hidden[0])),
        "causal attention": partial(attention.step, x, *(part.contiguous() for part in attention.project(past)[1:])),
        **{name: partial(layers[name], x[:, None], layers[name](past[:, :2])[1]) for name in ("GRU", "LSTM")},
        "S4D": partial(s4d.step, x, weights.repeat(rows, 1, 1), exponents.exp(), weights),
    }
    contenders = {name: Contender(torch.no_grad()(step), None) for name, step in steps.items()}
    targets = [Target(name, "LegSBlock") for name in list(steps)[1:]]
    return Case(f"mixers of width {width}, one step of generation, batch {rows}, after {length}", contenders, targets)
