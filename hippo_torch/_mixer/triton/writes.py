"""What each position has written by the end of its chunk, for a value of one; and the adjoint.

    writes[n * KEYS + j, s] = w[last, s, n] key[j, s]

Layout. `writes` is (tasks, ORDER * KEYS, CHUNK), and w is the first `CHUNK` columns of `ends`. A program of the adjoint
takes one task, `KEY_LANES` keys at a time.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

import torch
import triton
import triton.language as tl
from torch import Tensor

from hippo_torch._mixer.triton.sizes import Sizes, power_of_two


@triton.jit
def _adjoint(
    ends, key, grad_writes, grad_responses, grad_key,
    HEADS: tl.constexpr, KEYS: tl.constexpr, ORDER: tl.constexpr, CHUNK: tl.constexpr, KEY_LANES: tl.constexpr,
):  # fmt: skip
    task = tl.program_id(0).to(tl.int64)
    s = tl.arange(0, CHUNK)[None, :]
    for first_key in range(0, KEYS, KEY_LANES):
        j = (first_key + tl.arange(0, KEY_LANES))[:, None]
        keys = tl.load(key + (task // HEADS * KEYS + j) * CHUNK + s, j < KEYS, 0.0)
        total = tl.zeros_like(keys)
        for n in range(ORDER):
            given = tl.load(grad_writes + ((task * ORDER + n) * KEYS + j) * CHUNK + s, j < KEYS, 0.0)
            total += given * tl.load(ends + (task * ORDER + n) * (CHUNK + ORDER) + s)
            sums = grad_responses + (task * ORDER + n) * CHUNK + s
            so_far = tl.load(sums, s * 0 + first_key > 0, 0.0)
            tl.store(sums, so_far + tl.sum(given * keys, 0)[None, :])
        tl.store(grad_key + (task * KEYS + j) * CHUNK + s, total, j < KEYS)
        tl.debug_barrier()


def forward(sizes: Sizes, ends: Tensor, key: Tensor, dtype: torch.dtype) -> Tensor:
    responses = ends.view(sizes.chunks, sizes.heads, sizes.order, 1, -1)[..., : sizes.chunk]
    writes = ends.new_empty(sizes.chunks, sizes.heads, sizes.order, sizes.keys, sizes.chunk, dtype=dtype)
    return torch.mul(responses, key[:, None, None], out=writes).view(sizes.tasks, -1, sizes.chunk)


def adjoint(sizes: Sizes, ends: Tensor, key: Tensor, grad_writes: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of w, (tasks, order, chunk), and of the key."""
    grad_responses = ends.new_empty(sizes.tasks, sizes.order, sizes.chunk)
    grad_key = ends.new_empty(sizes.chunks, sizes.heads, sizes.keys, sizes.chunk)
    tensors = ends, key, grad_writes, grad_responses, grad_key
    sizes.launch(_adjoint, sizes.tasks, *tensors, warps=2, KEY_LANES=min(power_of_two(sizes.keys), 16))
    return grad_responses, grad_key.sum(1)
