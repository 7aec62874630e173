"""Marks for a missing value, and long tables, whose channels have gaps of their own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hippo_torch._cli import fidelity, recordings
from hippo_torch._cli.recordings import Choices, RecordingError

LEVELS = np.linspace(300, 330, 40).round(1)
GAPS = [0, 7, 39]


def marked(mark, levels=LEVELS):
    return "t;level\n" + "".join(f"{t};{mark if t in GAPS else level}\n" for t, level in enumerate(levels))


def with_gaps(levels):
    return np.where(np.isin(range(40), GAPS), np.nan, levels)


@pytest.mark.parametrize(
    ("mark", "given"), [("-99.99", "-99.990"), ("-200.0", "-200,0"), ("0", "0"), ("MM", "MM"), ("***", "***")]
)
def test_a_declared_mark_is_a_gap_in_the_channels_alone(read, mark, given):
    recording = read(marked(mark), missing=["-1", given])
    assert_array_equal(recording.samples[:, 0], with_gaps(LEVELS))
    assert (recording.times.tolist(), recording.notes) == (list(range(40)), [])


def test_a_mark_may_also_be_a_name(read):
    recording = read("#YY MM DD wind\n2025 04 13 MM\n2025 04 14 5.5\n2025 04 15 6.5\n", missing=["MM"])
    assert (recording.time_name, recording.counts.tolist()) == ("YY MM DD", [2])


def test_a_mark_is_found_in_single_precision(tmp_path):
    np.save(tmp_path / "array.npy", np.float32([1, -99.99, 2]))
    assert_array_equal(
        recordings.read(tmp_path / "array.npy", Choices(missing=["-99.99"])).samples[:, 0], [1, np.nan, 2]
    )


@pytest.mark.parametrize(
    ("mark", "levels"), [("-99.99", LEVELS), ("9999", LEVELS), ("0", LEVELS), ("-200", np.arange(2, 1400, 35))]
)
def test_a_value_that_repeats_far_outside_the_rest_is_named_and_kept(read, mark, levels):
    recording = read(marked(mark, levels))
    [note] = recording.notes
    assert "level (3 of 40 samples)" in note
    assert note.endswith(f"--missing {mark}.")
    assert recording.samples[7, 0] == float(mark)


@pytest.mark.parametrize(("mark", "times"), [("-1", 3), ("-1.0", 1), ("-9", 1), ("-2", 3)])
def test_the_only_negative_value_among_counts_is_named_and_kept(read, mark, times):
    recording = read("\n".join(["visits", *[mark] * times, *map(str, range(0, 300, 10))]))
    value = int(float(mark))
    assert recording.notes == [
        f"{value} is the only negative value of visits ({times} of {30 + times} samples), and was read as data; "
        f"if it marks a gap, give --missing {value}."
    ]
    assert recording.samples[0, 0] == value


@pytest.mark.parametrize("levels", [np.arange(40) % 3 - 1, np.arange(40) % 9 - 2, np.r_[-0.1, -0.1, 0:9]])
def test_a_sign_a_frost_and_an_offset_are_not_named(read, levels):
    assert read("level\n" + "\n".join(map(str, levels))).notes == []


@pytest.mark.parametrize(
    "levels", [np.arange(40) % 2, np.clip(LEVELS, 305, 325), np.r_[np.zeros(30), 1:11], np.r_[LEVELS[1:], 5000]]
)
def test_a_switch_a_limit_dry_days_and_one_spike_are_not_named(read, levels):
    assert read("level\n" + "\n".join(map(str, levels))).notes == []


def test_a_word_that_may_mark_a_gap_brings_the_option(read):
    with pytest.raises(RecordingError, match=r"level: line 2 .* give --missing '\*\*\*'"):
        read(marked("***"))
    assert "give --missing MM" in read("a,b\n1.5,MM\n2.5,MM\n3.5,7\n4.5,MM\n5.5,MM\n").notes[0]


# Two samples of pulse share a time, and one is empty. "Na" is sodium, though it is spelled like a gap.
SERIES = {
    "pulse": [(0, 70.0), (10, 72.5), (10, 75.0), (25, ""), (40, 71.0), (55, 69.5), (60, 68.0)],
    "Na": [(5, 140.0), (10, 138.5), (30, 141.0), (45, 139.0)],
}
STACKED = [(time, name, value) for name, samples in SERIES.items() for time, value in samples]
INTERLEAVED = sorted(STACKED, key=lambda row: row[0])


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


@pytest.mark.parametrize("rows", [STACKED, INTERLEAVED, INTERLEAVED[::-1]], ids=["stacked", "interleaved", "reversed"])
@pytest.mark.parametrize("method", ["foh", "bilinear"])
def test_each_series_of_a_long_table_gets_what_it_would_get_alone(read, rows, method):
    recording = read(table("time,parameter,value", rows))
    assert sorted(recording.names) == sorted(SERIES)
    fit = fidelity.fit(recording, 3, method)
    for channel, name in enumerate(recording.names):
        alone = read(table("time,value", [sample for sample in SERIES[name] if sample[1]]))
        real = ~np.isnan(recording.samples[:, channel])
        assert_array_equal(recording.samples[real, channel], alone.samples[:, 0])
        assert_array_equal(recording.times[real], alone.times)
        assert_allclose(fit.rebuilt[real, channel], fidelity.fit(alone, 3, method).rebuilt[:, 0], rtol=1e-12)


@pytest.mark.parametrize(
    ("header", "choices", "names"),
    [
        ("time,what,value", {"by": ["what"]}, ["pulse", "Na"]),
        ("time,parameter,value", {"by": ["none"]}, ["value"]),
        ("time,parameter,value", {"columns": ["Na"]}, ["Na"]),
        ("time,parameter,value", {"columns": ["value"]}, ["pulse", "Na"]),
        ("time,parameter,value", {"time": "none", "columns": ["3"]}, ["pulse", "Na"]),
    ],
)
def test_the_series_can_be_chosen(read, header, choices, names):
    assert read(table(header, INTERLEAVED), **choices).names == names


@pytest.mark.parametrize(
    ("column", "labels", "names"), [("where", "xy", ["x", "y"]), ("sensor_id", "78", ["sensor_id 7", "sensor_id 8"])]
)
def test_series_that_share_their_times_share_their_rows(read, column, labels, names):
    rows = [
        (time, label, time + sign, time * sign)
        for time in (1, 2, 4)
        for label, sign in zip(labels, (1, -1), strict=True)
    ]
    recording = read(table(f"time,{column},a,b", rows))
    assert recording.names == [f"{name} {channel}" for name in names for channel in "ab"]
    assert_array_equal(recording.samples, [[2, 1, 0, -1], [3, 2, 1, -2], [5, 4, 3, -4]])


def test_a_column_that_may_be_a_remark_splits_nothing_but_brings_the_option(read):
    recording = read("time,sky,value\n1,sun,1.5\n2,rain,2.5\n3,sun,3.5\n4,rain,4.5\n")
    assert recording.names == ["value"]
    assert "give --by 2" in recording.notes[0]


def test_a_series_that_is_out_of_order_is_refused(read):
    with pytest.raises(RecordingError, match="between line 12 and line 13"):
        read(table("time,parameter,value", [*STACKED, (35, "Na", 1.5)]))


def test_labels_may_take_two_columns_and_either_form_of_an_accent(read):
    rows = [(1, "Orl\u00e9ans", "a", 1), (2, "Orle\u0301ans", "a", 2), (1, "Nice", "a", 3), (2, "Nice", "a", 4)]
    recording = read(table("time,station,sensor,value", [*rows, (2, "Nice", "b", 5), (3, "Nice", "b", 6)]))
    assert recording.names == ["Orl\u00e9ans a", "Nice a", "Nice b"]
    assert_array_equal(recording.samples, [[1, 3, np.nan], [2, 4, 5], [np.nan, np.nan, 6]])
