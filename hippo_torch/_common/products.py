"""Matrix products that keep float32 accuracy, and the scan across chunks that is built on them."""

from collections.abc import Sequence

import torch
from torch import Tensor


def kept_bits(device: torch.device) -> int:
    """How many of float32's 24 significant bits a product on `device` may keep of its inputs."""
    if device.type == "cuda":
        setting = torch.backends.cuda.matmul.fp32_precision
    else:
        setting = torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
    return {"tf32": 11, "bf16": 8}.get(setting, 24)


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``. Where the user allows TF32, three products of split inputs make up for it.

    Switching TF32 off instead would change a process-wide setting under other threads.
    """
    bits = kept_bits(left.device) if left.dtype == torch.float32 else 24
    if bits == 24:
        return _multiply(left, right)
    leading_bits = -(1 << 24 - bits)  # as a mask
    left_top = (left.view(torch.int32) & leading_bits).view(torch.float32)
    right_top = (right.view(torch.int32) & leading_bits).view(torch.float32)
    rest = _multiply(left - left_top, right).add_(_multiply(left_top, right - right_top))
    return rest.add_(_multiply(left_top, right_top))


def _multiply(left: Tensor, right: Tensor) -> Tensor:
    # Left to itself, matmul runs some stacks of rows as a batch of many small products.
    if left.ndim > right.ndim:
        return (left.flatten(0, 1) @ right).unflatten(0, left.shape[:2])
    return left @ right


def merged(changes: Tensor) -> list[Tensor]:
    """`changes` (chunks, ..., order, order), then those across pairs of chunks, pairs of pairs, ..."""
    levels = [changes]
    while len(levels[-1]) >= 4:
        first = levels[-1][:-1:2]
        second = levels[-1][1::2]
        levels.append(first + second + product(first, second))
    return levels


def scan(u: Tensor, levels: Sequence[Tensor], *, transposed: bool = False) -> None:
    """In place and in logarithmic depth, ``u[j] += u[j-1] + u[j-1] @ levels[0][j]`` for j = 1, 2, ...

    `levels` is as from `merged`, for at least one chunk more than `u` has.
    """
    for depth, source, target in scan_rounds(len(u), transposed):
        sources = u[source]
        targets = u[target]
        first = max(source.start, target.start) >> depth
        changes = levels[depth][first::2][: len(targets)]
        targets.add_(product(sources, changes.mT if transposed else changes).add_(sources))


def scan_rounds(count: int, transposed: bool) -> list[tuple[int, slice, slice]]:
    """Brent and Kung's scan of `count` items: in each round, sources are added to targets ``2^depth`` away.

    It goes up the tree through the odd runs of each level, and down through the even ones.
    """
    depths = range(count.bit_length() - 1)
    upwards = [(depth, 1) for depth in depths]
    downwards = [(depth, 2) for depth in reversed(depths)]
    rounds = []
    for depth, run in upwards + downwards:
        distance = 1 << depth
        if (run + 1) * distance <= count:
            source = slice(run * distance - 1, count - distance, 2 * distance)
            target = slice((run + 1) * distance - 1, count, 2 * distance)
            rounds.append((depth, target, source) if transposed else (depth, source, target))
    return rounds[::-1] if transposed else rounds
