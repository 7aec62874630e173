"""The mixer's tasks, and the stacks that it and its baselines stand in."""

import pytest
import recipes
import tasks
import text
import torch
import train

from tests.support import assert_close

VERSE = "Über allen Gipfeln ist Ruh.\n" * 40


def built(tmp_path, *arguments):
    options = train.parse(
        ["--task", "recall", "--length", "32", "--like", "mixer", *arguments, "--output", str(tmp_path)]
    )
    task = train.make_task(options)
    return task, train.make_model(options, task)[0]


def run(tmp_path, *arguments):
    return train.main([*map(str, arguments), "--output", str(tmp_path)])


@pytest.fixture
def verse(tmp_path):
    (tmp_path / "verse.txt").write_text(VERSE, "utf-8")
    return tmp_path / "verse.txt"


def test_the_answer_of_induction_follows_the_first_of_two_cues():
    x, y, _ = tasks.induction(5, True).tests["as trained"]
    rows, places = (x == tasks.CUE).nonzero().view(len(x), 2, 2).unbind(2)
    assert (rows == torch.arange(len(x))[:, None]).all()
    assert (places[:, 1] == 4).all()
    assert set(places[:, 0].tolist()) == {0, 1, 2}
    assert torch.equal(x.gather(1, places[:, :1] + 1).long(), y)


@pytest.mark.parametrize("length", [32, 70])
def test_recall_asks_for_the_value_that_followed_each_key(length):
    x, y, _ = tasks.recall(length, True).draw(5, length, torch.Generator().manual_seed(0))
    for row, answers in zip(x.tolist(), y.tolist(), strict=True):
        pairs = {key: row[place + 1] - tasks.WORDS for place, key in enumerate(row[:length]) if key < tasks.WORDS}
        assert len(pairs) == len(set(row[length:])) == 16
        assert [pairs[key] for key in row[length:]] == answers


def test_nth_asks_for_each_token_by_its_rank():
    x, y, _ = tasks.nth(40, True).draw(5, 40, torch.Generator().manual_seed(0))
    for row, answers in zip(x.tolist(), y.tolist(), strict=True):
        tokens = [token for token in row[:40] if token != tasks.BLANK]
        ranks = [question - tasks.CUE for question in row[40:]]
        assert sorted(ranks) == list(range(16)) != ranks
        assert [tokens[rank] for rank in ranks] == answers


@pytest.mark.parametrize(("validating", "seen", "held"), [(False, 90, 100), (True, 81, 90)])
def test_text_never_trains_on_what_it_holds_out(validating, seen, held, tmp_path):
    (tmp_path / "distinct.txt").write_text("".join(map(chr, range(200, 300))), "utf-8")
    task = text.characters(tmp_path / "distinct.txt", 4, validating)
    x, y, _ = task.draw(2000, 4, torch.Generator().manual_seed(0))
    assert torch.equal(y, x + 1)
    assert (x.min(), y.max()) == (0, seen - 1)
    assert task.tests["in one piece"].y.tolist() == [list(range(seen + 1, held))]


@pytest.mark.parametrize(("content", "message"), [(b"\xff" * 9000, "UTF-8"), (b"", "too few"), (b"short", "too few")])
def test_a_file_that_is_no_usable_text_is_refused(content, message, tmp_path):
    (tmp_path / "bad.txt").write_bytes(content)
    with pytest.raises(SystemExit, match=message):
        run(tmp_path, "--task", "text", "--data", tmp_path / "bad.txt", "--model", "mixer")


@pytest.mark.parametrize("name", ["mixer", "memoryless", "gru", "attention", "mamba", "mamba2", "deltanet", "order1"])
@torch.no_grad()
@pytest.mark.slow
def test_each_stack_is_causal_has_the_mixers_size_and_may_be_read_in_pieces(name, tmp_path, monkeypatch):
    if name == "mamba":
        pytest.importorskip("mambapy")
    task, model = built(tmp_path, "--model", name)
    assert train.models.count(model) == pytest.approx(train.models.count(built(tmp_path, "--model", "mixer")[1]), 0.1)
    x = task.tests["as trained"].x[:2]
    whole = model(task.inputs(x))
    assert_close(model(task.inputs(x[:, :-1]))[:, 1:], whole[:, :-1])
    monkeypatch.setattr("stacks._PIECE", 14)
    assert_close(model.answers(x, task.inputs), whole)


@pytest.mark.slow
def test_the_penalty_on_history_pushes_only_the_durations_and_pushes_them_down(tmp_path):
    task, model = built(tmp_path, "--model", "mixer")
    batch = task.draw(2, 32, torch.Generator())
    bias = model.layers[-1].conv.bias  # its last channels are the heads' paces
    found = []
    for weight in 0.0, 1.0:
        model.zero_grad()
        model.history_penalty = weight
        loss = train.backpropagate(model, task, batch, torch.device("cpu"))
        found.append((loss, bias.grad.clone()))
    (plain_loss, plain), (penalized_loss, penalized) = found
    heads = model.layers[-1].heads
    assert_close(penalized_loss, plain_loss)
    assert_close(penalized[:-heads], plain[:-heads])
    assert (penalized[-heads:] > plain[-heads:]).all()


@pytest.mark.slow
def test_the_memoryless_mixer_stays_without_a_memory(tmp_path):
    task, model = built(tmp_path, "--model", "memoryless")
    optimizer, batch = torch.optim.AdamW(model.parameters(), 0.1), task.draw(2, 32, torch.Generator())
    for _ in range(3):
        train.backpropagate(model, task, batch, torch.device("cpu"))
        optimizer.step()
    x = task.inputs(batch.x).requires_grad_()
    reached = torch.autograd.grad(model(x)[:, -1].sum(), x)[0].any(2).any(0)
    assert reached.tolist() == [False] * 41 + [True] * 7  # two convolutions of four taps


@pytest.mark.slow
def test_the_compiled_scan_of_mamba_is_that_of_mambapy():
    pytest.importorskip("mambapy")
    import mamba

    ours, x, cotangent = mamba.Mamba(20), torch.randn(3, 50, 20), torch.randn(3, 50, 20)
    ours.dt_proj.bias.data += 5 * torch.rand(40)  # steps up to those that forget all
    theirs = mamba.MambaBlock(ours.config)
    theirs.load_state_dict(ours.state_dict())
    assert_close(ours(x), theirs(x))
    got, want = (torch.autograd.grad(layer(x), list(layer.parameters()), cotangent) for layer in (ours, theirs))
    for pair in zip(got, want, strict=True):
        assert_close(*pair)


def test_a_varied_length_starts_short_and_ends_anywhere():
    recipe, random = recipes.recipe("mixer", "cued-copying", True), torch.Generator().manual_seed(0)
    assert recipes.varied(0.0, 4096, recipe, random) == (32, 32)
    lengths = [recipes.varied(0.9, 4096, recipe, random)[0] for _ in range(200)]
    assert 32 <= min(lengths) < 40
    assert 3500 < max(lengths) <= 4096


@pytest.mark.slow
def test_a_text_is_learned_and_written(verse, tmp_path, capsys):
    scores = run(tmp_path, "--task", "text", "--data", verse, "--model", "mixer", "--length", 32, "--steps", 80)
    assert list(scores) == ["as trained", "in one piece"]
    assert max(scores.values()) < 0.2  # a guess: 2.8
    assert VERSE[:56] in capsys.readouterr().out


@pytest.mark.slow
def test_an_induction_head_is_learned_and_holds_at_length(tmp_path):
    schedule = "--grow", "--length", 64, "--steps", 800  # trained at one length alone, it holds only on some seeds
    scores = run(tmp_path, "--task", "induction", "--model", "mixer", *schedule, "--validate")
    assert scores["as trained"] == 1  # a guess: 0.067
    assert scores["length 4,096"] > 0.9
