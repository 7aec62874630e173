"""Compile the kernels that most tests need, so that Numba's cache holds them. It checks nothing."""

import torch

from hippo_torch import LegS, LegSRNN

for dtype in torch.float64, torch.float32:
    x = torch.ones(2, 3, 1, dtype=dtype, requires_grad=True)
    for method in "bilinear", "foh":
        for sequences in True, False:
            LegS(2, method, return_sequences=sequences)(x).sum().backward()
    LegS(2)(x, times=torch.arange(3.0, requires_grad=True)).sum().backward()
    LegSRNN(1, 2, dtype=dtype)(x)[0].sum().backward()
