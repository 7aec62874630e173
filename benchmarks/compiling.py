"""Make a call on the CPU, and compile for a GPU the Triton kernels that it would launch there. None of them runs."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch
import triton
from torch import Tensor
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel
from triton.runtime import JITFunction

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_89": GPUTarget("cuda", 89, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


@dataclass
class Launch:
    """`seconds` is the CPU time that it took to compile, which is next to none for a binary that was met before."""

    name: str
    binary: CompiledKernel
    grid: tuple[int, ...]
    seconds: float


def launches(call: Callable[[], object], target: GPUTarget) -> list[Launch]:
    """What `call` would launch on `target`, in order. Every tensor that a kernel is given becomes zero."""
    found = []

    def launcher(kernel: JITFunction, grid: tuple[int, ...]) -> Callable[..., None]:
        def compile_only(*arguments: object, **options: object) -> None:
            start = _cpu_seconds()
            binary = kernel.run(*arguments, grid=grid, warmup=True, **options)
            module = kernel.fn.__module__.rpartition(".")[2]
            found.append(Launch(f"{module}.{binary.name}", binary, grid, _cpu_seconds() - start))
            _clear([*arguments, *options.values()])

        return compile_only

    # Triton keeps its compiled kernels by device, so each target stands for one.
    driver = SimpleNamespace(
        get_current_device=lambda: target, get_current_stream=lambda _: 0, get_current_target=lambda: target
    )
    triton.runtime.driver.set_active(driver)
    # Our backends accept CPU tensors if their kernels are not of this class, as under Triton's interpreter.
    as_if_interpreted = mock.patch.object(triton, "JITFunction", type("NoKernel", (), {}))
    as_its_build = mock.patch.object(torch.version, "hip", "any" if target.backend == "hip" else None)
    with mock.patch.object(JITFunction, "__getitem__", launcher), as_if_interpreted, as_its_build, _without_products():
        call()
    return found


def _cpu_seconds() -> float:
    """Of this process and its children, since the assembler is a program of its own."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


def _clear(argument: object) -> None:
    """Results that no kernel wrote must be finite, and fit to index with."""
    if isinstance(argument, Tensor):
        argument.data.zero_()
    elif isinstance(argument, list | tuple):
        for item in argument:
            _clear(item)


@contextlib.contextmanager
def _without_products() -> Iterator[None]:
    """Matrix products give zeros. At a GPU's sizes the CPU would spend minutes on them."""

    def zeros(*operands: Tensor, **scales: Any) -> Tensor:
        *_, left, right = operands
        return left.new_zeros(*left.shape[:-1], right.shape[-1])

    overrides = torch.library.Library("aten", "IMPL")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch warns of any override
        for product in "mm", "addmm", "bmm", "baddbmm":
            overrides.impl(product, zeros, "CPU")
    try:
        yield
    finally:
        del overrides  # which takes them back
