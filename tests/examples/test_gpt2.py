"""GPT-2 with mixers, under the real `transformers`. Importing that takes seconds, so all of these are slow."""

import importlib

import pytest
import torch
from torch import nn

from hippo_torch import LegSBlock, LegSMixer, LegSRNN, MixerAttention
from tests.support import ROOT, assert_close
from tests.test_docs import snippets

pytestmark = pytest.mark.slow

WORDS = [f"w{number}" for number in range(24)]
PROMPTS = torch.tensor([[5, 9, 2, 7, 7, 3], [0, 0, 0, 4, 11, 6], [0, 0, 0, 0, 0, 8]])
REAL = (PROMPTS != 0).long()
SETTINGS = {"order": 3, "keys": 2, "heads": 2}


@pytest.fixture(scope="module")
def transformers():
    return pytest.importorskip("transformers")


@pytest.fixture(scope="module")
def gpt2_model(transformers):
    return importlib.import_module("gpt2_model")


@pytest.fixture(scope="module")
def imitation(transformers):
    return importlib.import_module("gpt2_imitation")


@pytest.fixture(scope="module")
def gpt2(transformers):
    return importlib.import_module("gpt2")


@pytest.fixture(scope="module")
def plain(transformers, tmp_path_factory):
    """The folder of a tiny GPT-2 and its tokenizer. Its weights are large, so that the context matters."""
    import tokenizers

    torch.manual_seed(0)
    folder = tmp_path_factory.mktemp("gpt2")
    sizes = {"vocab_size": len(WORDS), "n_positions": 32, "n_embd": 16, "n_layer": 3, "n_head": 2}
    tokens = {"bos_token_id": None, "eos_token_id": None, "pad_token_id": 0}
    config = transformers.GPT2Config(**sizes, **tokens, initializer_range=0.2)
    transformers.GPT2LMHeadModel(config).save_pretrained(folder)
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({word: n for n, word in enumerate(WORDS)}, "w0"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    transformers.PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(folder)
    return str(folder)


@pytest.fixture(params=[[1], [0, 2], [0, 1, 2]], ids=str)
def model(request, gpt2_model, plain):
    return gpt2_model.with_mixers(plain, request.param, **SETTINGS).double().requires_grad_(False)


@pytest.fixture
def garbage():
    """Memory that nothing initializes holds NaN."""
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def generate(model, prompts=PROMPTS, real=REAL, **options):
    options |= {"max_new_tokens": 6, "do_sample": False, "output_logits": True, "return_dict_in_generate": True}
    output = model.generate(prompts, attention_mask=real, **options)
    return output.sequences, torch.stack(output.logits, 1)


@pytest.mark.parametrize("beams", [1, 3])
@pytest.mark.parametrize("attention", ["sdpa", "eager"])
def test_generation_is_the_same_with_and_without_the_cache(model, beams, attention):
    model.set_attn_implementation(attention)
    tokens, logits = generate(model, num_beams=beams, use_cache=True)
    wanted_tokens, wanted = generate(model, num_beams=beams, use_cache=False)
    assert torch.equal(tokens, wanted_tokens)
    assert_close(logits, wanted)


def test_left_padding_changes_nothing(model):
    _, logits = generate(model)
    for row, prompt in enumerate(PROMPTS):
        alone = prompt[prompt != 0][None]
        assert_close(logits[row], generate(model, alone, torch.ones_like(alone), use_cache=False)[1][0])


def test_a_cache_of_ones_own_can_be_continued_picked_from_and_reset(transformers, model):
    tokens = torch.randint(1, len(WORDS), (2, 9))
    want = model(tokens, use_cache=False).logits
    cache = transformers.DynamicCache()
    model(tokens[:, :4], cache=cache)
    cache.batch_repeat_interleave(2)
    cache.batch_select_indices(torch.tensor([2, 1]))
    assert_close(model(tokens.flip(0)[:, 4:], cache=cache).logits, want.flip(0)[:, 4:])
    cache.reset()
    assert_close(model(tokens, cache=cache).logits, want)


def test_packed_documents_do_not_see_each_other(model):
    tokens = torch.randint(1, len(WORDS), (2, 7))
    packed = model(tokens, position_ids=torch.tensor([[0, 1, 2, 0, 1, 2, 3]]), use_cache=False).logits
    assert_close(packed[:, 3:], model(tokens[:, 3:]).logits)


def test_what_a_state_cannot_do_is_refused(transformers, model, plain):
    with pytest.raises(ValueError, match=r"static one|must be a DynamicCache"):
        generate(model, cache_implementation="static")
    with pytest.raises(ValueError, match=r"attention_mask must be \(batch, length\)"):
        model(PROMPTS, attention_mask=torch.ones(3, 1, 6, 6, dtype=torch.bool))
    with pytest.raises(NotImplementedError, match="cannot give tokens back"):
        model(PROMPTS).cache.crop(-1)
    with pytest.raises(ValueError, match="requires a cache that can be cropped"):
        generate(model, PROMPTS[:1].repeat(1, 2), REAL[:1].repeat(1, 2), prompt_lookup_num_tokens=3)
    original = transformers.GPT2LMHeadModel.from_pretrained(plain).double()
    with pytest.raises(ValueError, match="new or comes from this model"):
        model(PROMPTS, cache=original(PROMPTS).cache)
    with pytest.raises(ValueError, match="holds a mixer's state"):
        original(PROMPTS, cache=model(PROMPTS).cache)


def test_a_saved_model_loads_as_the_same(transformers, model, tmp_path):
    for parameter in model.parameters():
        parameter += torch.randn_like(parameter) / 10  # so that initial values would not pass for loaded ones
    model.save_pretrained(tmp_path)
    loaded = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    assert type(loaded) is type(model)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert torch.equal(generate(loaded)[1], generate(model)[1])


def assert_initial(mixer):
    """Torch draws uniformly, up to one over the root of the number of inputs."""
    assert (mixer.skip == 1).all()
    for part in mixer.input, mixer.control, mixer.conv, mixer.output:
        assert 0.8 < part.weight.abs().max() * part.weight[0].numel() ** 0.5 <= 1
    assert 0.8 < mixer.conv.bias.abs().max() * mixer.conv.weight[0].numel() ** 0.5 <= 1


def test_a_checkpoint_without_mixers_keeps_its_weights_and_initializes_theirs(transformers, gpt2_model, plain, garbage):
    model = gpt2_model.with_mixers(plain, [1], **SETTINGS)
    for built in model, type(model)(model.config):
        assert_initial(built.transformer.h[1].attn.mixer)
        assert not built.transformer.h[1].attn.offset.any()
    for name, weight in transformers.GPT2LMHeadModel.from_pretrained(plain).state_dict().items():
        assert ".1.attn." in name or torch.equal(model.state_dict()[name], weight)


def test_activation_checkpointing_gives_the_same_gradients(gpt2_model, plain):
    model = gpt2_model.with_mixers(plain, [0, 2], **SETTINGS).train()

    def gradients():
        torch.manual_seed(0)
        loss = model(PROMPTS, attention_mask=REAL, labels=PROMPTS).loss
        return torch.cat([gradient.flatten() for gradient in torch.autograd.grad(loss, list(model.parameters()))])

    want = gradients()
    model.activation_checkpointing_enable()
    assert_close(gradients(), want)


def test_the_recipe_of_the_docs_initializes_what_is_missing_and_keeps_what_is_not(plain, garbage, tmp_path):
    (snippet,) = (code for code in snippets(ROOT / "docs/tools.md") if "_init_weights" in code)
    names = {"__name__": __name__, "LegSBlock": LegSBlock}
    exec(snippet, names)
    assert_initial(names["Model"].from_pretrained(plain).transformer.mixer)

    class WithEveryLayer(names["Body"]):
        def post_init(self):
            rnn = LegSRNN(1, 400, order=8, channels=16)
            self.others = nn.ModuleList([MixerAttention(16), LegSBlock(16, selective=True), rnn])
            super().post_init()

    names["Body"] = WithEveryLayer
    loaded = names["Model"].from_pretrained(plain)
    for model in loaded, names["Model"](loaded.config):
        _, block, rnn = model.transformer.others
        assert all(parameter.isfinite().all() for parameter in model.parameters())
        for mixer in model.modules():
            if isinstance(mixer, LegSMixer):
                assert_initial(mixer)
        assert (block.gate.bias == 1).all()
        assert (block.durations(torch.randn(5, 16)) == 1).all()
        assert rnn.cells[0].write.weight[:, 0].abs().max() > 1

    for parameter in loaded.parameters():
        parameter.data.normal_()
    loaded.save_pretrained(tmp_path)
    again = names["Model"].from_pretrained(tmp_path)
    torch.testing.assert_close(again.state_dict(), loaded.state_dict(), rtol=0, atol=0)


def test_a_trained_mixer_beats_the_mean_on_new_tokens(transformers, gpt2_model, imitation, plain):
    original = transformers.GPT2LMHeadModel.from_pretrained(plain)
    ours = gpt2_model.with_mixers(plain, [0], **SETTINGS)
    block = ours.transformer.h[0]
    training, new = torch.randint(len(WORDS), (48, 32)).split([40, 8])
    recordings = imitation.record(original, [0], training)
    imitation.imitate(block.ln_1, block.attn, recordings[0], 200, 2e-2)

    want = imitation.record(original, [0], new)[0].outputs
    with imitation.mean_outputs(original, recordings):
        means = imitation.record(original, [0], new)[0].outputs
    assert_close(means, recordings[0].outputs.mean((0, 1)).expand_as(want))
    assert (imitation.record(ours, [0], new)[0].outputs - want).norm() < 0.85 * (means - want).norm()


def test_what_is_learned_does_not_depend_on_the_units_of_inputs_and_outputs(gpt2_model, imitation, plain):
    x, y = torch.randn(2, 4, 32, 16, dtype=torch.float64)

    def learned(scale, shift):
        torch.manual_seed(0)
        block = gpt2_model.with_mixers(plain, [0], **SETTINGS).double().transformer.h[0]
        block.ln_1.weight.data.fill_(scale)
        block.ln_1.bias.data.fill_(shift)
        imitation.imitate(
            block.ln_1, block.attn, imitation.Recording(block.ln_1(x).detach(), scale * y + shift), 8, 1e-2
        )
        return (block.attn(block.ln_1(x))[0] - shift) / scale

    assert_close(learned(30, -7), learned(1, 0))


@pytest.fixture
def text(tmp_path):
    file = tmp_path / "text.txt"
    file.write_text(" ".join(WORDS[number] for number in torch.randint(len(WORDS), (400,))))
    return str(file)


def test_the_parts_of_the_text_are_apart(gpt2):
    parts = [gpt2.windows(torch.arange(1000), part, 30, 9) for part in (gpt2.TRAINING, gpt2.VALIDATION, gpt2.HELD_OUT)]
    assert [len(part) for part in parts] == [9, 3, 3]
    assert (torch.cat(parts).flatten().diff() > 0).all()


def test_the_command_reports_the_model_that_it_saves(transformers, gpt2, plain, text, tmp_path, capsys):
    options = ["--model", plain, "--layers", "0", "2", "--length", "32", "--steps", "5", "--save", str(tmp_path)]
    original, removed, ours = gpt2.main([text, *options])
    tokens = transformers.AutoTokenizer.from_pretrained(tmp_path)((tmp_path / "text.txt").read_text()).input_ids
    held_out = torch.tensor([tokens[360:392]])
    printed = capsys.readouterr().out
    for result, folder in (original, plain), (ours, tmp_path):
        model = transformers.AutoModelForCausalLM.from_pretrained(folder)
        assert result.loss == pytest.approx(model(held_out, labels=held_out).loss.item(), rel=1e-5)
        assert f"| {result.loss:.3f} |" in printed
    keys_and_values = 2 * 32 * 16 * 4
    state = sum(tensor.nbytes for tensor in model(held_out).cache.layers[0].state.to_dict().values())
    assert (original.cache_bytes, removed.cache_bytes) == (3 * keys_and_values, keys_and_values)
    assert ours.cache_bytes == keys_and_values + 2 * state


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--layers 3", "--layers must differ, and be from 0 to 2"),
        ("--layers 1 1", "--layers must differ"),
        ("--length 33", "--length must be at most 32"),
        ("--steps 0", "--steps must be at least 1"),
        ("--rate nan", "--rate must be positive"),
    ],
)
def test_bad_options_are_refused_before_training(gpt2, plain, text, options, message, capsys):
    with pytest.raises(SystemExit):
        gpt2.main([text, "--model", plain, "--layers", "0", "--length", "32", *options.split()])
    assert message in capsys.readouterr().err


def test_a_text_that_is_too_short_is_refused(gpt2):
    with pytest.raises(SystemExit, match="give a longer text"):
        gpt2.windows(torch.arange(100), gpt2.HELD_OUT, 11, 1)


def test_the_real_distilgpt2_loads_and_generates(gpt2, gpt2_model, garbage):
    """Its checkpoint also holds each layer's causal mask, under a name that a mixer's weights must not have."""
    model = gpt2_model.with_mixers("distilbert/distilgpt2", [4], **gpt2.MIXER)
    assert_initial(model.transformer.h[4].attn.mixer)
    cached, plain = (generate(model, use_cache=use_cache, pad_token_id=0)[1] for use_cache in (True, False))
    assert_close(cached, plain)
