"""From a file's bytes, in any encoding and with any line ends, to blocks of whole lines in UTF-8."""

import codecs
import csv
import os
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from sigbilinear.recordings.options import require_narrow

LONGEST_LINE = 2**21  # bytes, which is also about the size of a block
SPACES = " "
_END_BYTES, _NEAR_BYTES = 2**16, 2**12
_LEAST_END_LINES = 5
# The mark of UTF-32 starts with that of UTF-16, so it has to be tried first.
_BYTE_ORDER_MARKS = {"\ufeff".encode(name): name for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")}
_AFTER_THE_END = "\ufdd0"  # not a character, so no file has it


class Row(NamedTuple):
    line: int
    cells: list[str]

    def at(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


class Lines:
    """The text of an open file, up to the size that it had at first: a logger may still be writing to it."""

    def __init__(self, stream: BinaryIO, source: str, encoding: str | None) -> None:
        self.source, self._stream = source, stream
        self.size = stream.seek(0, os.SEEK_END)
        self.codec = _codec(self._read(0, 400), encoding)
        """None for UTF-8 that may have lines in cp1252."""
        self.guessed_encoding = False

    def blocks(self) -> Iterator[bytes]:
        """The file in pieces that end with a line, and outside quotation marks. Lines end in LF or CR LF."""
        rest, done = b"", 0
        for piece, last in self._pieces():
            data = rest + piece if done or rest else piece.removeprefix(codecs.BOM_UTF8)
            if last and b"\0" in data:  # as a loss of power leaves
                data = data.rstrip(b"\0")
            ends = [at for end in (b"\n", b"\r") if (at := data.find(end, len(rest), LONGEST_LINE + 1)) >= 0]
            if not ends and len(data) > LONGEST_LINE and b"\n" not in rest and b"\r" not in rest:
                raise ValueError(
                    f"{self.source}, line {self.lines_in(done) + 1} is longer than the limit of {LONGEST_LINE:,} "
                    "bytes; a table needs one row for each sample and one column for each signal"
                )
            cut = len(data) if last else _last_row_end(data)
            block, rest = data[:cut], data[cut:]
            if block:
                done += 1
                yield self._clean(block)

    def lines_in(self, blocks: int) -> int:
        """How many line ends the first blocks have."""
        return sum(count(block, "\n") for _, block in zip(range(blocks), self.blocks(), strict=False))

    def __iter__(self) -> Iterator[str]:
        for block in self.blocks():
            start = 0
            while start < len(block):
                stop = block.find(b"\n", start) + 1 or len(block)
                yield block[start:stop].decode().rstrip("\r\n")
                start = stop

    def end(self) -> list[str]:
        """The last lines. The very last is empty if the file ends with a line end."""
        for size in (_END_BYTES, 4 * LONGEST_LINE):
            start = max(0, self.size - size) // 4 * 4  # where a character starts in UTF-16 and UTF-32
            data = self._read(start, self.size - start)
            if self.codec:
                data = data.decode(self.codec, "replace").encode()
            lines = self._clean(data.removeprefix(codecs.BOM_UTF8).rstrip(b"\0"), guess=False).decode().split("\n")
            if start == 0 or sum(map(bool, map(str.strip, lines[1:]))) >= _LEAST_END_LINES:
                break
        return [line.rstrip("\r") for line in lines[start > 0 :]]

    def _read(self, start: int, size: int) -> bytes:
        self._stream.seek(start)
        return self._stream.read(min(size, self.size - start))

    def _pieces(self) -> Iterator[tuple[bytes, bool]]:
        """Runs of bytes, recoded if need be, and whether each is the last. That one holds all the lines of `end`."""
        decoder = codecs.getincrementaldecoder(self.codec)() if self.codec else None
        start, lines = 0, 0
        while start < self.size:
            left = self.size - start
            size = left if left <= LONGEST_LINE else min(LONGEST_LINE, left - LONGEST_LINE // 2)
            if size < left and not decoder:  # a piece that ends with a line needs no copying
                near = min(size, _NEAR_BYTES)
                size -= near - (self._read(start + size - near, near).rfind(b"\n") + 1 or near)
            data, start = self._read(start, size), start + size
            if decoder:
                try:
                    data = decoder.decode(data, start == self.size).encode()
                except UnicodeError as error:
                    good = data[: getattr(error, "start", 0)].decode(self.codec or "", "replace")
                    where = f"{self.source}, line {lines + good.count(chr(10)) + 1}"
                    reason = getattr(error, "reason", error)
                    raise ValueError(f"{where}: not valid {self.codec} ({reason}); check encoding=") from None
                lines += count(data, "\n")
            yield data, start == self.size

    def _clean(self, block: bytes, guess: bool = True) -> bytes:
        if not block.isascii() and (recoded := _in_utf8(block)) is not block:
            # Digits are the same in every code page, so a wrong guess can spoil a name but never a value.
            self.guessed_encoding |= guess
            block = recoded
        if b"\0" in block:
            block = block.replace(b"\0", b" ")
        if b"\r" in block:
            codes = np.frombuffer(block, np.uint8)
            if block.endswith(b"\r") or ((codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))).any():
                block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return block


def count(data: bytes, character: str) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def split_rows(lines: Iterable[str], separator: str, source: str, first: int = 1) -> Iterator[Row]:
    """The rows that are not blank, each with the number of the line on which it starts."""

    def ended() -> Iterator[str]:
        for line in lines:
            yield (line.replace("\t", " ").strip() if separator == SPACES else line) + "\n"
        yield _AFTER_THE_END

    reader, line = csv.reader(ended(), delimiter=separator, skipinitialspace=True), first
    try:
        for raw in reader:
            if raw == [_AFTER_THE_END]:
                return
            if raw and raw[-1].endswith(_AFTER_THE_END):
                raise ValueError(f"{source}, line {line}: a quotation mark is not closed")
            require_narrow(f"{source}, line {line}", len(raw))
            cells = [cell.strip() for cell in raw]
            if any(cells):
                yield Row(line, cells)
            line = first + reader.line_num
    except csv.Error:
        raise ValueError(
            f"{source}, line {line}: a quotation mark is not closed, or a cell is longer than the limit of "
            f"{csv.field_size_limit():,} characters"
        ) from None


def _codec(start: bytes, encoding: str | None) -> str | None:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    even, odd = start[::2], start[1::2]
    if even.count(0) > len(even) / 2 > odd.count(0):
        marked = marked or "utf-16-be"
    elif odd.count(0) > len(odd) / 2 > even.count(0):
        marked = marked or "utf-16-le"
    if encoding is None:
        return marked
    try:
        b"\0\0\0\0".decode(encoding, "replace")
    except (LookupError, UnicodeError):
        raise ValueError(f"encoding={encoding!r} is not a text encoding; examples are 'utf-8' and 'cp1251'") from None
    name = codecs.lookup(encoding).name
    if name in ("utf-16", "utf-32"):  # the end of the file has no mark to give the order of its bytes
        return marked if marked and marked.startswith(name) else name + "-le"
    return name


def _last_row_end(data: bytes) -> int:
    """Where the last whole row ends. A CR at the very end may be half of a line end."""
    cut = data.rfind(b"\n") + 1
    cut = max(cut, data.rfind(b"\r", cut, len(data) - 1) + 1)
    if b'"' not in data or count(data[:cut], '"') % 2 == 0:
        return cut
    # A quoted cell goes on past the cut, and its row started near it. Or else the quotation mark is an inch.
    stop = cut
    while stop > max(0, cut - csv.field_size_limit()):
        start = data.rfind(b"\n", 0, stop - 1) + 1
        if data.count(b'"', start, stop) % 2:
            return start or cut
        stop = start
    return cut


def _in_utf8(data: bytes) -> bytes:
    """The same text, if it is UTF-8. Any line that is not is taken as cp1252."""
    try:
        data.decode()
    except UnicodeDecodeError:
        lines = data.splitlines(keepends=True)
        return b"".join(map(_in_utf8, lines)) if len(lines) > 1 else data.decode("cp1252", "replace").encode()
    return data
