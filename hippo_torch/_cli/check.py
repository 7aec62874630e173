"""Compile the kernels, test every layer on each device, and print what a bug report needs.

Each layer runs forward and backward in float32, and is compared with a direct computation in float64 on the CPU. The
exit status is 1 if anything fails.
"""

import argparse
import importlib.metadata
import importlib.util
import os
import platform
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

import hippo_torch
from hippo_torch import FouT, LagT, LegS, LegSBlock, LegSMixer, LegSRNN, LegT, compat, reference
from hippo_torch._legs import backends

_BATCH = 2
_LENGTH = 70
_WIDTH = 16
_ORDER = 8
_WINDOW = 20
_TOLERANCE = 1e-4  # relative to the largest value
_METHODS = ("bilinear", "approx_bilinear", "backward_euler", "forward_euler", "zoh", "foh")
_SETTINGS = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "OMP_NUM_THREADS", "NUMBA_CACHE_DIR", "NUMBA_DISABLE_JIT")

_Check = Callable[[], str]  # returns what it found, or raises


class _Mismatch(Exception):
    pass


def main(arguments: list[str] | None = None) -> None:
    argparse.ArgumentParser(prog="hippo-torch check", description=__doc__).parse_args(arguments)
    print(*_environment(), sep="\n")
    print("\nCompiling the CPU kernels, which takes a while the first time.", flush=True)
    passed = [_run("kernels", _compile)]
    for device in _devices():
        print(f"\n{device}: {_describe(device)}", flush=True)
        passed += [_run(name, check) for name, check in _checks(device)]
    if not all(passed):
        raise SystemExit(
            f"\n{passed.count(False)} of {len(passed)} checks failed. Put all this output in a bug report."
        )
    print(f"\nAll {len(passed)} checks passed.")


def _environment() -> Iterator[str]:
    yield f"hippo-torch {hippo_torch.__version__}, in {Path(hippo_torch.__file__).parent}"
    yield f"Python {platform.python_version()} on {platform.platform()}"
    yield f"torch {torch.__version__}, with CUDA {torch.version.cuda} and ROCm {torch.version.hip}"
    yield ", ".join(f"{name} {_version(name)}" for name in ("numpy", "numba", "llvmlite", "triton"))
    yield from (f"{name}={os.environ[name]}" for name in _SETTINGS if name in os.environ)


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not found"


def _devices() -> list[torch.device]:
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    devices = [torch.device("cpu")]
    if accelerator:
        devices += [torch.device(accelerator.type, index) for index in range(torch.accelerator.device_count())]
    return devices


def _describe(device: torch.device) -> str:
    if device.type == "cpu":
        return f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, threads: {torch.get_num_threads()}"
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        return f"{torch.cuda.get_device_name(device)}, capability {major}.{minor}"
    return "an accelerator"


def _run(name: str, check: _Check) -> bool:
    """Print one line; and for a crash, the traceback. Falling back to a slower path counts as a failure."""
    passed = False
    details = ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = check()
            passed = True
        except _Mismatch as error:
            found = str(error)
        except Exception as error:  # whatever it is, the other checks should still run
            found = type(error).__name__
            details = traceback.format_exc()
    messages = dict.fromkeys(str(warning.message) for warning in caught)
    passed = passed and not any(message.startswith("hippo_torch is using") for message in messages)
    print(f"  {'ok' if passed else 'FAILED':<8}{name:<36}{found}")
    sys.stdout.write("".join(f"          warning: {message}\n" for message in messages) + details)
    sys.stdout.flush()
    return passed


def _compile() -> str:
    start = time.perf_counter()
    hippo_torch.compile_kernels()
    return f"{time.perf_counter() - start:.0f} s"


def _checks(device: torch.device) -> Iterator[tuple[str, _Check]]:
    if device.type == "cuda":
        yield "Triton's self-check", partial(_triton, device)
    for method in _METHODS:
        yield f"LegS, {method}", partial(_legs, device, method, timed=False)
    for method in "bilinear", "foh":
        yield f"LegS, {method}, with times", partial(_legs, device, method, timed=True)
    for kind, measure in (LegT, "legt"), (FouT, "fourier"), (LagT, "lagt"):
        yield kind.__name__, partial(_window, device, kind(_ORDER, _WINDOW), measure)
    trainable: dict[str, Callable[..., nn.Module]] = {
        "LegSBlock": partial(LegSBlock, _WIDTH, _ORDER),
        "LegSBlock, selective": partial(LegSBlock, _WIDTH, _ORDER, selective=True),
        "LegSMixer": partial(LegSMixer, _WIDTH),
        "LegSRNN": partial(LegSRNN, _WIDTH, _WIDTH, _ORDER),
    }
    for name, build in trainable.items():
        yield name, partial(_trainable, device, build)


def _triton(device: torch.device) -> str:
    if importlib.util.find_spec("triton") is None:
        return "not run, as Triton is not installed"
    if backends.gpu_kernel(device) is None:
        raise _Mismatch("the kernel does not work here, so calls take a slower path")
    return "the kernel is in use"


def _legs(device: torch.device, method: str, timed: bool) -> str:
    order = 3 if method == "forward_euler" else _ORDER  # forward Euler magnifies rounding errors at higher orders
    times = np.random.default_rng(0).uniform(0.5, 1.5, _LENGTH).cumsum() if timed else None
    responses = reference.recurrence(np.eye(_LENGTH), order, method, times)
    return _linear(device, partial(LegS(order, method), times=times), responses)


def _window(device: torch.device, layer: nn.Module, measure: str) -> str:
    A, B = compat.transition(measure, _ORDER)
    half_step = A / (2 * _WINDOW)
    identity = np.eye(_ORDER)
    c: np.ndarray = np.zeros((_ORDER, _LENGTH))
    responses = []
    for impulse in np.eye(_LENGTH):
        c = np.linalg.solve(identity - half_step, (identity + half_step) @ c + B * impulse / _WINDOW)
        responses.append(c.T)
    return _linear(device, layer, np.stack(responses))


def _linear(device: torch.device, layer: Callable[[Tensor], Tensor], responses: np.ndarray) -> str:
    """`responses` holds the coefficients at each step after an impulse at each sample, as (step, sample, order)."""
    wanted = _passes(lambda x: torch.einsum("tsn,bsw->btwn", torch.from_numpy(responses), x), "cpu", torch.float64)
    return _compare(_passes(layer, device, torch.float32), wanted)


def _trainable(device: torch.device, build: Callable[..., nn.Module]) -> str:
    torch.manual_seed(0)
    layer = build()
    definition = build(backend="dense", dtype=torch.float64)
    definition.load_state_dict(layer.state_dict())
    for module in definition.modules():
        module.register_forward_hook(lambda *_: None)  # a layer with hooks takes its plain path
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "backend 'dense'")  # the user did not choose that backend, so is not warned
        wanted = _passes(definition, "cpu", torch.float64)
    return _compare(_passes(layer.to(device), device, torch.float32), wanted)


def _passes(layer: Callable[[Tensor], Tensor], device: torch.device | str, dtype: torch.dtype) -> list[Tensor]:
    """The output, the input's gradient and any parameters' gradients, for an input that is the same each time."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(_BATCH, _LENGTH, _WIDTH, generator=generator).to(device, dtype).requires_grad_()
    output = layer(x)
    if isinstance(output, tuple):  # an RNN also returns its state
        output = output[0]
    parameters = list(layer.parameters()) if isinstance(layer, nn.Module) else []
    cotangent = torch.randn(output.shape, generator=generator).to(output)
    by_input, *by_parameter = torch.autograd.grad(output, [x, *parameters], cotangent)
    results = [output.detach(), by_input]
    if parameters:
        results.append(torch.cat([gradient.flatten() for gradient in by_parameter]))
    return results


def _compare(got: list[Tensor], wanted: list[Tensor]) -> str:
    errors = [(a.cpu().double() - b).abs().max() / b.abs().max() for a, b in zip(got, wanted, strict=True)]
    found = f"error {errors[0]:.0e}, in the gradients {torch.stack(errors[1:]).max():.0e}"
    if not all(error <= _TOLERANCE for error in errors):
        raise _Mismatch(f"{found}; the limit is {_TOLERANCE:.0e}")
    return found
