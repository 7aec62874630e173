"""Timestamps, resets and gradients for times; the exact holds beside `bilinear`; and `reconstruct`."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness import Case, Contender, Target, relative_error
from benchmarks.workload import Builder, Shape, Workload, against, documents, of_last_row, uneven
from hippo_torch import LegS, legs, reconstruct, reference
from hippo_torch._reconstruct.operator import stock_basis

_METHODS = ("bilinear", "foh", "zoh")


def cases(work: Workload) -> Iterator[Builder]:
    wide, narrow = work.shape(1024, 256, 64), work.shape(1024, 16, 64)
    yield partial(_irregular, work, wide, "bilinear")
    yield partial(_irregular, work, narrow, "foh")
    yield partial(_timed_holds, work, narrow, True, 30)
    yield partial(_timed_holds, work, wide, False, 4)
    yield partial(_resumed_holds, work, wide)
    yield partial(_long_holds, work, work.shape(10**6, 1, 256))
    yield partial(_steps, work, work.shape(1024, 1, 64))
    yield partial(_time_gradients, work, wide)
    for points in 10**6, 1000:
        yield partial(_reconstruction, work, work.shape(points, 1, 256))


def _irregular(work: Workload, shape: Shape, method: str) -> Case:
    length, rows, order = shape
    x, times, mask, reset = (
        work.noise(rows, length),
        uneven(rows, length),
        torch.rand(rows, length) < 0.8,
        documents(rows, length),
    )
    run, last = partial(LegS(order, method), x), int(reset[-1].nonzero()[-1])
    masked, document = against(x[-1].cpu()[mask[-1]], order, method), against(x[-1, last:], order, method)
    contenders = {
        "plain": Contender(run, of_last_row(against(x[-1], order, method))),
        "times": Contender(partial(run, times=times), of_last_row(against(x[-1], order, method, times=times[-1]))),
        "mask": Contender(partial(run, mask=mask), lambda c: masked(c[-1].cpu()[mask[-1]])),
        "reset": Contender(partial(run, reset=reset), lambda c: document(c[-1, last:])),
    }
    targets = [Target(name, "plain", 3 if method == "bilinear" else None) for name in ("times", "mask")]
    return Case(f"a clock for each sequence {shape}, {method}", contenders, [*targets, Target("reset", "times", 1)])


def _beside_bilinear(name: str, most: float, contender: Callable[[str], Contender]) -> Case:
    contenders = {method: contender(method) for method in _METHODS}
    return Case(name, contenders, [Target(method, "bilinear", most) for method in _METHODS[1:]])


def _timed_holds(work: Workload, shape: Shape, whole: bool, most: float) -> Case:
    length, rows, order = shape
    x, times = work.noise(rows, length), uneven(rows, length)

    def contender(method: str) -> Contender:
        error = against(x[-1], order, method, slice(None) if whole else -1, times[-1])
        return Contender(partial(LegS(order, method, return_sequences=whole), x, times=times), of_last_row(error))

    return _beside_bilinear(f"holds, {'all' if whole else 'last'} {shape}, with times", most, contender)


def _resumed_holds(work: Workload, shape: Shape) -> Case:
    length, rows, order = shape
    x = work.noise(rows, length)

    def contender(method: str) -> Contender:
        layer, error = LegS(order, method), against(x[-1].repeat(2), order, method, slice(length, None))
        return Contender(partial(layer, x, layer(x, return_state=True)[1]), of_last_row(error))

    return _beside_bilinear(f"holds, all {shape}, resumed", 7, contender)


def _long_holds(work: Workload, shape: Shape) -> Case:
    length, _, order = shape
    # The reference is too slow at this length. But a sine is its own hold to 1e-9, or half a step behind it.
    x = torch.sin(torch.arange(length + 1000, dtype=torch.float64) * (30 / length)).float().to(work.device)

    def contender(method: str) -> Contender:
        lag, lengths = 0.5 * (method == "zoh"), itertools.count(length)
        exact = reference.exact_projection(lambda t: np.sin((t - lag) * (30 / length)), order, length - 1)
        error = partial(relative_error, expected=torch.from_numpy(exact))
        layer = LegS(order, method, return_sequences=False)
        return Contender(lambda: layer(x[: next(lengths)]), error, 1e-1 if work.quick else 1e-5)

    return _beside_bilinear(f"holds, last {shape}, a length never seen", 4, contender)


def _steps(work: Workload, shape: Shape) -> Case:
    length, rows, order = shape
    x, times = work.noise(length, rows), uneven(length)

    def contender(method: str, stamps: Tensor | None = None) -> Contender:
        layer, steps = LegS(order, method), list(zip(x, [None] * length if stamps is None else stamps, strict=True))

        def stream() -> Tensor:
            state = None
            for sample, time in steps:
                c, state = layer.step(sample, state, time)
            return c

        return Contender(stream, of_last_row(against(x[:, -1], order, method, -1, stamps)), steps=length)

    case = _beside_bilinear(f"holds, one step, order {order}", 3, contender)
    case.contenders |= {f"{method}, with a time": contender(method, times) for method in _METHODS[:2]}
    case.targets += [
        Target("bilinear, with a time", "bilinear"),
        Target("foh, with a time", "bilinear, with a time", 3),
    ]
    return case


def _time_gradients(work: Workload, shape: Shape) -> Case:
    length, rows, order = shape
    x, cotangent = work.noise(rows, length).requires_grad_(), work.noise(rows, length, order)
    times, method = uneven(rows, length), "approx_bilinear"
    direction, step = torch.randn(length, dtype=torch.float64), 1e-6
    ahead, behind = (
        reference.recurrence(x[-1].detach().cpu(), order, method, times[-1] + by * direction) for by in (step, -step)
    )
    slope = torch.tensor(((ahead - behind) * cotangent[-1].cpu().numpy()).sum() / (2 * step))

    def gradients(times: Tensor | None) -> Any:
        wanted = (x, times) if times is not None and times.requires_grad else (x,)
        return torch.autograd.grad(legs(x, order, method, times=times), wanted, cotangent)[-1]

    contenders = {
        "no times": Contender(partial(gradients, None), None),
        "times": Contender(partial(gradients, times), None),
        "times and their gradient": Contender(
            partial(gradients, times.clone().requires_grad_()), lambda g: relative_error(g[-1] @ direction, slope), 1e-3
        ),
    }
    targets = [Target("times and their gradient", "times", 2.5), Target("times", "no times")]
    return Case(f"forward + backward {shape}, {method}", contenders, targets)


def _reconstruction(work: Workload, shape: Shape) -> Case:
    points, _, order = shape
    c = work.noise(order)

    def in_stock_torch() -> Tensor:
        pieces = torch.linspace(0, 1, points, dtype=torch.float64).split((1 << 22) // order)
        return torch.cat([c @ stock_basis(piece, order).float().to(c.device) for piece in pieces])

    scaled, stride = c.cpu().double().numpy() * np.sqrt(2 * np.arange(order) + 1), max(1, points // 1000)
    expected = torch.from_numpy(np.polynomial.legendre.legval(np.linspace(-1, 1, points)[::stride], scaled))
    runs: dict[str, Any] = {
        "reconstruct": partial(reconstruct, c, points),
        "the recurrence in stock torch": in_stock_torch,
    }
    contenders = {name: Contender(run, lambda y: relative_error(y[::stride], expected)) for name, run in runs.items()}
    return Case(
        f"{points:,} points at order {order}",
        contenders,
        [Target("reconstruct", "the recurrence in stock torch", 1 / 10)],
    )
