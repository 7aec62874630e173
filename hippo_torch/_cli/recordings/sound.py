"""From a sound file to columns."""

import io
import re

import soundfile

from hippo_torch._cli.recordings.model import Column, RecordingError, Table

# libsndfile reads what there is of a file that was cut short, and says so only in its log.
_SHORTFALL = re.compile(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.MULTILINE)
_UNKNOWN_SIZE = 0x7FFFF000  # a program that writes to a pipe declares this size or more


def read(content: bytes) -> Table:
    try:
        with soundfile.SoundFile(io.BytesIO(content)) as file:
            samples = file.read(dtype="float64", always_2d=True)
            rate = file.samplerate
            log = file.extra_info
    except soundfile.LibsndfileError as error:
        raise RecordingError(
            f"this is not a table of text, a .npy or .npz file, or an intact sound file ({error.error_string})"
        ) from error

    notes = []
    if shortfall := _SHORTFALL.search(log):
        declared, present = map(int, shortfall.groups())
        if present < declared < _UNKNOWN_SIZE:
            notes.append(f"The file is cut short: it holds {present / declared:.0%} of the sound that it declares.")
    columns = [Column(f"channel {number}", values) for number, values in enumerate(samples.T, 1)]
    return Table(columns, notes, rate=rate)
