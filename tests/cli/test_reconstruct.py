import re

import numpy as np
import pytest
import soundfile

from hippo_torch._cli import reconstruct

NOISE = np.random.default_rng(0).normal(size=2000)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: reconstruct.main([*map(str, arguments)])


def test_the_default_recording_improves_with_order(run, tmp_path):
    errors = {order: channels["membrane potential"] for order, channels in run().items()}
    assert 1 > errors[64] > errors[256] > errors[1024]
    assert (tmp_path / "results/reconstruction.png").read_bytes().startswith(b"\x89PNG")


def test_a_table_is_reported_and_drawn_under_its_own_names(run, tmp_path, capsys):
    name = r"$\cost_{ in $"  # not valid as mathematics
    rows = "".join(f"2024-01-{day:02},{2 * day},{'' if day == 4 else day % 3}\n" for day in (1, 2, 4, 8, 9, 16, 30))
    (tmp_path / "table.csv").write_text(f"when,{name},other\n{rows}")
    assert run("table.csv", "--output", "picture.svg")[2][name] < 1e-12  # a line, in time but not in rows
    printed = capsys.readouterr().out
    assert "times from when; method foh" in printed
    assert "other (1 missing)" in printed
    assert name in (tmp_path / "picture.svg").read_text()


@pytest.mark.parametrize("options", [[], ["--time", "none"]])
def test_unix_time_does_not_hide_the_error_of_noise(run, capsys, options):
    np.save("array.npy", np.stack([1.79e9 + 60 * np.arange(2000), NOISE], 1))
    errors = run("array.npy", "--orders", 8, *options)[8]
    assert 0.99 < errors["column 2"] < 1.01
    assert ("column 1" in errors) == bool(options)
    assert "as noise does" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("seconds", "option"), [(3, "--first"), (0.1, "--orders")])
def test_the_advice_for_a_tone_works(run, capsys, seconds, option):
    soundfile.write("tone.wav", np.sin(2 * np.pi * 440 * np.arange(8000 * seconds) / 8000) / 2, 8000)
    assert run("tone.wav", "--orders", 64)[64]["channel 1"] > 0.9
    advice = re.search(rf"far too low.*({option} \d+ --method foh)", capsys.readouterr().out)[1]
    [errors] = run("tone.wav", "--orders", 64, *advice.split()).values()
    assert errors["channel 1"] < 0.25
    assert "too low" not in capsys.readouterr().out


def test_a_method_that_falls_short_is_blamed(run, capsys):
    np.save("array.npy", np.sin(np.linspace(0, 100, 300)))
    run("array.npy", "--orders", 64, "--method", "backward_euler")
    assert "backward_euler does not resolve it" in capsys.readouterr().out


def test_a_warning_from_the_layer_is_printed_once(run, capsys):
    run("--orders", 16, "--method", "forward_euler")
    assert capsys.readouterr().out.count("Warning: forward_euler at order 16") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "cannot read absent.csv: No such"),
        (["--method", "forward_euler", "--orders", 1024], "forward_euler at order 1024 would overflow"),
        (["--method", "euler"], "method must be one of"),
        (["--orders", 0], "order must be at least 1"),
        (["--output", "o.xyz"], "--output must end in one of .*png"),
        (["--output", "."], "is a folder"),
        (["--orders", 4, "--output", "file/picture.png"], "cannot write"),
    ],
)
def test_a_bad_request_ends_in_a_message(run, tmp_path, arguments, message):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match=message):
        run(*arguments)


@pytest.mark.parametrize("mark", ["-99.99", "-1e30", "-200,0", "***"])
def test_any_mark_of_a_gap_can_be_typed(run, tmp_path, capsys, mark):
    (tmp_path / "table.csv").write_text(f"a;b\n1;1\n{mark};2\n3;3\n4;4\n")
    assert run("table.csv", "--missing", "-7", mark, "--orders", 2)[2]["a"] < 1e-12
    assert "a (1 missing)" in capsys.readouterr().out
