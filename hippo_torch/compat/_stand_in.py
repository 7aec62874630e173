"""The matrices that the originals hold and we do not need: built when read, and checked when loaded."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hippo_torch._common import checks
from hippo_torch._common.schemes import Array
from hippo_torch._runtime.torch_private import is_traced
from hippo_torch.nn._layer import Layer


class StandIn(Layer):
    """A module whose `_MATRICES` appear on demand, with the module's device and dtype.

    Nothing is computed from those that are `_FIXED`. So a checkpoint or an assignment that gives
    them other numbers is refused, where the original would have gone on with them.
    """

    _MATRICES: tuple[str, ...]
    _FIXED: tuple[str, ...]
    _like: Tensor
    eval_matrix: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._prepare()

    def _prepare(self) -> None:
        # This buffer holds nothing, but follows `.to()`. No checkpoint would bring it back from the meta device.
        like = torch.empty(0)
        if like.is_meta:
            like = torch.empty(0, device="cpu")
        self.register_buffer("_like", like, persistent=False)
        self._built: dict[tuple[str, torch.dtype, torch.device], Tensor] = {}

    def _matrix(self, name: str) -> Array:
        raise NotImplementedError

    def _place(self, name: str) -> tuple[torch.dtype, torch.device]:
        return self._like.dtype, self._like.device

    def _matches(self, name: str, given: Tensor) -> bool:
        return close(given, self._matrix(name))

    def __getattr__(self, name: str) -> Tensor | nn.Module:
        if name not in self._MATRICES:
            return super().__getattr__(name)
        held = self._built.get((name, *self._place(name)))
        if held is not None:
            return held
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self._build)(name)
        return self._build(name)

    def _build(self, name: str) -> Tensor:
        dtype, device = self._place(name)
        with torch.inference_mode(False):
            matrix = torch.from_numpy(np.ascontiguousarray(self._matrix(name))).to(dtype).to(device)
        if not is_traced():
            self._built[name, dtype, device] = matrix
        return matrix

    def __setattr__(self, name: str, value: object) -> None:
        if name in self._FIXED:
            unchanged = isinstance(value, Tensor) and not value.requires_grad and self._matches(name, value)
            if not unchanged:
                raise ValueError(self._refusal(name))
        super().__setattr__(name, value)  # type: ignore[arg-type]

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, object],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        for name in self._MATRICES:
            saved = state_dict.pop(prefix + name, None)  # this dictionary is torch's copy of the user's
            if saved is not None and not saved.is_meta and not self._matches(name, saved):
                error_msgs.append(self._refusal(prefix + name))
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )

    def _refusal(self, name: str) -> str:
        return (
            f"{name} is not the fixed matrix of {type(self).__name__}({self.extra_repr()}), which cannot run "
            "another or train it; give the constructor the arguments that the matrix was made with"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_built": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_built" not in state:  # pickled by the first release
            self._prepare()


def close(given: Tensor, wanted: Array) -> bool:
    """Whether `given` is `wanted`, rounded to float32 as the originals do, and perhaps further."""
    if given.shape != wanted.shape or not given.is_floating_point():
        return False
    values = given.detach().cpu().double()
    # A model that was once in half precision keeps that rounding when it is widened again.
    formats = torch.bfloat16, torch.float16, torch.float32
    exact = torch.from_numpy(np.ascontiguousarray(wanted))
    slack = 1e-6 * exact.abs().max()
    rounding = next((kind for kind in formats if torch.equal(values.to(kind).double(), values)), torch.float32)
    limits = torch.finfo(rounding)
    allowed = limits.eps * (exact.abs() + limits.tiny) + slack
    return bool(((values - exact).abs() <= allowed).all())


def time_first(inputs: Tensor) -> Tensor:
    inputs = checks.float_tensor("inputs", inputs)
    if inputs.ndim == 0:
        raise ValueError("inputs must have a length axis, but got a scalar")
    return inputs
