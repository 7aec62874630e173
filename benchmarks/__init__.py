"""Benchmarks: run `python -m benchmarks` from the root of a checkout."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "examples"))  # S4D and the mixer's peers are also their models
