"""A sheet of an xlsx workbook, copied to text. It has titles, units and notes as text has, and is read alike."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any, BinaryIO

from sigbilinear.recordings.binary.libraries import failures_of, library
from sigbilinear.recordings.cells import folded
from sigbilinear.recordings.options import Options, require_room
from sigbilinear.recordings.table import SAMPLE_ROWS, Key
from sigbilinear.recordings.text.reader import TextTable

KIND = "an xlsx workbook"
_MOST_ROWS, _MOST_CELLS, _MOST_BYTES = 2**20, 50_000_000, 2**31
_BYTES_IN_MEMORY = 10  # for each byte of the XML that is loaded whole, which is all but the sheets


def sheet_table(stream: BinaryIO, source: str, copy: BinaryIO, keys: Sequence[Key], options: Options) -> TextTable:
    """`copy` is an empty temporary file, which has to stay open for as long as the table is used."""
    openpyxl = library("openpyxl", source, KIND)
    with failures_of(source, KIND), warnings.catch_warnings(action="ignore"):  # of styles and extensions
        _check_size(stream, source)
        with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # which programs state wrongly, and which every row would be padded to
            sheet = _chosen_sheet(book.worksheets, source, keys, options.sheet)
            widest = _copy_rows(_rows(sheet, book.epoch), copy, source, options.decimal or ".")
    # Whole lines in one column are what a spreadsheet makes of a CSV file with another separator.
    layout = replace(options, encoding="utf-8", separator="\t" if widest > 1 else options.separator)
    table = TextTable(copy, f"{source}, sheet {sheet.title!r}", keys, layout)
    table.kind = KIND
    return table


def _check_size(stream: BinaryIO, source: str) -> None:
    with zipfile.ZipFile(stream) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist() if member.filename.endswith("xml")}
    if sum(sizes.values()) > _MOST_BYTES:
        raise ValueError(
            f"{source} unpacks to {sum(sizes.values()):,} bytes, and the limit is {_MOST_BYTES:,}; save it as CSV"
        )
    require_room(source, _BYTES_IN_MEMORY * sum(size for name, size in sizes.items() if "worksheets/" not in name))


def _chosen_sheet(sheets: list[Any], source: str, keys: Sequence[Key], given: str | int | None) -> Any:
    """The sheet that is given, or the only one with cells, or the only one with the most names that are asked for."""
    listing = ", ".join(f"{k} {sheet.title!r}" for k, sheet in enumerate(sheets, 1))
    if given is not None:
        named = [sheet for sheet in sheets if isinstance(given, str) and folded(sheet.title) == folded(given)]
        if found := named or [sheet for k, sheet in enumerate(sheets, 1) if str(k) == str(given).strip()]:
            return found[0]
        raise ValueError(f"{source} has no sheet {given!r}; its sheets are {listing}")
    wanted = {folded(key) for key in keys if isinstance(key, str) and not key.strip().isdecimal()}
    merits = []
    for sheet in sheets:
        rows = islice(sheet.iter_rows(values_only=True), SAMPLE_ROWS)
        cells = {folded(str(cell)) for row in rows for cell in row if cell is not None}
        merits.append((len(cells & wanted), bool(cells)))
    if merits.count(max(merits)) > 1 and max(merits)[1]:
        raise ValueError(f"{source} has several sheets that could be meant; pass sheet= with one of {listing}")
    return sheets[merits.index(max(merits))]


def _rows(sheet: Any, epoch: datetime.datetime) -> Iterator[list[Any]]:
    """A clock that passes 24 h comes from openpyxl as a date in the workbook's first year, and is made a duration."""
    from openpyxl.utils.datetime import from_excel, to_excel

    clocks = set()
    for row in map(list, sheet.iter_rows(values_only=True)):
        for k, value in enumerate(row):
            if isinstance(value, datetime.time):
                clocks.add(k)
            elif k in clocks and isinstance(value, datetime.datetime) and value.year <= epoch.year + 1:
                row[k] = from_excel(to_excel(value, epoch), timedelta=True)
        yield row


def _copy_rows(rows: Iterator[list[Any]], copy: BinaryIO, source: str, mark: str) -> int:
    """Write each row as one line, so that lines are numbered as the rows are. Returns the most cells in a row."""
    widest, total = 0, 0
    text = io.TextIOWrapper(copy, encoding="utf-8", errors="replace", newline="")
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for number, row in enumerate(rows, 1):
        total += len(row)
        if number > _MOST_ROWS or total > _MOST_CELLS:
            raise ValueError(
                f"{source} has more than the limit of {_MOST_ROWS:,} rows or {_MOST_CELLS:,} cells; save it as CSV"
            )
        cells = [_text(value, mark) for value in row]
        widest = max(widest, max((k for k, cell in enumerate(cells, 1) if cell), default=0))
        if len(cells) < 2 and "".join(cells).count('"') % 2 == 0:
            text.write("".join(cells) + "\n")
        else:
            writer.writerow(cells)
    text.detach()
    return widest


def _text(value: object, mark: str) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return repr(value).replace(".", mark)
    if isinstance(value, datetime.timedelta):
        clock = datetime.datetime.min + (value - datetime.timedelta(value.days))
        return f"{value.days} d {_text(clock.time(), mark)}"
    if isinstance(value, datetime.datetime | datetime.time):
        return str(value).rstrip("0") if value.microsecond else str(value)
    return " ".join(str(value).split())
