"""`pandas.read_csv`, with every number rounded correctly.

Its newer releases do that by themselves. The older ones do for short numbers, and have a slow option for the others.
"""

import io
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

# At most 15 digits make an exact integer, and in this range it is scaled by an exact power of ten.
_EXACT_SIZES = (1e-7, 1e22)
# The slow option takes the interpreter's lock for each number, and threads would spend their time handing it over.
_ONE_AT_A_TIME = threading.Lock()


class _AtOnce:
    """A file that gives all its bytes at the first read. Each read would wait for the interpreter's lock."""

    def __init__(self, content: bytes) -> None:
        self._content = content

    def read(self, size: int = -1) -> bytes:
        content, self._content = self._content, b""
        return content

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.read().splitlines(keepends=True))


def read_columns(block: bytes, decimal: str, **options: Any) -> list[np.ndarray]:
    """The columns of CSV without a header. Only the cells of `na_values` are missing."""
    import pandas

    def read(**more: Any) -> list[np.ndarray]:
        frame = pandas.read_csv(
            _AtOnce(block), header=None, decimal=decimal, keep_default_na=False, low_memory=False, **options, **more
        )
        return [series.to_numpy() for _, series in frame.items()]

    if _rounds_correctly():
        return read()
    if not _has_long_number(block, decimal):
        columns = read()
        sizes = (np.abs(column[column != 0]) for column in columns if column.dtype.kind == "f")
        if not any(((size < _EXACT_SIZES[0]) | (size > _EXACT_SIZES[1])).any() for size in sizes):
            return columns
    with _ONE_AT_A_TIME:
        return read(float_precision="round_trip")


@cache
def _rounds_correctly() -> bool:
    import pandas

    hard = np.geomspace(1e-30, 1e30, 200) * np.pi
    read = pandas.read_csv(io.StringIO("\n".join(map(repr, hard.tolist()))), header=None)[0].to_numpy()
    return bool((read == hard).all())


def _has_long_number(block: bytes, decimal: str) -> bool:
    """Whether 16 characters on end are digits or the decimal mark."""
    codes = np.frombuffer(block, np.uint8)
    run = (codes - np.uint8(ord("0")) < 10) | (codes == ord(decimal))
    for length in (1, 2, 4, 8):
        run = run[:-length] & run[length:]
    return bool(run.any())
