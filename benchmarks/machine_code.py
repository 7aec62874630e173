"""Counts from a compiled kernel's machine code. They are static: an instruction counts once, however often it runs."""

import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import triton
from triton.compiler import CompiledKernel

_NVIDIA_TENSOR = r"[A-Z]*MMA\b"
_NVIDIA_FLOAT64 = r"D(ADD|MUL|FMA|MMA|MNMX|SETP)\b|\S*(F64|64H)"
_AMD_TENSOR = r"v_mfma"
_AMD_FLOAT64 = r"v_\w*f64"
_INSTRUCTION_BYTES = 16


@dataclass
class Code:
    """`registers` and `spilled` bytes are for each thread. `tensor` and `float64` are among the `instructions`."""

    registers: int
    spilled: int
    instructions: list[str]
    tensor: int
    float64: int


def read(binary: CompiledKernel) -> Code:
    if "amdgcn" in binary.asm:
        return _read_amd(binary.asm["amdgcn"])
    return _read_nvidia(binary.asm["cubin"])


def loops(code: Code) -> list[range]:
    """The instructions of each loop in NVIDIA code: from the target of a backward branch to that branch."""
    found = []
    for end, instruction in enumerate(code.instructions):
        branch = re.match(r"BRA\b.*\b(0x[0-9a-f]+)", instruction)
        if branch is None:
            continue
        body = range(int(branch[1], 16) // _INSTRUCTION_BYTES, end + 1)
        # Rare paths are laid out after the kernel's exit, and branch back from there.
        if len(body) > 1 and not _count(r"EXIT|RET", code.instructions[body.start : body.stop]):
            found.append(body)
    return found


def _read_nvidia(cubin: bytes) -> Code:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(cubin)
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", "-sass", path]
        listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    instructions = re.findall(r"(?m)^\s*/\*[0-9a-f]+\*/\s+(?:@\S+\s+)?(.*?)\s*;", listing)
    return Code(
        registers=_field("REG", listing),
        spilled=_field("STACK", listing),
        instructions=instructions,
        tensor=_count(_NVIDIA_TENSOR, instructions),
        float64=_count(_NVIDIA_FLOAT64, instructions),
    )


def _read_amd(listing: str) -> Code:
    instructions = re.findall(r"(?m)^\t([a-z]+_\w+.*)", listing)
    return Code(
        registers=_field(r"\.vgpr_count", listing),
        spilled=_field(r"\.private_segment_fixed_size", listing),
        instructions=instructions,
        tensor=_count(_AMD_TENSOR, instructions),
        float64=_count(_AMD_FLOAT64, instructions),
    )


def _field(name: str, listing: str) -> int:
    return int(re.findall(rf"{name}:\s*(\d+)", listing)[0])


def _count(pattern: str, instructions: list[str]) -> int:
    return sum(re.match(pattern, instruction) is not None for instruction in instructions)
