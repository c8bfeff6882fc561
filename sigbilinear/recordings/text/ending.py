"""The lines at the end of a file that are no samples: a line that was cut off, a footer and a summary."""

import re
from collections.abc import Collection, Sequence

from sigbilinear.recordings.cells import is_gap, is_number, is_reading, is_stamp, quantity
from sigbilinear.recordings.numbers import canonical
from sigbilinear.recordings.text.lines import Row
from sigbilinear.recordings.text.shape import Shape

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)
_STATISTIC = re.compile(r"(?:min(?:imum)?|max(?:imum)?|median|avg|std|stdev|rms|count|samples)[.:]?", re.IGNORECASE)
_ROWS_OF_A_FORMAT = 3  # so many cells with the same decimals show that they are always printed
_ENOUGH_DIGITS = 12  # the loss of later ones does no harm, unless an exponent follows


def summary(rows: Sequence[Row], shape: Shape) -> str | None:
    """The word that marks the last row as the sum or the mean of the others, if any."""
    for index, cell in enumerate(rows[-1].cells):
        if _SUMMARY.fullmatch(cell) and not any(_SUMMARY.fullmatch(row.at(index)) for row in rows[:-1]):
            return cell
        if index in shape.numeric and len(shape.numeric) > 1 and _STATISTIC.fullmatch(cell):
            return cell
    return None


def footer(rows: Sequence[Row], shape: Shape) -> list[Row]:
    """The last rows, as far as each is one cell of words below a table of several columns."""
    start = len(rows)
    while start and len(shape.numeric) > 1 and sum(map(bool, rows[start - 1].cells)) == 1:
        if not shape.is_remark(rows[start - 1]):
            break
        start -= 1
    return list(rows[start:])


def leaves_quote_open(line: str, separator: str) -> bool:
    start, _, rest = line.rpartition('"')
    return line.count('"') % 2 == 1 and start[-1:] in ("", separator) and not rest.startswith(separator)


def cut_short(last: Row, above: Sequence[Row], asked: Collection[int]) -> str | None:
    """How a last row that has no line end differs from those above, if the writing of it seems to have stopped."""
    if not above:
        return None
    if len(last.cells) < min(len(row.cells) for row in above) and max(asked, default=0) >= len(last.cells) - 1:
        return "fewer cells"
    index = len(last.cells) - 1
    others = [row.at(index) for row in above if not is_gap(row.at(index))]
    if index not in asked or not others:
        return None
    if not last.cells[index]:
        return "an empty last cell" if len(others) == len(above) else None
    return "a shorter last cell" if _is_start_of_one(last.cells[index], others) else None


def _is_start_of_one(cell: str, others: list[str]) -> bool:
    """Whether the cell is unlike the others, while a longer one that starts with it would be like them."""
    if len(cell) >= max(map(len, others)) or (
        len(cell) > _ENOUGH_DIGITS and "e" not in "".join(others).lower() and is_number(cell)
    ):
        return False
    if not is_reading(cell):
        return not is_gap(cell)
    if any(map(is_stamp, others)):
        return len(cell) < min(map(len, others))
    (number, unit), (numbers, units) = quantity(cell), zip(*map(quantity, others), strict=True)
    if all(units):
        return unit not in units and any(each.startswith(unit) for each in units)
    endings = {_ending(each) for each in numbers}
    if len(others) >= _ROWS_OF_A_FORMAT and len(endings) == 1 and len(_ending(number)) < len(endings.pop()):
        return True
    value, *values = (canonical(each, ".") or canonical(each, ",") for each in (number, *numbers))
    known = [abs(float(each)) for each in values if each]
    if not value or not known or not number.lstrip("+-").isdecimal():
        return False
    low, high, size = min(known), max(known), abs(float(value))
    low, high = low - (high - low), high + (high - low)
    # With k more digits, the number lies between size · 10^k and (size + 1) · 10^k.
    more_digits = range(1, min(20, max(map(len, numbers))))
    return 0 < size < low and any(size * 10**k <= high and (size + 1) * 10**k > low for k in more_digits)


def _ending(number: str) -> str:
    """The decimals and the exponent, with all digits and signs alike."""
    return re.sub(r"[-+\d]", "0", re.sub(r"^[-+−]?\d*", "", number))
