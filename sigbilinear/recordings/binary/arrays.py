"""Named arrays as a table, and the NumPy and WAV files that hold them. Nothing is unpickled."""

import math
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import IO, BinaryIO

import numpy as np

from sigbilinear.recordings.binary.columns import ColumnTable
from sigbilinear.recordings.binary.libraries import failures_of
from sigbilinear.recordings.cells import folded
from sigbilinear.recordings.options import MOST_COLUMNS, require_room
from sigbilinear.recordings.table import Column, Key
from sigbilinear.recordings.timing.units import names_time

_WIDE = 10  # a matrix with so many times more columns than rows has a signal in each row
_ADVICE = "pass samples='rows' or samples='columns' to say which of them are the samples"


@dataclass(frozen=True)
class Variable:
    """An array that is loaded when it is needed. With a `fault`, it cannot be."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    fault: str = ""

    @property
    def sizes(self) -> list[int]:
        return [size for size in self.shape if size != 1]


def _sample_counts(rows: int, width: int, vectors: Mapping[str, int], asked: Collection[str]) -> set[int]:
    """Which of a matrix's two sizes the file speaks for as its number of samples. `vectors` are the file's lengths.

    A vector that is read with the matrix decides. Any other may be a gain or a list of names, unless it is the time.
    """
    fitting = {name: length for name, length in vectors.items() if length in (rows, width)}
    together = {length for name, length in fitting.items() if folded(name) in asked}
    times = {length for name, length in fitting.items() if names_time(name.split(".")[-1])}
    if rows >= width or width >= _WIDE * rows:
        return together or {max(rows, width), *times}
    return together or times or ({width, *fitting.values()} if fitting else {rows, width})


class ArrayTable(ColumnTable):
    """A vector is a column. A matrix "u" gives the columns "u:1", "u:2", ..., and its name stands for them all."""

    def __init__(
        self, source: str, kind: str, variables: list[Variable], keys: Sequence[Key], samples: str | None
    ) -> None:
        self.source, self.kind, self.names = source, kind, []
        self._parts: list[tuple[Variable, int, int]] = []  # with the axis of its samples, and the column within it
        self._faults = {each.name: each.fault for each in variables if each.fault}
        self._loaded: dict[str, np.ndarray] = {}
        self._counts: dict[str, set[int]] = {}  # of the matrices whose axis was not given
        usable = [each for each in variables if not each.fault and 0 not in each.shape]
        vectors = {each.name: each.sizes[0] for each in usable if len(each.sizes) == 1}
        asked = {folded(str(key)) for key in keys}
        self._scalars = [each for each in usable if not each.sizes]
        for variable in (each for each in usable if each.sizes):
            axis = int(len(variable.sizes) == 2 and samples == "columns")
            if len(variable.sizes) == 2 and samples is None:
                rows, width = variable.sizes
                counts = self._counts[variable.name] = _sample_counts(rows, width, vectors, asked)
                axis = int(width in counts and (rows not in counts or width > MOST_COLUMNS))
            self._add(variable, axis)
        if not self.names:
            raise ValueError(f"{source} has no vector or matrix of numbers{self.advice_on_names()}")
        self.units = [""] * len(self.names)
        self.expected_rows = min(variable.sizes[axis] for variable, axis, _ in self._parts)

    def _add(self, variable: Variable, axis: int) -> None:
        name, width = variable.name, math.prod(variable.sizes) // variable.sizes[axis]
        if len(variable.sizes) > 2:
            self._faults[name] = f"has the shape {variable.shape}; save each run as a matrix of its own"
        elif len(self.names) + width > MOST_COLUMNS:
            self._faults[name] = f"has {width:,} signals, which is past the limit of {MOST_COLUMNS:,} in a file"
        else:
            self.names += [f"{name}:{k + 1}" if name and width > 1 else name for k in range(width)]
            self._parts += [(variable, axis, k) for k in range(width)]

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

    def side_columns(self) -> Sequence[int]:
        return []  # arrays in one file need have nothing to do with each other

    def rows_of(self, indices: Sequence[int]) -> int:
        lengths = {}
        for index in indices:
            variable, axis, _ = self._parts[index]
            rows, name = variable.sizes[axis], Column(self, index).name
            counts, where = self._counts.get(variable.name, {rows}), f"{self.source}: the matrix of column {name!r}"
            if len(counts) > 1:
                raise ValueError(f"{where} could have {min(counts):,} or {max(counts):,} samples; {_ADVICE}")
            lengths[rows] = name
        if len(lengths) > 1:
            listing = " and ".join(f"{name!r} has {rows:,} rows" for rows, name in lengths.items())
            raise ValueError(f"{self.source}: {listing}; the columns of a recording must have one length")
        return next(iter(lengths))

    def part(self, index: int, first: int, stop: int) -> np.ndarray:
        variable, axis, column = self._parts[index]
        matrix = self._load(variable).reshape(variable.sizes[0], -1)
        return (matrix.T if axis else matrix)[first:stop, column]

    def _load(self, variable: Variable) -> np.ndarray:
        if variable.name not in self._loaded:
            held = sum(array.nbytes for array in self._loaded.values())
            require_room(self.source, held + 8 * math.prod(variable.shape))
            with failures_of(self.source, self.kind):
                self._loaded[variable.name] = variable.load()
        return self._loaded[variable.name]


def npz_variables(source: str, archive: zipfile.ZipFile) -> Iterator[Variable]:
    for member in archive.infolist():
        yield from npy_variables(source, member.filename.removesuffix(".npy"), archive.open(member), member.file_size)


def wav_variables(stream: BinaryIO) -> Iterator[Variable]:
    """The channels, as shares of their full scale, and after them the time."""
    import scipy.io.wavfile

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Chunk .* not understood")  # such as the tags
        rate, data = scipy.io.wavfile.read(stream)
    full = 1.0 if data.dtype.kind == "f" else 2.0 ** (8 * data.itemsize - 1)
    yield Variable("channel", data.shape, lambda: data / full - (data.dtype.kind == "u"))
    yield Variable("time_s", (len(data),), lambda: np.arange(len(data)) / rate)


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
