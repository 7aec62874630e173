"""The mixer with the call of `nn.MultiheadAttention`, alone and within torch's Transformer."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from hippo_torch import MixerAttention
from tests.mixer.both_ways import expected_both_ways, lively
from tests.mixer.support import expected
from tests.support import ROOT, assert_close

pytestmark = pytest.mark.filterwarnings("ignore:enable_nested_tensor is True", "ignore:The PyTorch API of nested")
both_kinds = pytest.mark.parametrize("causal", [False, True])
both_layouts = pytest.mark.parametrize("batch_first", [True, False])

WIDTH, LENGTH = 8, 5
AT_THE_END = torch.arange(LENGTH) >= torch.tensor([[5], [3], [1]])
ANYWHERE = torch.tensor([[1, 0, 0, 1, 0], [0, 0, 0, 0, 0], [0, 1, 1, 0, 1]]).bool()
LATER = torch.ones(LENGTH, LENGTH, dtype=torch.bool).triu(1)
SIZES = {"dim_feedforward": 8, "dropout": 0.0, "dtype": torch.float64}


def attention(causal=False, **settings):
    return lively(MixerAttention(WIDTH, 3, causal=causal, keys=2, heads=2, dtype=torch.float64, **settings))


def noise():
    return torch.randn(3, LENGTH, WIDTH, dtype=torch.float64)


def additive(mask):
    return torch.zeros(mask.shape, dtype=torch.float64).masked_fill(mask, -math.inf)


def swap(x, batch_first):
    return x if batch_first else x.transpose(0, 1)


def reference(layer, x, padding=None):
    """For `x` with the batch first."""
    mask = None if padding is None else ~padding
    if layer.causal:
        return torch.from_numpy(expected(layer.mixer, x, mask=mask))
    return expected_both_ways(layer.mixer, x, mask=mask)


@both_kinds
@both_layouts
@pytest.mark.parametrize("form", [torch.clone, additive])
def test_padding_is_what_the_mask_hides(causal, batch_first, form):
    layer = attention(causal, batch_first=batch_first)
    x = noise()
    query = swap(x, batch_first)
    y, weights = layer(query, query, query, form(ANYWHERE))
    assert weights is None
    assert_close(swap(y, batch_first), reference(layer, x, ANYWHERE))
    row = x[0]
    assert_close(layer(row, row, row, form(ANYWHERE[0]))[0], reference(layer, x, ANYWHERE)[0])


@pytest.mark.parametrize("is_causal", [False, True])
@pytest.mark.parametrize("mask", [None, LATER, additive(LATER), LATER.expand(6, -1, -1)])
def test_a_causal_layer_is_causal_however_it_is_told(mask, is_causal):
    layer = attention(causal=True)
    x = noise()
    assert_close(layer(x, x, x, attn_mask=mask, is_causal=is_causal)[0], reference(layer, x))


def test_positional_arguments_are_in_torchs_order():
    layer = attention()
    x = noise()
    assert_close(layer(x, x, x, ANYWHERE, False, None, True, False)[0], reference(layer, x, ANYWHERE))


WINDOW = LATER | LATER.T.tril(-3)


@pytest.mark.parametrize(
    ("causal", "given", "kind", "message"),
    [
        (False, {"key": noise()}, ValueError, "key must be the same tensor as query"),
        (True, {"value": noise()}, ValueError, "value must be the same tensor as query"),
        (False, {"value": None}, ValueError, "value must be the same tensor as query"),
        (False, {"query": [1.0]}, TypeError, "query must be a torch.Tensor"),
        (False, dict.fromkeys(["query", "key", "value"], torch.ones(3, 5, 7)), ValueError, "query must be .* 8 feat"),
        (False, {"need_weights": True}, ValueError, "need_weights must be False"),
        (False, {"is_causal": True}, ValueError, "reads both ways.*causal=True"),
        (False, {"attn_mask": LATER}, ValueError, "reads both ways.*attn_mask"),
        (True, {"attn_mask": LATER.T}, ValueError, r"must be the causal mask.*attn_mask\[0, 1\] = False"),
        (True, {"attn_mask": additive(WINDOW), "is_causal": True}, ValueError, r"attn_mask\[3, 0\] = -inf"),
        (True, {"attn_mask": torch.stack([LATER, WINDOW])}, ValueError, r"attn_mask\[1, 3, 0\] = True"),
        (True, {"attn_mask": additive(LATER) + 0.5}, ValueError, r"only 0 and -inf, but attn_mask\[0, 0\] = 0.5"),
        (True, {"attn_mask": LATER[:3, :3]}, ValueError, r"attn_mask must have shape \(5, 5\).*batch_first=True"),
        (False, {"key_padding_mask": ANYWHERE.float()}, ValueError, r"key_padding_mask\[0, 0\] = 1.0"),
        (False, {"key_padding_mask": AT_THE_END * -1e9}, ValueError, r"key_padding_mask\[1, 3\] = -1000000000.0"),
        (False, {"key_padding_mask": 0 * additive(ANYWHERE)}, ValueError, r"key_padding_mask\[0, 0\] = nan"),
        (False, {"key_padding_mask": ANYWHERE.long()}, TypeError, "key_padding_mask must be a boolean or float"),
        (False, {"key_padding_mask": ANYWHERE.T}, ValueError, r"must have shape \(3, 5\).*batch_first=True"),
    ],
)
def test_what_a_mixer_cannot_do_is_refused_by_name(causal, given, kind, message):
    with pytest.raises(kind, match=message):
        attention(causal)(**dict.fromkeys(["query", "key", "value"], noise()) | given)


def test_views_of_one_tensor_count_as_the_same():
    layer = attention()
    x = noise().requires_grad_()
    want = torch.autograd.grad(layer(x, x, x)[0].sum(), x)[0]
    layer.register_full_backward_hook(lambda *_: None)
    checkpoint(layer, x, x, x, use_reentrant=True)[0].sum().backward()
    assert_close(x.grad, want)
    with pytest.raises(ValueError, match="key must be the same tensor"):
        layer(x[:, :2], x[:, 1:3], x[:, :2])


class Reference(nn.Module):
    """Stands where a `MixerAttention` did, and gives the reference's numbers for the padding that it was told."""

    def __init__(self, layer, padding):
        super().__init__()
        self.layer = layer
        self.padding = padding
        self.batch_first = layer.batch_first

    def forward(self, x, *_, **__):
        return swap(reference(self.layer, swap(x, self.batch_first), self.padding), self.batch_first), None


def with_references(model, padding):
    """A copy in training mode, in which torch takes no fast path."""
    model = copy.deepcopy(model).train()
    for layer in list(model.modules()):
        if isinstance(getattr(layer, "self_attn", None), MixerAttention):
            layer.self_attn = Reference(layer.self_attn, padding)
    return model


def in_every_mode(model, *arguments, **options):
    yield model.train()(*arguments, **options)
    yield model.eval()(*arguments, **options)
    with torch.no_grad():
        yield model(*arguments, **options)
    yield model.requires_grad_(False)(*arguments, **options)


def encoder(swapped, batch_first=True, causal=False, norm_first=False):
    """Of two layers. They are `swapped` "before" it is built, or those at these places are afterwards."""
    layer = nn.TransformerEncoderLayer(WIDTH, 2, batch_first=batch_first, norm_first=norm_first, **SIZES)
    if swapped == "before":
        layer.self_attn = attention(causal, batch_first=batch_first)
        return nn.TransformerEncoder(layer, 2)
    model = nn.TransformerEncoder(layer, 2)
    for place in swapped:
        model.layers[place].self_attn = attention(causal, batch_first=batch_first)
    return model


@both_layouts
@pytest.mark.parametrize("padding", [None, AT_THE_END, ANYWHERE], ids=["none", "at the end", "anywhere"])
@pytest.mark.parametrize("swapped", ["before", [0, 1], [0], [1]], ids=str)
def test_an_encoder_gives_the_same_numbers_in_every_mode(swapped, padding, batch_first):
    model = encoder(swapped, batch_first)
    x = swap(noise(), batch_first)
    real = swap(torch.ones_like(ANYWHERE) if padding is None else ~padding, batch_first)
    want = with_references(model, padding)(x, src_key_padding_mask=padding)
    for got in in_every_mode(model, x, src_key_padding_mask=padding):
        assert_close(got[real], want[real])


@both_kinds
@torch.no_grad()
def test_a_layer_after_attention_takes_the_encoders_nested_tensors(causal):
    model = encoder([1], causal=causal).eval()
    x = noise()
    padding = torch.arange(LENGTH) >= torch.tensor([[4], [0], [2]])
    want = with_references(model, padding)(x, src_key_padding_mask=padding)
    nested = []
    model.layers[1].self_attn.register_forward_pre_hook(lambda _, inputs: nested.append(inputs[0].is_nested))
    assert_close(model(x, src_key_padding_mask=padding)[~padding], want[~padding])
    assert nested == [True]


@both_layouts
@pytest.mark.parametrize("norm_first", [False, True])
def test_a_causal_encoder_takes_the_causal_mask_with_or_without_a_batch(batch_first, norm_first):
    model = encoder([0, 1], batch_first, causal=True, norm_first=norm_first)
    x = noise()
    want = swap(with_references(model, ANYWHERE)(swap(x, batch_first)), batch_first)
    for got in in_every_mode(model, swap(x, batch_first), LATER, ANYWHERE):
        assert_close(swap(got, batch_first), want)
    for got in in_every_mode(model, x[0], LATER, ANYWHERE[0]):
        assert_close(got, want[0])


@both_layouts
def test_a_whole_transformer_gives_the_same_numbers_in_every_mode_and_trains(batch_first):
    model = nn.Transformer(WIDTH, 2, 1, 1, batch_first=batch_first, **SIZES)
    model.encoder.layers[0].self_attn = attention(batch_first=batch_first)
    model.decoder.layers[0].self_attn = attention(causal=True, batch_first=batch_first)
    inputs = [swap(noise(), batch_first) for _ in range(2)]
    masks = {f"{name}_key_padding_mask": AT_THE_END for name in ("src", "tgt", "memory")} | {"tgt_mask": LATER}
    want = with_references(model, AT_THE_END)(*inputs, **masks)
    (model(*inputs, **masks) * torch.randn_like(want)).sum().backward()
    assert all(parameter.grad.any() for name, parameter in model.named_parameters() if "mixer" in name)
    for got in in_every_mode(model, *inputs, **masks):
        assert_close(got, want)


def test_a_decoder_layer_refuses_a_mixer_that_would_see_the_future_or_the_memory():
    layer = nn.TransformerDecoderLayer(WIDTH, 2, batch_first=True, **SIZES)
    layer.self_attn = attention()
    with pytest.raises(ValueError, match="reads both ways"):
        layer(noise(), noise(), tgt_mask=LATER)
    layer.multihead_attn = attention()
    with pytest.raises(ValueError, match="self-attention only"):
        layer(noise(), noise())


@both_kinds
def test_it_builds_and_runs_on_the_meta_device_and_then_takes_its_initial_values(causal):
    layer = MixerAttention(WIDTH, causal=causal, device="meta")
    x = torch.empty(3, LENGTH, WIDTH, device="meta")
    assert layer(x, x, x, attn_mask=additive(LATER).to("meta") if causal else None)[0].shape == x.shape
    layer.to_empty(device="cpu")
    for parameter in layer.parameters():
        parameter.data.fill_(torch.nan)
    layer.reset_parameters()
    assert all(parameter.isfinite().all() for parameter in layer.parameters())


@both_kinds
def test_a_saved_module_and_saved_weights_give_the_same_numbers(causal):
    case = torch.load(ROOT / "tests/saved/attention-1.pt", weights_only=True)[causal]
    fresh = attention(causal, batch_first=False)
    fresh.load_state_dict(case["weights"])
    x = case["x"]
    for layer in fresh, torch.load(ROOT / "tests/saved/attention-1-pickled.pt", weights_only=False)[causal]:
        assert_close(layer(x, x, x, case["padding"])[0], case["output"])


@pytest.mark.slow
def test_a_compiled_layer_is_one_graph_in_which_a_wrong_mask_turns_its_rows_to_nan():
    layer = encoder([0], batch_first=False, causal=True).layers[0].eval()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    x = noise().transpose(0, 1)
    padding = additive(ANYWHERE)
    want = with_references(layer, ANYWHERE)(x)
    assert_close(compiled(x, additive(LATER), padding), want)
    assert compiled(x, additive(WINDOW), padding).isnan().all()
    assert compiled(x, additive(LATER) + 1, padding).isnan().all()
    padding[2, 0] = -1e9
    got = compiled(x, additive(LATER), padding)
    assert_close(got[:, :2], want[:, :2])
    assert got[:, 2].isnan().all()
