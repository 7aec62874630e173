"""Compiling ahead, and the notice while a user waits."""

import gc
import io
import sys
import threading
import time

import pytest

from hippo_torch._numba import waiting
from tests.support import python


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def wait(monkeypatch):
    """What a long wait has printed before its end."""
    monkeypatch.setattr(waiting, "_PATIENCE", 0.001)
    monkeypatch.setattr(waiting, "_announced", False)
    monkeypatch.delenv("HIPPO_TORCH_QUIET", raising=False)

    def run(stream, compiling=True):
        monkeypatch.setattr(sys, "stderr", stream)
        before = set(threading.enumerate())
        with waiting.announced(lambda: compiling):
            for thread in set(threading.enumerate()) - before:
                thread.join(5 if compiling else 0.05)
            return stream.getvalue()

    return run


def test_a_long_compile_is_announced_once_in_one_line(wait):
    (line,) = wait(Terminal()).splitlines()
    assert "compiling" in line
    assert wait(Terminal()) == ""


def test_nothing_is_printed_into_a_pipe_or_for_a_cached_kernel_or_on_request(wait, monkeypatch):
    assert wait(io.StringIO()) == ""
    assert wait(Terminal(), compiling=False) == ""
    monkeypatch.setenv("HIPPO_TORCH_QUIET", "1")
    assert wait(Terminal()) == ""


def test_a_short_compile_is_not_announced(wait, monkeypatch):
    monkeypatch.setattr(waiting, "_PATIENCE", 0.2)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with waiting.announced(lambda: True):
        pass
    time.sleep(0.3)
    assert terminal.getvalue() == ""


@pytest.mark.parametrize("enabled", [False, True])
def test_the_garbage_collector_is_left_as_it_was(enabled):
    (gc.enable if enabled else gc.disable)()
    with pytest.raises(KeyError), waiting.without_collection():
        raise KeyError
    assert gc.isenabled() == enabled
    gc.enable()


@pytest.mark.slow
def test_after_compile_kernels_no_call_needs_another_kernel():
    code = """
import torch, warnings
from hippo_torch import *
from hippo_torch._numba import jit
seed = torch.get_rng_state()
with torch.inference_mode():
    compile_kernels()
assert torch.equal(seed, torch.get_rng_state())
late, cached = [], jit._cached
jit._cached = lambda function, *rest: late.append(function.__qualname__) or cached(function, *rest)
for dtype in torch.float32, torch.float64, torch.bfloat16:
    x = torch.randn(3, 70, 16, dtype=dtype, requires_grad=True)
    methods = "bilinear", "approx_bilinear", "backward_euler", "forward_euler", "zoh", "foh"
    windows = [LegT(8, 9), FouT(8, 9), LagT(8, 9), LegT(8, 9, "zoh")]
    layers = [LegS(5, method, return_sequences=every) for method in methods for every in (True, False)]
    layers += [LegSBlock(16, selective=selective, dtype=dtype) for selective in (True, False)]
    layers += [LegSMixer(16, dtype=dtype), LegSMixer(16, 3, keys=2, heads=2, conv=1, dtype=dtype)]
    for layer in layers + windows:
        timed = [] if layer in windows else [{"times": torch.arange(70)}, {"times": torch.arange(70.0)}]
        for options in {}, {"mask": x[..., 0] > -1}, {"reset": x[..., 0] > 1}, *timed:
            layer(x, **options).sum().backward()
        layer.step(x[:, 0], layer(x, return_state=True)[1])[0].sum().backward()
    legs(x, 4, times=torch.arange(70.0, requires_grad=True)).sum().backward()
    for method in "approx_bilinear", "zoh":
        LegSRNN(16, 4, method=method, dtype=dtype)(x)[0].sum().backward()
    reconstruct(x, 9), reconstruct(x[0, 0], 9)
print(late)
"""
    assert python("-c", code).strip() == "[]"
