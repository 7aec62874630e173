"""What `LegSMixer` costs beyond its linear layers, and how its ways of running the memory compare."""

import copy
import dataclasses
from collections.abc import Iterator
from functools import partial
from unittest import mock

import torch
from torch import Tensor

from benchmarks.harness import Case, Contender, Target, relative_error
from benchmarks.mixer import checked, in_stock_torch
from benchmarks.workload import Builder, Shape, Workload
from hippo_torch import LegSMixer


def cases(work: Workload) -> Iterator[Builder]:
    yield partial(_training, work, work.shape(1024, 2, 512), {4: 1.4, 16: 2, 64: 3.5})
    yield partial(_training, work, work.shape(1024, 8, 128), {4: 3.7, 16: 5})
    yield partial(_backends, work, work.shape(1024, 8, 128))
    yield partial(_generation, work, 128, 3)
    yield partial(_generation, work, 64 if work.quick else 1024, 1.25)
    if work.device.type == "cpu":
        for length, rows, order in (4, 32, 8), (40, 32, 8), (1024, 2, 64), (256, 2, 256):
            yield partial(_forms, work, length, rows, min(order, 16) if work.quick else order)


def _linear_layers(mixer: LegSMixer, x: Tensor, cotangent: Tensor) -> Contender:
    """`input` and `output`, forward and backward, with nothing between them."""
    mixed = x.new_ones(*x.shape[:2], mixer.output.in_features).requires_grad_()
    grad_signals = x.new_ones(*x.shape[:2], mixer.input.out_features)
    leaves = x, mixed, mixer.input.weight, mixer.output.weight

    def run() -> None:
        torch.autograd.grad([mixer.input(x), mixer.output(mixed)], leaves, [grad_signals, cotangent])

    return Contender(run, None)


def _training(work: Workload, shape: Shape, most_by_keys: dict[int, float]) -> Case:
    length, rows, width = shape
    x = work.noise(rows, length, width).requires_grad_()
    cotangent = work.noise(rows, length, width)
    case = Case(f"LegSMixer({width}) over its linear layers, training, batch {rows}, length {length}", {})
    for keys, most in most_by_keys.items():
        mixer = LegSMixer(width, keys=keys, device=work.device)
        case.contenders[f"{keys} keys"] = checked(mixer, x, cotangent)
        case.targets.append(Target(f"{keys} keys", "linear layers", most))
    case.contenders["linear layers"] = _linear_layers(mixer, x, cotangent)
    return case


def _backends(work: Workload, shape: Shape) -> Case:
    length, rows, width = shape
    x = work.noise(rows, length, width).requires_grad_()
    cotangent = work.noise(rows, length, width)
    mixer = LegSMixer(width, device=work.device)
    contenders = {"auto": checked(mixer, x, cotangent), "dense": checked(in_stock_torch(mixer), x, cotangent)}
    name = f"LegSMixer({width}) by backend, training, batch {rows}, length {length}"
    notes = [_drift(backend, 1000 if work.quick else 10**6) for backend in contenders if work.device.type == "cpu"]
    return Case(name, contenders, [Target("dense", "auto", 4)], notes=notes)


@torch.no_grad()
def _drift(backend: str, length: int) -> str:
    mixer = LegSMixer(8, backend=backend)
    exact = copy.deepcopy(mixer).double()
    exact.backend = "auto"
    x = torch.randn(8).repeat(1, length, 1)
    x[:, length // 2 :] *= 1.05
    got = mixer(x, return_state=True)[1].coefficients
    error = relative_error(got, exact(x.double(), return_state=True)[1].coefficients)
    return f"{backend}: float32 coefficients are off by {error:.0e} after {length} positions with one 5% step"


@torch.no_grad()
def _generation(work: Workload, width: int, most: float) -> Case:
    mixer = LegSMixer(width, device=work.device)
    x = work.noise(1, width)
    mixed = work.noise(1, mixer.output.in_features)
    state = mixer(work.noise(1, 64, width), return_state=True)[1]
    expected = in_stock_torch(mixer).step(x, state)[0].cpu().double()
    steps = 20

    @torch.no_grad()
    def generate() -> Tensor:
        for _ in range(steps):
            y, _ = mixer.step(x, state)
        return y

    @torch.no_grad()
    def project() -> None:
        for _ in range(steps):
            mixer.input(x)
            mixer.control(x)
            mixer.output(mixed)

    contenders = {
        "step": Contender(generate, partial(relative_error, expected=expected), 1e-4, steps),
        "linear layers": Contender(project, None, steps=steps),
    }
    name = f"LegSMixer({width}) over its three linear layers, generation, batch 1"
    return Case(name, contenders, [Target("step", "linear layers", most)])


def _forms(work: Workload, length: int, rows: int, order: int) -> Case:
    """The CPU's choice between chunks and its sequential kernels."""
    width = 16 if work.quick else 128
    x = work.noise(rows, length, width).requires_grad_()
    chosen = checked(LegSMixer(width, order), x, work.noise(rows, length, width))

    def forced(in_chunks: bool) -> object:
        with mock.patch("hippo_torch._mixer.numba.prefers_chunks", return_value=in_chunks):
            return chosen.run()

    contenders = {
        "auto": chosen,
        "in chunks": dataclasses.replace(chosen, run=partial(forced, True)),
        "sequential": dataclasses.replace(chosen, run=partial(forced, False)),
    }
    name = f"LegSMixer({width}, order={order}) by form, training, batch {rows}, length {length}"
    return Case(name, contenders, [Target("in chunks", "sequential"), Target("auto", "sequential")])
