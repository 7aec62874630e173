"""Labels of rows, columns that measure nothing, and rows that are out of order."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hippo_torch._cli import main
from hippo_torch._cli.recordings import RecordingError

FROM_R = """"when_stamp","depth","open"
"7","2024-05-01 06:00:00",2.5,0
"8","2024-05-01 06:10:00",1.5,1
"12","2024-05-01 06:30:00",4,1
"""
BARE = FROM_R.replace('"', "")
LABELLED = {
    "commas": FROM_R,
    "spaces": FROM_R.replace(",", " "),
    "tabs without quotes": BARE.replace(",", "\t"),
    "commas without quotes": BARE,
    "decimal commas": FROM_R.replace(",", ";").replace(".", ","),
    "padded by a spreadsheet": BARE.replace("open", "open,"),
    "trailing separator": FROM_R.replace("\n", ",\n"),
    "a title": "Lock 3, upper gate\n\n" + FROM_R,
    "a padded title": "Lock 3,,,\n,,,\n" + BARE,
    "an empty last column": BARE.replace("\n", ",\n").replace("open,", "open,spare"),
    "words": FROM_R.replace('"7"', '"a"').replace('"8"', '"b"').replace('"12"', '"c"'),
    "labels of drawn rows": FROM_R.replace('"8"', '"7.1"'),
    "an empty name": '"",' + FROM_R,
    "text comes last": FROM_R.replace("\n", ',"sky"\n'),
}


@pytest.mark.parametrize("form", LABELLED)
def test_the_labels_of_rows_are_no_channel_and_shift_no_name(read, form):
    recording = read(LABELLED[form])
    assert (recording.time_name, recording.names) == ("when_stamp", ["depth", "open"])
    assert_array_equal(recording.samples, [[2.5, 0], [1.5, 1], [4, 1]])
    assert_array_equal(recording.stamps, np.datetime64("2024-05-01T06:00") + np.array([0, 10, 30]))
    assert any("label" in note or "numbers the rows" in note for note in recording.notes)


@pytest.mark.parametrize(
    ("text", "names", "timed"),
    [
        ('"a"\n"1",2.5\n"2",1.5\n', ["a"], False),
        ('"a" "b"\n"x" 2.5 3\n"y" 1.5 2\n', ["a", "b"], False),
        ('"t","a"\n"1",0.5,2.5\n"2",0.75,1.5\n', ["a"], True),
        ('"a","b"\n"2024-01-01",2.5,3\n"2024-01-03",1.5,2\n', ["a", "b"], True),
        ("a\tb\n1\t2.5\t3\n2\t1.5\t2\n", ["a", "b"], False),
        ("a,b\nx,2.5,3.5\ny,1.5,2.5\n", ["a", "b"], False),
    ],
)
def test_labels_are_found_without_a_column_of_dates(read, text, names, timed):
    recording = read(text)
    assert (recording.names, recording.times is not None) == (names, timed)
    assert recording.samples[:, 0].tolist() == [2.5, 1.5]


@pytest.mark.parametrize(
    "text",
    [
        "depth,load\n1,20,5\n2,21,25\n",
        "depth,load\n1,1,200.5\n2,1,300.5\n",
        '"time","load"\n"2024-01-01",20,5\n"2024-01-02",21,25\n',
        "load,time\n1,5,2024-01-01\n2,25,2024-01-02\n",
        "t;load\n1;2.5;3.5\n2;1.5;4.5\n",
        "No;load\n1;2.5;3.5\n2;1.5;4.5\n",
        "depth;load\n5;2.5;3.5\n3;1.5;4.5\n",
        '"a","b"\n"x",2.5,3\n"x",1.5,2\n',
    ],
)
def test_a_short_header_that_may_have_another_cause_is_refused(read, text):
    with pytest.raises(RecordingError, match="line 1 names 2 columns, but line 2 has 3 cells"):
        read(text)


def test_remarks_without_a_name_shift_no_name(read):
    assert read("depth,load\n1,2.5,ok\n2,1.5,low\n").samples.tolist() == [[1, 2.5], [2, 1.5]]


@pytest.mark.parametrize("header", ["time,date,a", "update_id,created,a", '"number","when","a"'])
def test_a_separator_after_each_row_shifts_no_name(read, header):
    recording = read(f'{header}\n"1",2024-01-01,2.5,\n"2",2024-01-02,1.5,\n')
    assert (recording.names[-1], recording.samples[:, -1].tolist()) == ("a", [2.5, 1.5])


def test_a_date_and_a_time_of_day_after_labels(read):
    recording = read("date,time,a\n4,2024-01-01,10:00,2.5\n9,2024-01-01,11:00,1.5\n")
    assert (recording.time_name, recording.names) == ("date", ["a"])


def test_a_long_file_with_labels(read):
    recording = read('"a","b"\n' + "".join(f'"{row}",{row % 7}.5,{row % 3}\n' for row in range(1, 901)))
    assert recording.names == ["a", "b"]
    assert_array_equal(recording.samples, [[row % 7 + 0.5, row % 3] for row in range(1, 901)])


# The clock is set back by an hour after the sixth row.
MINUTES = [0, 30, 60, 90, 120, 150, 120, 150, 180, 210, 240, 270]
LEVELS = [5.5, 6.5, 4.5, 7.5, 3.5, 8.5, 2.5, 9.5, 1.5, 7.0, 6.0, 5.0]
ROWS = [f"{n + 1},312,2022-10-30 {m // 60:02}:{m % 60:02},{LEVELS[n]}" for n, m in enumerate(MINUTES)]
SORTED = [0, 1, 2, 3, 4, 6, 5, 7, 8, 9, 10, 11]


def table(rows, header="entry,gauge,time,level"):
    return "\n".join([header, *rows])


def test_a_repeated_hour_is_refused_with_the_option(read):
    with pytest.raises(RecordingError, match="between line 7 and line 8; give --sort"):
        read(table(ROWS))


@pytest.mark.parametrize("rows", [ROWS, ROWS[::-1]], ids=["oldest first", "newest first"])
def test_sorting_keeps_every_sample_and_the_order_of_equal_times(read, rows):
    recording = read(table(rows), sort=True)
    assert recording.names == ["level"]
    assert_array_equal(recording.samples[:, 0], np.take(LEVELS, SORTED))
    assert_array_equal((recording.stamps - recording.stamps[0]) / np.timedelta64(1, "m"), sorted(MINUTES))
    said = " ".join(recording.notes)
    assert "goes back in 1 place;" in said
    assert "repeats itself in 2 of 12 rows" in said


def test_each_series_is_sorted_before_the_first_samples_are_taken(read):
    recording = read("time,sensor,value\n3,a,1\n1,a,2\n2,a,7\n2,b,4\n3,b,5\n1,b,6\n", sort=True, first=2)
    assert (recording.times.tolist(), recording.samples.tolist()) == ([1, 2], [[2, 6], [7, 4]])


def test_sorting_needs_times(read):
    with pytest.raises(RecordingError, match=r"--sort needs times.*--time"):
        read("t,a\n2,1.5\n1,2.5\n3,0.5\n", sort=True)


def test_the_command_sorts(tmp_path, capsys):
    (tmp_path / "levels.csv").write_text(table(ROWS))
    main(["reconstruct", str(tmp_path / "levels.csv"), "--sort", "--output", str(tmp_path / "levels.png")])
    assert "12 samples of 1 channel, times from time" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("rows", "counter", "constant"),
    [(ROWS, "entry", "gauge"), (ROWS[:3], "No.", "station_no"), (ROWS[::3], "index", "Site ID")],
    ids=["by their values", "few rows", "rows were removed"],
)
def test_a_counter_and_a_constant_are_channels_only_if_asked_for(read, rows, counter, constant):
    text = table(rows, f"{counter},{constant},time,level")
    recording = read(text, sort=True)
    assert recording.names == ["level"]
    assert recording.notes[:2] == [
        f"Left out {counter}, which numbers the rows; to keep it, list it in --columns.",
        f"Left out {constant}, which never changes; to keep it, list it in --columns.",
    ]
    assert read(text, sort=True, columns=[counter, constant]).samples[0].tolist() == [1, 312]


def test_a_counter_and_a_constant_of_each_series_are_left_out(read):
    rows = [f"{site},{n},{site * 100},{n / 2},{level}" for site in (1, 2) for n, level in enumerate(LEVELS)]
    assert read(table(rows, "station_no,entry,height,time,level")).names == ["station_no 1", "station_no 2"]


def test_a_few_readings_may_count_up_or_stand_still(read):
    assert read(table(ROWS[:3])).names == ["entry", "gauge", "level"]


def test_a_constant_is_kept_if_there_is_nothing_else(read):
    assert read(table([f"{n},0.5" for n in range(12)], "entry,level")).names == ["level"]


def test_a_faulty_column_is_not_passed_over_as_a_constant(read):
    with pytest.raises(RecordingError, match="gauge: line 3 has '3l2'"):
        read(table(ROWS).replace("2,312", "2,3l2", 1), sort=True)
