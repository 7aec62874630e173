"""A mixer with the call of `nn.MultiheadAttention`."""

import math
import types
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from hippo_torch._common import checks
from hippo_torch._runtime import transfer
from hippo_torch._runtime.torch_private import is_bare_tensor, is_traced
from hippo_torch.nn._layer import Layer
from hippo_torch.nn.bidirectional import BidirectionalMixer
from hippo_torch.nn.mixer import LegSMixer


class _NoWeight:
    """Stands for a weight that only attention has. Torch keeps off its fast paths when one overrides its functions."""

    @classmethod
    def __torch_function__(cls, *_: object, **__: object) -> object:
        return NotImplemented


class MixerAttention(Layer):
    """A mixer in place of self-attention, as in ``layer.self_attn = MixerAttention(d_model, batch_first=...)``.

    Unlike `nn.MultiheadAttention`, it is batch first by default. Give it the `batch_first` of the layer that it
    replaces, or it will mix along the batch.

    Args:
        causal: if true, `mixer` is a `LegSMixer`, and never sees a later position, with or without a causal mask.
            If false, it is a `BidirectionalMixer`.
        d_model, order, settings: as for `LegSMixer`.
    """

    # Torch's encoder and its layers read these, to decide whether to run a fused attention in place of this module.
    _qkv_same_embed_dim = False
    in_proj_weight = _NoWeight()
    in_proj_bias = None
    out_proj = types.SimpleNamespace(weight=None, bias=None)

    def __init__(self, d_model: int, order: int = 8, *, causal: bool = False, **settings: object) -> None:
        super().__init__()
        kind: Callable[..., LegSMixer | BidirectionalMixer] = LegSMixer if causal else BidirectionalMixer
        self.mixer: LegSMixer | BidirectionalMixer = kind(d_model, order, **settings)
        self.causal = bool(causal)

    @property
    def batch_first(self) -> bool:
        return self.mixer.batch_first

    def reset_parameters(self) -> None:
        self.mixer.reset_parameters()

    def extra_repr(self) -> str:
        return f"causal={self.causal}, batch_first={self.batch_first}"

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = False,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, None]:
        """Returns the output, which has the shape of `query` and is zero at padding, and None for the weights.

        A mask is boolean, and true at what it hides; or it holds -inf there, and 0 elsewhere. On a device or in a
        compiled graph its values cannot be read, so wrong ones do not raise, and turn their rows to NaN.

        Args:
            query: (batch, length, d_model), with the length first unless `batch_first`; or (length, d_model).
            key, value: `query` again.
            key_padding_mask: (batch, length), whatever `batch_first` is; or (length,). It hides the padding.
            need_weights: must be false.
            attn_mask: if the layer is `causal`, the causal mask, (length, length) or a stack of them.
            average_attn_weights: has no effect.
            is_causal: may be true if the layer is `causal`.
        """
        self._check_request(query, key, value, need_weights, is_causal or attn_mask is not None)
        if query.is_nested and query.layout == torch.strided:
            if key_padding_mask is not None or attn_mask is not None:
                raise ValueError("a nested query has its own lengths, and takes neither key_padding_mask nor attn_mask")
            return self._nested(query), None

        x = self._batched(query)
        layout = checks.layout(x, self.batch_first)
        real = None
        # A mask whose values cannot be read raises no error. Its faults are (1 or batch, 1), and true for wrong rows.
        faults = []
        if key_padding_mask is not None:
            shape = (layout.batch, layout.length) if query.ndim == 3 else (layout.length,)
            padding, fault = self._read_padding(key_padding_mask, shape)
            real = layout.swap(~padding)
            faults.append(fault)
        if attn_mask is not None:
            faults.append(self._check_causal(attn_mask, layout.length))

        y = self.mixer(x, mask=real)
        for fault in faults:
            if fault is not None:
                invalid_rows = layout.swap(transfer.to_device(fault, y.device))
                y = y.masked_fill(invalid_rows.unsqueeze(2), math.nan)
        return y.reshape(query.shape), None

    def _check_request(self, query: Tensor, key: Tensor, value: Tensor, need_weights: bool, masked: bool) -> None:
        if not isinstance(query, Tensor):
            checks.float_tensor("query", query)
        for name, given in ("key", key), ("value", value):
            if not _is_same(given, query):
                raise ValueError(
                    f"{name} must be the same tensor as query, since MixerAttention is self-attention only; "
                    "call it as attention(x, x, x), and keep nn.MultiheadAttention for cross-attention"
                )
        if need_weights:
            raise ValueError("need_weights must be False, since a mixer's output does not come from a softmax")
        if masked and not self.causal:
            raise ValueError(
                "this MixerAttention reads both ways, so it takes neither attn_mask nor is_causal=True; "
                "build it with causal=True for the causal mask, and give padding as key_padding_mask"
            )

    def _batched(self, query: Tensor) -> Tensor:
        if checks.float_tensor("query", query).ndim not in (2, 3) or query.shape[-1] != self.mixer.d_model:
            axes = "batch, length" if self.batch_first else "length, batch"
            raise ValueError(
                f"query must be ({axes}, d_model) or (length, d_model) with {self.mixer.d_model} features, "
                f"but has shape {tuple(query.shape)}"
            )
        if query.ndim == 3:
            return query
        return query.unsqueeze(0 if self.batch_first else 1)

    def _nested(self, query: Tensor) -> Tensor:
        """In inference, an encoder whose first layer is attention drops the padding, and sends rows of any length."""
        rows = query.unbind()
        lengths = [len(row) for row in rows]
        x = self._batched(pad_sequence(list(rows), self.batch_first))
        outputs = self.mixer(x, lengths=lengths).unbind(0 if self.batch_first else 1)
        return torch.nested.as_nested_tensor([y[:length] for y, length in zip(outputs, lengths, strict=True)])

    def _read_padding(self, mask: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor | None]:
        """The padding as (batch, length), and the rows with a wrong value if those cannot be read."""
        hidden, wrong = _read_mask("key_padding_mask", mask)
        if mask.shape != shape:
            raise ValueError(self._wrong_shape("key_padding_mask", mask, shape))
        padding = torch.atleast_2d(hidden)
        if wrong is None:
            return padding, None
        return padding, torch.atleast_2d(wrong).any(1, keepdim=True)

    def _check_causal(self, mask: Tensor, length: int) -> Tensor | None:
        """Refuse any mask but the causal one. If its values cannot be read, return whether it is another."""
        hidden, wrong = _read_mask("attn_mask", mask)
        if mask.ndim not in (2, 3) or mask.shape[-2:] != (length, length):
            raise ValueError(self._wrong_shape("attn_mask", mask, (length, length)))
        positions = torch.arange(length, device=mask.device)
        differs = hidden != (positions > positions.unsqueeze(1))
        if not _is_readable(differs):
            if wrong is not None:
                differs = differs | wrong
            return differs.any().reshape(1, 1)
        if differs.any():
            raise ValueError(
                f"attn_mask must be the causal mask, which hides each later position and no other, but "
                f"{_first('attn_mask', mask, differs)}; a mixer takes no other, and padding goes in key_padding_mask"
            )
        return None

    def _wrong_shape(self, name: str, mask: Tensor, shape: tuple[int, ...]) -> str:
        return (
            f"{name} must have shape {shape} to match query, but got {tuple(mask.shape)}; "
            f"check that the model has batch_first={self.batch_first}, as this MixerAttention does"
        )


def _is_same(given: object, query: Tensor) -> bool:
    """Whether `given` is `query` or an equal view of it, which backward hooks and reentrant checkpoints hand over."""
    if given is query:
        return True
    if not isinstance(given, Tensor) or torch.compiler.is_compiling():
        return False
    comparable = is_bare_tensor(given) and is_bare_tensor(query) and given.device == query.device
    return comparable and given.is_set_to(query)


def _read_mask(name: str, mask: Tensor) -> tuple[Tensor, Tensor | None]:
    """What a mask hides; and, if its values cannot be read, which of them are neither 0 nor -inf."""
    if not isinstance(mask, Tensor) or not (mask.dtype == torch.bool or mask.is_floating_point()):
        got = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(f"{name} must be a boolean or floating-point tensor, but got {got}; True or -inf hides")
    if mask.dtype == torch.bool:
        return mask, None
    hidden = mask == -math.inf
    wrong = ~hidden & (mask != 0)
    if not _is_readable(wrong):
        return hidden, wrong
    if wrong.any():
        raise ValueError(
            f"{name} must hold only 0 and -inf, but {_first(name, mask, wrong)}; "
            "a mixer has no scores to add it to, so pass a boolean mask that is True at what it hides"
        )
    return hidden, None


def _is_readable(tensor: Tensor) -> bool:
    return tensor.is_cpu and not is_traced() and is_bare_tensor(tensor)


def _first(name: str, mask: Tensor, where: Tensor) -> str:
    """The first entry of `mask` at which `where` is true, as in ``attn_mask[0, 1] = 0.0``."""
    index = [int(place) for place in torch.unravel_index(where.flatten().byte().argmax(), where.shape)]
    return f"{name}{index} = {mask[tuple(index)].item()}"
