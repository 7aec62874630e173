"""The script that trains the mixer beside its peers."""

import compare
import pytest
import train
from comparison import Result, table

SMALL = ["--length", "32", "--steps", "4", "--seeds", "2"]


def test_the_best_rate_is_judged_at_all_lengths_and_the_first_of_equals_wins():
    validated = {0.01: {"as trained": 1, "longer": 0.5}, 0.004: {"as trained": 0.9, "longer": 0.9}}
    assert compare.best_rate(validated, "accuracy") == 0.004
    assert compare.best_rate({0.02: validated[0.004]} | validated, "accuracy") == 0.02
    assert compare.best_rate({0.01: {"as trained": 2}, 0.004: {"as trained": 1}}, "nats per character") == 0.004


def test_the_table_has_each_seed_and_leaves_out_what_was_not_reached():
    ours = [{"as trained": 1, "longer": 0.5}, {"as trained": 0.9994, "longer": 1}]
    results = [
        Result("nth", "mixer", "accuracy", 32, 100, 4, [], 0.01, [1, 1], ours),
        Result("nth", "gru", "accuracy", 32, 100, 4, [], 0.004, [1], [{"as trained": 0.25}]),
    ]
    assert table(results).splitlines()[2:] == [
        "| nth, as trained | 100, 99.94 | 25 |",
        "| nth, longer | 50, 100 |  |",
        "| nth, rate | 0.01 | 0.004 |",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("task", ["nth", "text"])
def test_each_score_is_that_of_the_training_script_at_the_chosen_rate(task, tmp_path, monkeypatch):
    (tmp_path / "verse.txt").write_text("Über allen Gipfeln ist Ruh.\n" * 40, "utf-8")
    data = ["--data", str(tmp_path / "verse.txt")]
    output = ["--output", str(tmp_path)]
    arguments = ["--tasks", task, "--models", "mixer", "gru", *SMALL, *data, *output]
    results = compare.main(arguments)
    assert [len(result.scores) for result in results] == [2, 1]
    assert [rate for rate, _ in results[0].trials] == [rate for rate, _ in results[1].trials]
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")

    for result in results:
        assert len(result.trials) == 3
        same = ["--task", task, "--model", result.model, "--like", "mixer", "--rate", str(result.rate), *SMALL[:4]]
        same += data if task == "text" else ["--grow"]
        for seed, scores in enumerate(result.scores):
            assert train.main([*same, "--seed", str(seed), *output]) == scores

    monkeypatch.delattr(train, "fit")  # a second call reads the results back
    assert [result.scores for result in compare.main(arguments)] == [result.scores for result in results]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "needs --data"),
        (["--data", "absent.txt"], "needs --data"),
        (["--tasks", "nth", "--seeds", "0"], "--seeds must be at least 1"),
        (["--tasks", "nth", "--device", "cdua"], "no such device"),
    ],
)
def test_bad_options_are_refused_before_training(arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        compare.main([*arguments, "--output", str(tmp_path)])
    assert message in capsys.readouterr().err
