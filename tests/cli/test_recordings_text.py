import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hippo_torch._cli.recordings import RecordingError

CLEAN = """time,level,load
2024-01-30 23:50:00,1.5,1200.25
2024-01-31 00:00:00,-2.25,1300.5
2024-01-31 13:10:30,3.0,990.75
2024-02-01 08:00:00,0.5,1100.0
"""
HEADER, BODY = CLEAN.split("\n", 1)
STAMPS = np.array([line[:19] for line in BODY.splitlines()], "M8[s]")
SAMPLES = np.array([[1.5, 1200.25], [-2.25, 1300.5], [3, 990.75], [0.5, 1100]])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(form):
    rows = zip(STAMPS.tolist(), SAMPLES, strict=True)
    return "time;level;load\n" + "".join(f"{stamp:{form}};{level};{load}\n" for stamp, (level, load) in rows)


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "blank rows": CLEAN.replace("\n", "\n \n,,\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(" ", "T").replace(",", "   "),
    "quotes": "\n".join('"' + line.replace(",", '", "') + '"' for line in CLEAN.splitlines()),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "declared separator": "sep=;\n" + GERMAN,
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\u00a0200"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"'),
    "typeset minus": CLEAN.replace("-2.25", "\u2212225E-2"),
    "title": "Tank 7, north side\n\n" + CLEAN,
    "padded title": "Tank 7,,\n,,\n" + CLEAN,
    "details": "Rate,100\nExported,2024-02-02\n" + CLEAN,
    "comments": '# a 5" tank\n' + CLEAN + "# 4 rows\n",
    "commented header": "# " + CLEAN,
    "group names": "When,Tank,\n" + CLEAN,
    "units": f"{HEADER}\nUTC,m,kg\n{BODY}",
    "totals": CLEAN + "Total,2.75,4591.5\nEnd of report\n",
    "fence": f"```csv\n{CLEAN}```\n",
    "remarks": CLEAN.replace("load", "load,remark").replace("990.75", '990.75,"low; see\nthe log"'),
    "row numbers": f",{HEADER}\n" + "".join(f"{row},{line}\n" for row, line in enumerate(BODY.splitlines())),
    "newest first": "\n".join([HEADER, *BODY.splitlines()[::-1]]),
    "date beside clock": "time,clock,level,load\n" + BODY.replace(" ", ","),
    "zones": CLEAN.replace("13:10:30,", "07:40:30-05:30,").replace(":00,", ":00Z,"),
    "midnight left off": CLEAN.replace(" 00:00:00", ""),
    **{
        form: dated(form)
        for form in (
            "%d/%m/%Y %H:%M:%S",
            "%m/%d/%Y %I:%M:%S %p",
            "%d.%m.%y %H:%M:%S",
            "%Y/%m/%d %H:%M:%S.%f",
            "%d-%b-%y %H:%M:%S",
            "%B %d, %Y %H:%M:%S",
            "%Y%m%d%H%M%S",
            "%d/%m/%Y %H.%M.%S",
            "%m/%d/%Y %I:%M:%S\u202f%p",
        )
    },
}


@pytest.mark.parametrize("form", SAME)
def test_every_way_of_saving_gives_the_same_recording(read, form):
    recording = read(SAME[form])
    assert (recording.time_name, recording.names) == ("time", ["level", "load"])
    assert_array_equal(recording.samples, SAMPLES)
    assert_array_equal(recording.stamps, STAMPS)
    assert recording.times.dtype == np.int64


@pytest.mark.parametrize(
    ("text", "choices", "samples"),
    [
        ("1.5\n2\n-3e2\n", {}, [[1.5], [2], [-300]]),
        ("  1.5 \t 2\n -3   4\n", {}, [[1.5, 2], [-3, 4]]),
        ("1,5 2,5\n3,5 4\n", {}, [[1.5, 2.5], [3.5, 4]]),
        ("5,1.5\n4,2.5\n", {}, [[5, 1.5], [4, 2.5]]),
        ("a,b\n8,89\n9,27\n", {}, [[8, 89], [9, 27]]),
        ("8,89\n9,27\n", {"decimal": "."}, [[8, 89], [9, 27]]),
        ("8,89\n9,27\n", {"decimal": ","}, [[8.89], [9.27]]),
        ("1.234;0,5\n2.345;1,5\n", {}, [[1234, 0.5], [2345, 1.5]]),
        ("1.234;5\n2.345;6\n", {"decimal": "."}, [[1.234, 5], [2.345, 6]]),
        (",0,1\n0,1.5,2.5\n1,3.5,4.5\n", {}, [[1.5, 2.5], [3.5, 4.5]]),
        ("time,400,500\n0,1.5,2.5\n1,3.5,4.5\n", {}, [[1.5, 2.5], [3.5, 4.5]]),
        ("a,b\n#N/A,1\n,\n2,3\n4,5\n", {}, [[np.nan, 1], [np.nan, np.nan], [2, 3], [4, 5]]),
        ('a\nNaN\n1\n""\n2\n', {}, [[np.nan], [1], [np.nan], [2]]),
        ("name,a\nx,1.5\ny,2.5\nTotal,4\n", {}, [[1.5], [2.5]]),
        ("t,a\n-,-\n0,5\n1,3\n", {}, [[5], [3]]),
        ("T,p\n20.5,1\n19.5,2\n", {}, [[20.5, 1], [19.5, 2]]),
    ],
)
def test_plain_columns_are_read(read, text, choices, samples):
    assert_array_equal(read(text, **choices).samples, samples)


@pytest.mark.parametrize("gap", ["", "NaN", "n/a", "#DIV/0!", "-"])
def test_a_gap_belongs_to_one_channel(read, gap):
    wanted = SAMPLES.copy()
    wanted[0, 0] = np.nan
    assert_array_equal(read(CLEAN.replace(",1.5,", f",{gap},")).samples, wanted)


@pytest.mark.parametrize(
    ("stamps", "times"),
    [
        (["1790000000000000001", "1790000000000000002"], [1790000000000000001, 1790000000000000002]),
        (["11:59:59.5 AM", "12:00:01 PM"], [0, 1.5]),
        (["59:59.5", "60:01.0"], [0, 1.5]),
        (["2024-01-01T00:00:00.000000001", "2024-01-01T00:00:00.25"], [1704067200000000001, 1704067200250000000]),
        (["45321.25", "45321.5"], [45321.25, 45321.5]),
    ],
)
def test_times_keep_their_digits(read, stamps, times):
    assert read("a,Time (s)\n" + "".join(f"1.5,{stamp}\n" for stamp in stamps)).times.tolist() == times


@pytest.mark.parametrize(("order", "last"), [("dmy", "2024-02-03"), ("mdy", "2024-03-02")])
def test_the_order_of_a_date_can_be_given(read, order, last):
    assert read("date,a\n01/02/2024,1\n03/02/2024,2\n", date_order=order).stamps[-1] == np.datetime64(last)


def test_a_code_page_is_announced_and_can_be_given(read):
    western = read(CLEAN.replace("level", "Höhe").encode("cp1252"))
    assert western.names[0] == "Höhe"
    assert "--encoding" in western.notes[0]
    assert read(CLEAN.replace("level", "Уровень").encode("cp1251"), encoding="cp1251").names[0] == "Уровень"


def test_columns_can_be_picked_by_name_or_number(read):
    assert_array_equal(read(CLEAN, columns=["LOAD", "2"]).samples, SAMPLES[:, ::-1])
    assert read(CLEAN, time="none").times is None
    assert read("a,b\n5,0.5\n4,2\n", time="b").times.tolist() == [0.5, 2]
    assert read(CLEAN.replace("3.0", "broken"), columns=["load"]).names == ["load"]
    assert_array_equal(read(SAME["newest first"], first=2).stamps, STAMPS[:2])


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (SAME["title"], "line 1 ('Tank 7 north side')"),
        (SAME["totals"], "line 6 ('Total"),
        (SAME["remarks"], "Left out remark"),
        (SAME["newest first"], "turned round"),
        ("a,b\n1.5,\n2.5,\n", "Left out b"),
        ("0 5\n1 3\n2 4\n", "give --time 1"),
        ("1\n\n2\n", "Blank lines"),
        ("0,1\n0.5,2.5\n0.25,3\n", "Line 1 was read as data"),
    ],
)
def test_what_was_skipped_or_assumed_is_said(read, text, note):
    assert note in " ".join(read(text).notes)


@pytest.mark.parametrize(
    ("text", "choices", "message"),
    [
        ("", {}, "empty"),
        (HEADER, {}, "no rows of numbers"),
        (CLEAN.replace(",1.5", ",about 1.5"), {}, "level: line 2 has 'about 1.5'"),
        (BODY.replace(",1.5", ",about 1.5"), {}, "line 1 has 'about 1.5'"),
        ("a\n1\n2\n3\n4x\n", {}, "line 5 has '4x'"),
        ("a\n1x\n2\n3\n4\n", {}, "line 2 has '1x'"),
        (CLEAN.replace("3.0", "inf"), {}, "level is infinite at line 4"),
        (CLEAN.replace("3.0,", ""), {}, "line 4 has 2 of the 3 cells"),
        (CLEAN.replace(".", ","), {}, "line 1 names 3 columns, but line 2 has 5"),
        (CLEAN.replace("1300.5", '1300.5,"oops'), {}, "line 3 opens a quote"),
        (CLEAN + CLEAN, {}, "line 6 has"),
        (GERMAN.replace("3,0", "3.0"), {}, "line 4 has '3.0', but the decimal mark is ','"),
        ("8,89\n9,27\n", {}, "one number or two"),
        ("1.234;5\n2.345;6\n", {}, "decimals or thousands"),
        ("date,a\n01/02/2024,1\n03/02/2024,2\n", {}, "01 February 2024 or 02 January 2024"),
        (CLEAN.replace("02-01", "02-30"), {}, "line 5 has '2024-02-30'"),
        (CLEAN.replace("13:10:30", "13:70:30"), {}, "line 4 has '13:70:30'"),
        (CLEAN.replace("13:10:30", "9999999999913:10:30"), {}, "line 4 has .* not a date"),
        (CLEAN.replace("13:10:30", "13:10:30Z"), {}, "line 4 has a time zone"),
        (CLEAN.replace("2024-01-31 13:10:30", ""), {}, "time is missing at line 4"),
        (CLEAN.replace("01-31 13", "01-29 13"), {}, "between line 3 and line 4"),
        ("time,a\nMonday,1\nTuesday,2\n", {}, "text such as 'Monday'"),
        ("year,a\n2020,1\n2020,2\n2021,3\n2021,4\n", {}, "too coarse"),
        (CLEAN, {"columns": ["depth"]}, "found 'time', 'level', 'load'"),
        (CLEAN, {"columns": ["time"]}, "does not hold numbers"),
        (CLEAN, {"encoding": "klingon"}, "not a text encoding"),
        (CLEAN.encode("utf-16")[:-1], {}, "not valid utf-16"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_faulty_or_ambiguous_table_is_refused_with_the_cause(read, text, choices, message):
    with pytest.raises(RecordingError, match=message):
        read(text, **choices)


@pytest.mark.parametrize(
    ("above", "names"),
    [
        ("# Please cite us\n# Monthly values follow.", None),
        ("# Monthly values follow", None),
        ("# data from NOAA", None),
        ("# Time series follow.", None),
        ("# Version 2 final", None),
        ("# north harbour buoy\n# See the website for more.\n# Values are provisional.", None),
        ("# Please cite us\n# depth wind water\n# -----", ["depth", "wind", "water"]),
        ("  # depth\u00a0wind water", ["depth", "wind", "water"]),
        ("#depth wind water\n#m m/s degC", ["depth", "wind", "water"]),
        ("depth wind water\nm m/s degC", ["depth", "wind", "water"]),
        ("depth wind water\nMonthly values follow.", ["depth", "wind", "water"]),
        ("Depth Wind Press.", ["Depth", "Wind", "Press."]),
    ],
)
def test_neither_a_sentence_nor_the_units_become_the_names(read, above, names):
    recording = read(f"{above}\n3 1.5 2.5\n2 3.5 4.5\n")
    assert recording.names == (names or ["column 1", "column 2", "column 3"])
    assert_array_equal(recording.samples, [[3, 1.5, 2.5], [2, 3.5, 4.5]])


def test_a_sentence_with_commas_is_no_header(read):
    assert read("# Measured by day, and by night\n3.5,1.5\n2.5,3.5\n").names == ["column 1", "column 2"]


@pytest.mark.parametrize(
    ("names", "form", "choices"),
    [
        ("#YY;MM;DD;hh;mm;ss", "%Y;%m;%d;%H;%M;%S", {}),
        ("yr;mo;dy;hr;min;sec", "%y;%m;%d;%H;%M;%S", {}),
        ("Day;Month;Year;Hour;Minute;Second", "%d;%m;%Y;%H;%M;%S", {}),
        ("year;month;day;time", "%Y;%m;%d;%H:%M:%S", {}),
        ("date;hour;minute;second", "%Y-%m-%d;%H;%M;%S", {}),
        ("a;b;c;d;e;f", "%H;%M;%S;%Y;%m;%d", {"time": "d,e,f,1,2,3"}),
        ("Date;Time", "%d/%m/%Y;%H.%M.%S", {}),
        ("Date;Time", "%d.%m.%y;%H.%M.%S", {"time": "Time"}),
        ("Ora;Data", "%H.%M.%S;%d/%m/%Y", {}),
    ],
)
def test_a_time_that_is_spread_over_columns_is_joined(read, names, form, choices):
    newest_first = dated(form).splitlines()[:0:-1]
    recording = read("\n".join([f"{names};level;load", *newest_first]), **choices)
    assert recording.names == ["level", "load"]
    assert_array_equal(recording.stamps, STAMPS)
    assert_array_equal(recording.samples, SAMPLES)


@pytest.mark.parametrize(
    ("text", "last", "names"),
    [
        ("year,month,a\n1999,12,1.5\n2000,2,2.5\n", "2000-02-01", ["a"]),
        ("a,month,year\n1.5,12,1999\n2.5,2,2000\n", "2000-02-01", ["a"]),
        ("year,month,day,mm\n2000,1,1,1\n2000,1,3,2\n", "2000-01-03", ["mm"]),
        ("year,month,day,hour,min,max\n2000,1,1,0,3,4\n2000,1,1,1,2,6\n", "2000-01-01T01", ["min", "max"]),
        ("date;time;a\n13.03.04;10.05.03;1\n13.03.04;10.05.04;2\n", "2004-03-13T10:05:04", ["a"]),
        ("start;end;a\n01.03.04;10.05.04;1\n02.03.04;11.05.04;2\n", "2004-03-02", ["a"]),
        ("date,a\n1700-01-01,1\n1700-01-02,2\n", "1700-01-02", ["a"]),
    ],
)
def test_only_what_is_part_of_the_time_is_joined(read, text, last, names):
    recording = read(text)
    assert (recording.stamps[-1], recording.names) == (np.datetime64(last), names)


def test_years_and_millimetres_are_no_date(read):
    recording = read("year,mm\n2000,640\n2001,710\n")
    assert (recording.times.tolist(), recording.names) == ([2000, 2001], ["mm"])


@pytest.mark.parametrize(
    ("text", "choices", "message"),
    [
        ("year,month,day,a\n2023,2,28,1\n2023,2,29,2\n", {}, "no date and time at line 3"),
        ("year,month,day,hour,a\n2023,2,1,0,1\n2023,2,1,99,2\n", {}, "no date and time at line 3"),
        ("year,month,day,a\n2023,2,1,1\n2023,,2,2\n2023,2,3,2\n", {}, "missing at line 3"),
        ("date;a\n12.25.23;1\n12.26.23;2\n", {}, "no date in the column's format"),
        (CLEAN, {"time": "level,time"}, "--time must list a date"),
    ],
)
def test_parts_that_make_no_time_are_refused(read, text, choices, message):
    with pytest.raises(RecordingError, match=message):
        read(text, **choices)
