"""A device that is not the CPU, yet computes. Importing this registers it for the whole process.

Its tensors are ordinary ones on torch's spare device type, over host memory. Each operation runs on
CPU views of that memory. Like a GPU it refuses to mix with the CPU, and like MPS it has no float64;
within `with_triton` it is like a CUDA device instead.
`watch` counts what a real device would be asked to do.
"""

import contextlib
import dataclasses
from unittest import mock

import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from hippo_torch._common import kernels
from hippo_torch._runtime import transfer

_TYPE = "standin"
NAME = f"{_TYPE}:0"

_setup_privateuseone_for_python_backend(_TYPE)
_module = getattr(torch, _TYPE)
_module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
_module.get_rng_state = lambda *_: torch.get_rng_state()
_module.set_rng_state = lambda state, *_: torch.set_rng_state(state)
_module.synchronize = lambda *_: None

aten = torch.ops.aten
_AS_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_HOST = torch.device("cpu")
_SET_STORAGE = aten.set_.source_Storage_storage_offset
_READ_BACK = {"_local_scalar_dense", "nonzero", "equal", "masked_select"}
_INDEXING = {"index", "_index_put_impl_"}  # these take their indices from the host too


@dataclasses.dataclass
class Costs:
    launches: int = 0
    synchronizations: int = 0
    uploads: int = 0
    uploaded_bytes: int = 0
    recording: list = dataclasses.field(default_factory=list)  # what a CUDA graph would hold, but for the addresses


_costs, _has_float64 = Costs(), False
transfer.QUEUES_COPIES.add(_TYPE)


@contextlib.contextmanager
def watch():
    global _costs
    _costs = Costs()
    try:
        yield _costs
    finally:
        _costs = Costs()


@contextlib.contextmanager
def with_triton(run=True):
    """With float64, and with Triton's kernels, each counted as one launch and, if `run`, interpreted."""
    from triton.runtime.interpreter import InterpretedFunction

    interpret = InterpretedFunction.run

    def launch(kernel, *args, **kwargs):
        _note(kernel.fn.__name__, args, kwargs)
        _costs.launches += 1
        if run:
            args, kwargs = tree_map(lambda value: _on_host(value) if _is_ours(value) else value, (args, kwargs))
            interpret(kernel, *args, **kwargs)

    with (
        mock.patch(f"{__name__}._has_float64", True),
        mock.patch.object(InterpretedFunction, "run", launch),
        mock.patch.dict(kernels.works, {("triton", torch.device(NAME)): True}),
    ):
        yield


def _note(name, args, kwargs):
    leaves = tree_leaves((args, kwargs))
    _costs.recording.append((name, [leaf.shape if isinstance(leaf, torch.Tensor) else str(leaf) for leaf in leaves]))


def _is_ours(value):
    return isinstance(value, torch.Tensor) and value.device.type == _TYPE


def _share_memory(target, source):
    """Make `target` a view of what `source` holds, whatever their devices."""
    held = source.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(held.data_ptr(), target.device, held.nbytes())
    storage.keeps_alive = held
    _SET_STORAGE.redispatch(_AS_CPU, target, storage, source.storage_offset(), source.shape, source.stride())
    return target


def _on_host(tensor):
    if not tensor.numel():
        return torch.empty(tensor.shape, dtype=tensor.dtype, device=_HOST)
    view = _share_memory(torch.empty(0, dtype=tensor.dtype, device=_HOST), tensor)
    torch._C._set_neg(view, tensor.is_neg())
    return view


def _on_device(tensor):
    if tensor.dtype == torch.float64 and not _has_float64:
        raise TypeError("this device has no float64")
    return _share_memory(torch._C._acc.create_empty_tensor((0,), tensor.dtype), tensor)


def _upload(tensor):
    _costs.uploads += 1
    _costs.uploaded_bytes += tensor.nbytes


def _copy(source, target, non_blocking=False):
    if not _is_ours(source):
        _upload(target)
        _costs.synchronizations += not non_blocking
    elif not _is_ours(target):
        _costs.synchronizations += 1
    else:
        _costs.launches += 1
    (_on_host(target) if _is_ours(target) else target).copy_(_on_host(source) if _is_ours(source) else source)
    return target


def _run(operation, *args, **kwargs):
    name = operation._schema.name.removeprefix("aten::")
    if name == "_copy_from":
        return _copy(*args)
    _note(name, args, kwargs)
    _costs.launches += not name.startswith("empty")
    _costs.synchronizations += name in _READ_BACK
    for value in tree_leaves((args, kwargs)):
        if isinstance(value, torch.Tensor) and value.ndim and not _is_ours(value):
            if name not in _INDEXING or not any(value is index for index in args[1]):
                raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}")
            _upload(value)
            _costs.synchronizations += 1

    originals = {}

    def lowered(value):
        if _is_ours(value):
            view = _on_host(value)
            originals[id(view)] = value, view
            return view
        return _HOST if isinstance(value, torch.device) else value

    def raised(value):
        if not isinstance(value, torch.Tensor):
            return value
        return originals[id(value)][0] if id(value) in originals else _on_device(value)

    # The dispatcher hands over wrapped numbers as plain ones, which not every operation takes back.
    args = [
        torch.tensor(value, device=_HOST) if isinstance(value, int | float) and str(formal.type) == "Tensor" else value
        for value, formal in zip(args, operation._schema.arguments, strict=False)
    ]
    result = operation(*tree_map(lowered, args), **tree_map(lowered, kwargs))
    for original, view in originals.values():
        if original.shape != view.shape:  # an `out` that was resized
            _share_memory(original, view)
    return tree_map(raised, result)


_fallbacks, _views = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_fallbacks.fallback(_run, "PrivateUse1")
_fallbacks.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
for _view in (
    aten.view.default,
    aten.view.dtype,
    aten.as_strided.default,
    aten._reshape_alias.default,
    aten.unfold.default,
    _SET_STORAGE,
):
    _views.impl(_view, lambda *args, view=_view, **kwargs: view.redispatch(_AS_CPU, *args, **kwargs), "PrivateUse1")
