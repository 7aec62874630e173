"""Threads, worker processes, and installs that lack something."""

import multiprocessing
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from hippo_torch import legs
from hippo_torch._runtime import threads
from tests.support import ROOT, assert_close, expected, python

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
def test_data_loader_workers_after_use_in_the_parent(context, tmp_path):
    (tmp_path / "workers.py").write_text(WORKERS)
    assert python(tmp_path / "workers.py", context) == "same\n"


@pytest.mark.parametrize("count", [1, 2])
def test_the_thread_count_is_respected(count, two_threads, monkeypatch):
    used, share = [], threads.share
    monkeypatch.setattr(threads, "share", lambda work, jobs, count: (used.append(count), share(work, jobs, count)))
    torch.set_num_threads(count)
    legs(torch.ones(256, 1024), 32)
    assert max(used) == torch.get_num_threads() == count


@pytest.mark.parametrize("openmp", [threads._openmp, None], ids=["openmp", "pool"])
def test_each_job_runs_once_and_errors_come_back(openmp, monkeypatch):
    monkeypatch.setattr(threads, "_openmp", openmp)
    done = []
    threads.share(done.append, 50, 2)
    assert sorted(done) == list(range(50))
    with pytest.raises(ZeroDivisionError):
        threads.share(lambda job: 1 / (job - 40), 50, 2)


def test_a_large_output_is_not_reused_while_a_view_lives():
    view = legs(torch.ones(64, 1024), 32)[-1, -1]
    legs(torch.zeros(64, 1024), 32)
    assert_close(view, torch.eye(32)[0])


def test_an_install_with_nowhere_to_write(tmp_path):
    # A file where each cache folder would go blocks even a user whom permissions do not stop.
    shutil.copytree(ROOT / "hippo_torch", tmp_path / "hippo_torch", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in tmp_path / "hippo_torch/_backends/numba/__pycache__", tmp_path / "home":
        blocked.touch()
    code = "import torch, hippo_torch as h; print(h.__file__, h.legs(torch.ones(9), 2, backend='numba')[-1].round())"
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    printed = python("-c", code, cwd=tmp_path, without=["NUMBA_CACHE_DIR"], PYTHONPATH=str(tmp_path), **home)
    assert printed.startswith(str(tmp_path))
    assert "tensor([1.," in printed
    assert not list(tmp_path.rglob("*.nbi"))


def test_without_numba_dense_serves_with_one_warning():
    code = """
import sys, warnings, torch, hippo_torch
assert "numba" not in sys.modules and "triton" not in sys.modules
sys.modules["numba"] = None
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    x, layer = torch.randn(2, 9), hippo_torch.LegS(4)
    c, state = layer(x[:, :8], return_state=True)
    assert torch.allclose(layer.step(x[:, 8], state)[0], hippo_torch.legs(x, 4, backend="dense")[:, 8], atol=1e-5)
print(*(warning.message for warning in caught), sep="\\n")
try:
    hippo_torch.legs(x, 4, backend="numba")
except ImportError as error:
    print(error)
"""
    warning, error = python("-c", code).splitlines()
    assert "slower 'dense' backend" in warning
    assert error.startswith("backend 'numba' needs the numba package")
