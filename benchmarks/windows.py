"""The time-invariant memories at FiLM's size. Shapes are (length, sequences, order), and the window is the length."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks import baselines
from benchmarks.harness import Case, Contender, Target, relative_error
from hippo_torch import FouT, LagT, LegS, LegT, compat

Shape = tuple[int, int, int]

_KINDS = {"LegT": (LegT, "legt"), "FouT": (FouT, "fourier"), "LagT": (LagT, "lagt")}


def cases(device: torch.device, quick: bool) -> Iterator[Callable[[], Case]]:
    """How to build each case: one at a time, since their outputs are large."""
    shape = (90, 28, 32) if quick else (720, 224, 256)
    for build in _all_states, _backward, _last_state, _irregular, _step:
        yield partial(build, shape, device)
    yield partial(_step, (shape[0], 16, 64), device)


class _Loop:
    """One `addmm` for each step, then `stack`. Time comes first."""

    def __init__(self, measure: str, shape: Shape, like: Tensor, method: str = "bilinear") -> None:
        original = compat.HiPPO(shape[2], measure, 1 / shape[0], discretization=method).to(like.dtype).to(like.device)
        self.matrix, self.drive = original.dA.T.contiguous(), original.dB

    def __call__(self, x: Tensor) -> Tensor:
        states = [x[0, :, None] * self.drive]
        for sample in x[1:].unbind():
            states.append(torch.addmm(sample[:, None] * self.drive, states[-1], self.matrix))
        return torch.stack(states)


def _exact(row: Tensor, shape: Shape, measure: str = "legt", method: str = "bilinear") -> Tensor:
    """All coefficients of one sequence, by the loop in float64."""
    row = row.cpu().double()
    return _Loop(measure, shape, row, method)(row[:, None])[:, 0]


def _at(index: Any, expected: Tensor) -> Callable[[Tensor], float]:
    return lambda result: relative_error(result[index], expected)


def _noise(shape: Shape, device: torch.device) -> Tensor:
    return torch.randn(shape[1], shape[0]).to(device)


def _all_states(shape: Shape, device: torch.device) -> Case:
    (length, sequences, order), x = shape, _noise(shape, device)
    contenders = {
        name: Contender(partial(kind(order, length), x), _at(-1, _exact(x[-1], shape, measure)))
        for name, (kind, measure) in _KINDS.items()
    }
    targets = [Target(name, "loop", 1 / 4) for name in contenders] + [Target("LegT, zoh", "loop")]
    held = _at(-1, _exact(x[-1], shape, method="zoh"))
    contenders["LegT, zoh"] = Contender(partial(LegT(order, length, "zoh"), x), held)
    loop = partial(_Loop("legt", shape, x), x.T.contiguous())
    contenders["loop"] = Contender(loop, _at((slice(None), -1), _exact(x[-1], shape)), 1e-4)
    contenders["fill"] = Contender(partial(baselines.fill, (sequences, length, order), device), None)
    return Case(f"windows, all states {shape}", contenders, targets, 4 * length * sequences * order)


def _backward(shape: Shape, device: torch.device) -> Case:
    (length, sequences, order), x = shape, _noise(shape, device).requires_grad_()
    cotangent = torch.randn(sequences, length, order).to(device)

    def gradient(layer: Callable[[Tensor], Tensor], x: Tensor, cotangent: Tensor) -> Tensor:
        return torch.autograd.grad(layer(x), x, cotangent)[0]

    row = x[-1].detach().cpu().double().requires_grad_()
    expected = gradient(partial(_exact, shape=shape), row, cotangent[-1].cpu().double())
    columns = x.detach().T.contiguous().requires_grad_()
    loop = partial(gradient, _Loop("legt", shape, x), columns, cotangent.transpose(0, 1).contiguous())
    contenders = {
        "LegT": Contender(partial(gradient, LegT(order, length), x, cotangent), _at(-1, expected)),
        "loop": Contender(loop, _at((slice(None), -1), expected), 1e-4),
    }
    return Case(f"windows, forward + backward {shape}", contenders, [Target("LegT", "loop")], 8 * cotangent.numel())


def _last_state(shape: Shape, device: torch.device) -> Case:
    (length, _, order), x = shape, _noise(shape, device)
    contenders = {
        name: Contender(
            partial(kind(order, length, return_sequences=False), x), _at(-1, _exact(x[-1], shape, measure)[-1])
        )
        for name, (kind, measure) in _KINDS.items()
    }
    targets = [Target(name, "matrix product", 2) for name in contenders]
    weights = _exact(torch.eye(length)[0], shape).flip(0).float().to(device)
    contenders["matrix product"] = Contender(partial(torch.mm, x, weights), contenders["LegT"].error)
    return Case(f"windows, last state {shape}", contenders, targets)


def _irregular(shape: Shape, device: torch.device) -> Case:
    (length, sequences, order), x = shape, _noise(shape, device)
    layer, row, start = LegT(order, length), x[-1], length - length // 16
    mask, reset = torch.rand(sequences, length).to(device) < 0.8, torch.zeros_like(x, dtype=torch.bool)
    reset[:, : start : length // 16] = True
    reset[:, start] = True
    lengths = torch.randint(length // 2, length + 1, (sequences,))
    calls = {
        "plain": ({}, row),
        "state": ({"state": layer(x, return_state=True)[1]}, row.repeat(2)),
        "lengths": ({"lengths": lengths}, row[: lengths[-1]]),
        "mask": ({"mask": mask}, row[mask[-1]]),
        "reset": ({"reset": reset}, row[start:]),
    }
    contenders = {
        name: Contender(partial(layer, x, **options), _at((-1, -1), _exact(seen, shape)[-1]))
        for name, (options, seen) in calls.items()
    }
    targets = [Target(name, "plain") for name in contenders if name != "plain"]
    return Case(f"windows, irregular {shape}", contenders, targets, 4 * length * sequences * order)


def _step(shape: Shape, device: torch.device) -> Case:
    (length, sequences, order), x = shape, _noise(shape, device)
    layer, loop, sample = LegT(order, length), _Loop("legt", shape, x), x[:, -1].contiguous()
    state, error = layer(x[:, :-1], return_state=True)[1], _at(-1, _exact(x[-1], shape)[-1])
    c, scaled = state.coefficients, LegS(order)
    scaled_state = scaled(x[:, :-1], return_state=True)[1]
    contenders = {
        "LegT": Contender(lambda: layer.step(sample, state)[0], error),
        "LegS": Contender(lambda: scaled.step(sample, scaled_state)[0], None),
        "matrix product": Contender(lambda: torch.addmm(sample[:, None] * loop.drive, c, loop.matrix), error),
    }
    targets = [Target("LegT", "LegS", 3), Target("LegT", "matrix product")]
    return Case(f"windows, one step {(sequences, order)}", contenders, targets)
