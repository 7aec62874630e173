"""Every private name of torch that this package uses, and what it is for.

Most only prove that a shortcut is safe. Where a torch lacks one, the answer is the cautious one, and
the call takes the public, slower route.
"""

import functools
import importlib
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])


def _find(name: str) -> object:
    try:
        return functools.reduce(getattr, name.split(".")[1:], torch)
    except AttributeError:
        return None


def _function(name: str) -> Callable[..., Any] | None:
    return cast(Callable[..., Any] | None, _find(name))


def _import(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


_transforms_active = _function("torch._C._are_functorch_transforms_active")  # is `torch.func` at work?
_dispatch_modes = _function("torch._C._len_torch_dispatch_stack")  # does a tracer or a counter watch?
_mode_in_slot = _function("torch._C._get_dispatch_mode")  # looks into `_PROXY_SLOT`
_PROXY_SLOT = _find("torch._C._TorchDispatchModeKey.PROXY")  # where `make_fx` keeps its mode
_key_included = _function("torch._C._dispatch_tls_is_dispatch_key_included")  # asks about `_PRE_DISPATCH`
_PRE_DISPATCH = _find("torch._C.DispatchKey.PreDispatch")  # `make_fx(pre_dispatch=True)` shows in this alone
_tracing_state = _function("torch._C._get_tracing_state") or torch.jit.is_tracing  # the private one is quicker
_has_storage = _function("torch._C._has_storage")  # false for the wrappers of `torch.func`
_is_zero = _function("torch.Tensor._is_zerotensor")  # autograd's zeros, which have no memory
_forward_mode_allowed = _function("torch._C._is_fwd_grad_enabled")  # false in the forward of an autograd function
_knows_dual_level = hasattr(forward_ad, "_current_level")  # is forward mode at work?

# The library that is linked to torch's OpenMP runtime. Without it, kernels run on Python's threads.
library_file = cast(str | None, _find("torch._C.__file__"))

# The registry that lets `torch.export` and `torch.func` see into a state. It has no public counterpart.
pytree: Any = _import("torch.utils._pytree")

_scan = _function("torch._higher_order_ops.scan")

# Torch looks these names up on our classes, so they have to be defined there:
# - `_qkv_same_embed_dim`, on `MixerAttention`. `nn.TransformerEncoder` and its layers read it from their `self_attn`,
#   and raise if it is missing. False keeps them from running a fused attention in place of the mixer.
# - `_load_from_state_dict`, on the modules of `compat`. It lets them check and drop the matrices in a checkpoint.

_all_modules = nn.modules.module  # it holds the hooks that apply to every module


def transformed() -> bool:
    """Whether `torch.func` or forward mode may be at work; an operator's own autograd serves neither."""
    if _transforms_active is None or not _knows_dual_level:
        return not torch.compiler.is_compiling()
    return _transforms_active() or forward_ad._current_level >= 0


def is_traced() -> bool:
    """Whether anything but ordinary autograd may need to see the operations that run."""
    return (
        torch.compiler.is_compiling()
        or _dispatch_modes is None
        or _dispatch_modes() > 0
        or transformed()
        or bool(_tracing_state())
        or _before_dispatch()
    )


def is_recorded() -> bool:
    """Whether a tracer is making a program of this call. Unlike a counter or `torch.func`, it freezes each branch."""
    if torch.compiler.is_compiling() or _tracing_state() or _before_dispatch():
        return True
    if _mode_in_slot is None or _PROXY_SLOT is None:
        return is_traced()
    return _mode_in_slot(_PROXY_SLOT) is not None


def _before_dispatch() -> bool:
    return _key_included is None or _PRE_DISPATCH is None or _key_included(_PRE_DISPATCH)


def is_bare_tensor(tensor: Tensor) -> bool:
    """Whether a tensor is surely bare: just the numbers in its memory, with nothing for the dispatcher to resolve."""
    if type(tensor) is not Tensor or _has_storage is None or _is_zero is None:
        return False
    return _has_storage(tensor) and not (tensor.is_meta or tensor.is_neg() or _is_zero(tensor) or tensor.is_nested)


def has_tangent(tensor: Tensor) -> bool:
    """Whether forward mode carries a derivative along with `tensor`."""
    if _knows_dual_level and forward_ad._current_level < 0:
        return False
    return forward_ad.unpack_dual(tensor).tangent is not None


def hooked(module: nn.Module) -> bool:
    """Whether calling `module` may run a hook, its own or a global one."""
    try:
        return bool(
            module._forward_hooks
            or module._forward_pre_hooks
            or module._backward_hooks
            or module._backward_pre_hooks
            or _all_modules._global_forward_hooks
            or _all_modules._global_forward_pre_hooks
            or _all_modules._global_backward_hooks
            or _all_modules._global_backward_pre_hooks
        )
    except AttributeError:
        return True


def reentrant_checkpoint() -> object:
    """A token for the reentrant checkpoint, if any, whose first pass is running and will need gradients."""
    if torch.is_grad_enabled() or torch.compiler.is_compiling() or _forward_mode_allowed is None:
        return None
    if _forward_mode_allowed() or torch.is_inference_mode_enabled():
        return None
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "forward" and frame.f_globals.get("__name__") == "torch.utils.checkpoint":
            context = frame.f_locals.get("ctx")
            if not any(getattr(context, "needs_input_grad", ())):
                return None
            return vars(context).setdefault("hippo_torch_token", object())
        frame = frame.f_back
    return None


def constant_when_compiled(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, which would import all of Dynamo along with this package."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def scan(advance: Callable[..., tuple[Tensor, Tensor]], first: Tensor, items: list[Tensor]) -> tuple[Tensor, Tensor]:
    """A loop over the first axis of `items` that an exported program keeps as a loop. It has no public counterpart."""
    if _scan is None:
        raise NotImplementedError("this torch has no scan operator, which a dynamic length needs; export a fixed one")
    return _scan(advance, first, items)


def name_tuple(kind: type, name: str) -> None:
    """Let a saved `torch.export` program take and return the named tuple `kind`."""
    if hasattr(pytree, "_register_namedtuple"):
        pytree._register_namedtuple(kind, serialized_type_name=name)
