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

from sigbilinear.recordings.binary.arrays import Variable
from sigbilinear.recordings.options import require_room

DAY_NUMBERS = (730486, 748749)  # as datenum counts
_MOST_ELEMENTS = 1000  # of a cell or an array of structs; a longer one holds a value for each sample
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


def holds_real_numbers(dataset: Any, dtype: np.dtype) -> bool:
    return class_of(dataset).startswith(_NUMERIC) and dtype.kind in "biufS"


def mat_variables(stream: BinaryIO, source: str) -> Iterator[Variable]:
    found = [variable for name, value in mat_content(stream, source).items() for variable in _variables(name, value)]
    yield from sorted(found, key=lambda variable: "{" in variable.name)  # cells last, so that they move no position


def _variables(name: str, value: Any) -> Iterator[Variable]:
    """They are named as in MATLAB: "log.u" in a struct, "log(2).u" in an array of structs, and "runs{2}" in a cell."""
    if is_object(value):
        yield Variable("" if name == "None" else name, (), lambda: value, _OBJECT)
    elif not isinstance(value, np.ndarray) or (value.dtype.kind == "O" and value.size > _MOST_ELEMENTS):
        yield Variable(name, (), lambda: value, "is no full matrix of numbers; save it as one")
    elif value.dtype.names or value.dtype.kind == "O":
        for k, element in enumerate(value.ravel("F"), 1):
            owner = f"{name}({k})" if value.size > 1 else name
            fields = {f"{owner}.{field}": element[field] for field in value.dtype.names or ()}
            for inner in (fields or {f"{name}{{{k}}}": element}).items():
                yield from _variables(*inner)
    else:
        yield Variable(name, value.shape, lambda: value)


def hdf5_variables(stream: BinaryIO, source: str, opened: ExitStack) -> Iterator[Variable]:
    """Named as `_variables` names them. A compound dataset is a struct, and comes last, as references do."""
    import h5py

    from_matlab, file = stream.read(6) == b"MATLAB", opened.enter_context(h5py.File(stream, "r"))
    queue: list[tuple[str, Any, str | None]] = []  # a name, a dataset or group, and a field of the dataset
    followed = set()

    def enqueue(prefix: str, group: Any) -> None:
        group.visititems(lambda path, item: queue.append((prefix + path.replace("/", "."), item, None)))

    def load(dataset: Any, field: str | None) -> np.ndarray:
        require_room(source, dataset.size * dataset.dtype.itemsize)
        array = np.asarray(dataset[field or ()])
        return array.T if from_matlab else array

    enqueue("", file)
    for name, item, field in queue:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            continue
        dtype, fault = item.dtype[field] if field else item.dtype, ""
        if "MATLAB_object_decode" in item.attrs:
            fault = _OBJECT
        elif item.external or item.is_virtual:
            fault = "is stored in another file; save it in this one"
        elif dtype.names and not from_matlab and not field:
            queue += [(f"{name}.{each}", item, each) for each in dtype.names]
            continue
        elif from_matlab and h5py.check_ref_dtype(dtype) and item.size <= _MOST_ELEMENTS and item not in followed:
            followed.add(item)
            owner, _, last = name.rpartition(".")
            for k, target in enumerate((file[reference] for reference in item[()].flat), 1):
                inner = f"{name}{{{k}}}" if class_of(item) == "cell" else f"{owner}({k}).{last}"
                queue.append((inner, target, None))
                if isinstance(target, h5py.Group):
                    enqueue(inner + ".", target)
            continue
        elif not holds_real_numbers(item, dtype.base) or "MATLAB_empty" in item.attrs:
            fault = "does not hold real numbers"
        yield Variable(
            name, item.shape[::-1] if from_matlab else item.shape + dtype.shape, partial(load, item, field), fault
        )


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
