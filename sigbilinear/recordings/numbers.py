"""Cells as numbers: with a decimal point or comma, with grouped thousands, with units, or as truth values."""

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from sigbilinear.arguments import checks
from sigbilinear.recordings.cells import TRUTHS, is_gap, quantity
from sigbilinear.recordings.table import Cells, Column

_OTHER = {".": ",", ",": "."}
# 1,234 and 1.234 read as a fraction in one convention and as a thousand in the other.
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = {mark: re.compile(rf"[-+]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?") for mark in _OTHER}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}'’ ])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in _OTHER.items()
}
_PREFIXES = {"p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}


class UnknownMark(Exception):
    """A fraction was met, where all numbers so far were whole."""


def decimal_mark(cells: Iterable[str], separator: str) -> tuple[str | None, str | None]:
    """The mark of the first number that can be read in one way only. Without one: the first that has two ways."""
    doubtful, likely = None, None
    for cell in cells:
        if "." not in cell and "," not in cell:
            continue
        number = quantity(cell)[0]
        if not _EITHER.fullmatch(number):
            marks = [mark for mark in _OTHER if canonical(number, mark) is not None]
            if len(marks) == 1:
                return marks[0], None
        elif "," in number or separator == ";":
            doubtful = doubtful or cell
        else:  # outside tables with semicolons, a point that nothing contradicts is a decimal point
            likely = "."
    return (None, doubtful) if doubtful else (likely, None)


def canonical(cell: str, mark: str) -> str | None:
    """The number as Python spells it, or None if the cell is not a number with this decimal mark."""
    if not cell.isascii():
        # Only widths are folded: the compatibility form of 10² is 102.
        cell = "".join(unicodedata.normalize("NFKC", c) if c >= "\uff00" or c.isspace() else c for c in cell)
        cell = cell.replace("−", "-")
    if _PLAIN[mark].fullmatch(cell):
        return cell.replace(mark, ".")
    if grouped := _GROUPED[mark].fullmatch(cell):
        return cell.replace(grouped[1], "").replace(mark, ".")
    return None


class NumberReader:
    """Turns one column's chunks into numbers, and then checks that all its cells followed one convention.

    `stated` says that the user chose `mark`. Where `mark` is None, a fraction raises `UnknownMark`.
    """

    def __init__(self, column: Column, mark: str | None, stated: bool) -> None:
        self.column, self.mark, self.stated = column, mark, stated
        self.unit = ""
        """The unit in the cells, once `finish` has run."""
        self._first_with_unit: dict[str, int] = {}
        self._rows_with_unit: list[tuple[str, slice | np.ndarray]] = []
        self._groups_thousands, self._first_grouped = stated, math.inf

    @property
    def has_several_units(self) -> bool:
        return len(self._first_with_unit) > 1

    def numbers(self, cells: Cells, first: int) -> np.ndarray:
        """The values of the rows from `first` on, with NaN in gaps. Whole numbers stay integers, with all digits."""
        if isinstance(cells, np.ndarray):
            if cells.dtype.kind not in "biuf":
                raise self.column.error(first, "is not a real number")
            if "" not in self._first_with_unit and (sized := np.abs(cells) > 0).any():
                self._first_with_unit[""] = first + int(sized.argmax())
            return cells
        text = "\n".join(cells) + "\n"
        if self.mark is None and ("." in text or "," in text):
            raise UnknownMark
        values = self._alike(text, cells, first)
        return self._one_by_one(cells, first) if values is None else values

    def finish(self, values: np.ndarray) -> None:
        """Check the whole column (L,), and bring it to one unit in place."""
        if not self._groups_thousands and self._first_grouped < math.inf:
            raise self.column.error(
                int(self._first_grouped),
                f"mixes with the decimal mark {self.mark!r} of other cells; if it groups thousands, pass "
                f"decimal={self.mark!r}",
            )
        units = sorted(self._first_with_unit, key=self._first_with_unit.__getitem__)
        self.unit = units[0] if units else ""
        if len(units) < 2:
            return
        base = _common_base(units)
        if base is None:
            odd = next(unit for unit in units[1:] if _common_base([units[0], unit]) is None)
            above = f"are in {units[0]!r}" if units[0] else "have no unit"
            raise self.column.error(
                self._first_with_unit[odd], f"differs from the cells above, which {above}; keep units in the header"
            )
        for unit, rows in self._rows_with_unit:
            power = _PREFIXES[unit.removesuffix(base)]
            values[rows] = values[rows] * 10.0**power if power > 0 else values[rows] / 10.0**-power
        self.unit = base
        where = f"{self.column.table.source}, column {self.column.name!r}"
        checks.warn(f"{where} has cells in {' and '.join(units)}; all were converted to {base}.")

    def _alike(self, text: str, cells: list[str], first: int) -> np.ndarray | None:
        """The values at once, if all cells are plain numbers that end in the same unit or in none."""
        mark = self.mark or "."
        number, unit = quantity(cells[0])
        ending = cells[0].removeprefix(number) + "\n"
        if text.count(ending) != len(cells) or text.count("\n") != len(cells):
            return None
        bare = text.replace(ending, "\n")
        if bare.encode(errors="replace").translate(None, b"0123456789+-eE\n" + mark.encode()):
            return None
        spelt = bare.replace(mark, ".").split("\n")[:-1]
        for dtype in (np.int64, np.float64):
            with suppress(ValueError, OverflowError):
                values = np.array(spelt, dtype=dtype)
                if not unit:
                    return self.numbers(values, first)
                self._first_with_unit.setdefault(unit, first)
                self._rows_with_unit.append((unit, slice(first, first + len(values))))
                return values
        return None

    def _one_by_one(self, cells: list[str], first: int) -> np.ndarray:
        known: dict[str, tuple[float, str]] = {}
        for row, cell in enumerate(cells, first):
            if cell not in known:
                known[cell] = self._value(cell, row)
        values, units = zip(*map(known.__getitem__, cells), strict=True)
        for unit in set(units) - {""}:
            self._rows_with_unit.append((unit, first + np.flatnonzero(np.array(units, dtype=object) == unit)))
        return np.array(values, dtype=np.float64)

    def _value(self, cell: str, row: int) -> tuple[float, str]:
        if is_gap(cell):
            return math.nan, ""
        if cell.lower().lstrip("+-") in ("inf", "infinity"):
            return math.inf, ""  # which is refused with all that overflows
        mark, number, unit = self.mark or ".", cell, ""
        text = str(TRUTHS[cell.lower()]) if cell.lower() in TRUTHS else canonical(cell, mark)
        if text is None:
            number, unit = quantity(cell)
            text = canonical(number, mark)
        if text is None:
            raise self.column.error(row, self._fault(number, row))
        if _OTHER[mark] in number:
            self._groups_thousands |= mark in number
            self._first_grouped = min(self._first_grouped, row)
        if unit or float(text):  # zero is zero in any unit
            self._first_with_unit.setdefault(unit, row)
        return float(text), unit

    def _fault(self, cell: str, row: int) -> str:
        mark = self.mark or "."
        if canonical(cell, _OTHER[mark]) is not None:
            origin = f"decimal={mark!r} was given" if self.stated else f"other cells have {mark!r}"
            return f"has the decimal mark {_OTHER[mark]!r}, but {origin}; use one mark throughout"
        if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell):
            return "is not a number; write a negative number with a leading minus sign"
        place = self.column.table.place(row) if row == 0 and self.column.name.isdecimal() else ""
        if place.startswith("line"):
            return f"is not a number; if this line holds the names, pass header={place.split()[-1]}"
        return "is not a number"


def _common_base(units: list[str]) -> str | None:
    """The unit that all of these are multiples of, as W is of mW and kW."""
    for base in (units[0], units[0][1:]):
        if base and all(unit.endswith(base) and unit.removesuffix(base) in _PREFIXES for unit in units):
            return base
    return None
