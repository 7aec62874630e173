"""The cost of importing the package and of the first call, each in a new process."""

import json
import os
import statistics
import subprocess
import sys
import tempfile

_PROBE = """
import time, torch
start = time.perf_counter()
import hippo_torch
imported = time.perf_counter()
hippo_torch.LegS(64)(torch.ones(4, 100))
print([imported - start, time.perf_counter() - imported])
"""

LIMITS = {"import after torch": 0.1, "first call, once per install": 10.0, "first call, after that": 1.5}


def measure(rounds: int) -> dict[str, float]:
    """Seconds for each entry of `LIMITS`."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        cold, *warm = (
            json.loads(subprocess.check_output([sys.executable, "-c", _PROBE], env=environment))
            for _ in range(1 + rounds)
        )
    importing, calling = map(statistics.median, zip(*warm, strict=True))
    return dict(zip(LIMITS, (importing, cold[1], calling), strict=True))
