"""From bytes to text."""

import codecs

from hippo_torch._cli.recordings.model import RecordingError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OPENING = 4096


def is_text(content: bytes) -> bool:
    return _evident(content) is not None or b"\0" not in content[:_OPENING]


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _evident(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise RecordingError(f"--encoding {encoding} is not a text encoding; try one such as cp1251") from error
    except UnicodeError as error:
        if encoding:
            raise RecordingError(f"the text is not valid {encoding} ({error}); name another with --encoding") from error
        # Code pages agree on digits and separators, so a wrong guess garbles names only. Detectors guess worse: a
        # table has too few letters for them, and they take "Temp °C" for Thai or Chinese.
        notes.append("The text is not UTF-8, and was read as Windows-1252; if names look wrong, give --encoding.")
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise RecordingError("the file holds zero bytes, so it is damaged or is not text")
    return text.removeprefix("\ufeff")


def _evident(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, a table in UTF-16 is mostly printable bytes that alternate with zeros.
    even = content[:_OPENING:2]
    odd = content[1:_OPENING:2]
    for encoding, low, high in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if high.count(0) > 0.8 * len(high) and 0 not in low:
            return encoding
    return None
