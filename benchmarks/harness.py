"""Check, time and weigh the contenders of a case. The same code serves every device."""

import contextlib
import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hippo_torch._runtime import buffers

_SAMPLE_SECONDS = 0.05  # a short call is repeated for about this long, and its median taken


@dataclass
class Contender:
    """`error` gives the relative error of what `run` returns; None where there is no one right result."""

    run: Callable[[], Any]
    error: Callable[[Any], float] | None
    tolerance: float = 1e-5
    steps: int = 1  # report the time of one of this many steps


@dataclass
class Target:
    """`contender` should take at most `most` times as long as `baseline`; None only reports the ratio."""

    contender: str
    baseline: str
    most: float | None = None


@dataclass
class Point:
    """Where a case stands in the plot of time against length."""

    panel: str
    length: int


@dataclass
class Case:
    name: str
    contenders: dict[str, Contender]
    targets: list[Target] = field(default_factory=list)
    output_bytes: int = 0
    notes: list[str] = field(default_factory=list)  # figures other than time and peak memory
    point: Point | None = None


@dataclass
class Measurement:
    seconds: float
    peak_bytes: int | None
    error: float | None


def relative_error(result: Tensor, expected: Tensor) -> float:
    return float((result.detach().cpu().double() - expected).abs().max() / expected.abs().max())


def measure(case: Case, device: torch.device, rounds: int) -> dict[str, Measurement]:
    """Medians over `rounds` in which the contenders take turns, so that drift hits them alike.

    With no rounds, this only checks the results, and reports the time of that one call.
    """
    errors, repeats, first = {}, {}, {}
    for name, contender in case.contenders.items():
        start = time.perf_counter()
        result = contender.run()
        first[name] = (time.perf_counter() - start) / contender.steps
        errors[name] = error = None if contender.error is None else contender.error(result)
        if error is not None and not error <= contender.tolerance:
            raise AssertionError(f"{case.name}: {name} is off by {error:.1e}, more than {contender.tolerance:.0e}")
        del result
    if not rounds:
        return {name: Measurement(first[name], None, errors[name]) for name in case.contenders}
    for name, contender in case.contenders.items():
        repeats[name] = max(1, min(200, round(_SAMPLE_SECONDS / _seconds(contender.run, device))))
    samples: dict[str, list[float]] = {name: [] for name in case.contenders}
    for _ in range(rounds):
        for name, contender in case.contenders.items():
            samples[name].append(statistics.median(_seconds(contender.run, device) for _ in range(repeats[name])))
    return {
        name: Measurement(
            statistics.median(samples[name]) / contender.steps, _peak(contender.run, device), errors[name]
        )
        for name, contender in case.contenders.items()
    }


def _synchronize(device: torch.device) -> None:
    if device.type != "cpu":
        torch.get_device_module(device).synchronize(*[device] * (device.type == "cuda"))


def _seconds(run: Callable[[], Any], device: torch.device) -> float:
    _synchronize(device)
    start = time.perf_counter()
    run()
    _synchronize(device)
    return time.perf_counter() - start


def _peak(run: Callable[[], Any], device: torch.device) -> int | None:
    """The most memory in use during a call, beyond what was in use before it."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        run()
        return torch.cuda.max_memory_allocated(device) - before
    if device.type != "cpu":
        return None
    buffers.release()
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # else freed memory that the process still holds would hide the peak
    try:
        Path("/proc/self/clear_refs").write_text("5")  # Linux: reset the peak
    except OSError:
        return None
    before = _status("VmRSS")
    run()
    return max(0, _status("VmHWM") - before)


def _status(name: str) -> int:
    return 1024 * int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])
