import functools
import gzip
import json
import struct

import mnist
import numpy as np
import pytest
import recipes
import tasks
import torch
import train
from s4d import S4D

from tests.support import assert_close, torchrun

GRADIENTS = """
import sys
import torch, train
from torch import distributed

def gradients(model_name, wrap):
    options = train.parse(["--task", "copying", "--length", "6", "--model", model_name, "--output", sys.argv[1]])
    task = train.make_task(options)
    model = train.make_model(options, task)[0].double()
    batch, trained = task.draw(8, task.length, torch.Generator().manual_seed(0)), wrap(model)
    train.backpropagate(trained, task, batch._replace(x=batch.x.double()), torch.device("cpu"))
    return torch.cat([parameter.grad.flatten() for parameter in model.parameters()])

alone = [gradients(name, lambda model: model) for name in ("legs", "block", "rnn")]
distributed.init_process_group("gloo")
together = [gradients(name, torch.nn.parallel.DistributedDataParallel) for name in ("legs", "block", "rnn")]
torch.save((alone, together), f"{sys.argv[1]}/{distributed.get_rank()}.pt")
distributed.destroy_process_group()
"""


@pytest.fixture(autouse=True)
def _parse_the_digits_once(monkeypatch, load=functools.cache(mnist.load)):  # noqa: B008
    monkeypatch.setattr(mnist, "load", load)


def run(tmp_path, *arguments):
    return train.main([*map(str, arguments), "--output", str(tmp_path)])


@pytest.mark.parametrize(
    "task",
    [
        *("adding", "copying", "selective-copying", "cued-copying", "recall"),
        *(pytest.param(task, marks=pytest.mark.slow) for task in ("induction", "permuted-mnist", "mnist")),
    ],
)
def test_each_task_runs(task, tmp_path):
    length = ["--length", 40] if task in recipes.LENGTHS else []
    scores = run(tmp_path, "--task", task, "--steps", 3, *length)
    assert len(scores) == {"mnist": 3, "induction": 3, "selective-copying": 2, "cued-copying": 2, "recall": 2}.get(
        task, 1
    )
    assert np.isfinite(list(scores.values())).all()
    name = f"{task}{40 if length else ''}-legs-0"
    assert json.loads((tmp_path / f"{name}.json").read_text())["steps"] == 3
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("model", ["block", "selective", "rnn", "gru", "lstm", "s4d"])
@pytest.mark.slow
def test_each_model_runs_repeatably_on_a_growing_length(model, tmp_path):
    first, second = (
        run(tmp_path, "--model", model, "--length", 40, "--grow", "--steps", 4, "--validate") for _ in "12"
    )
    assert first == second


@pytest.mark.parametrize("task", ["mnist", "permuted-mnist"])
@pytest.mark.slow
def test_digits_are_learned_in_every_form(task, tmp_path):
    assert min(run(tmp_path, "--task", task, "--steps", 60).values()) > 0.7  # a guess: 0.1


@pytest.mark.parametrize("augment", [False, True])
@pytest.mark.slow
def test_only_augmentation_changes_a_training_digit(augment):
    drawn = tasks.digits(False, None, False, augment).draw(1, 784, torch.Generator().manual_seed(0)).x.flatten()
    assert (mnist.load(None)[0][0].flatten(1) == drawn).all(1).any() != augment


@pytest.mark.parametrize("one_by_one", [False, True])
def test_selective_copying_asks_for_the_scattered_tokens(one_by_one):
    task = tasks.selective_copying(50, True, one_by_one)
    x, y, _ = task.draw(5, 50, torch.Generator().manual_seed(0))
    assert torch.equal(x[x < tasks.KINDS].view(5, 16).long(), y)
    assert (x[:, 50:] == tasks.CUE).all()
    assert x.shape[1] - 50 == task.read == (16 if one_by_one else 1)


@pytest.mark.slow
def test_a_selective_block_learns_adding_from_short_sequences(tmp_path):
    scores = run(tmp_path, "--model", "selective", "--length", 300, "--grow", "--steps", 800, "--validate")
    assert scores["as trained"] < 0.02  # a guess: 0.167
    assert len(list(tmp_path.glob("*-durations.png"))) == 1


def test_s4d_is_its_recurrence():
    layer, x = S4D(3, 8).double(), torch.randn(2, 30, 3, dtype=torch.float64)
    (exponents, weights), state, outputs = layer.recurrence(), torch.zeros(2, 3, 4), []
    for sample in x.unbind(1):
        y, state = layer.step(sample, state, exponents.exp(), weights)
        outputs.append(y)
    assert_close(layer(x), torch.stack(outputs, 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--device", "cdua"], "no such device"),
        (["--device", "cuda:99"], "no such device"),
        (["--device", "meta"], "no such device"),
        (["--output", __file__], "--output must be a folder"),
        *((["--rate", rate], "--rate must be positive and finite") for rate in ("0", "-1", "nan", "inf")),
        (["--seconds", "nan"], "--seconds must be positive and finite"),
        (["--task", "mnist", "--grow"], "not for the MNIST tasks"),
        (["--data", "."], "are for the MNIST tasks"),
        (["--task", "text", "--model", "mixer"], "needs --data"),
        (["--task", "text", "--model", "block", "--data", "."], "--task text is for the models"),
        (["--model", "lstm", "--like", "mixer"], "--like mixer is for the models"),
        (["--model", "mamba", "--like", "legs"], "for the mixer only"),
        (["--task", "mnist", "--model", "mixer"], "not for the mixer"),
    ],
)
def test_bad_options_are_refused_before_training(arguments, message, capsys):
    with pytest.raises(SystemExit):
        train.main(arguments)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("model", ["legs", "selective"])
def test_a_run_that_diverges_stops(model, tmp_path):
    with pytest.raises(SystemExit, match="training diverged"):
        run(tmp_path, "--model", model, "--length", 10, "--steps", 50, "--rate", 1e30)


def test_runs_that_differ_keep_their_files_apart(tmp_path):
    for more in [], ["--like", "rnn"], ["--like", "block"], ["--validate"]:
        run(tmp_path, "--model", "gru", "--length", 4, "--steps", 1, *more)
    assert len(list(tmp_path.glob("*.json"))) == 4


@pytest.mark.slow
def test_adding_is_learned(tmp_path):
    assert run(tmp_path, "--task", "adding", "--length", 100, "--steps", 600)["as trained"] < 0.005  # a guess: 0.167


def write_idx(path, values, compress):
    data = b"\0\0\x08" + struct.pack(f">B{values.ndim}I", values.ndim, *values.shape) + values.tobytes()
    path.write_bytes(gzip.compress(data) if compress else data)


@pytest.mark.parametrize("suffix", ["", ".gz"])
@pytest.mark.slow
def test_idx_files_are_read(tmp_path, suffix):
    images, labels = np.random.default_rng(0).integers(256, size=(10, 28, 28), dtype="u1"), np.arange(10, dtype="u1")
    for split in "train", "t10k":
        write_idx(tmp_path / f"{split}-images-idx3-ubyte{suffix}", images, suffix)
        write_idx(tmp_path / f"{split}-labels-idx1-ubyte{suffix}", labels, suffix)
    for got, digits in mnist.load(tmp_path):
        assert_close(got, images / 255)
        assert digits.tolist() == labels.tolist()
    assert (
        run(tmp_path, "--task", "permuted-mnist", "--data", tmp_path, "--no-augment", "--steps", 30)["as trained"] == 1
    )
    file = tmp_path / f"train-images-idx3-ubyte{suffix}"
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(ValueError, match=r"damaged gzip|should hold 7840 bytes"):
        mnist.read_idx(file)


@pytest.mark.slow
def test_two_processes_give_the_gradients_of_one(tmp_path):
    (tmp_path / "gradients.py").write_text(GRADIENTS)
    torchrun(tmp_path / "gradients.py", tmp_path)
    for rank in 0, 1:
        for alone, together in zip(*torch.load(tmp_path / f"{rank}.pt"), strict=True):
            assert_close(together, alone)


@pytest.mark.slow
def test_the_script_runs_under_torchrun(tmp_path):
    assert torchrun("train.py", "--length", 20, "--steps", 3, "--output", tmp_path).count("test MSE") == 1
