"""The right answers for a mixer that reads both ways: each document is cut out, and given to the reference alone."""

import numpy as np
import torch

from hippo_torch import LegSMixer
from tests.mixer.support import expected
from tests.support import array


def lively(module):
    """`module`, with mixers whose paces often reach zero."""
    for mixer in module.modules():
        if isinstance(mixer, LegSMixer):
            mixer.control.weight.data *= 3
            mixer.skip.data.normal_()
    return module


def expected_both_ways(layer, x, times=None, lengths=None, mask=None, reset=None):
    """All arguments have the batch first."""
    x = array(x)
    real = np.ones(x.shape[:2], bool) if mask is None else mask.numpy()
    if lengths is not None:
        real = real & (np.arange(x.shape[1]) < lengths.numpy()[:, None])
    documents = np.zeros(x.shape[:2], int) if reset is None else reset.numpy().cumsum(1)
    y = np.zeros_like(x)
    for row in range(len(x)):
        for document in np.unique(documents[row][real[row]]):
            own = real[row] & (documents[row] == document)
            stamps = None if times is None else np.broadcast_to(array(times), x.shape[:2])[row, own]
            mirrored = None if times is None else -stamps[::-1]
            y[row, own] += expected(layer.forwards, x[None, row, own], stamps)[0]
            y[row, own] += expected(layer.backwards, x[None, row, own][:, ::-1], mirrored)[0, ::-1]
    return torch.from_numpy(y)
