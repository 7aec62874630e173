"""The wait for a first result, each in a new process, as a multiple of the time that `import torch` took there."""

import os
import statistics
import subprocess
import sys
import tempfile

_PROBE = """
import time
start = time.perf_counter()
import torch
imported = time.perf_counter()
import hippo_torch
{}
print((time.perf_counter() - imported) / (imported - start))
"""
_LEGS = "hippo_torch.LegS(64)(torch.ones(4, 100))"
_BLOCK = "hippo_torch.LegSBlock(32, selective=True)(torch.ones(4, 100, 32)).sum().backward()"

LIMITS = {
    "import hippo_torch": 0.1,
    "first result of LegS, empty cache": 2.0,
    "first result of LegS, full cache": 0.75,
    "first training step of a selective block, empty cache": 4.0,
    "first training step of a selective block, full cache": 0.75,
}


def measure(rounds: int) -> dict[str, float]:
    """The median for each entry of `LIMITS`. Each includes the import of hippo_torch, but not that of torch."""
    runs = [[*_probe("", 1), *_probe(_LEGS, 2), *_probe(_BLOCK, 2)] for _ in range(rounds)]
    return dict(zip(LIMITS, map(statistics.median, zip(*runs, strict=True)), strict=True))


def _probe(call: str, processes: int) -> list[float]:
    """The `processes` run one after the other, with a cache that starts empty."""
    with tempfile.TemporaryDirectory() as folder:
        command, environment = [sys.executable, "-c", _PROBE.format(call)], os.environ | {"NUMBA_CACHE_DIR": folder}
        return [float(subprocess.check_output(command, env=environment)) for _ in range(processes)]
