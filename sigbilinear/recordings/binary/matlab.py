"""MATLAB files as tables: SciPy reads those up to version 7, and h5py those of version 7.3, which are HDF5."""

import math
import os
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from sigbilinear.recordings.binary.arrays import ArrayTable, Variable
from sigbilinear.recordings.binary.libraries import failures_of, library
from sigbilinear.recordings.options import require_room

_DAY_NUMBERS = (730486, 748749)  # as datenum counts
_HEADER_BYTES, _COMPRESSED = 128, 15
_NUMERIC = ("double", "single", "logical", "int", "uint")
_OBJECT = "is a MATLAB object, such as a table, which only MATLAB can open; use writetable, or save its columns"
HDF5_HEADINGS = b"MATLAB 7.3 MAT", b"MATLAB 7.0 MAT"  # the first releases with HDF5 wrote 7.0


def is_mat(start: bytes, source: str) -> bool:
    """Whether a file is of version 4 to 7. Those of version 4 start with a small number, and have no signature."""
    return start.startswith(b"MATLAB 5.0 MAT") or (source.lower().endswith(".mat") and b"\0\0" in start[:4])


def mat_content(stream: BinaryIO, source: str) -> dict[str, Any]:
    """The variables of a file up to version 7, as SciPy gives them, once they are known to fit in memory."""
    import scipy.io

    with warnings.catch_warnings(action="ignore"):
        require_room(source, _unpacked_size(stream))
        stream.seek(0)
        try:
            listed = scipy.io.whosmat(stream)
        except TypeError:  # which is how it meets an object
            listed = []
        require_room(source, sum(8 * math.prod(shape) for _, shape, form in listed if form != "sparse"))
        stream.seek(0)
        return {name: value for name, value in scipy.io.loadmat(stream).items() if not name.startswith("__")}


def is_object(value: Any) -> bool:
    return type(value).__name__ in ("MatlabOpaque", "MatlabObject", "MatlabFunction")


def class_of(item: Any) -> str:
    """The MATLAB class of a dataset or a group in a file of version 7.3."""
    form = item.attrs.get("MATLAB_class", "double")
    return form.decode() if isinstance(form, bytes) else str(form)


def holds_real_numbers(dataset: Any) -> bool:
    return class_of(dataset).startswith(_NUMERIC) and dataset.dtype.kind in "biufS"


def mat_table(stream: BinaryIO, source: str) -> ArrayTable:
    kind = "a MATLAB file"
    with failures_of(source, kind):
        content = mat_content(stream, source)
        variables = [variable for name, value in content.items() for variable in _variables(name, value)]
    return _table(source, kind, variables)


def hdf5_table(stream: BinaryIO, source: str, opened: ExitStack) -> ArrayTable:
    kind, variables = "a MATLAB 7.3 or HDF5 file", []
    h5py = library("h5py", source, kind)
    stream.seek(0)
    from_matlab = stream.read(6) == b"MATLAB"

    def load(dataset: Any) -> np.ndarray:
        require_room(source, dataset.size * dataset.dtype.itemsize)
        return np.asarray(dataset[()]).T if from_matlab else np.asarray(dataset[()])

    def visit(path: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or path.startswith("#") or item.shape is None:
            return
        fault = ""
        if "MATLAB_object_decode" in item.attrs:
            fault = _OBJECT
        elif item.external or item.is_virtual:
            fault = "is stored in another file; save it in this one"
        elif not holds_real_numbers(item) or "MATLAB_empty" in item.attrs:
            fault = "does not hold real numbers"
        shape = item.shape[::-1] if from_matlab else item.shape
        variables.append(Variable(path.replace("/", "."), shape, partial(load, item), fault))

    with failures_of(source, kind):
        opened.enter_context(h5py.File(stream, "r")).visititems(visit)
    return _table(source, kind, variables)


def _table(source: str, kind: str, variables: list[Variable]) -> ArrayTable:
    table = ArrayTable(source, kind, variables)
    table.day_numbers = _DAY_NUMBERS
    return table


def _variables(name: str, value: Any) -> Iterator[Variable]:
    """A struct's fields are named as in MATLAB: "log.u", or "log(2).u" in an array of structs."""
    if is_object(value):
        yield Variable("" if name == "None" else name, (), lambda: value, _OBJECT)
    elif not isinstance(value, np.ndarray) or (value.dtype.kind == "O" and value.size):
        yield Variable(name, (), lambda: value, "is no full matrix of numbers; save it as one")
    elif value.dtype.names:
        for k, element in enumerate(value.flat):
            for field in value.dtype.names:
                yield from _variables(
                    f"{name}({k + 1}).{field}" if value.size > 1 else f"{name}.{field}", element[field]
                )
    else:
        yield Variable(name, value.shape, lambda: value)


def _unpacked_size(stream: BinaryIO) -> int:
    """The bytes that the variables of a version 5 to 7 file claim. A compressed one says it in its first eight."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(_HEADER_BYTES - 2)
    order = {b"IM": "<", b"MI": ">"}.get(stream.read(2))
    total, start = 0, _HEADER_BYTES
    while order and start + 8 <= size:
        stream.seek(start)
        form, length = struct.unpack(order + "II", stream.read(8))
        start += 8 + length
        if start > size + 7:
            raise EOFError(f"a variable needs {start:,} bytes, and the file has {size:,}")
        if form == _COMPRESSED:
            _, length = struct.unpack(order + "II", zlib.decompressobj().decompress(stream.read(min(length, 1024)), 8))
        total += length
    return total if order else size
