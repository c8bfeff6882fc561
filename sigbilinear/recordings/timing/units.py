"""The unit of a time column of plain numbers, from its name or from the size of the numbers."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from sigbilinear.recordings.cells import folded
from sigbilinear.recordings.options import SECONDS
from sigbilinear.recordings.table import Column

_SECOND = r"(?:s|secs?|seconds?|sek|sekunden?|secondes|segundos)"
_SPELLINGS = {
    "ps": rf"(?:p|pico){_SECOND}",
    "ns": rf"(?:n|nano){_SECOND}",
    "us": rf"(?:[uμ]|mi[ck]ro){_SECOND}",
    "ms": rf"(?:m|milli){_SECOND}",
    "s": _SECOND,
    "min": r"mins?|minut(?:es?|en|os)",
    "h": r"h|hrs?|hours?|stunden|heures|horas",
    "d": r"d|days?|tage|jours",
}
_SECONDS = SECONDS | {"ps": 1e-12}
_NAME_OF_TIME = r"t|ts|(?:up|run|sim)?time|(?:time)?stamp|elapsed|zeit"
_COUNT = re.compile(
    r"(?:samples?|sequence|seq|index|idx|count|counter|points?|frames?|rows?|scan|ticks?)"
    r"(?:[ _]?(?:no|nr|num|number|#))?"
)
_STATED_STEP = re.compile(
    r"(?:x[ _]?)?incr(?:ement)?|delta[ _]?[xt]|dt|(?:sampl(?:e|ing)|time)[ _]?(?:interval|period|step)|interval|ts"
    r"|(?P<rate>(?:sampl(?:e|ing)[ _]?)?rate|sampling[ _]frequency|fs)"
)
_RATES = {"hz": 1.0, "khz": 1e3, "sa/s": 1.0, "ksa/s": 1e3, "msa/s": 1e6, "gsa/s": 1e9}
_UNIX_SECONDS = (1e9, 2.3e9)  # 2001 to 2042
_MOST_SECONDS = 1e11  # 3,000 years
_DIGIT_DATES = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def seconds_in(label: str) -> float | None:
    """How many seconds the unit has that a label such as "Time (10 ms)", "timeUS" or "millis()" names, if any."""
    label = re.sub(r"(?<=[a-z])(?=[A-Z])(?<!\b[munμ])", " ", unicodedata.normalize("NFKC", label)).casefold()
    for inside in reversed(re.findall(r"[(\[{<]\s*([^()\[\]{}<>]*?)\s*[)\]}>]", label)):
        multiple = re.fullmatch(r"(?:[x×*] ?)?(\d+(?:\.\d+)?(?:e-?\d+)?)? ?(\w+)\.?", inside)
        if multiple and (seconds := _spelt(multiple[2])):
            return float(multiple[1] or 1) * seconds or None
    words = re.findall(r"[^\W\d_]+", label)
    for k, word in reversed(list(enumerate(words))):
        before, after = words[:k], words[k + 1 :]
        fused = re.fullmatch(rf"(?:{_NAME_OF_TIME})(?=\w\w)({'|'.join(_SPELLINGS.values())})", word)
        seconds = _spelt(word) or (_spelt(fused[1]) if fused else None)
        # "Time of day" ends in a unit that is not its own, and "day_time" starts with one.
        if seconds is None or "of" in before[-2:] or "since" in before:
            continue
        if (
            not after
            or after[0] in ("since", "from", "after", "of")
            or seconds < 1
            or (len(word) > 2 and word[-1] == "s")
        ):
            return seconds
    return None


def _spelt(word: str) -> float | None:
    return next((_SECONDS[unit] for unit, spellings in _SPELLINGS.items() if re.fullmatch(spellings, word)), None)


def names_time(name: str) -> bool:
    """Whether a column of this name is likely to hold the times. A letter among others, as in "T1", says nothing."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    telling = [word for word in words if len(word) > 2 or word == folded(name) or seconds_in(name)]
    return any(re.fullmatch(_NAME_OF_TIME, word) for word in telling) or (len(words) == 1 and bool(seconds_in(name)))


def unit_of(column: Column, t: np.ndarray, stated: str | None, in_cells: str) -> tuple[float, str]:
    """The seconds in one unit of the numbers t (L,), and in words how that is known."""
    if stated:
        return SECONDS[stated], f"in {stated}, as given"
    for label in (in_cells, column.unit, column.name):
        if seconds := seconds_in(label):
            return seconds, f"in {_name_of(seconds)}, as the table says"
    if in_cells or re.search(r"[(\[]m[)\]]$", column.name) or column.unit.strip("()[]") == "m":
        raise column.error(0, "has a unit that is not clearly one of time; pass time_unit=, such as time_unit='min'")

    first, last = float(t[0]), float(t[-1])
    start = t[:1000]
    step = float(np.median(np.diff(start))) if len(t) > 1 else 0.0
    whole = t.dtype.kind in "iu" or bool((start == np.round(start)).all())
    if whole and step > 0 and any(_COUNT.fullmatch(folded(label).strip("().")) for label in (column.unit, column.name)):
        return _stated_step(column), "counts samples, whose interval the table states"
    if whole and (layout := _layout_of_dates(t)):
        raise column.error(0, f"could be a date or a number; pass time_format={layout!r}, or time_unit= with its unit")
    if column.table.day_numbers[0] <= first <= last <= column.table.day_numbers[1]:
        raise column.error(0, "could be seconds or a date as a number of days; pass time_unit='s' or time_unit='d'")
    for unit in ("s", "ms", "us", "ns"):
        if _UNIX_SECONDS[0] <= first * SECONDS[unit] <= _UNIX_SECONDS[1]:
            # Half an hour after it starts, a clock that counts nanoseconds shows today's date in milliseconds.
            if step >= {"s": np.inf, "ms": 1e6, "us": 1e6, "ns": np.inf}[unit] and (start % 1000).any():
                raise column.error(0, f"could be {unit} since 1970, or ns since a start; pass time_unit= with the unit")
            if unit != "s" or step < 100 or step % 60 == 0:
                return SECONDS[unit], f"in {unit} since 1970, by the size of its numbers"
    if max(abs(first), abs(last)) >= _MOST_SECONDS:
        raise column.error(0, "is too large to be seconds; pass time_unit='ms', time_unit='us' or time_unit='ns'")
    if whole and step >= 100 and min(step % 60, -step % 60) > 1:
        raise ValueError(
            f"{column.table.source}: column {column.name!r} names no unit, and its steps of {step:g} are as likely to "
            "be milli- or microseconds as seconds; pass time_unit='s', time_unit='ms' or another unit"
        )
    return 1.0, "names no unit, and is taken as seconds"


def _name_of(seconds: float) -> str:
    return next((unit for unit, size in _SECONDS.items() if size == seconds), f"units of {seconds:g} s")


def _layout_of_dates(t: np.ndarray) -> str | None:
    """The format in which all these whole numbers are dates, such as 20250314, if there is one."""
    digits = len(str(int(t[0])))
    if digits not in _DIGIT_DATES or not 1970 <= int(t[0]) // 10 ** (digits - 4) < 2100:
        return None
    whole = t.astype(np.int64) * 10 ** (14 - digits)
    fields = {10**8: (1, 12), 10**6: (1, 31), 10**4: (0, 24), 100: (0, 59), 1: (0, 59)}
    parts = ((whole // place % 100, low, high) for place, (low, high) in fields.items())
    return _DIGIT_DATES[digits] if all(((low <= part) & (part <= high)).all() for part, low, high in parts) else None


def _stated_step(column: Column) -> float:
    """The step that the rows above the data give for a column that counts samples."""
    rows = [[cell for part in row for cell in re.split(r" *[:=] *", part, maxsplit=1)] for row in column.table.remarks]
    found = {
        step
        for row, below in zip(rows, [*rows[1:], []], strict=False)
        for k, label in enumerate(row)
        if (step := _step_in(label, row[k + 1 : k + 3]) or _step_in(label, below[k : k + 1]))
    }
    if len(found) != 1:
        raise column.error(
            0, "counts samples; pass dt= with their interval instead of time=, or time_unit= if it counts one of those"
        )
    return found.pop()


def _step_in(label: str, cells: Sequence[str]) -> float | None:
    """The seconds that a label such as "Increment" or "Sample rate (Hz)" and the cells after it state."""
    name, _, bracketed = folded(label).replace("[", "(").partition("(")
    kind = _STATED_STEP.fullmatch(name.strip())
    value = (
        re.fullmatch(r"(\+?\d{0,20}\.?\d{1,20}(?:[eE][-+]?\d\d?)?) ?([^\s\d.,]*)", cells[0]) if kind and cells else None
    )
    if not kind or not value or not float(value[1]):
        return None
    number = float(value[1])
    unit = folded(value[2] or bracketed.strip(" )]") or "".join(cell for cell in cells[1:] if cell.isalpha()))
    if kind["rate"]:
        return 1 / (number * _RATES[unit]) if unit in _RATES else None
    # A whole number without a unit is as likely to be milliseconds.
    seconds = _spelt(unit) if unit else (None if value[1].isdecimal() else 1.0)
    return seconds and number * seconds
