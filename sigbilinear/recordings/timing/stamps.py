"""The fields of dates and clock times. Stamps of one shape, such as 0000-00-00 00:00, are read together."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sigbilinear.recordings.cells import MONTHS, STAMP, is_gap, shown
from sigbilinear.recordings.table import Column

FORMAT_HINT = "give its layout with time_format=, such as '%d/%m/%Y %H:%M:%S'"
MISSING = "is a missing value, but every row needs its time; fill it in or delete the row"
_ROWS_AT_ONCE = 2**14


class Form(NamedTuple):
    """What all stamps of a column have in common."""

    dated: bool
    clocked: bool
    zoned: bool
    has_year: bool


@dataclass
class Stamps:
    """The fields (L,) of a column of stamps.

    Attributes:
        dates: the decimal digits SYYYYMMDD. Where S is 1, month and day may have changed places; where it is 2, the
            year has two digits and may have come first. The year is 0 if none is given.
        seconds: whole ones since midnight, less any offset from UTC. They stay apart from `fraction`, so that no
            digits are lost.
        resolution: the size of the last digit, in seconds.
        lacks_hours: the clock shows minutes and seconds only.
    """

    dates: np.ndarray
    seconds: np.ndarray
    fraction: np.ndarray
    form: Form
    resolution: float
    lacks_hours: bool = False

    def on(self, days: "Stamps") -> "Stamps":
        """These clock times on the dates of another column."""
        return replace(self, dates=days.dates, form=self.form._replace(dated=True, has_year=days.form.has_year))


def recognised(column: Column, cells: np.ndarray, beside_dates: bool) -> Stamps:
    """From ASCII stamps (L,) in any of the usual layouts."""
    rows = len(cells)
    stamps = Stamps(np.zeros(rows, np.int32), np.zeros(rows, np.int64), np.zeros(rows), Form(*[False] * 4), 86400.0)
    codes = cells.view(np.uint8).reshape(rows, -1)
    for first in range(0, rows, _ROWS_AT_ONCE):
        part = codes[first : first + _ROWS_AT_ONCE]
        left = np.arange(first, first + len(part))
        while len(left):
            shape = re.sub(rb"\d", b"0", part[0].tobytes())
            match = _match(column, int(left[0]), _ascii(shape), stamps, beside_dates)
            # Less its shape, a stamp of that shape has its digits, and zeros elsewhere.
            least, reach = (each[: part.size] for each in _bounds(shape))
            digits = part.ravel() - least
            strays = (digits > reach).reshape(part.shape)
            if not strays.any():
                together = slice(left[0], left[-1] + 1) if left[-1] - left[0] < len(left) else left
                _read(column, match, digits.reshape(part.shape), together, stamps)
                break
            other = strays.any(axis=1)
            _read(column, match, digits.reshape(part.shape)[~other], left[~other], stamps)
            part, left = part[other], left[other]
    return stamps


def _ascii(shape: bytes) -> str:
    """With one character for each byte. Some programs put a space that does not break before AM and PM."""
    return shape.rstrip(b"\0").replace("\u202f".encode(), b"   ").replace("\xa0".encode(), b"  ").decode("latin-1")


@lru_cache(maxsize=4)
def _bounds(shape: bytes) -> tuple[np.ndarray, np.ndarray]:
    """For many stamps of this shape end to end: each character's least code, and how much higher it can be."""
    least = np.frombuffer(shape * _ROWS_AT_ONCE, np.uint8)
    return least, np.uint8(9) * (least == ord("0"))


def _match(column: Column, row: int, shape: str, stamps: Stamps, beside_dates: bool) -> re.Match[str]:
    match = STAMP.fullmatch(shape, len(shape) - len(shape.lstrip()), len(shape.rstrip()))
    if match is None and is_gap(shape.strip()):
        raise column.error(row, MISSING)
    if match is None:
        raise column.error(row, f"is not a time stamp; correct it, or {FORMAT_HINT}")
    date = match["date"] or ""
    has_year = bool(match["year"]) or len(re.findall(r"\d+|[a-z]+", date, re.IGNORECASE)) == 3
    form = Form(bool(date), bool(match["clock"]), bool(match["zone"]), has_year)
    if row == 0:
        stamps.form = form
        pair = not date and not match["days"] and match["clock"].count(":") == 1 if match["clock"] else False
        stamps.lacks_hours = pair and bool(match["fraction"])
        if pair and not (beside_dates or match["fraction"] or match["half"]):
            raise column.error(0, "could be hours or minutes; pass time_format='%H:%M' or time_format='%M:%S'")
    elif form._replace(clocked=stamps.form.clocked) != stamps.form:
        raise column.error(
            row, f"and {shown(column.cell(0))} must both have, or both lack, a date, a year and a time zone"
        )
    stamps.form = stamps.form._replace(clocked=stamps.form.clocked or form.clocked)
    return match


def _read(column: Column, match: re.Match[str], digits: np.ndarray, rows: slice | np.ndarray, stamps: Stamps) -> None:
    """Fill in these rows, which have the `digits` (n, width) and the shape of `match`."""

    def numbers(group: str, most: int = 18) -> list[Any]:
        found = []
        for run in re.finditer(r"\d+", match[group] or ""):
            start, stop = (match.start(group) + at for at in run.span())
            value = digits[:, start].astype(np.int64 if stop - start > 9 else np.int32)
            for at in range(start + 1, min(stop, start + most)):
                value = 10 * value + digits[:, at]
            found.append(value)
        return found

    if match["date"]:
        stamps.dates[rows] = _date(match["date"], numbers("date"), numbers("year"))
    if not match["clock"]:
        return
    clock = numbers("clock")
    hours, minutes, seconds = ([0, *clock] if len(clock) == 2 and match["fraction"] else [*clock, 0])[:3]
    hours = np.asarray(hours, np.int64)
    invalid = (seconds > 59) | ((minutes > 59) & ((hours > 0) | bool(match["date"])))
    if match["date"]:
        invalid |= hours > 24
    if match["half"]:
        invalid |= (hours < 1) | (hours > 12)
        hours = hours % 12 + (12 if match["half"].lower() == "pm" else 0)
    if invalid.any():
        raise column.error(int(np.arange(len(stamps.dates))[rows][invalid.argmax()]), "is not a valid time")
    total = 3600 * hours + 60 * np.asarray(minutes, np.int64) + seconds
    if match["days"]:
        total += 86400 * numbers("days")[0].astype(np.int64)
    if offset := numbers("zone"):
        ahead = divmod(offset[0], 100) if len(match["zone"]) == 5 else (*offset, 0)
        total -= int(match["zone"][0] + "1") * (3600 * ahead[0] + 60 * ahead[1])
    stamps.seconds[rows] = total
    decimals = min(len(match["fraction"] or ""), 15)
    if decimals:
        stamps.fraction[rows] = numbers("fraction", decimals)[0] / 10.0**decimals
    stamps.resolution = min(stamps.resolution, 10.0**-decimals if decimals or len(clock) == 3 else 60.0)


def _date(shape: str, numbers: list[np.ndarray], late_year: list[np.ndarray]) -> np.ndarray:
    widths = [len(run) for run in re.findall(r"\d+", shape)]
    word = re.search("[a-z]{3}", shape, re.IGNORECASE)
    year: Any = late_year[0] if late_year else 0
    month: Any
    swaps = 0
    if widths[0] > 2:
        year, *numbers = numbers
    elif len(numbers) == (2 if word else 3):
        *numbers, year = numbers
        year = year + (2000 if widths[-1] <= 2 else 0)
    if word:
        month, day = MONTHS.index(word[0].lower()) + 1, numbers[0]
    elif widths[0] > 2 or "." not in shape:
        month, day = numbers
        swaps = 0 if widths[0] > 2 else 2 if widths == [2, 2, 2] else 1
    else:
        day, month = numbers
    return swaps * 10**8 + year * 10**4 + month * 100 + np.minimum(day, 99)


def formatted(column: Column, cells: list[str], time_format: str) -> Stamps:
    """From stamps in the layout `time_format`, as `strptime` takes it. They may lack a year, and may show 24:00."""
    import pandas

    codes = set(re.findall("%(.)", time_format))
    dated = not codes or bool(codes & set("YymdbBjGcxUWVF"))
    lacks_year = bool(codes & set("mbB")) and not codes & set("YyG")
    layout, year = ("%Y " + time_format, "2000 ") if lacks_year else (time_format, "")

    def moments(texts: list[str]) -> np.ndarray:
        # pandas reads these two words as the present, whatever the format.
        known = ["" if text in ("now", "today") else year + text for text in texts]
        try:
            found = pandas.to_datetime(known, format=layout, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise ValueError(f"time_format={time_format!r} is not a valid format: {error}") from None
        return np.array(found.tz_localize(None))

    times = moments(cells)
    late = np.flatnonzero(np.isnat(times))
    if len(late):
        again = moments([re.sub(r"(?<![\d:])24(?=:\d\d)", "00", cells[row], count=1) for row in late])
        if np.isnat(again).any():
            raise column.error(int(late[np.isnat(again).argmax()]), f"does not match time_format={time_format!r}")
        times = times.astype(np.promote_types(times.dtype, again.dtype))
        times[late] = again
    stamps = converted(column, times, zoned=bool(codes & set("zZ")) or not codes)
    stamps.seconds[late] += 86400
    stamps.dates %= 10**4 if lacks_year else 10**8
    stamps.form = stamps.form._replace(dated=dated, has_year=not lacks_year)
    stamps.lacks_hours = "M" in codes and not codes & set("HI")
    sizes = {"S": 1.0, "M": 60.0, "H": 3600.0, "I": 3600.0, "d": 86400.0}
    if "f" in codes:
        printed = max((len(run) for cell in cells[:1000] for run in re.findall(r":\d\d[.,](\d+)", cell)), default=0)
        stamps.resolution = min(stamps.resolution, 10.0**-printed)
    else:
        stamps.resolution = next((size for code, size in sizes.items() if code in codes), stamps.resolution)
    return stamps


def converted(column: Column, times: np.ndarray, zoned: bool) -> Stamps:
    """From datetime64 or timedelta64 (L,)."""
    if np.isnat(times).any():
        raise column.error(int(np.isnat(times).argmax()), MISSING)
    dated = times.dtype.kind == "M"
    dates = np.zeros(len(times), np.int32)
    if dated:
        days = times.astype("M8[D]")
        changes = np.flatnonzero(np.r_[True, days[1:] != days[:-1]])
        months = days[changes].astype("M8[M]")
        year, month = np.divmod(months.astype(np.int64), 12)
        spelt = (1970 + year) * 10**4 + (month + 1) * 100 + (days[changes] - months).astype(np.int64) + 1
        dates, times = np.repeat(spelt.astype(np.int32), np.diff(np.r_[changes, len(days)])), times - days
    seconds, rest = np.divmod(times.astype("m8[ns]").astype(np.int64), 10**9)
    divisor = np.gcd.reduce(rest, initial=10**9)
    decimals = next(count for count in range(10) if divisor % 10 ** (9 - count) == 0)
    form = Form(dated, bool(seconds.any() or decimals), zoned, dated)
    return Stamps(dates, seconds, rest / 1e9, form, 10.0**-decimals)
