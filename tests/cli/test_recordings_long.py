"""A long file goes through pandas. It must be read, or refused, exactly as it is row by row."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hippo_torch._cli.recordings import RecordingError, tables

LENGTH, MIDDLE = 720, 510  # the middle row lies outside the two ends that show the layout
SAMPLES = np.random.default_rng(0).normal(size=(LENGTH, 2)) * [1, 1e-7]
STAMPS = np.datetime64("2024-01-31T23:00:00") + 7 * np.arange(LENGTH)
ROWS = [f"{stamp},{a!r},{b:.25f}" for stamp, (a, b) in zip(STAMPS, SAMPLES.tolist(), strict=True)]
DIALECTS = {
    "commas": lambda text: text,
    "semicolons": lambda text: text.replace(",", "; ").replace(".", ","),
    "spaces": lambda text: text.replace(",", "   "),
    "trailing tabs": lambda text: re.sub("(?<=.)\n", "\t\r\n", text.replace(",", "\t")),
}
# What stands in place of the middle row, and whether pandas may read that.
MIDDLES = {
    "{},1.5,2.5": True,
    "{},NaN,MM": True,
    "\n# a remark\n{},1.5,2.5": True,
    '"{}","1.5","n/a"': True,
    "{},1.5,inf": True,
    "yesterday,1.5,2.5": True,
    "{},1.5": False,
    "{},1.5,2.5,3.5": False,
    "{},1.5,True": False,
    "{},1.5,1_000": False,
    '{},1.5,"2.5': False,
    "time,a,b": False,
}


def outcome(read, text):
    try:
        recording = read(text, missing=["MM"])
    except RecordingError as error:
        return str(error)
    return recording.names, recording.notes, recording.samples.tobytes(), recording.stamps.tolist()


def both_ways(read, text, monkeypatch):
    """Whether pandas read it, after comparing the outcomes."""
    calls, by_row = [], tables._split_by_row
    monkeypatch.setattr(tables, "_split_by_row", lambda text: calls.append(text) or by_row(text))
    first, in_bulk = outcome(read, text), not calls
    monkeypatch.setattr(tables, "_split_in_bulk", lambda *_: None)
    assert first == outcome(read, text)
    return in_bulk


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("middle", MIDDLES)
def test_pandas_changes_nothing(read, monkeypatch, dialect, middle):
    rows = ["Tank 7", "time,a,b", *ROWS[:MIDDLE], middle.format(STAMPS[MIDDLE]), *ROWS[MIDDLE + 1 :], "Total,1,2"]
    in_bulk = both_ways(read, DIALECTS[dialect]("\n".join(rows) + "\n"), monkeypatch)
    assert in_bulk == MIDDLES[middle]


@pytest.mark.parametrize(("cell", "in_bulk"), [("7", True), ("", True), ("1.000", False), ("1,000", False)])
def test_whole_numbers_leave_the_decimal_mark_open(read, monkeypatch, cell, in_bulk):
    rows = [f"{stamp};{cell if row == MIDDLE else row}" for row, stamp in enumerate(STAMPS)]
    assert both_ways(read, "\n".join(["time;a", *rows]), monkeypatch) == in_bulk


def test_every_digit_is_kept(read):
    recording = read("\n".join(["time,a,b", *ROWS]))
    assert_array_equal(recording.samples, [[float(cell) for cell in row.split(",")[1:]] for row in ROWS])
    assert_array_equal(recording.stamps, STAMPS)
