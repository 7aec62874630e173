"""Compile the Triton kernels for GPUs that need not be present, and print their registers and spills.

python -m benchmarks.registers

Each is compiled from the arguments of a real call, so it is the variant that users get.
"""

import argparse
import itertools
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from hippo_torch._block import triton_kernels as block_kernels
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.schemes import SCHEMES
from hippo_torch._legs import triton as backend
from hippo_torch._legs.interface import Plan

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
DTYPES = {"float32": torch.float32, "bfloat16": torch.bfloat16, "float64": torch.float64}


def recurrence(method: str, order: int, dtype: torch.dtype) -> None:
    """A call and its adjoint, with time cut into chunks where the order allows."""
    plan, x = Plan(SCHEMES[method], order, 16, False, 0, chunk=4), torch.empty(2, 16, 8, dtype=dtype)
    states = x.new_empty(*x.shape, order)
    carry = backend.forward(plan, x, None, states)
    backend.adjoint(plan, x.to(carry.dtype), carry, states)


def block(order: int, dtype: torch.dtype) -> None:
    """The normalization, and a selective block's clock with its adjoint."""
    c, pace = torch.empty(2, 16, 8, order, dtype=working_dtype(dtype)), torch.empty(2, 16, dtype=dtype)
    block_kernels.normalize(c, 1e-6, c.new_empty(2, 16))
    growth, history, *_ = block_kernels.tick(pace, None, None)
    block_kernels.tick_back(pace, growth, history, growth, None)


CALLS: dict[str, Callable[[int, torch.dtype], None]] = {
    "four-number": lambda order, dtype: recurrence("bilinear", order, dtype),
    "zoh": lambda order, dtype: recurrence("zoh", order, dtype),
    "foh": lambda order, dtype: recurrence("foh", order, dtype),
    "block": block,
}


def compiled(call: Callable[..., None], target: GPUTarget, *arguments: Any) -> list[Any]:
    """The kernels that `call` would launch on `target`, each once."""
    found = {}

    def launcher(kernel: Any, grid: tuple[int]) -> Callable[..., None]:
        def compile_only(*given: Any, **options: Any) -> None:
            binary = kernel.run(*given, grid=grid, warmup=True, **options)
            found[binary.hash] = binary

        return compile_only

    # Triton keeps its compiled kernels by device, so each target stands for one.
    driver = SimpleNamespace(
        get_current_device=lambda: target, get_current_stream=lambda _: 0, get_current_target=lambda: target
    )
    triton.runtime.driver.set_active(driver)
    with mock.patch.object(triton.JITFunction, "__getitem__", launcher):
        call(*arguments)
    return list(found.values())


def usage(kernel: Any) -> tuple[int, int]:
    """Registers per thread, and bytes per thread spilled to memory."""
    if "amdgcn" in kernel.asm:
        report, fields = kernel.asm["amdgcn"], [r"\.vgpr_count:", r"\.private_segment_fixed_size:"]
    else:
        with tempfile.TemporaryDirectory() as folder:
            binary, tool = Path(folder, "kernel.cubin"), Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
            binary.write_bytes(kernel.asm["cubin"])
            report, fields = subprocess.check_output([tool, "-res-usage", binary], text=True), ["REG:", "STACK:"]
    registers, spilled = (int(re.findall(rf"{field}\s*(\d+)", report)[0]) for field in fields)
    return registers, spilled


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--orders", type=int, nargs="+", default=[64, 256, 1024, 4096])
    parser.add_argument("--calls", choices=CALLS, nargs="+", default=list(CALLS))
    parser.add_argument("--dtypes", choices=DTYPES, nargs="+", default=["float32"])
    chosen = parser.parse_args()
    print(f"Triton {triton.__version__}: registers / spilled bytes per thread, in the order of launch")
    print(f"{'call':<12}{'dtype':<9}{'order':>6}  {'kernel':<18}" + "".join(f"{name:>12}" for name in TARGETS))
    for call, dtype, order in itertools.product(chosen.calls, chosen.dtypes, chosen.orders):
        by_target = [compiled(CALLS[call], target, order, DTYPES[dtype]) for target in TARGETS.values()]
        for kernels in zip(*by_target, strict=True):
            cells = "".join(f"{'{} / {}'.format(*usage(kernel)):>12}" for kernel in kernels)
            print(f"{call:<12}{dtype:<9}{order:>6}  {kernels[0].name:<18}{cells}", flush=True)


if __name__ == "__main__":
    main()
