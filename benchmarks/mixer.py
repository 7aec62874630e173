"""`LegSMixer` beside Mamba-2, Gated DeltaNet, attention and a GRU; and beside itself with each option."""

import copy
import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.baselines import CausalAttention
from benchmarks.harness import Case, Contender, Point, Target, relative_error
from benchmarks.workload import Builder, Shape, Workload, documents, training_step, uneven
from hippo_torch import LegSMixer

_CHECKED = 32  # positions that are compared with the "dense" backend
_LENGTHS = 256, 1024, 4096, 16_384  # a training step has as many positions as the last
_DEFAULT = 8, 4  # order and keys
_FOR_TOKENS = 16, 8
_SHIPPED = "{}, as in transformers"
_MOST = {  # the default mixer's time over a peer's, by length
    1024: {_SHIPPED.format("Mamba-2"): 1.0, _SHIPPED.format("Gated DeltaNet"): 1.0, "GRU": 1.0},
    16_384: {"causal attention": 1 / 5},
}


def cases(work: Workload) -> Iterator[Builder]:
    for order, keys in _DEFAULT, _FOR_TOKENS:
        for length in _LENGTHS:
            yield partial(_training, work, work.shape(length, _LENGTHS[-1] // length, 128), order, keys)
    wide = work.shape(1024, 16, 128)
    yield partial(_options, work, wide)
    yield partial(_generation, work, wide)
    yield partial(_generation, work, work.shape(16_384, 1, 128))


def _peers(mixer: LegSMixer) -> dict[str, nn.Module]:
    """Mamba-2 and Gated DeltaNet get the mixer's size of state. The slowest stand only beside the default mixer."""
    width = mixer.d_model
    state = mixer.order * mixer.keys
    is_default = (mixer.order, mixer.keys) == _DEFAULT
    layers: dict[str, nn.Module] = {"causal attention": CausalAttention(width)}
    if is_default:
        layers["GRU"] = nn.GRU(width, width, batch_first=True)
    if not importlib.util.find_spec("transformers"):
        return layers

    import peers

    layers["Mamba-2"] = peers.mamba2(width, state)
    layers["Gated DeltaNet"] = peers.gated_deltanet(width, state)
    if is_default:
        layers[_SHIPPED.format("Mamba-2")] = peers.mamba2(width, state, peers.Mamba2Mixer)
        layers[_SHIPPED.format("Gated DeltaNet")] = peers.gated_deltanet(width, state, peers.Qwen3NextGatedDeltaNet)
    return layers


def in_stock_torch(mixer: LegSMixer) -> LegSMixer:
    twin = copy.deepcopy(mixer)
    twin.backend = "dense"
    return twin


def checked(mixer: LegSMixer, x: Tensor, cotangent: Tensor, **options: Any) -> Contender:
    first = {name: given[:, :_CHECKED] if isinstance(given, Tensor) else given for name, given in options.items()}
    with torch.no_grad():
        expected = in_stock_torch(mixer)(x[:, :_CHECKED], **first | {"return_state": False}).cpu().double()
    run = partial(training_step, mixer, x, cotangent, **options)
    return Contender(run, lambda step: relative_error(step.y[:, :_CHECKED], expected), 1e-4)


def _training(work: Workload, shape: Shape, order: int, keys: int) -> Case:
    length, rows, width = shape
    x, cotangent = work.noise(rows, length, width).requires_grad_(), work.noise(rows, length, width)
    mixer = LegSMixer(width, order, keys=keys, device=work.device)
    most = _MOST.get(length, {}) if (order, keys) == _DEFAULT else {}
    case = Case(f"LegSMixer({width}, {order}, keys={keys}), training, batch {rows}, length {length}", {})
    case.point = Point(f"order {order}, {keys} keys: a state of {order * keys} for each channel", length)
    case.contenders["LegSMixer"] = checked(mixer, x, cotangent)
    for name, peer in _peers(mixer).items():
        case.contenders[name] = Contender(partial(training_step, peer.to(work.device), x, cotangent), None)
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
    mixer = LegSMixer(width, device=work.device)
    gru = nn.GRU(width, width, batch_first=True, device=work.device)
    attention = CausalAttention(width).to(work.device)
    _, state = mixer(past, return_state=True)
    steps: dict[str, Callable[[], Any]] = {
        "GRU": partial(gru, x[:, None], gru(past[:, :2])[1]),
        "causal attention": partial(attention.step, x, *(part.contiguous() for part in attention.project(past)[1:])),
    }
    expected = in_stock_torch(mixer).step(x, state)[0].cpu().double()
    ours = Contender(torch.no_grad()(partial(mixer.step, x, state)), lambda got: relative_error(got[0], expected), 1e-4)
    contenders = {"LegSMixer": ours} | {name: Contender(torch.no_grad()(step), None) for name, step in steps.items()}
    targets = [Target("LegSMixer", name) for name in steps]
    return Case(f"LegSMixer({width}), one step of generation, batch {rows}, after {length}", contenders, targets)
