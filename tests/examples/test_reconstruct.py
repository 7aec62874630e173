import numpy as np
import pytest
import reconstruct
import soundfile

from tests.support import assert_close

STEREO = np.sin(np.linspace(0, 1, 2000)[:, None] * [5, 9]) / 2


def run(tmp_path, *arguments):
    return reconstruct.main([*map(str, arguments), "--output", str(tmp_path / "picture.png")])


def test_the_default_recording_improves_with_order(tmp_path):
    errors = run(tmp_path)
    assert 1 > errors[64] > errors[256] > errors[1024]
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT"])
def test_wav_files_are_read(tmp_path, subtype):
    soundfile.write(tmp_path / "sound.wav", STEREO, 8000, subtype)
    assert_close(reconstruct.read(tmp_path / "sound.wav"), STEREO, 2**-6 if subtype == "PCM_U8" else 2**-14)


@pytest.mark.parametrize("saved", [STEREO, STEREO.T, STEREO.astype(">f4"), STEREO[:, 0]])
def test_arrays_are_read_either_way_round(tmp_path, saved):
    np.save(tmp_path / "array.npy", saved)
    assert_close(reconstruct.read(tmp_path / "array.npy"), STEREO[:, : saved.ndim])
    assert run(tmp_path, tmp_path / "array.npy", "--orders", 16)[16] < 1e-3


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ([1, np.nan], "sample 1 of channel 0 is nan"),
        ([1j, 2j], "real numbers"),
        ([1], "two samples"),
        (None, "No such"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, saved, message):
    if saved is not None:
        np.save(tmp_path / "array.npy", saved)
    with pytest.raises(SystemExit, match=message):
        run(tmp_path, tmp_path / "array.npy")
