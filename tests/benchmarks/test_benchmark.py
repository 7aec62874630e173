import itertools
import json

import pytest
import torch

from benchmarks import harness
from benchmarks.__main__ import GROUPS, main


@pytest.mark.slow
def test_quick_mode_checks_and_reports_every_case(device, tmp_path, capsys):
    groups = [group for group in GROUPS if group not in ("startup", "lengths")]  # these compile more kernels
    threads = str(torch.get_num_threads())
    main(["--quick", "--device", device, "--threads", threads, "--output", str(tmp_path), "--only", *groups])
    stem, printed = tmp_path / f"benchmark-{torch.device(device).type}", capsys.readouterr().out
    cases = json.loads(stem.with_suffix(".json").read_text())["cases"]
    assert len(cases) >= len(groups)
    assert all(case["name"] in printed for case in cases)
    assert stem.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / f"by-length-{torch.device(device).type}.png").read_bytes().startswith(b"\x89PNG")


def test_a_wrong_result_is_never_timed():
    wrong = harness.Contender(lambda: torch.ones(1), lambda got: harness.relative_error(got, torch.tensor([1.001])))
    with pytest.raises(AssertionError, match="wrong is off by"):
        harness.measure(harness.Case("case", {"wrong": wrong}), torch.device("cpu"), 1)


def test_a_missing_device_takes_one_line():
    with pytest.raises(SystemExit, match=r"^There is no cuda:99 device here, so nothing was measured\.$"):
        main(["--device", "cuda:99"])


def test_contenders_take_turns():
    calls = []
    contenders = {name: harness.Contender(lambda name=name: calls.append(name), None) for name in "ab"}
    assert list(harness.measure(harness.Case("case", contenders), torch.device("cpu"), 3)) == ["a", "b"]
    assert "".join(name for name, _ in itertools.groupby(calls)) == "ab" * 6  # checked, paced, three rounds, weighed
