"""GPT-2 with a `LegSMixer` in place of some of its attention layers, as a Hugging Face model.

Importing this registers it, so that `AutoModelForCausalLM.from_pretrained` reads what `save_pretrained` wrote.
"""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor, nn
from transformers import AutoConfig, AutoModelForCausalLM, GPT2Config, GPT2LMHeadModel, GPT2Model
from transformers.cache_utils import Cache, DynamicLayer

from hippo_torch import LegSMixer, LegSMixerState


class MixerGPT2Config(GPT2Config):
    """Also says which layers are mixers, counted from 0, and gives the keyword arguments of each `LegSMixer`."""

    model_type = "gpt2_legs_mixer"

    mixer_layers: list[int] | None = None
    mixer_settings: dict | None = None


class MixerCacheLayer(DynamicLayer):
    """A mixer's entry in the cache of `generate`: a state of constant size, in place of keys and values."""

    is_croppable = False
    supports_early_init = False

    def __init__(self) -> None:
        super().__init__()
        self.state: LegSMixerState | None = None
        self.length = 0  # with the padding, as the attention layers count it

    def get_seq_length(self) -> int:
        return self.length

    def reset(self) -> None:
        self.state = None
        self.length = 0

    def reorder_cache(self, beam_idx: Tensor) -> None:
        self.batch_select_indices(beam_idx)

    def batch_select_indices(self, indices: Tensor) -> None:
        if self.state is not None:
            self.state = self.state.select(indices)

    def batch_repeat_interleave(self, repeats: int) -> None:
        if self.state is not None:
            self.batch_select_indices(torch.arange(len(self.state.coefficients)).repeat_interleave(repeats))

    def crop(self, tokens_to_remove: int) -> None:
        if tokens_to_remove:
            raise NotImplementedError("a mixer's state cannot give tokens back; generate without an assistant")

    def update(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError("this cache holds a mixer's state where the model has attention; start a new cache")


class GPT2Mixer(nn.Module):
    """A mixer with the call of `GPT2Attention`, and with a bias on its output, as that has."""

    def __init__(self, config: MixerGPT2Config, index: int) -> None:
        super().__init__()
        self.index = index
        self.mixer = LegSMixer(config.n_embd, **(config.mixer_settings or {}))
        self.offset = nn.Parameter(torch.zeros(config.n_embd))  # old checkpoints call their causal mask `bias`
        self.dropout = nn.Dropout(config.resid_pdrop)

    def reset_parameters(self) -> None:
        self.mixer.reset_parameters()
        nn.init.zeros_(self.offset)

    def forward(
        self,
        x: Tensor,
        cache: Cache | None = None,
        real_tokens: Tensor | None = None,
        position_ids: Tensor | None = None,
        **_: Any,
    ) -> tuple[Tensor, None]:
        """`real_tokens` is the model's `attention_mask`, which also covers the tokens in the cache."""
        batch, length = x.shape[:2]
        mask = None if real_tokens is None else real_tokens[:, -length:]
        if cache is not None:
            entry = self._entry(cache)
            y, entry.state = self.mixer(x, entry.state, mask=mask, return_state=True)
            entry.length += length
        elif mask is None and position_ids is not None:
            # In this case alone, the attention layers take a jump in the positions for the start of a packed document.
            jumps = position_ids.diff(prepend=position_ids[:, :1] - 1) != 1
            y = self.mixer(x, reset=jumps.expand(batch, length))
        else:
            y = self.mixer(x, mask=mask)
        return self.dropout(y + self.offset), None

    def _entry(self, cache: Cache) -> MixerCacheLayer:
        """This layer's entry, which takes the place of the empty one that a new cache has for attention."""
        while len(cache.layers) <= self.index:
            cache.layers.append(DynamicLayer())
        entry = cache.layers[self.index]
        if isinstance(entry, MixerCacheLayer):
            return entry
        if type(entry) is not DynamicLayer or entry.get_seq_length():
            raise ValueError(
                f"cache must be a DynamicCache that is new or comes from this model, but its layer {self.index} is a "
                f"{type(entry).__name__} with {cache.get_seq_length(self.index)} tokens"
            )
        cache.layers[self.index] = fresh = MixerCacheLayer()
        return fresh


class MixerGPT2Model(GPT2Model):
    """The stack of blocks. Hugging Face asks this model, and not the one around it, to initialize them."""

    config: MixerGPT2Config

    def __init__(self, config: MixerGPT2Config) -> None:
        super().__init__(config)
        for index in config.mixer_layers or []:
            if not 0 <= index < config.n_layer:
                raise ValueError(f"mixer_layers must be from 0 to {config.n_layer - 1}, but has {index}")
            self.h[index].attn = GPT2Mixer(config, index)
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        ours = [layer for layer in self.modules() if isinstance(layer, GPT2Mixer)]
        if not any(module in layer.modules() for layer in ours):
            super()._init_weights(module)
        elif hasattr(module, "reset_parameters"):
            module.reset_parameters()  # type: ignore[operator]

    def forward(self, input_ids: Tensor | None = None, *, attention_mask: Tensor | None = None, **kwargs: Any) -> Any:
        """The blocks get the mask only as a square of queries and keys, so the mixers are sent their own."""
        if attention_mask is not None and attention_mask.ndim != 2:
            raise ValueError(
                f"attention_mask must be (batch, length), but has shape {tuple(attention_mask.shape)}; "
                "a mixer takes padding but no other mask, and generates with the default cache but not a static one"
            )
        return super().forward(input_ids, attention_mask=attention_mask, real_tokens=attention_mask, **kwargs)


class MixerGPT2LMHeadModel(GPT2LMHeadModel):
    config: MixerGPT2Config

    def __init__(self, config: MixerGPT2Config) -> None:
        super().__init__(config)
        self.transformer = MixerGPT2Model(config)
        self.post_init()


def with_mixers(name: str, layers: Sequence[int], **settings: Any) -> MixerGPT2LMHeadModel:
    """The GPT-2 of that name or folder, with untrained mixers of these `settings` as its `layers`."""
    original = GPT2Config.from_pretrained(name).to_dict()
    del original["model_type"]
    config = MixerGPT2Config(**original, mixer_layers=list(layers), mixer_settings=settings)
    return MixerGPT2LMHeadModel.from_pretrained(name, config=config)


AutoConfig.register(MixerGPT2Config.model_type, MixerGPT2Config, exist_ok=True)
AutoModelForCausalLM.register(MixerGPT2Config, MixerGPT2LMHeadModel, exist_ok=True)
