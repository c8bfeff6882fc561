"""Named arrays as a table, and the NumPy files that hold them. Nothing is unpickled."""

import math
import os
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import IO, BinaryIO

import numpy as np

from sigbilinear.recordings.binary.columns import ColumnTable
from sigbilinear.recordings.binary.libraries import failures_of
from sigbilinear.recordings.cells import folded
from sigbilinear.recordings.options import require_narrow, require_room
from sigbilinear.recordings.table import Column, Key

_WIDE = 10  # a matrix with so many times more columns than rows has a signal in each row


@dataclass(frozen=True)
class Variable:
    """An array that is loaded when it is needed. With a `fault`, it cannot be."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    fault: str = ""


class ArrayTable(ColumnTable):
    """A vector is a column. A matrix "u" gives the columns "u:1", "u:2", ..., and its name stands for them all."""

    def __init__(self, source: str, kind: str, variables: Sequence[Variable]) -> None:
        self.source, self.kind, self.names = source, kind, []
        self._parts: list[tuple[Variable, int, int]] = []  # with the length, and the column within the variable
        self._faults = {each.name: each.fault for each in variables if each.fault}
        self._loaded: dict[str, np.ndarray] = {}
        usable = [(each, [size for size in each.shape if size != 1]) for each in variables if not each.fault]
        lengths = Counter(sizes[0] for _, sizes in usable if len(sizes) == 1)
        self._scalars = [each for each, sizes in usable if not sizes]
        for variable, sizes in usable:
            if len(sizes) > 2:
                self._faults[variable.name] = f"has the shape {variable.shape}; save each run as a matrix of its own"
            elif sizes and min(sizes) > 0:
                rows, width = (*sizes, 1)[:2]
                if rows not in lengths and (width in lengths or width >= _WIDE * rows):
                    rows, width = width, rows
                require_narrow(source, len(self.names) + width)
                numbered = [f"{variable.name}:{k + 1}" if variable.name else "" for k in range(width)]
                self.names += numbered if width > 1 else [variable.name]
                self._parts += [(variable, rows, k) for k in range(width)]
        if not self.names:
            raise ValueError(f"{source} has no vector or matrix of numbers{self.advice_on_names()}")
        self.units = [""] * len(self.names)
        self.expected_rows = min(rows for _, rows, _ in self._parts)

    @property
    def remarks(self) -> list[list[str]]:  # type: ignore[override]
        return [[each.name, str(self._load(each).item())] for each in self._scalars]

    def named(self, key: Key) -> list[int]:
        whole = [i for i, (variable, _, _) in enumerate(self._parts) if variable.name == str(key).strip()]
        alike = [i for i, (variable, _, _) in enumerate(self._parts) if folded(variable.name) == folded(str(key))]
        one = len({self._parts[i][0].name for i in alike}) == 1
        return (whole or (alike if one else []) or super().named(key)) if isinstance(key, str) else []

    def advice_on_names(self) -> str:
        return "".join(
            f". {repr(name) if name else 'Its array'} {fault}" for name, fault in list(self._faults.items())[:5]
        )

    def rows_of(self, indices: Sequence[int]) -> int:
        lengths = {self._parts[index][1]: Column(self, index).name for index in indices}
        if len(lengths) > 1:
            listing = " and ".join(f"{name!r} has {rows:,} rows" for rows, name in lengths.items())
            raise ValueError(f"{self.source}: {listing}; the columns of a recording must have one length")
        return next(iter(lengths))

    def part(self, index: int, first: int, stop: int) -> np.ndarray:
        variable, rows, column = self._parts[index]
        array = self._load(variable).squeeze()
        return (array if len(array) == rows else array.T).reshape(rows, -1)[first:stop, column]

    def _load(self, variable: Variable) -> np.ndarray:
        if variable.name not in self._loaded:
            held = sum(array.nbytes for array in self._loaded.values())
            require_room(self.source, held + 8 * math.prod(variable.shape))
            with failures_of(self.source, self.kind):
                self._loaded[variable.name] = variable.load()
        return self._loaded[variable.name]


def npy_table(stream: BinaryIO, source: str) -> ArrayTable:
    kind, size = "a NumPy file", stream.seek(0, os.SEEK_END)
    with failures_of(source, kind):
        return ArrayTable(source, kind, list(npy_variables(source, "", stream, size)))


def npz_table(archive: zipfile.ZipFile, source: str) -> ArrayTable:
    kind, variables = "a NumPy archive", []
    with failures_of(source, kind):
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            variables += list(npy_variables(source, name, archive.open(member), member.file_size))
        return ArrayTable(source, kind, variables)


def npy_variables(source: str, name: str, stream: IO[bytes], size: int) -> Iterator[Variable]:
    """The array in a stream of `size` bytes, or each of its fields."""
    stream.seek(0)
    first = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(stream)
    needed = math.prod(shape) * dtype.itemsize
    if not dtype.hasobject and stream.tell() + needed > size:
        raise ValueError(f"{source} is cut off: an array of shape {shape} needs {needed:,} bytes, and it has {size:,}")

    @cache
    def load() -> np.ndarray:
        require_room(source, needed)
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)

    def field(k: int) -> np.ndarray:
        return load()[(load().dtype.names or ())[k]]

    if dtype.hasobject:
        yield Variable(name, shape, load, "holds Python objects, and opening those can run code; save plain numbers")
    elif dtype.names is None:
        yield Variable(name, shape, load)
    else:
        for k, part in enumerate(dtype.names):
            part_name = part if first else part.encode("latin-1").decode(errors="replace")  # UTF-8 in version 3
            yield Variable(f"{name}.{part_name}" if name else part_name, shape + dtype[k].shape, partial(field, k))
