"""The command that counts machine code, and the counts that the docs promise."""

import re

import pytest

from tests.support import python

pytest.importorskip("triton")


def counted(*arguments):
    """For each table that the command prints, its rows by column, and the lines after them."""
    printed = python("-m", "benchmarks.registers", *arguments, without=["TRITON_INTERPRET"])
    tables = []
    for table in printed.split("\n\n")[1:]:
        _, header, *lines = table.splitlines()
        columns = header.split()
        rows = [dict(zip(columns, line.split(), strict=True)) for line in lines if "." in line.split()[0]]
        tables.append((rows, lines[len(rows) :]))
    return tables


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layer", "kernels"), [(["block"], 5), (["legs", "--methods", "foh"], 3)], ids=["block", "foh"]
)
def test_the_kernels_compile_for_nvidia_and_amd_without_spills(layer, kernels):
    tables = counted(*layer, "--dtype", "bfloat16", "--shape", 1, 512, "--width", 4, "--targets", "sm_90", "gfx942")
    assert len(tables) == 2
    for rows, _ in tables:
        assert len(rows) >= kernels
        assert all(row["spilled"] == "0" and int(row["registers"]) > 0 for row in rows)
        assert any(int(row["float64"]) > 0 for row in rows)


@pytest.mark.slow
def test_legs_takes_at_most_110_instructions_for_each_256_bytes():
    tables = counted("legs", "--shape", 8, 200, "--options", "times", "mask", "reset")
    assert len(tables) == 3
    for rows, (_, per_bytes) in tables:
        assert [(row["programs"], row["spilled"], row["tensor"]) for row in rows] == [("2048", "0", "0")] * 2
        forward, adjoint = map(int, re.findall(r"(\d+) (?:forward|adjoint)", per_bytes))
        assert 40 < forward <= 110  # the arithmetic alone takes more than 40
        assert 40 < adjoint <= 110


def test_without_a_layer_each_call_and_dtype_becomes_a_command():
    registers = pytest.importorskip("benchmarks.registers")
    commands = registers._commands(["--calls", "foh", "block", "--dtypes", "bfloat16", "--orders", "16"])
    foh, block = map(registers._parser().parse_args, commands)
    assert (foh.methods, foh.orders, foh.dtype) == (["foh"], [16], "bfloat16")
    assert next(block.steps(block)).title.startswith("LegSBlock(8, 16, selective=True), bfloat16")
    assert len(registers._commands([])) == 4
