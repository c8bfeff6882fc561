"""The variables of MATLAB files, with a struct's fields named as in MATLAB: "plant.A", or "plant(2).A" in an array."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse

from sigbilinear.recordings.binary.libraries import failures_of, library
from sigbilinear.recordings.binary.matlab import class_of, holds_real_numbers, is_object, mat_content
from sigbilinear.recordings.options import require_room
from sigbilinear.storage.matrices.variables import NOT_REAL, OBJECT, REMEDY, Unusable, cells, numbers

Named = tuple[str, Any]


def read_mat(stream: BinaryIO, source: str) -> list[Named]:
    """Versions 4 to 7."""
    with failures_of(source, "a MATLAB file", REMEDY):
        return [each for name, value in mat_content(stream, source).items() for each in _fields(name, value)]


def _fields(name: str, value: Any) -> Iterator[Named]:
    if is_object(value):
        # Some releases of SciPy call every object "None", and keep its name in its first field.
        yield value["s0"][0].decode(errors="replace") if name == "None" else name, OBJECT
    elif isinstance(value, np.ndarray) and value.dtype.names:
        for k, element in enumerate(value.flat, 1):
            owner = f"{name}({k})" if value.size > 1 else name
            for field in value.dtype.names:
                yield from _fields(f"{owner}.{field}", element[field])
    else:
        yield name, _value(value)


def _value(value: Any) -> Any:
    if not hasattr(value, "dtype"):
        return NOT_REAL
    return cells(value, [_value(each) for each in value.flat]) if value.dtype.kind == "O" else numbers(value)


def read_hdf5(stream: BinaryIO, source: str) -> list[Named]:
    """Version 7.3."""
    kind = "a MATLAB 7.3 file"
    h5py = library("h5py", source, kind)
    with failures_of(source, kind, REMEDY), h5py.File(stream, "r") as file:
        return list(_Hdf5(h5py, source).fields("", file))


class _Hdf5:
    def __init__(self, h5py: Any, source: str) -> None:
        self._h5py, self._source = h5py, source
        self._held = 0  # bytes

    def fields(self, prefix: str, group: Any) -> Iterator[Named]:
        for name in group:
            if name.startswith("#"):  # where cells and objects keep their contents
                continue
            item = self._member(group, name)
            if isinstance(item, self._h5py.Group) and class_of(item) == "struct":
                yield from self.fields(f"{prefix}{name}.", item)
            else:
                yield prefix + name, self._value(item)

    def _member(self, group: Any, name: str) -> Any:
        if not isinstance(group.get(name, getlink=True), self._h5py.HardLink):
            raise ValueError(f"{self._source} has only a link in place of {name}. Save the matrix itself.")
        return group[name]

    def _value(self, item: Any) -> Any:
        if "MATLAB_object_decode" in item.attrs:
            return OBJECT
        if "MATLAB_sparse" in item.attrs:
            return self._sparse(item)
        if not isinstance(item, self._h5py.Dataset):
            return NOT_REAL
        if item.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if class_of(item) == "cell":
            references = self._array(item)
            return cells(references, [self._value(item.file[each]) for each in references.flat])
        if item.dtype.kind == "O":
            return Unusable("is a field of an array of structs. Save one struct, or save with -v7")
        return numbers(self._array(item)) if holds_real_numbers(item, item.dtype) else NOT_REAL

    def _sparse(self, group: Any) -> Any:
        """Compressed columns. A matrix of zeros has neither values nor rows."""
        parts = {name: self._array(self._member(group, name)).ravel() for name in group}
        values, rows, starts = parts.get("data", np.zeros(0)), parts.get("ir", np.zeros(0)), parts["jc"]
        if values.dtype.kind not in "biuf":
            return NOT_REAL
        shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
        return numbers(scipy.sparse.csc_matrix((values, rows.astype(np.int64), starts.astype(np.int64)), shape))

    def _array(self, dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise ValueError(f"{self._source} keeps {dataset.name} in another file. Save it in this one.")
        self._held += dataset.size * dataset.dtype.itemsize
        require_room(self._source, self._held)
        return np.asarray(dataset[()]).T  # MATLAB stores the axes in reverse
