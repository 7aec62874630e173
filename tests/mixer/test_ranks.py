"""One sequence across ranks, against one process. The cases are in ranks.py, and each set of processes runs all."""

import json
import os
import re
import subprocess
import sys

import pytest
import torch

from hippo_torch import LegSMixer
from tests.mixer.ranks import CASES, LOOPBACK, needs_gloo
from tests.support import ROOT, python


@pytest.mark.slow
@needs_gloo
@pytest.mark.parametrize("size", [2, 3])
def test_ranks_agree_with_one_process(size, tmp_path):
    commands = [[sys.executable, "-m", "tests.mixer.ranks", str(rank), str(size), tmp_path] for rank in range(size)]
    environment = os.environ | LOOPBACK | {"PYTHONPATH": str(ROOT)}
    processes = [subprocess.Popen(command, cwd=ROOT, env=environment) for command in commands]
    try:
        codes = [process.wait(400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    results = [json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(size)]
    failures = [
        f"rank {rank}, {name}: {failure}"
        for name in CASES
        for rank, result in enumerate(results)
        if (failure := result.get(name, "did not run"))
    ]
    assert not failures, "\n".join(failures)
    assert codes == [0] * size


def test_only_a_process_group_is_taken():
    with pytest.raises(TypeError, match=r"group must be a torch\.distributed process group"):
        LegSMixer(8)(torch.randn(1, 3, 8), group=[0, 1])


@pytest.mark.slow
@needs_gloo
def test_the_benchmark_runs():
    printed = python("-m", "benchmarks.ranks", "--widths", 8, "--numbers", 512, "--rounds", 1)
    assert re.match(r"width 8, length 64: \d+\.\d+ times as fast", printed)
