"""A text file as a `Table`."""

import re
from bisect import bisect_right
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from itertools import islice, takewhile
from typing import BinaryIO

from joblib import cpu_count

from sigbilinear.arguments import checks
from sigbilinear.recordings.cells import folded, shown
from sigbilinear.recordings.options import Options, require_narrow
from sigbilinear.recordings.table import SAMPLE_ROWS, Chunk, Key, Table
from sigbilinear.recordings.text import body, ending, pool
from sigbilinear.recordings.text.dialect import ARROW, find_dialect, without_comments
from sigbilinear.recordings.text.layout import find_layout
from sigbilinear.recordings.text.lines import LONGEST_LINE, SPACES, Lines, Row, split_rows
from sigbilinear.recordings.text.parsing import Parser
from sigbilinear.recordings.text.shape import shape_of

_MOST_THREADS = 8
_FIRST_LINES, _SAMPLE_CELLS = 30, 1000
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", SPACES: "spaces"}


class TextTable(Table):
    """`keys` are the columns that will be asked for, which help to find the header."""

    def __init__(self, stream: BinaryIO, source: str, keys: Sequence[Key], options: Options) -> None:
        self.source, self._lines = source, Lines(stream, source, options.encoding)
        start = list(islice(self._lines, _FIRST_LINES))
        end = list(without_comments(self._lines.end(), leading=False))
        if not any(map(str.strip, end)):
            end = self._end_above_comments()
        self._dialect = dialect = find_dialect(source, start, end, keys, options)
        self.separator = dialect.separator
        self.kind = f"text with {_SEPARATOR_NAMES.get(self.separator, repr(self.separator))} between its cells"
        if dialect.labels:
            self.kind = "text with a name before each value"

        # Rows at the end are numbered back from the last line, which is 0.
        self._end = self._last_rows(end)
        unfinished = bool(end[-1].strip()) and len(self._end) > 2
        self._shape = shape_of(self._end[:-1] if unfinished else self._end, skipped=dialect.prefixed)
        self._ends_in_quotes = unfinished and ending.leaves_quote_open(end[-1], self.separator)
        whole = takewhile(end[-1].__ne__, self._lines) if self._ends_in_quotes else self._lines
        plain = map(dialect.plain, without_comments(whole, leading=True))
        rows = split_rows(plain, self.separator, source)
        self._layout = find_layout(source, rows, self._shape, dialect, keys, options)
        self.names, self.units, self.remarks = self._layout.names, self._layout.units, self._layout.remarks
        self._last_data = self._data_at_the_end()
        filled, size = sum(map(bool, map(str.strip, end))), sum(len(line.encode()) + 1 for line in end)
        self.expected_rows = self._lines.size * filled * 9 // (8 * size) + 1  # pages that stay unused cost nothing

        self._dropped = 0  # lines at the end
        self._warned = False
        self._first_rows: list[int] = [0]  # of each block
        self._looked_up: tuple[int, list[Row]] = (-1, [])

    def chunks(self, numbers: Sequence[int], stamps: Sequence[int], mark: str | None) -> Generator[Chunk]:
        self._drop_ending([*numbers, *stamps])
        self._first_rows, self._looked_up = [0], (-1, [])
        parser = Parser(self.separator, self._layout.width, numbers, stamps, mark, self.sample)

        def parse(block: bytes) -> Chunk | bytes:
            block = body.plain_block(block, self._dialect)
            return parser.parsed(block) or block

        threads = min(cpu_count() if parser.can_share else 1, _MOST_THREADS, self._lines.size // LONGEST_LINE + 1)
        with closing(pool.in_order(parse, self._blocks(), threads)) as results:
            for number, result in enumerate(results):
                if isinstance(result, bytes):
                    result = body.split(self._checked_rows(result, number), [*numbers, *stamps], self.source)
                self._first_rows.append(self._first_rows[-1] + result[0])
                if result[0]:
                    yield result

    def sample(self, index: int) -> list[str]:
        return [row.at(index) for row in [*self._layout.rows, *self._last_data]]

    def cells(self, index: int, first: int, stop: int) -> list[str]:
        known = max(len(self._layout.rows), self._first_rows[-1])
        return [self._row(row).at(index) for row in range(first, min(stop, known))]

    def place(self, row: int) -> str:
        return f"line {self._row(row).line}"

    def fault_of_row(self, row: int) -> str | None:
        return self._interruption(self._row(row)) if row else None

    def advice_on_names(self) -> str:
        if not any(self.names):
            return ", or the header's line with header="
        if self._lines.guessed_encoding:
            return ". It is not UTF-8 and was read as cp1252; if the names look wrong, pass encoding="
        return ""

    def positions(self, keys: Sequence[Key]) -> list[list[int]]:
        """Between spaces, the arrow after a time prefix is a column. Whoever asks for it has not counted it."""
        found = super().positions(keys)
        counted = [not self.named(key) for key in keys]
        asks_for_second = any(each and columns == [1] for each, columns in zip(counted, found, strict=True))
        if asks_for_second and all(re.fullmatch(ARROW, cell) for cell in self.sample(1)):
            shifted = [int(key) + (int(key) > 1) if each else key for key, each in zip(keys, counted, strict=True)]
            return super().positions(shifted)
        return found

    def _end_above_comments(self) -> list[str]:
        end = deque(filter(str.strip, without_comments(self._lines, leading=True)), SAMPLE_ROWS)
        if not end:
            raise ValueError(f"{self.source} is empty")
        return [*end, ""]

    def _last_rows(self, end: list[str]) -> list[Row]:
        rows: list[Row] = []
        cells = 0
        for back, line in enumerate(reversed(end)):
            row = Row(-back, self._dialect.cells(line))
            if any(row.cells):
                rows.append(row)
                cells += len(row.cells)
            if len(rows) >= SAMPLE_ROWS or (cells > _SAMPLE_CELLS and len(rows) > 4):
                break
        if not rows:
            for _ in split_rows(self._lines, self.separator, self.source):  # it raises for a cell that is too long
                pass
            raise ValueError(f"{self.source} is empty")
        widest = max(rows, key=lambda row: len(row.cells))
        require_narrow(f"{self.source}, near its end", len(widest.cells))
        return rows[::-1]

    def _data_at_the_end(self) -> list[Row]:
        """The rows of the shape, without those of the preamble that a short file has among them."""
        rows = self._shape.rows
        if self._lines.size > LONGEST_LINE:
            return rows
        last = self._line_count()
        return [row for row in rows if last + row.line >= self._layout.rows[0].line]

    def _line_count(self) -> int:
        return self._lines.lines_in(self._lines.size) + 1

    def _drop_ending(self, asked: list[int]) -> None:
        """Decide how many of the last lines are left out, and say so once."""
        last, above = self._end[-1], [row for row in self._last_data if row.line < self._end[-1].line]
        if word := ending.summary([*above, last], self._shape):
            line = self._line_count() + last.line
            raise ValueError(f"{self.source}, line {line}: {word!r} marks a summary, not a sample; delete the row")
        self._dropped, reason = 0, ""
        footer = ending.footer(self._end, self._shape)
        sign = ending.cut_short(last, above, asked) if last.line == 0 and len(footer) < 2 else None
        sign = "an open quotation mark" if self._ends_in_quotes else sign
        if footer and not sign:
            self._dropped, reason = 1 - footer[0].line, "starts a footer, which was left out"
            last = footer[0]
        elif sign:
            self._dropped = 1
            reason = (
                f"has no line end and {sign}, so it was left out as cut off; if it is whole, end it with a line break"
            )
        if reason and not self._warned:
            self._warned = True
            checks.warn(f"{self.source}, line {self._line_count() + last.line}: {self._quoted(last)} {reason}.")

    def _blocks(self) -> Iterator[bytes]:
        """The file's blocks, with the lines above the data blank, and without the dropped ones."""
        above, blocks = self._layout.rows[0].line - 1, self._lines.blocks()
        block = next(blocks, None)
        while block is not None:
            following = next(blocks, None)
            if above:
                *blanked, rest = block.split(b"\n", above)
                block, above = b"\n" * len(blanked) + rest, above - len(blanked)
            if following is None and self._dropped:
                block = b"".join(block.rsplit(b"\n", self._dropped)[: -self._dropped])
            yield block
            block = following

    def _rows(self, number: int) -> list[Row]:
        """The rows of a block, with their lines. The file is read again up to there, so this is for messages."""
        if self._looked_up[0] != number:
            block = body.plain_block(next(islice(self._blocks(), number, None)), self._dialect)
            self._looked_up = number, body.rows_of(block, self.separator, self.source, self._lines.lines_in(number) + 1)
        return self._looked_up[1]

    def _row(self, row: int) -> Row:
        if row < len(self._layout.rows):
            return self._layout.rows[row]
        number = bisect_right(self._first_rows, row) - 1
        return self._rows(number)[row - self._first_rows[number]]

    def _checked_rows(self, block: bytes, number: int) -> list[Row]:
        width = self._layout.width
        try:
            rows = body.rows_of(block, self.separator, self.source, 1)
        except ValueError:
            rows = self._rows(number)  # which fails alike, and counts lines from the start of the file
        if not any(body.misfit(row, self.separator, width) for row in rows):
            return rows
        row = next(row for row in self._rows(number) if body.misfit(row, self.separator, width))
        advice = {
            ",": "put quotes around a cell with a comma in it (for one column of decimal commas, pass decimal=',')",
            SPACES: "with spaces as separator, write NaN in a gap and put quotes around a cell with a space in it",
        }.get(self.separator, "name every column")
        count = max(i for i, cell in enumerate(row.cells, 1) if cell)
        raise ValueError(
            self._interruption(row)
            or f"{self.source}, line {row.line}: {count} cells, but the table has {width} columns; {advice}, or set "
            "separator= or header="
        )

    def _interruption(self, row: Row) -> str | None:
        """The message for a line of words among the data."""
        if not self._shape.is_remark(row) or len(self._shape.numeric) < 2:
            return None
        where = f"{self.source}, line {row.line}: {self._quoted(row)}"
        if list(map(folded, row.cells[: len(self.names)])) == list(map(folded, self.names)):
            return f"{where} repeats the header, and so starts another run; split the file there"
        return (
            f"{where} is no row of numbers. If it starts another run, split the file there; if it holds the names, "
            f"pass header={row.line}; otherwise delete it"
        )

    def _quoted(self, row: Row) -> str:
        return shown(self.separator.join(row.cells).strip(self.separator))
