"""Threads and worker processes."""

import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

from hippo_torch import legs
from hippo_torch._runtime import team, threads
from tests.support import assert_close, expected, python

WORKERS = """
import sys
import torch
from hippo_torch import legs
from tests.support import METHODS, assert_close

X = torch.randn(70, 600, generator=torch.Generator().manual_seed(0))
CALLS = [(method, backend, complete) for method in METHODS for backend in ("auto", "dense") for complete in (0, 1)]

def run(call):
    return legs(X, 8, call[0], backend=call[1], return_sequences=bool(call[2]))

if __name__ == "__main__":
    torch.set_num_threads(2)
    wanted = list(map(run, CALLS))
    assert torch.get_num_threads() == 2
    loader = torch.utils.data.DataLoader(
        CALLS, batch_size=None, collate_fn=run, num_workers=2, multiprocessing_context=sys.argv[1], timeout=200
    )
    for got, want in zip(loader, wanted, strict=True):
        assert_close(got, want)
    print("same")
"""

# It prints how many system threads began during the calls, and how many took part in the largest.
SIXTEEN_THREADS = """
import os
import threading
import torch
from hippo_torch._runtime import threads

def alive():
    return set(os.listdir("/proc/self/task"))

torch.set_num_threads(16)
large = torch.ones(1 << 20)
large.add_(1)
before, seen = alive(), set()
for needed in [2, 5, 3, 16] * 5:
    everyone, working = threading.Barrier(needed, timeout=60), set()
    def job(first, stop):
        working.add(threading.get_native_id())
        everyone.wait()
    threads.share(job, needed, 1, 1 << 40)
    large.add_(1)
    seen |= alive()
print(len(seen - before), len(working))
"""

needs_openmp = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the runtime may be out of reach")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_calls_from_several_threads(fast_path, sequences, budget, two_threads):
    layer, x = fast_path.layer(8, sequences), fast_path.noise(70, 600)
    want, lengths = expected(x, 8, fast_path.method), [600, 300, 77, 600, 450, 9] * 2
    with ThreadPoolExecutor(4) as pool:
        for length, c in zip(lengths, pool.map(lambda length: layer(x[:, :length]), lengths), strict=True):
            assert_close(c, want[:, :length] if sequences else want[:, length - 1])


@pytest.mark.parametrize("context", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
@pytest.mark.slow
def test_data_loader_workers_after_use_in_the_parent(context, tmp_path):
    (tmp_path / "workers.py").write_text(WORKERS)
    assert python(tmp_path / "workers.py", context) == "same\n"


@pytest.mark.parametrize("count", [1, 2])
def test_the_thread_count_is_respected(count, two_threads, monkeypatch):
    used = []
    monkeypatch.setattr(
        team, "find", lambda: SimpleNamespace(run=lambda task, needed, _: (used.append(needed), task()))
    )
    torch.set_num_threads(count)
    legs(torch.ones(256, 1024), 32)
    assert max(used, default=1) == torch.get_num_threads() == count


@needs_openmp
def test_work_runs_on_torchs_own_threads(two_threads, monkeypatch):
    monkeypatch.setattr(threads, "_pool", None)
    both, seen = threading.Barrier(2, timeout=60), set()
    threads.share(lambda *_: (both.wait(), seen.add(threading.get_native_id())), 2, 1, 1 << 30)
    assert len(seen) == 2


@needs_openmp
@pytest.mark.slow
def test_calls_of_any_size_between_torchs_own_start_no_system_threads():
    assert python("-c", SIXTEEN_THREADS, without=["OMP_NUM_THREADS"]).split() == ["0", "16"]


@needs_openmp
@pytest.mark.parametrize("needed", [1, 2, 4])
def test_only_the_threads_that_are_needed_enter_python(needed):
    entered = []
    team.find().run(lambda: entered.append(threading.get_native_id()), needed, 4)
    assert len(entered) == len(set(entered)) == needed
    assert threading.get_native_id() in entered


@pytest.mark.parametrize(("items", "work"), [(50, 1000), (3, 1 << 30)], ids=["little work", "one group"])
def test_work_for_one_thread_wakes_no_other(items, work, two_threads, monkeypatch):
    monkeypatch.setattr(team, "find", None)
    monkeypatch.setattr(threads, "_pool", None)
    calls = []
    threads.share(lambda *edges: calls.append((*edges, threading.get_native_id())), items, 3, work)
    assert calls == [(0, items, threading.get_native_id())]


@pytest.mark.parametrize("forked", [False, True], ids=["openmp", "pool"])
def test_each_job_runs_once_and_errors_come_back(forked, two_threads, monkeypatch):
    monkeypatch.setattr(threads, "_forked", forked)
    done = []
    threads.share(lambda first, stop: done.extend(range(first, stop)), 50, 3, 1 << 30)
    assert sorted(done) == list(range(50))
    with pytest.raises(ZeroDivisionError):
        threads.share(lambda first, stop: 1 / (stop - 50), 50, 1, 1 << 30)


def test_a_large_output_is_not_reused_while_a_view_lives():
    view = legs(torch.ones(64, 1024), 32)[-1, -1]
    legs(torch.zeros(64, 1024), 32)
    assert_close(view, torch.eye(32)[0])
