"""Compiling every CPU kernel, by making the smallest calls that run it."""

import torch
from torch import Tensor

from hippo_torch._common import checks, kernels
from hippo_torch._reconstruct.call import reconstruct
from hippo_torch.nn.block import LegSBlock
from hippo_torch.nn.memory import LegS
from hippo_torch.nn.mixer import LegSMixer
from hippo_torch.nn.rnn import LegSRNN
from hippo_torch.nn.windows import LegT


def compile_kernels(dtype: torch.dtype | None = None) -> None:
    """Compile all CPU kernels now and keep them on disk, so that no later call or process has to wait for one.

    With a `dtype`, only those for input of that type. Raises an ImportError if Numba cannot be used.
    """
    dtypes = (torch.float32, torch.float64) if dtype is None else (checks.float_dtype(dtype),)
    kernels.load("numba", "hippo_torch._numba.jit")
    with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"), torch.random.fork_rng(devices=[]):
        for each in dtypes:
            _call_everything(torch.ones(2, 3, 8, dtype=each, requires_grad=True))


@torch.autocast("cpu", enabled=False)
def _call_everything(x: Tensor) -> None:
    for method in "bilinear", "foh":  # the other methods share these kernels
        layer = LegS(2, method, backend="numba")
        c, state = layer(x, return_state=True)
        last = LegS(2, method, return_sequences=False, backend="numba")(x, times=torch.arange(3))
        _backward(c, layer.step(x[:, 0], state)[0], last)
        _backward(LegSRNN(8, 2, order=2, method=method, dtype=x.dtype)(x)[0])
    for times in torch.arange(3), torch.arange(3.0):  # integer and float times compile separate kernels
        _backward(LegSBlock(8, selective=True, dtype=x.dtype)(x, times=times))
    mixer = LegSMixer(8, dtype=x.dtype)
    wide_mixer = LegSMixer(64, keys=32, dtype=x.dtype)  # on a long input, it takes the kernels that work in chunks
    _backward(mixer(x), wide_mixer(x.repeat(1, 100, 8)))
    with torch.no_grad():
        mixer.step(x[:, 0])
    window = LegT(2, 4)
    c, state = window(x, return_state=True)
    _backward(c, window.step(x[:, 0], state)[0], reconstruct(c, 2), reconstruct(c[0, 0, 0], 2))


def _backward(*outputs: Tensor) -> None:
    torch.autograd.backward([output.sum() for output in outputs])
