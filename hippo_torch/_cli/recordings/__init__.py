"""Read a recording from a table, a NumPy file or a sound file. docs/recordings.md gives the rules."""

from pathlib import Path

from hippo_torch._cli.recordings import arrays, channels, encoding, sound, tables
from hippo_torch._cli.recordings.model import Choices, Recording, RecordingError

__all__ = ["Choices", "Recording", "RecordingError", "read"]


def read(path: Path, choices: Choices | None = None) -> Recording:
    """The file's content decides how it is read, whatever its name."""
    choices = choices or Choices()
    try:
        content = path.read_bytes()
    except OSError as error:
        raise RecordingError(error.strerror) from error
    if not content:
        raise RecordingError("the file is empty")

    if content.startswith(arrays.SIGNATURES):
        table = arrays.read(content, choices)
    elif encoding.is_text(content):
        table = tables.read(content, choices)
    else:
        table = sound.read(content)
    return channels.choose(table, choices)
