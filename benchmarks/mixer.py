"""`LegSMixer` beside Mamba-2, Gated DeltaNet, attention and a GRU; and beside itself with each option."""

import copy
import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.baselines import CausalAttention
from benchmarks.harness import Case, Contender, Target, relative_error
from benchmarks.workload import Builder, Shape, Workload, documents, uneven
from hippo_torch import LegSMixer

_STATE = 32  # the numbers for each channel in the mixer's default state, which its peers get too
_CHECKED = 32  # positions that are compared with the "dense" backend


def cases(work: Workload) -> Iterator[Builder]:
    wide, long = work.shape(1024, 16, 128), work.shape(16_384, 1, 128)
    yield partial(_training, work, wide, {"Mamba-2": 1, "Gated DeltaNet": 1, "GRU": 1})
    yield partial(_training, work, work.shape(4096, 4, 128), {})
    yield partial(_training, work, long, {"causal attention": 1 / 5})
    yield partial(_options, work, wide)
    yield partial(_generation, work, wide)
    yield partial(_generation, work, long)


def _peers(work: Workload, width: int) -> dict[str, Any]:
    layers = {"GRU": nn.GRU(width, width, batch_first=True), "causal attention": CausalAttention(width)}
    if importlib.util.find_spec("transformers"):
        import peers

        layers["Mamba-2"] = peers.mamba2(width, _STATE)
        layers["Gated DeltaNet"] = peers.gated_deltanet(width, _STATE)
    return {name: layer.to(work.device) for name, layer in layers.items()}


def training_step(layer: nn.Module, x: Tensor, cotangent: Tensor, **options: Any) -> Tensor:
    y = layer(x, **options)
    y = y[0] if isinstance(y, tuple) else y
    torch.autograd.grad(y, [x, *layer.parameters()], cotangent)
    return y


def in_stock_torch(mixer: LegSMixer) -> LegSMixer:
    twin = copy.deepcopy(mixer)
    twin.backend = "dense"
    return twin


def checked(mixer: LegSMixer, x: Tensor, cotangent: Tensor, **options: Any) -> Contender:
    first = {name: given[:, :_CHECKED] if isinstance(given, Tensor) else given for name, given in options.items()}
    with torch.no_grad():
        expected = in_stock_torch(mixer)(x[:, :_CHECKED], **first | {"return_state": False}).cpu().double()
    run = partial(training_step, mixer, x, cotangent, **options)
    return Contender(run, lambda y: relative_error(y[:, :_CHECKED], expected), 1e-4)


def _training(work: Workload, shape: Shape, most: dict[str, float]) -> Case:
    length, rows, width = shape
    x, cotangent = work.noise(rows, length, width).requires_grad_(), work.noise(rows, length, width)
    case = Case(f"LegSMixer({width}), training, batch {rows}, length {length}", {})
    case.contenders["LegSMixer"] = checked(LegSMixer(width, device=work.device), x, cotangent)
    for name, peer in _peers(work, width).items():
        case.contenders[name] = Contender(partial(training_step, peer, x, cotangent), None)
        case.targets.append(Target("LegSMixer", name, most.get(name)))
    if "Mamba-2" not in case.contenders:
        case.notes.append("pip install transformers to time Mamba-2 and Gated DeltaNet too")
    return case


def _options(work: Workload, shape: Shape) -> Case:
    length, rows, width = shape
    x, cotangent = work.noise(rows, length, width).requires_grad_(), work.noise(rows, length, width)
    mixer = LegSMixer(width, device=work.device)
    options: dict[str, dict[str, Any]] = {
        "with a state": {"state": mixer(x, return_state=True)[1].detach(), "return_state": True},
        "with times": {"times": uneven(rows, length).to(work.device)},
        "with a mask": {"mask": (torch.rand(rows, length) < 0.8).to(work.device)},
        "with resets": {"reset": documents(rows, length).to(work.device)},
    }
    case = Case(f"LegSMixer({width}) by options, training, batch {rows}, length {length}", {})
    case.contenders["LegSMixer"] = checked(mixer, x, cotangent)
    for name, given in options.items():
        case.contenders[name] = checked(mixer, x, cotangent, **given)
        case.targets.append(Target(name, "LegSMixer", 1.2))

    hooked = copy.deepcopy(mixer)
    for module in hooked.input, hooked.control, hooked.output:
        module.register_forward_hook(lambda *_: None)
    others = {
        "with hooks on its linear layers": hooked,
        "order 32": LegSMixer(width, 32, device=work.device),
        "16 keys": LegSMixer(width, keys=16, device=work.device),
    }
    for name, layer in others.items():
        case.contenders[name] = checked(layer, x, cotangent)
        case.targets.append(Target(name, "LegSMixer"))
    return case


@torch.no_grad()
def _generation(work: Workload, shape: Shape) -> Case:
    length, rows, width = shape
    past, x = work.noise(rows, length, width), work.noise(rows, width)
    mixer, peers = LegSMixer(width, device=work.device), _peers(work, width)
    state, attention = mixer(past, return_state=True)[1], peers["causal attention"]
    steps: dict[str, Callable[[], Any]] = {
        "GRU": partial(peers["GRU"], x[:, None], peers["GRU"](past[:, :2])[1]),
        "causal attention": partial(attention.step, x, *(part.contiguous() for part in attention.project(past)[1:])),
    }
    expected = in_stock_torch(mixer).step(x, state)[0].cpu().double()
    ours = Contender(torch.no_grad()(partial(mixer.step, x, state)), lambda got: relative_error(got[0], expected), 1e-4)
    contenders = {"LegSMixer": ours} | {name: Contender(torch.no_grad()(step), None) for name, step in steps.items()}
    targets = [Target("LegSMixer", name) for name in steps]
    return Case(f"LegSMixer({width}), one step of generation, batch {rows}, after {length}", contenders, targets)
