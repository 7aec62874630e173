"""Each kind of call as `auto` serves it, beside the CPU kernel with its result copied to the device."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from benchmarks.harness import Case, Contender, Target
from benchmarks.workload import Builder, Error, Shape, Workload, against, of_last_row, uneven
from hippo_torch import LegS, LegSRNN

_CHECKED_ORDER = 32


def cases(work: Workload) -> Iterator[Builder]:
    for order in 64, 256:
        yield partial(_kinds, work, work.shape(1024, 4, order))
    yield partial(_plain, work, work.shape(4096, 4, 256), "bilinear")
    for method in "bilinear", "foh":
        yield partial(_plain, work, work.shape(784, 4, 1024), method)
    if work.device.type != "cpu":
        yield partial(_rnn, work, work.shape(1024, 4, 64))


def _kinds(work: Workload, shape: Shape) -> Case:
    length, rows, order = shape
    layer, host, times, low = LegS(order), torch.randn(rows, length), uneven(rows, length), min(order, _CHECKED_ORDER)
    lengths, head = 9 - torch.arange(rows).flip(0), 9
    resumed = against(torch.cat([host[-1, :head], host[-1]]), low, "bilinear", slice(head, None))
    timed = against(host[-1], low, "bilinear", times=times[-1])
    errors = [
        against(host[-1], low, "bilinear"),
        resumed,
        timed,
        timed,
        resumed,
        against(host[-1], low, "bilinear", head),
    ]

    def calls(x: Tensor) -> dict[str, Callable[[], Tensor]]:
        state, ragged = (layer(x[:, :head], lengths=given, return_state=True)[1] for given in (None, lengths))
        sample = x[:, head].contiguous()
        return {
            "plain": lambda: layer(x),
            "resumed from a state": lambda: layer(x, state),
            "shared times": lambda: layer(x, times=times[-1]),
            "times for each sequence": lambda: layer(x, times=times),
            "resumed after lengths": lambda: layer(x, ragged),
            "one step": lambda: layer.step(sample, state)[0],
        }

    case = Case(f"each kind of call {shape}", {})
    for (name, run), on_host, error in zip(
        calls(host.to(work.device)).items(), calls(host).values(), errors, strict=True
    ):
        _add(case, work, name, run, on_host, of_last_row(error, low))
    case.targets += [Target(name, "plain") for name in list(calls(host))[1:-1]]
    return case


def _plain(work: Workload, shape: Shape, method: str) -> Case:
    length, rows, order = shape
    layer, host, low = LegS(order, method), torch.randn(rows, length), min(order, _CHECKED_ORDER)
    case = Case(f"beyond the tables' budget {shape}, {method}", {}, output_bytes=4 * length * rows * order)
    error = of_last_row(against(host[-1], low, method), low)
    _add(case, work, "plain", partial(layer, host.to(work.device)), partial(layer, host), error)
    return case


def _rnn(work: Workload, shape: Shape) -> Case:
    length, rows, size = shape
    host, rnn, x = LegSRNN(1, size), LegSRNN(1, size, device=work.device), torch.randn(rows, length, 1)
    case, moved = Case(f"LegSRNN {shape}", {}), x.to(work.device)
    _add(case, work, "forward", lambda: rnn(moved)[0], lambda: host(x)[0], None)
    return case


def _add(
    case: Case, work: Workload, name: str, run: Callable[[], Tensor], on_host: Callable[[], Tensor], error: Error | None
) -> None:
    case.contenders[name] = Contender(run, error)
    if work.device.type != "cpu":
        case.contenders[f"{name}, CPU and copy"] = Contender(lambda: on_host().to(work.device), error)
        case.targets.append(Target(name, f"{name}, CPU and copy"))
