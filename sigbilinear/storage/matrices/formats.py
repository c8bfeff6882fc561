"""Which format a file has, by its first bytes, and its variables."""

import gzip
import io
import os
import zipfile
from pathlib import Path
from typing import IO, Any, BinaryIO

import scipy.sparse

from sigbilinear.arguments import checks
from sigbilinear.recordings.binary.arrays import npy_variables
from sigbilinear.recordings.binary.libraries import failures_of
from sigbilinear.recordings.binary.matlab import HDF5_HEADINGS, is_mat
from sigbilinear.storage.matrices import market, matlab
from sigbilinear.storage.matrices.variables import REMEDY, Unusable, Variable, numbers

_START, _CHUNK = 256, 2**24
_BYTES_IN_MEMORY = 10  # for each byte of text, while it is parsed
FOREIGN = Unusable(
    "is not a MATLAB, NumPy or Matrix Market file. Save it with MATLAB's save, Octave's save -v7, numpy.savez or "
    "scipy.io.mmwrite, whose files start with %%MatrixMarket"
)
EMPTY = Unusable("is an empty file. Copy or save it again")
_PICKLED = Unusable(
    "holds Python objects, and opening those can run code. NumPy stores a sparse matrix so; save it with "
    "scipy.sparse.save_npz, or save them all with scipy.io.savemat"
)


def variables_in(path: Path) -> list[Variable]:
    """Those of a file, or of all the files directly in a folder."""
    if path.is_dir():
        files = sorted(each for each in path.iterdir() if not each.name.startswith("."))
        return [variable for each in files if each.is_file() or not each.exists() for variable in variables_in(each)]
    with path.open("rb") as stream:
        content = _content(stream if stream.seekable() else io.BytesIO(stream.read()), os.fspath(path))
    if isinstance(content, list):
        return [Variable.within(path, label, value) for label, value in content]
    return [Variable.of_file(path, content)]


def _content(stream: BinaryIO, source: str) -> Any:
    """A list of names and values, or the value of a file that has one matrix and no name for it."""
    start = stream.read(_START)
    stream.seek(0)
    if start.startswith(HDF5_HEADINGS):
        return matlab.read_hdf5(stream, source)
    if is_mat(start, source):
        return matlab.read_mat(stream, source)
    if start.startswith(b"\x93NUMPY"):
        with failures_of(source, "a NumPy file", REMEDY):
            return _array(stream, source, stream.seek(0, os.SEEK_END))
    if start.startswith(b"PK\x03\x04"):
        with failures_of(source, "a NumPy archive", REMEDY), zipfile.ZipFile(stream) as archive:
            return _archive(archive, stream, source)
    if start.startswith(b"\x1f\x8b"):
        with failures_of(source, "a gzip archive", REMEDY), gzip.open(stream) as unpacked:
            content = _market_bytes(unpacked, source)
    else:
        content = _market_bytes(stream, source)
    if content is None:
        return FOREIGN if start else EMPTY
    return market.read_market(content, source)


def _market_bytes(stream: BinaryIO | gzip.GzipFile, source: str) -> bytes | None:
    content = bytearray(stream.read(_START))
    if not market.is_market(bytes(content)):
        return None
    while part := stream.read(_CHUNK):
        content += part
        checks.require_memory(_BYTES_IN_MEMORY * len(content), f"Reading {source}", "Save it in a binary format.")
    return bytes(content)


def _array(stream: IO[bytes], source: str, size: int) -> Any:
    first, *_ = npy_variables(source, "", stream, size)
    if first.fault:
        return _PICKLED
    return Unusable("is an array of records. Save plain numbers") if first.name else numbers(first.load())


def _archive(archive: zipfile.ZipFile, stream: BinaryIO, source: str) -> Any:
    members = archive.infolist()
    if not all(member.filename.endswith(".npy") for member in members):
        return Unusable("is a zip archive, but not NumPy's. Unpack it, and give the files or their folder")
    checks.require_memory(2 * sum(each.file_size for each in members), f"Reading {source}", "Save only the system.")
    arrays = {
        member.filename.removesuffix(".npy"): _array(archive.open(member), source, member.file_size)
        for member in members
    }
    if not {"format", "shape", "data"} <= arrays.keys():
        return list(arrays.items())
    stream.seek(0)
    matrix = scipy.sparse.load_npz(stream)  # which refuses pickles
    if matrix.ndim > 2:
        return Unusable(f"is a sparse array of shape {matrix.shape}. Save each matrix in a file of its own")
    return numbers(matrix.toarray() if matrix.ndim == 1 else matrix)
