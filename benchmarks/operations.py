"""Count the tensor operations that a warm `dense` call launches, on the meta device.

python -m benchmarks.operations
"""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from hippo_torch import legs
from hippo_torch._common.schemes import SCHEMES
from hippo_torch._legs import operator as recurrence

_FREE = ("empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view")


class Recorder(TorchDispatchMode):
    """Notes the operations that launch work, and the devices and dtypes that they touch.

    The recurrence is one operator to the dispatcher, so this steps inside it.
    """

    def __init__(self) -> None:
        super().__init__()
        self.launches: list[str] = []
        self.seen: set[tuple[str, torch.dtype]] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.ops.hippo_torch.recurrence.default:
            with self:
                return recurrence._compute(recurrence._Arguments(*args))
        result = func(*args, **(kwargs or {}))
        if not func.is_view and func.overloadpacket.__name__ not in _FREE:
            self.launches.append(func.overloadpacket.__name__)
            self.seen |= {
                (leaf.device.type, leaf.dtype) for leaf in tree_leaves((args, result)) if type(leaf) is Tensor
            }
        return result


def record(method: str, length: int, order: int, sequences: bool) -> tuple[Recorder, Recorder]:
    """The forward and the backward pass of a second call on 32 sequences."""
    dtype = torch.float64 if SCHEMES[method].explicit and order > 32 else torch.float32  # float32 would overflow
    x = torch.empty(32, length, dtype=dtype, device="meta", requires_grad=True)
    for _ in range(2):
        with Recorder() as forward:
            c = legs(x, order, method, backend="dense", return_sequences=sequences)
        cotangent = torch.empty_like(c)
        with Recorder() as backward:
            torch.autograd.grad(c, x, cotangent)
    return forward, backward


def main() -> None:
    lengths = 256, 1024, 4096, 16384
    print(f"{'forward + backward, order 64':<30}" + "".join(f"{length:>12}" for length in lengths) + "  last state")
    for method in SCHEMES:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "forward_euler at order|backend 'dense' must build")
            calls = [record(method, length, 64, True) for length in lengths] + [record(method, 4096, 64, False)]
        cells = (" + ".join(str(len(part.launches)) for part in call) for call in calls)
        print(f"{method:<30}" + "".join(f"{cell:>12}" for cell in cells))


if __name__ == "__main__":
    main()
