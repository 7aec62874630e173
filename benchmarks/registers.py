"""Compile the Triton kernel for GPUs that need not be present, and print its registers and spills.

python -m benchmarks.registers
"""

import argparse
import itertools
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import triton
from triton.backends.compiler import GPUTarget

from hippo_torch._common.schemes import SCHEMES
from hippo_torch._legs.triton import kernels
from hippo_torch._legs.triton.launch import lanes, options

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
# The types of the samples and states, of the carry, and of the growth; None for what is left out.
CALLS = {
    "float32": ("*fp32", "*fp32", "*fp32", None),
    "float32, last state": ("*fp32", None, "*fp32", None),
    "bfloat16, times": ("*bf16", "*bf16", "*fp32", "*fp32"),
    "gradient for times": ("*fp32", "*fp32", "*fp32", "*fp32"),
    "float64, times": ("*fp64", "*fp64", "*fp64", "*fp64"),
}


def compile_for(target: GPUTarget, order: int, call: str, backwards: bool) -> Any:
    x, states, carry, growth = CALLS[call]
    names = kernels.run.arg_names
    pointers = {"x": carry if backwards else x, "states": states, "carry": carry, "final": carry, "growth": growth}
    pointers |= dict.fromkeys(["changes", "sums"], carry if "gradient" in call else None)
    values = [*itertools.chain(*SCHEMES["bilinear"].rule[1:]), lanes(order), backwards]
    constants: dict[str, Any] = dict(zip(names[-len(values) :], values, strict=True))
    constants |= {name: None for name, kind in pointers.items() if kind is None}
    signature = {name: "constexpr" if name in constants else pointers.get(name, "i64") for name in names}
    source = triton.compiler.ASTSource(kernels.run, signature, constants)
    return triton.compile(source, target=target, options=options(order))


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
    chosen = parser.parse_args()
    print(f"Triton {triton.__version__}: registers / spilled bytes per thread, forward and adjoint")
    print(f"{'call':<22}{'order':>6}" + "".join(f"{name:>23}" for name in TARGETS))
    for call, order in itertools.product(chosen.calls, chosen.orders):
        cells = [
            ", ".join("{} / {}".format(*usage(compile_for(target, order, call, back))) for back in (False, True))
            for target in TARGETS.values()
        ]
        print(f"{call:<22}{order:>6}" + "".join(f"{cell:>23}" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
