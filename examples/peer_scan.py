"""The recurrence of Mamba-2 and of Gated DeltaNet in stock torch, for heads that share one query and one key.

    S[t] = decay[t] S[t - 1] + key[t] ⊗ written[t]        y[t] = query[t] · S[t]

Mamba-2 writes its value. Gated DeltaNet writes ``beta[t] (value[t] - decay[t] key[t] · S[t - 1])``, the delta rule.
`transformers` copies the query and the key for each head. Here they are used once for all, which is much quicker.
"""

import math

import torch
from torch import Tensor

_LONGEST_CHUNK = 64
_LEAST_LOG_DECAY = -60  # torch's exp is slow on numbers that underflow


def scan(query: Tensor, key: Tensor, value: Tensor, log_decay: Tensor, beta: Tensor | None = None) -> Tensor:
    """`y`, shaped as `value` is: (batch, length, heads, channels).

    `query` and `key` are (batch, length, keys). `log_decay` and `beta` are (batch, length, heads).
    """
    count = math.ceil(value.shape[1] / _LONGEST_CHUNK)
    queries, keys, values, log_decays = (tensor.chunk(count, 1) for tensor in (query, key, value, log_decay))
    betas = [None] * len(values) if beta is None else beta.chunk(count, 1)
    state = None
    outputs = []
    for chunk in zip(queries, keys, values, log_decays, betas, strict=True):
        y, state = _chunk(state, *chunk)
        outputs.append(y)
    return torch.cat(outputs, 1)


def _chunk(
    state: Tensor | None, query: Tensor, key: Tensor, value: Tensor, log_decay: Tensor, beta: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The chunk's `y`, and the next `state`, (batch, keys, heads * channels). None stands for zeros."""
    total = log_decay.cumsum(1)
    by_head = total.mT.contiguous()
    between = (by_head[..., None] - by_head[..., None, :]).clamp(_LEAST_LOG_DECAY, 0).exp()  # (batch, heads, t, s)
    since_start = total.exp()[..., None]  # (batch, t, heads, 1)
    until_end = (total[:, -1:] - total).exp()[..., None]

    written = value
    if beta is not None:
        if state is not None:
            written = written - since_start * (key @ state).view_as(value)
        overlaps = beta.mT[..., None] * between * (key @ key.mT)[:, None]
        scaled = (beta[..., None] * written).transpose(1, 2)
        written = torch.linalg.solve_triangular(overlaps, scaled, upper=False, unitriangular=True).transpose(1, 2)

    scores = between * (query @ key.mT).tril()[:, None]
    y = (scores @ written.transpose(1, 2)).transpose(1, 2)
    after = key.mT @ (until_end * written).flatten(2)
    if state is None:
        return y, after
    kept = since_start[:, -1:].expand(-1, -1, -1, value.shape[3]).flatten(2)
    return y + since_start * (query @ state).view_as(value), after + kept * state
