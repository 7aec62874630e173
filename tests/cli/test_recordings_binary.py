import zipfile

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from hippo_torch._cli.recordings import Choices, RecordingError, read

STEREO = np.sin(np.linspace(0, 1, 200)[:, None] * [5, 9]) / 2


def halve(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT"])
def test_wav_files_are_read(tmp_path, subtype):
    soundfile.write(tmp_path / "sound.wav", STEREO, 8000, subtype)
    recording = read(tmp_path / "sound.wav")
    assert_allclose(recording.samples, STEREO, rtol=0, atol=2**-7 if subtype == "PCM_U8" else 2**-15)
    assert (recording.rate, recording.notes) == (8000, [])


@pytest.mark.parametrize("name", ["sound.wav", "sound.aiff", "sound.au"])
def test_a_sound_that_is_cut_short_says_so(tmp_path, name):
    soundfile.write(tmp_path / name, np.tile(STEREO, (50, 1)), 8000)
    halve(tmp_path / name)
    assert "cut short: it holds 50%" in read(tmp_path / name).notes[0]


@pytest.mark.parametrize("saved", [STEREO, STEREO.astype(">f4"), STEREO[:, 0], STEREO > 0])
def test_arrays_are_read_exactly(tmp_path, saved):
    np.save(tmp_path / "array.npy", saved)
    recording = read(tmp_path / "array.npy")
    assert_array_equal(recording.samples, saved.reshape(200, -1))
    assert recording.times is None


def test_a_wide_array_is_turned_with_a_note_unless_told_otherwise(tmp_path):
    saved = np.random.default_rng(0).normal(size=(100, 128))
    np.save(tmp_path / "array.npy", saved)
    turned = read(tmp_path / "array.npy")
    assert_array_equal(turned.samples, saved.T)
    assert "--time-axis 0" in turned.notes[0]
    assert_array_equal(read(tmp_path / "array.npy", Choices(time_axis=0)).samples, saved)


def test_an_archive_gives_named_channels_and_times(tmp_path):
    np.savez(tmp_path / "run.npz", t=np.arange(200) ** 2, x=STEREO.T, rate=5)
    recording = read(tmp_path / "run.npz")
    assert (recording.time_name, recording.names) == ("t", ["x[1]", "x[2]"])
    assert_array_equal(recording.samples, STEREO)
    assert_array_equal(recording.times, np.arange(200) ** 2)
    assert "Left out rate" in " ".join(recording.notes)


def test_arrays_of_different_lengths_must_be_picked(tmp_path):
    np.savez(tmp_path / "run.npz", x=STEREO, gains=[3.0, 2, 1])
    with pytest.raises(RecordingError, match="gains has 3"):
        read(tmp_path / "run.npz")
    assert_array_equal(read(tmp_path / "run.npz", Choices(columns=["x"])).samples, STEREO)


def test_the_fields_of_a_record_array_are_columns(tmp_path):
    np.save(tmp_path / "array.npy", np.array([("1970-01-02", 1), ("1970-01-05", 2)], [("on", "M8[D]"), ("a", "i2")]))
    recording = read(tmp_path / "array.npy")
    assert (recording.names, recording.times.tolist()) == (["a"], [1, 4])


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ([1, np.inf], "infinite at sample 1"),
        ([1j, 2j], "real numbers"),
        ([1, np.nan], "two samples"),
        ([], "two samples"),
        (np.zeros((2, 2, 2)), "one or two axes"),
        ([{}, {}], "Python objects"),
        (["a", "b"], "holds text"),
    ],
)
def test_a_bad_array_is_refused(tmp_path, saved, message):
    np.save(tmp_path / "array.npy", saved)
    with pytest.raises(RecordingError, match=message):
        read(tmp_path / "array.npy")


@pytest.mark.parametrize(("save", "name"), [(np.save, "array.npy"), (np.savez, "array.npz")])
def test_an_array_that_is_cut_short_is_refused(tmp_path, save, name):
    save(tmp_path / name, STEREO)
    halve(tmp_path / name)
    with pytest.raises(RecordingError, match="cut short"):
        read(tmp_path / name)


def test_other_kinds_of_file_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(RecordingError, match="save the table as CSV"):
        read(tmp_path / "book.xlsx")
    STEREO.tofile(tmp_path / "raw")
    with pytest.raises(RecordingError, match="not a table of text"):
        read(tmp_path / "raw")
