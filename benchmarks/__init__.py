"""Benchmarks: run `python -m benchmarks` from the root of a checkout."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "examples"))  # the S4D baseline is also one of their models
