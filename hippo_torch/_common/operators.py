"""What the operators share. Their names and schemas are in saved programs, and never change."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NoReturn

import torch
from torch import Tensor

from hippo_torch._common import kernels
from hippo_torch._runtime.torch_private import constant_when_compiled

_LIBRARY = torch.library.Library("hippo_torch", "DEF")

_NOTHING_TO_DO = nullcontext()

Rule = Callable[..., Any]


def define(
    schema: str,
    compute: Rule,
    fake: Rule,
    vmap: Rule | None = None,
    *,
    save: Rule | None = None,
    backward: Rule | None = None,
    capturable: bool = False,
) -> Any:
    """Register and return an operator. `save` and `backward` are as in `torch.library.register_autograd`.

    Unless it is `capturable`, it works on the host, and compilers keep it out of CUDA graphs. If it is, it has
    an overload that they do keep out: see `for_backend`.
    """
    name, safe, unsafe = schema.partition("(")[0], (torch.Tag.pt2_compliant_tag,), (torch.Tag.cudagraph_unsafe,)
    overloads = {name: safe, f"{name}.with_host": safe + unsafe} if capturable else {name: safe + unsafe}
    for overload, tags in overloads.items():
        _LIBRARY.define(overload + schema.removeprefix(name), tags=tags)
        _LIBRARY.impl(overload, compute, "CompositeExplicitAutograd")
        torch.library.register_fake(f"hippo_torch::{overload}", fake, lib=_LIBRARY)
        if vmap is not None:
            torch.library.register_vmap(f"hippo_torch::{overload}", vmap, lib=_LIBRARY)
        if backward is not None:
            torch.library.register_autograd(f"hippo_torch::{overload}", backward, setup_context=save, lib=_LIBRARY)
    return getattr(torch.ops.hippo_torch, name).default


def for_backend(operator: Any, like: Tensor, backend: str) -> Any:
    """A capturable `operator`, or its other overload if on this GPU the call will need the host."""
    if not like.is_cuda or torch.compiler.is_exporting() or kernels.takes_triton(like.device, backend):
        return operator
    return operator.overloadpacket.with_host


def transformable(operator: Any, save: Rule, backward: Rule, jvp: Rule | None = None) -> Rule:
    """`operator` for use under `torch.func` and forward mode, which its registered autograd does not serve."""
    members = {"forward": lambda *inputs: operator(*inputs), "setup_context": save, "backward": backward, "jvp": jvp}
    body = {name: staticmethod(rule) for name, rule in members.items() if rule is not None}
    function: Any = type("Transformable", (torch.autograd.Function,), body | {"generate_vmap_rule": True})
    return function.apply


def save_nothing(ctx: Any, inputs: Any, output: Any) -> None:
    """For an operator that has no derivative."""


def refuse_second_derivative(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "second derivatives are not supported where times need a gradient, as in a selective block; pass times.detach()"
    )


def merge_rows(tensor: Tensor | None, mapped: int | None, copies: int, rows: int, axis: int = 0) -> Tensor | None:
    """For vmap rules: `tensor` with its `mapped` axis (or copies of it) folded into its `rows` on `axis`."""
    if tensor is None:
        return None
    tensor = tensor.unsqueeze(axis) if mapped is None else tensor.movedim(mapped, axis)
    return tensor.expand(*tensor.shape[:axis], copies, rows, *tensor.shape[axis + 2 :]).flatten(axis, axis + 1)


def unmapped_shape(tensor: Tensor, mapped: int | None) -> list[int]:
    """For vmap rules: the shape that the mapped function sees."""
    return [size for place, size in enumerate(tensor.shape) if place != mapped]


def autocasting(device: torch.device) -> bool:
    return _has_autocast(device.type) and torch.is_autocast_enabled(device.type)


@constant_when_compiled  # torch 2.9 cannot trace it
def _has_autocast(kind: str) -> bool:
    return torch.amp.is_autocast_available(kind)


def exactly(compute: Rule) -> Rule:
    """`compute`, whose first argument is a tensor, `without_autocast`."""

    def guarded(first: Tensor, *rest: Any) -> Any:
        with without_autocast(first.device):
            return compute(first, *rest)

    return guarded


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Within this, products keep the precision of their input."""
    return torch.autocast(device.type, enabled=False) if autocasting(device) else _NOTHING_TO_DO
