"""Which format a file has, by its first bytes, and its `Table`."""

import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

from sigbilinear.recordings.binary import arrays, matlab, workbook
from sigbilinear.recordings.binary.frames import FrameTable, ParquetTable
from sigbilinear.recordings.binary.libraries import failures_of
from sigbilinear.recordings.options import Options
from sigbilinear.recordings.table import Key, Table
from sigbilinear.recordings.text.reader import TextTable

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password; save it as xlsx without one, or as CSV",
    b"\x1f\x8b": "a gzip archive; unpack it first",
    b"\xfd7zXZ": "an xz archive; unpack it first",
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
            if not stream.seekable():  # a pipe
                stream, pipe = opened.enter_context(tempfile.TemporaryFile()), stream
                shutil.copyfileobj(pipe, stream)
            table = _file_table(stream, os.fspath(source), keys, options, opened)
        else:
            raise TypeError(f"path must be a file name or a pandas DataFrame, got {type(source).__name__}")
        if not isinstance(table, TextTable):
            options.refuse(table.source, table.kind, "encoding", "separator", "header")
        if table.kind != workbook.KIND:
            options.refuse(table.source, table.kind, "sheet")
        yield table


def _file_table(stream: BinaryIO, source: str, keys: Sequence[Key], options: Options, opened: ExitStack) -> Table:
    stream.seek(0)
    start = stream.read(128)
    for signature, kind in _UNREAD.items():
        if start.startswith(signature):
            raise ValueError(f"{source} is {kind}")
    if start.startswith(b"PK\x03\x04"):
        with failures_of(source, "a workbook or a zip archive"):
            archive = opened.enter_context(zipfile.ZipFile(stream))
        if all(name.endswith(".npy") for name in archive.namelist()):
            return arrays.npz_table(archive, source)
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError(f"{source} is a zip archive, or a workbook that is not xlsx; unpack it, or save it as CSV")
        return workbook.sheet_table(stream, source, opened.enter_context(tempfile.TemporaryFile()), keys, options)
    if start.startswith(b"\x93NUMPY"):
        return arrays.npy_table(stream, source)
    if start.startswith(b"PAR1\x15"):
        return ParquetTable(stream, source)
    if start.startswith((b"\x89HDF", *matlab.HDF5_HEADINGS)):
        return matlab.hdf5_table(stream, source, opened)
    if matlab.is_mat(start, source):
        return matlab.mat_table(stream, source)
    return TextTable(stream, source, keys, options)
