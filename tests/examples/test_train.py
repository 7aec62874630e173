import functools
import gzip
import json
import struct

import mnist
import numpy as np
import pytest
import torch
import train

from tests.support import assert_close, torchrun

GRADIENTS = """
import sys
import torch, train
from torch import distributed

def gradients(model_name, wrap):
    options = train.parse(["--task", "copying", "--length", "6", "--model", model_name])
    task = train.make_task(options)
    model = train.make_model(options, task)[0].double()
    batch, trained = task.draw(8, torch.Generator().manual_seed(0)), wrap(model)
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


@pytest.mark.parametrize("task", train.LAST_STATE)
def test_each_task_runs(task, tmp_path):
    scores = run(tmp_path, "--task", task, "--steps", 3)
    assert len(scores) == (3 if task == "mnist" else 1)
    assert np.isfinite(list(scores.values())).all()
    assert json.loads((tmp_path / f"{task}-legs-0.json").read_text())["steps"] == 3
    assert (tmp_path / f"{task}-legs-0.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("model", ["block", "rnn", "gru", "lstm"])
def test_each_model_runs_repeatably(model, tmp_path):
    first, second = (run(tmp_path, "--model", model, "--length", 10, "--steps", 2) for _ in range(2))
    assert first == second


def test_adding_is_learned(tmp_path):
    assert run(tmp_path, "--task", "adding", "--length", 100, "--steps", 600)["as trained"] < 0.005  # a guess: 0.167


def write_idx(path, values, compress):
    data = b"\0\0\x08" + struct.pack(f">B{values.ndim}I", values.ndim, *values.shape) + values.tobytes()
    path.write_bytes(gzip.compress(data) if compress else data)


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_idx_files_are_read(tmp_path, suffix):
    images, labels = np.random.default_rng(0).integers(256, size=(10, 28, 28), dtype="u1"), np.arange(10, dtype="u1")
    for split in "train", "t10k":
        write_idx(tmp_path / f"{split}-images-idx3-ubyte{suffix}", images, suffix)
        write_idx(tmp_path / f"{split}-labels-idx1-ubyte{suffix}", labels, suffix)
    for got, digits in mnist.load(tmp_path):
        assert_close(got, images / 255)
        assert digits.tolist() == labels.tolist()
    assert 0 <= run(tmp_path, "--task", "permuted-mnist", "--data", tmp_path, "--steps", 1)["as trained"] <= 1
    file = tmp_path / f"train-images-idx3-ubyte{suffix}"
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(ValueError, match=r"damaged gzip|should hold 7840 bytes"):
        mnist.read_idx(file)


def test_two_processes_give_the_gradients_of_one(tmp_path):
    (tmp_path / "gradients.py").write_text(GRADIENTS)
    torchrun(tmp_path / "gradients.py", tmp_path)
    for rank in 0, 1:
        for alone, together in zip(*torch.load(tmp_path / f"{rank}.pt"), strict=True):
            assert_close(together, alone)


def test_the_script_runs_under_torchrun(tmp_path):
    assert torchrun("train.py", "--length", 20, "--steps", 3, "--output", tmp_path).count("test MSE") == 1
