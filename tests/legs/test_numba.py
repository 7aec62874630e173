"""Installs where Numba, or its cache, is not as it should be."""

import shutil

import numpy as np
import pytest
import torch

from hippo_torch import legs, reconstruct
from hippo_torch._common import kernels
from hippo_torch._common.kernels import KernelError
from hippo_torch._legs.numba import launch
from hippo_torch._numba import sources
from tests.support import ROOT, assert_close, check_both_ways, expected, python, uneven

# The smallest kernel that has helpers in other files.
KERNEL = """
import numpy, hippo_torch
from hippo_torch._numba import jit
print(hippo_torch.__file__, jit.kernel(jit._add_up, numpy.dtype("f8"))(numpy.ones(32)))
"""


@pytest.fixture
def install(tmp_path):
    """Runs code against a copy of the package."""
    shutil.copytree(ROOT / "hippo_torch", tmp_path / "hippo_torch", ignore=shutil.ignore_patterns("__pycache__"))

    def run(code, **variables):
        printed = python("-c", code, cwd=tmp_path, without=["NUMBA_CACHE_DIR"], PYTHONPATH=str(tmp_path), **variables)
        assert printed.startswith(str(tmp_path))
        return printed.split()[-1]

    return run


@pytest.mark.slow
def test_an_install_with_nowhere_to_write(install, tmp_path):
    # A file where each cache folder would go blocks even a user whom permissions do not stop.
    for blocked in tmp_path / "hippo_torch/_numba/__pycache__", tmp_path / "home":
        blocked.touch()
    assert install(KERNEL, **dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))) == "32.0"
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.slow
def test_the_cache_survives_damage_and_follows_every_source(install, tmp_path):
    assert install(KERNEL) == "32.0"
    (index,), (data,) = tmp_path.rglob("*_add_up*.nbi"), tmp_path.rglob("*_add_up*.nbc")
    for file in index, data:
        whole = file.read_bytes()
        file.write_bytes(whole[: len(whole) // 2])
        assert install(KERNEL) == "32.0"
        assert file.stat().st_size > len(whole) // 2  # mended, so that the next process need not compile
    helpers = tmp_path / "hippo_torch/_numba/simd.py"
    helpers.write_text(helpers.read_text().replace("LANES = 32 ", "LANES = 2 * 8 "))
    assert install(KERNEL) == "16.0"


def test_a_kernel_depends_on_what_it_imports_and_on_no_other_kernel():
    def used_by(name):
        return {
            file.relative_to(ROOT / "hippo_torch").as_posix() for file in sources.used_by(ROOT / "hippo_torch" / name)
        }

    shared = {"_numba/jit.py", "_numba/kinds.py", "_numba/memory.py", "_numba/pipeline.py", "_numba/simd.py"}
    assert used_by("_windows/banded_kernels.py") == {"_windows/banded_kernels.py", *shared}
    cell = used_by("_rnn/numba_kernels.py")
    assert cell >= {"_numba/activations.py", "_common/schemes.py", "_legs/numba/rescaling.py", *shared}
    assert not cell & {"_legs/numba/kernels.py", "_legs/numba/__init__.py", "_windows/banded_kernels.py"}


@pytest.mark.slow
def test_only_a_change_to_its_own_sources_recompiles_a_kernel(install, tmp_path):
    assert install(KERNEL) == "32.0"
    kept = set(tmp_path.rglob("*.nbc"))
    with (tmp_path / "hippo_torch/_legs/numba/tile.py").open("a") as other:
        other.write("# changed\n")
    assert install(KERNEL) == "32.0"
    assert set(tmp_path.rglob("*.nbc")) == kept
    # An upgrade under a running process: its old code must not be kept under the name of the new files.
    upgrade = """
import pathlib, hippo_torch._numba.simd as simd
file = pathlib.Path(simd.__file__)
file.write_text(file.read_text().replace("LANES = 32 ", "LANES = 2 * 8 "))
"""
    assert install(upgrade + KERNEL) == "32.0"
    assert install(KERNEL) == "16.0"


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["sys.modules['numba'] = None", "import numba; numba.njit = None"])
def test_without_numba_dense_serves_with_one_warning(damage):
    code = f"""
import sys, warnings, torch, hippo_torch
assert "numba" not in sys.modules and "triton" not in sys.modules
{damage}
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    x, layer = torch.randn(2, 9), hippo_torch.LegS(4)
    c, state = layer(x[:, :8], lengths=[8, 8], return_state=True)
    assert torch.allclose(layer.step(x[:, 8], state)[0], hippo_torch.legs(x, 4, backend="dense")[:, 8], atol=1e-5)
    hippo_torch.LegSRNN(1, 3)(x[..., None])[0].sum().backward()
print(*(warning.message for warning in caught), sep="\\n")
try:
    hippo_torch.legs(x, 4, backend="numba")
except ImportError as error:
    print(error)
"""
    warning, error = python("-c", code).splitlines()
    assert "slower 'dense' backend" in warning
    assert error.startswith("backend 'numba' needs the numba package")


def test_a_kernel_that_does_not_compile_is_given_up_once(monkeypatch):
    def refuse(*_):
        raise KernelError("numba", "LLVM said no")

    monkeypatch.setattr(kernels, "works", {})
    monkeypatch.setattr(launch, "kernel", refuse)
    x = torch.randn(2, 9, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="slower 'dense' backend.*LLVM said no") as caught:
        check_both_ways(legs(x, 4), x, "bilinear")
    assert len(caught) == 1
    with pytest.raises(RuntimeError, match="backend 'numba' failed: LLVM said no"):
        legs(x, 4, backend="numba")


def test_what_numba_would_compile_also_runs_without_it(monkeypatch):
    x, mask, times = torch.randn(2, 9, dtype=torch.float64), torch.rand(2, 9) < 0.8, uneven(2, 9).requires_grad_()
    reset, stamps = torch.rand(2, 9) < 0.2, np.array([-(2**63) + 1, 0, 2**63 - 1])

    def results():
        c = legs(x, 4, times=times, mask=mask, reset=reset)
        return c, torch.autograd.grad(c.square().sum(), times)[0], reconstruct(c, 5), legs(x[:, :3], 4, times=stamps)

    want = results()
    assert_close(want[-1], expected(x[:, :3], 4, "bilinear"))
    monkeypatch.setattr(kernels, "works", {("numba", kernels.HOST): False})
    for pair in zip(results(), want, strict=True):
        assert_close(*pair)
