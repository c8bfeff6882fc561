"""Where a text table's names, units and data are."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

from sigbilinear.arguments import checks
from sigbilinear.recordings.cells import STAMP, folded, is_stamp, is_text, unescaped
from sigbilinear.recordings.options import Options
from sigbilinear.recordings.table import Key
from sigbilinear.recordings.text.dialect import Dialect
from sigbilinear.recordings.text.lines import SPACES, Row
from sigbilinear.recordings.text.shape import Shape

LONGEST_PREAMBLE = 10_000  # rows, unless header= gives the line
_LARGEST_PREAMBLE = 10**6  # cells
_RUN = 30  # so many rows on end that could be data are data, and no part of a preamble
_UNIT = re.compile(
    r"[(\[].*[)\]]|[nuµμmckM]?(?:s|V|A|W|N|m|g|K|Pa|Hz|bar)(?:/\w+)?|sec|min|h|%|-|(?:°|deg ?)[CF]?|rpm|rad"
    r"|(?i:(?:second|volt|amp|ampere|watt|ohm|sample)s?|sequence)"
)


@dataclass(frozen=True)
class Layout:
    """`rows` are the first rows of data, and `remarks` all that is above them. A row has at most `width` cells."""

    names: list[str]
    units: list[str]
    width: int
    rows: list[Row]
    remarks: list[list[str]]


def find_layout(
    source: str, rows: Iterator[Row], shape: Shape, dialect: Dialect, keys: Sequence[Key], options: Options
) -> Layout:
    """Read as many of the file's `rows` as it takes. `keys` are the columns that are asked for."""
    header = options.header
    if dialect.labels:
        top, head = None, list(islice(rows, _RUN if header == 0 else 10 * _RUN))
    elif header is None:
        top, head = _found_header(rows, shape, dialect, keys)
    else:
        top, head = _stated_header(source, rows, header)
    head += islice(rows, max(0, (top or 0) + _RUN - len(head)))

    units = Row(0, [])
    if top is None:
        start = next((k for k, row in enumerate(head) if header == 0 or shape.could_be_data(row)), len(head))
    else:
        start = top + 1
        while start < min(len(head), top + 3) and shape.is_remark(head[start]):
            units, start = head[start] if _looks_like_units(head[start], shape) or not units.cells else units, start + 1
    if start == len(head):
        if next(rows, None) is None:
            raise ValueError(f"{source} has no rows of numbers; it ends at line {head[-1].line}")
        raise ValueError(f"{source} has no rows of numbers up to line {head[-1].line}; give its names' line as header=")

    if top is None and _starts_mid_line(head[start : start + _RUN], dialect):
        checks.warn(
            f"{source}, line {head[start].line} has fewer cells than the rows below, so it was left out as cut off."
        )
        start += 1
    data = head[start : start + _RUN]
    if dialect.labels:
        names = ["time"] * dialect.prefixed + list(dialect.labels)
    elif top is None:
        names = [""] * len(data[0].cells)
        if header is None:
            _check_not_numbered(source, data)
        if header is None and options.decimal is None and start > 0 and dialect == Dialect(",") and len(names) == 2:
            _check_not_one_column(source, [*data, *(row for row in shape.rows if len(row.cells) > 1)])
    else:
        names = [unescaped(cell).strip() for cell in _names(head[top], data[0], dialect)]
    if top is not None and (is_stamp(names[0]) or (dialect.prefixed and not names[0])):
        names[0] = "" if "time" in map(folded, names) else "time"
    width = len(names)
    while len(names) > 1 and not names[-1] and not any(row.at(len(names) - 1) for row in [*data, *shape.rows[-_RUN:]]):
        names.pop()
    return Layout(names, [units.at(i) for i in range(len(names))], width, data, [row.cells for row in head[:start]])


def _starts_mid_line(data: list[Row], dialect: Dialect) -> bool:
    """A serial monitor may be opened while a line is being sent."""
    first, *others = (sum(map(bool, row.cells)) for row in data)
    first = first if dialect.labels else len(data[0].cells)  # an empty cell that is written is a gap
    return len(others) > 1 and data[0].line == 1 and first < min(others)


def _stated_header(source: str, rows: Iterator[Row], header: int) -> tuple[int | None, list[Row]]:
    head: list[Row] = []
    if header == 0:
        return None, head
    for row in rows:
        head = head[-_RUN:] if len(head) > LONGEST_PREAMBLE else head
        head.append(row)
        if row.line == header:
            return len(head) - 1, head
        if row.line > header:
            break
    raise ValueError(f"{source}: header={header}, but line {header} is blank or beyond the end")


def _found_header(
    rows: Iterator[Row], shape: Shape, dialect: Dialect, keys: Sequence[Key]
) -> tuple[int | None, list[Row]]:
    """The row with the most names that are asked for, or else the most like names above the first full row of data."""
    width = len(shape.rows[-1].cells) if shape.rows else 0
    texts = [key.strip() for key in keys if isinstance(key, str)]
    wanted = {folded(key) for key in texts if not key.isdecimal() or (len(key) < 20 and int(key) > width)}
    head: list[Row] = []
    best: tuple[int, int, bool, int] | None = None  # matches, words, whether not units, index
    run, below_data, cells = 0, False, 0
    for index, row in enumerate(islice(rows, LONGEST_PREAMBLE)):
        head.append(row)
        cells += len(row.cells)
        full = shape.is_full(row)
        run = run + 1 if full or shape.could_be_data(row) else 0
        matches = 0 if full and index else len(wanted & {folded(unescaped(cell)) for cell in row.cells})
        if full and not (matches and all(cell.isdecimal() for cell in row.cells)):
            below_data = True
        elif below_data:
            # Only a row of names that were asked for shows that the numbers above it belong to a preamble.
            if matches > (best[0] if best else 0) and shape.is_remark(row):
                best = matches, shape.words(row), True, index
        elif matches or _looks_like_names(row, shape, dialect):
            rank = matches, shape.words(row), not _looks_like_units(row, shape), index
            best = max(best or rank, rank)
        settled = not wanted or (best is not None and best[0] > 0)
        if (run >= _RUN and settled) or cells > _LARGEST_PREAMBLE:
            break
    if best and best[0]:
        return best[-1], head
    numbered = _numbered_header(head, shape, best[-1] if best else None)
    return (best[-1] if best else None) if numbered is None else numbered, head


def _looks_like_names(row: Row, shape: Shape, dialect: Dialect) -> bool:
    words = shape.words(row)
    # Split at spaces, any title has words above the columns, so it has to have as many as a row of data has cells.
    if dialect.separator == SPACES and shape.rows:
        last = shape.rows[-1]
        if len(_names(row, last, dialect)) != len(last.cells):
            return False
    if not words or 2 * words < len(shape.numeric) or shape.could_be_data(row):
        return False
    return words > 1 or len(row.cells) > max(shape.numeric)


def _looks_like_units(row: Row, shape: Shape) -> bool:
    """All cells are known units, or some are and one repeats, which a name would not."""
    cells = [row.at(i) for i in shape.numeric if row.at(i)]
    known = [_UNIT.fullmatch(cell) for cell in cells]
    return bool(cells) and (all(known) or (any(known) and len(set(cells)) < len(cells)))


def _numbered_header(head: list[Row], shape: Shape, worded: int | None) -> int | None:
    """A row that numbers the channels, such as "x-axis,1,2": above a row of units, or with a word in front."""
    for index, (row, below) in enumerate(pairwise(head)):
        first, *others = [row.at(i) for i in shape.numeric] or [""]
        if others and all(cell.isdecimal() for cell in others) and len(set(others)) == len(others):
            named = is_text(first) and first[0].isalpha() and not shape.holds(row, shape.numeric[0])
            if (named or first.isdecimal()) and _looks_like_units(below, shape):
                return index if len(others) > 1 or others == ["1"] else None
            if named and worded is None and len(others) > 1 and shape.is_full(below) and below is not head[-1]:
                return index
        if shape.is_full(row):
            break
    return None


def _names(header: Row, data: Row, dialect: Dialect) -> list[str]:
    """The header's cells. Spaces also divide off a comment sign, a unit, and the clock time of a stamp."""
    if dialect.separator != SPACES or len(header.cells) == len(data.cells):
        return header.cells
    names: list[str] = []
    for cell in header.cells[header.cells[0] in ("%", "#", "//") :]:
        if names and cell.startswith(("(", "[")):
            names[-1] += " " + cell
        else:
            names.append(cell)
    for index in range(1, len(data.cells)):
        joined = STAMP.fullmatch(" ".join(data.cells[index - 1 : index + 1]))
        if index <= len(names) < len(data.cells) and joined and joined["date"] and joined["clock"]:
            names.insert(index, "")
    return names if len(names) == len(data.cells) else header.cells


def _check_not_numbered(source: str, data: list[Row]) -> None:
    """Refuse a first row 0, 1, 2, ... above fractions: that is how columns without names are often written."""
    first = [cell for cell in data[0].cells if cell]
    below = data[1].cells[: len(data[0].cells)][-len(first) :] if len(data) > 1 else []
    counts = any(first == [str(i + start) for i in range(len(first))] for start in (0, 1))
    if len(first) > 1 and counts and below and all("." in cell for cell in below):
        line = data[0].line
        raise ValueError(
            f"{source}, line {line}: {', '.join(first)} could be column names or data; pass header={line} for names, "
            "or header=0 for data"
        )


def _check_not_one_column(source: str, data: list[Row]) -> None:
    """Refuse pairs of integers below a single word: a title above two columns, or a name above decimal commas."""
    if all(row.at(0).lstrip("-").isdecimal() and (row.at(1) or "0").isdecimal() for row in data):
        raise ValueError(
            f"{source}, line {data[0].line}: {','.join(data[0].cells)!r} could be one number or two; "
            "pass decimal=',' for one, or decimal='.' for two"
        )
