"""Which format a file has, by its first bytes, and its `Table`."""

import os
import re
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import IO, Any, BinaryIO

from sigbilinear.recordings.binary import arrays, matlab, workbook
from sigbilinear.recordings.binary.frames import FrameTable, ParquetTable
from sigbilinear.recordings.binary.libraries import failures_of, library
from sigbilinear.recordings.options import Options, require_room
from sigbilinear.recordings.table import Key, Table
from sigbilinear.recordings.text.reader import TextTable

_COMPRESSED = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ": "lzma"}  # and the module that opens it
_ZIP = b"PK\x03\x04"
_UNREAD = {
    b"|".join([*_COMPRESSED, _ZIP, rb".{257}ustar[\0 ]"]): "a tar archive, or one within another; unpack it first",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive; unpack it first",
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password; save it as xlsx without one, or as CSV",
    b"%PDF-": "a PDF document; export its table as CSV",
    b"TDSm": "a TDMS file; save it as CSV",
    b"ARROW1": "an Arrow or Feather file; save it as Parquet",
    b"SQLite format 3": "an SQLite database; export its table as CSV",
}


@contextmanager
def open_table(source: Any, keys: Sequence[Key], options: Options) -> Iterator[Table]:
    """A path or a DataFrame. `keys` are the columns that will be asked for, which help to find a header or a sheet."""
    with ExitStack() as opened:
        if hasattr(source, "iloc") and source.ndim == 2:
            table: Table = FrameTable(source)
        elif isinstance(source, str | os.PathLike):
            stream: BinaryIO = opened.enter_context(open(source, "rb"))
            name = os.fspath(source)
            stream = stream if stream.seekable() else _copy(stream, name, opened)  # a pipe
            table = _file_table(stream, name, keys, options, opened)
        else:
            raise TypeError(f"path must be a file name or a pandas DataFrame, got {type(source).__name__}")
        if not isinstance(table, TextTable):
            options.refuse(table.source, table.kind, "encoding", "separator", "header")
        if table.kind != workbook.KIND:
            options.refuse(table.source, table.kind, "sheet")
        if not isinstance(table, arrays.ArrayTable):
            options.refuse(table.source, table.kind, "samples")
        yield table


def _start(stream: BinaryIO) -> bytes:
    stream.seek(0)
    start = stream.read(512)
    stream.seek(0)
    return start


def _copy(stream: IO[bytes], source: str, opened: ExitStack) -> BinaryIO:
    copy = opened.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while piece := stream.read(2**20):
        require_room(source, copy.tell() + len(piece))
        copy.write(piece)
    return copy


def _unpacked(stream: BinaryIO, source: str, opened: ExitStack) -> BinaryIO | zipfile.ZipFile:
    """The content of a compressed file, or a zip archive unless it just wraps one file. Others stay as they are."""
    start = _start(stream)
    with failures_of(source, "a workbook or a compressed file"):
        for signature, module in _COMPRESSED.items():
            if re.match(signature, start):
                return _copy(import_module(module).open(stream), source, opened)
        if not start.startswith(_ZIP):
            return stream
        archive = opened.enter_context(zipfile.ZipFile(stream))
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        is_wrapper = len(names) == 1 and not names[0].endswith(".npy")
        return _copy(archive.open(names[0]), source, opened) if is_wrapper else archive


def _file_table(given: BinaryIO, source: str, keys: Sequence[Key], options: Options, opened: ExitStack) -> Table:
    def array_table(kind: str, variables: Iterator[arrays.Variable]) -> Table:
        with failures_of(source, kind):
            table = arrays.ArrayTable(source, kind, list(variables), keys, options.samples)
        table.day_numbers = matlab.DAY_NUMBERS if "MATLAB" in kind else table.day_numbers
        return table

    stream = _unpacked(given, source, opened)
    if isinstance(stream, zipfile.ZipFile):
        if all(name.endswith(".npy") for name in stream.namelist()):
            return array_table("a NumPy archive", arrays.npz_variables(source, stream))
        if "xl/workbook.xml" not in stream.namelist():
            raise ValueError(f"{source} is a zip archive of several files, or a workbook but no xlsx; save one as CSV")
        return workbook.sheet_table(given, source, opened.enter_context(tempfile.TemporaryFile()), keys, options)
    start = _start(stream)
    for signature, kind in _UNREAD.items():
        if re.match(signature, start, re.DOTALL):
            raise ValueError(f"{source} is {kind}")
    if start.startswith(b"\x93NUMPY"):
        return array_table("a NumPy file", arrays.npy_variables(source, "", stream, stream.seek(0, os.SEEK_END)))
    if start.startswith((b"RIF", b"RF64")) and start[8:12] == b"WAVE":
        return array_table("a WAV file", arrays.wav_variables(stream))
    if start.startswith(b"PAR1\x15"):
        return ParquetTable(stream, source)
    if start.startswith((b"\x89HDF", *matlab.HDF5_HEADINGS)):
        library("h5py", source, kind := "a MATLAB 7.3 or HDF5 file")
        return array_table(kind, matlab.hdf5_variables(stream, source, opened))
    if matlab.is_mat(start, source):
        return array_table("a MATLAB file", matlab.mat_variables(stream, source))
    return TextTable(stream, source, keys, options)
