"""From .npy and .npz files to columns."""

import io
import tokenize
import zipfile
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippo_torch._cli.recordings.model import Choices, Column, RecordingError, Table

SIGNATURES = (b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06")


def read(content: bytes, choices: Choices) -> Table:
    arrays = _load(content)
    lengths = {len(array) for array in arrays.values() if array.ndim == 1}
    columns = []
    notes = []
    for name, array in arrays.items():
        if name and (array.size < 2 or array.ndim > 2):
            notes.append(f"Left out {name}, of shape {array.shape}.")
        elif array.ndim == 1:
            columns += _fields(name, array)
        elif array.ndim == 2:
            axis = choices.time_axis
            if axis is None:
                axis = _time_axis(array.shape, lengths)
                if axis == 1 or array.shape[0] == array.shape[1]:
                    notes.append(
                        f"{name or 'The array'} has shape {array.shape}, and time was taken to run along axis {axis}; "
                        f"if not, give --time-axis {1 - axis}."
                    )
            for index, values in enumerate(array.T if axis == 0 else array, 1):
                columns += _fields(name and f"{name}[{index}]", values)
        else:
            raise RecordingError(f"expected one or two axes, but the array has shape {array.shape}")
    return Table(columns, notes)


def _load(content: bytes) -> dict[str, NDArray[Any]]:
    """The array of a .npy file has an empty name."""
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        found = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, tokenize.TokenError, zipfile.BadZipFile, zlib.error) as error:
        raise RecordingError(f"the file is cut short, damaged, or holds Python objects ({error})") from error
    if not all(isinstance(array, np.ndarray) for array in found.values()):
        raise RecordingError("this is a workbook or an archive, not a .npz file; save the table as CSV, or unpack it")
    return found


def _time_axis(shape: tuple[int, ...], lengths: set[int]) -> int:
    """The axis that is as long as the file's 1-D arrays, or else the longer."""
    matching = [axis for axis in (0, 1) if shape[axis] in lengths]
    if len(matching) == 1:
        return matching[0]
    return int(shape[1] > shape[0])


def _fields(name: str, array: NDArray[Any]) -> list[Column]:
    if array.dtype.names:
        return [column for field in array.dtype.names for column in _fields(field, array[field])]
    if array.dtype.kind == "c" or array.ndim > 1:
        fault = f"expected real numbers, one for each sample, but got {array.dtype} of shape {array.shape}"
        return [Column(name, np.zeros(len(array)), fault)]
    return [Column(name, array)]
