import gc
import importlib.util
import os
from unittest import mock

import pytest
import torch
from hypothesis import HealthCheck, settings

import hippo_torch
from hippo_torch._common import kernels, products
from tests.support import DEVICES, PATHS, marked

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # read when the backend is first used
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, whose NumPy would fight over the cores
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "1")  # else it tries each instruction set in a new process
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
gc.set_threshold(50_000)  # compilers make many objects, and few cycles

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=12, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=DEVICES)
def device(request):
    return request.param


@pytest.fixture(autouse=True, scope="session")
def _quicker_interpreter():
    """Triton's interpreter patches all of its language again at each call of a helper, which takes half its time."""
    interpreter = importlib.import_module("triton.runtime.interpreter") if importlib.util.find_spec("triton") else None
    if not hasattr(interpreter, "_patch_lang"):
        return
    patch, launch, patched = interpreter._patch_lang, interpreter.GridExecutor.__call__, set()

    def once_for_each_module(function):
        if function.__module__ in patched:
            return None
        patched.add(function.__module__)
        return patch(function)

    def afresh(*arguments, **options):
        patched.clear()
        return launch(*arguments, **options)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = once_for_each_module, afresh


def pytest_collection_finish():
    gc.freeze()  # else every collection of garbage walks all of torch and all the tests


@pytest.fixture(params=marked(PATHS, lambda path: path.quick), ids=str)
def path(request):
    """Each scheme on each backend, on each device present."""
    return request.param


@pytest.fixture(params=marked(PATHS, lambda path: path.quick or not path.interpreted), ids=str)
def every_path(request):
    """The same with fewer left to the slow tests, for the tests of each scheme's numbers."""
    return request.param


@pytest.fixture(params=marked([path for path in PATHS if not path.interpreted], lambda path: path.quick), ids=str)
def fast_path(request):
    """`path`, without Triton's interpreter, which takes milliseconds for each step."""
    return request.param


@pytest.fixture(params=[True, False], ids=["all", "last"])
def sequences(request):
    return request.param


@pytest.fixture
def budget():
    """`set_table_budget`, from an empty cache, and undone afterwards."""
    before = hippo_torch.table_memory().budget
    hippo_torch.set_table_budget(0)
    hippo_torch.set_table_budget(before)
    yield hippo_torch.set_table_budget
    hippo_torch.set_table_budget(before)


@pytest.fixture
def tf32(monkeypatch):
    """TF32 allowed, and emulated in the products that guard against it."""

    def cut(matrix):
        return (matrix.view(torch.int32) & -(1 << 13)).view(torch.float32) if matrix.dtype == torch.float32 else matrix

    multiply = products._multiply
    monkeypatch.setattr(products, "_multiply", mock.Mock(wraps=lambda left, right: multiply(cut(left), cut(right))))
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")
    assert products._multiply.called


@pytest.fixture
def without_numba(monkeypatch):
    monkeypatch.setattr(kernels, "works", {("numba", kernels.HOST): False})
