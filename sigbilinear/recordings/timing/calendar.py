"""From the fields of stamps to the time that passed: over midnight, a new year and a change of the clocks."""

import zoneinfo
from datetime import datetime, timedelta
from functools import cache
from typing import NamedTuple

import numpy as np

from sigbilinear.arguments import checks
from sigbilinear.recordings.table import Column
from sigbilinear.recordings.timing.stamps import FORMAT_HINT, Stamps

HOUR, DAY = 3600, 86400
_EPOCH = datetime(1970, 1, 1)
_COMMON_ZONES = ("America/New_York", "Europe/Berlin", "Europe/London")
_MOST_CHANGES_A_YEAR = 4


class _Reading(NamedTuple):
    """One way to read the dates: whole seconds since 1970 on the local clock (L,), and its invalid rows."""

    seconds: np.ndarray
    faults: int
    first_fault: int


def elapsed(column: Column, stamps: Stamps, time_zone: str | None) -> np.ndarray:
    """Seconds (L,) since the first row. It may go backwards."""
    if time_zone is not None and not (stamps.form.dated and stamps.form.has_year):
        raise column.error(0, "has no date with a year, so time_zone= cannot tell when the clocks changed")
    if not stamps.form.dated:
        seconds = _unwrapped(stamps)
    else:
        readings = _readings(column, stamps)
        seconds = readings[0]
        is_local = stamps.form.has_year and stamps.form.clocked and not stamps.form.zoned
        if is_local:
            _check_hour_not_merged(column, seconds, stamps.fraction, time_zone)
        if time_zone is not None and not stamps.form.zoned:
            seconds = _in_utc(column, seconds, stamps.fraction, time_zone)
        elif is_local:
            seconds = _without_clock_changes(column, readings, stamps)
    return (seconds - seconds[0]) + (stamps.fraction - stamps.fraction[0])


def _unwrapped(stamps: Stamps) -> np.ndarray:
    """A clock without a date starts again after a day, or half a day, or an hour if it shows none.

    It has done so where a step back is, with that much added, an ordinary step.
    """
    seconds = stamps.seconds
    back = np.flatnonzero(seconds[1:] < seconds[:-1])
    if len(back) in (0, len(seconds) - 1):
        return seconds
    steps = np.diff(seconds)
    ordinary, added = 2 * max(1, steps.max()), np.zeros_like(seconds)
    periods = {HOUR: HOUR} if stamps.lacks_hours else {DAY: DAY, DAY // 2: 13 * HOUR}  # and where the clock ends
    for period, end in periods.items():
        wraps = (steps[back] + period >= 0) & (steps[back] + period <= ordinary)
        wraps &= (seconds[back] <= end) & (seconds[back + 1] >= end - period)
        added[back[wraps] + 1] = period
    return seconds + np.cumsum(added)


def _readings(column: Column, stamps: Stamps) -> list[np.ndarray]:
    """The likeliest orders of day, month and year, which all give the same steps."""
    starts = np.flatnonzero(np.r_[True, stamps.dates[1:] != stamps.dates[:-1]])
    swaps, rest = np.divmod(stamps.dates[starts].astype(np.int64), 10**8)
    year, month, day = rest // 10**4, rest // 100 % 100, rest % 100
    orders = [(year, month, day)]
    if swaps.any():
        orders.append((year, np.where(swaps > 0, day, month), np.where(swaps > 0, month, day)))
    if (swaps == 2).all():
        orders.append((2000 + month, day, year % 100))
    readings = [_reading(stamps, starts, *order) for order in orders]
    fewest = min(readings, key=lambda reading: reading.faults)
    if fewest.faults:
        raise column.error(fewest.first_fault, f"is not a valid date; correct it, or {FORMAT_HINT}")
    valid = [reading.seconds for reading in readings if not reading.faults]
    # Across each change of date: a reading that goes on, without skipping a day, is better than one that does not.
    jumps = [seconds[starts[1:]] - seconds[starts[1:] - 1] for seconds in valid]
    if len(readings) == 3 and len(valid) > 1 and not readings[2].faults and jumps[-1].sum() > jumps[0].sum() >= 0:
        del valid[-1], jumps[-1]  # the year rarely comes first, and must have a reason to
    merits = [(bool((each >= -HOUR).all()), bool((np.abs(each) < DAY).all())) for each in jumps]
    best = [k for k, merit in enumerate(merits) if merit == max(merits)]
    for k in best[1:] if max(merits)[0] else []:
        if (differs := jumps[k] != jumps[best[0]]).any():
            raise column.error(
                int(starts[1:][differs.argmax()]), f"could have the day or the month first; {FORMAT_HINT}"
            )
    return [valid[k] for k in best]


def _reading(stamps: Stamps, starts: np.ndarray, year: np.ndarray, month: np.ndarray, day: np.ndarray) -> _Reading:
    """`year`, `month` and `day` are those of the runs of rows that begin at `starts`."""
    if not stamps.form.has_year:
        # A year ends between December and January, and is a leap year if it has a 29 February.
        passed = np.r_[0, np.cumsum((month[:-1] == 12) & (month[1:] == 1))]
        leap = passed[(month == 2) & (day == 29)]
        year = passed + (2004 - leap[0] if len(leap) else 2001)
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    invalid = (month < 1) | (month > 12) | (days.astype("M8[M]") != months)
    lengths = np.diff(np.r_[starts, len(stamps.dates)])
    seconds = np.repeat(DAY * days.astype(np.int64), lengths) + stamps.seconds
    return _Reading(seconds, int(lengths[invalid].sum()), int(starts[invalid.argmax()]))


def _without_clock_changes(column: Column, readings: list[np.ndarray], stamps: Stamps) -> np.ndarray:
    """Mend each step that is an ordinary one but for an hour, if some time zone changed its clocks just then."""
    seconds = readings[0]
    steps = np.diff(seconds)
    if not len(steps) or steps.max() - steps.min() < HOUR // 2:
        return seconds
    usual = float(np.median(steps))
    rows = np.flatnonzero(np.abs(np.abs(steps - usual) - HOUR) <= max(1, min(usual / 2, HOUR / 4)))
    # Jumps of an hour that are more frequent than that are the log's own, and so are those of a daily round.
    if len(rows) > _MOST_CHANGES_A_YEAR * (1 + np.ptp(seconds) / (365 * DAY)) + 20 or usual > DAY / 2:
        return seconds
    shifts = {int(row): HOUR if steps[row] > usual else -HOUR for row in rows}
    zones = {row: _zone_of_step(readings, row, shift) for row, shift in shifts.items()}
    unexplained = {shifts[row] for row, zone in zones.items() if zone is None}
    mended = np.zeros_like(seconds)
    for row, zone in zones.items():
        if zone is None:
            continue
        way = "forward" if shifts[row] > 0 else "back"
        change = f"is where clocks went {way} an hour for daylight saving, as in {zone}"
        advice = "pass time_zone= with the log's zone, or time_zone='UTC' if its clock never changes"
        # A log that has such jumps on ordinary days may have one at a change of the clocks by chance.
        if shifts[row] in unexplained:
            raise column.error(row + 1, f"{change}, but the log has such jumps at other times too; {advice}")
        mended[row + 1] = shifts[row]
        checks.warn(column.message(row + 1, f"{change}, and the step was mended. To settle it, {advice}."))
    return seconds - np.cumsum(mended)


def _zone_of_step(readings: list[np.ndarray], row: int, shift: int) -> str | None:
    """A zone that changed its clocks just after this row, by any reading of the dates."""
    zones = (_zone_that_changed(int(seconds[row]), int(seconds[row + 1]), shift) for seconds in readings)
    return next(filter(None, zones), None)


def _check_hour_not_merged(column: Column, seconds: np.ndarray, fraction: np.ndarray, time_zone: str | None) -> None:
    """Refuse a log that was sorted by its local time, so that the hour which autumn repeats has the rows of both."""
    steps = np.diff(seconds) + np.diff(fraction)
    if not steps.any() or not 0 <= steps.min() < steps.max() * 2 / 3:
        return
    hours, firsts, counts = np.unique(seconds // HOUR, return_index=True, return_counts=True)
    fullness = counts * np.median(steps[steps > 0]) / HOUR
    doubled = (counts > 2) & (np.abs(fullness - 2) < 0.25)
    alone = doubled & ~np.r_[False, doubled[:-1]] & ~np.r_[doubled[1:], False]
    for start, row in zip((HOUR * hours[alone]).tolist(), firsts[alone].tolist(), strict=True):
        if zone := _zone_that_changed(start + HOUR - 1, start, -HOUR, time_zone):
            raise column.error(
                row,
                f"starts an hour that clocks showed twice, as in {zone}, and its two passes are mixed; export the log "
                "in UTC or in its order of arrival, or pass time_zone='UTC' if its clock never changes",
            )


def _zone_that_changed(before: int, after: int, shift: int, given: str | None = None) -> str | None:
    """A zone whose clocks showed these two times, and were set forward by `shift` seconds between them."""
    if not 0 < min(before, after) <= max(before, after) < 2**33:
        return None
    first, second = _EPOCH + timedelta(seconds=before), (_EPOCH + timedelta(seconds=after)).replace(fold=1)
    for name in [given] if given else _zones():
        zone = zoneinfo.ZoneInfo(name)
        offsets = zone.utcoffset(first), zone.utcoffset(second)
        if offsets[0] is None or offsets[1] is None or offsets[1] - offsets[0] != timedelta(seconds=shift):
            continue
        # In the hour that is skipped, the two folds differ. No clock shows such a time.
        folds = zone.utcoffset(first.replace(fold=1)), zone.utcoffset(second.replace(fold=0))
        if shift < 0 or folds == offsets:
            return name
    return None


@cache
def _zones() -> list[str]:
    known = zoneinfo.available_timezones()
    return [*(name for name in _COMMON_ZONES if name in known), *sorted(known)]


def _in_utc(column: Column, seconds: np.ndarray, fraction: np.ndarray, time_zone: str) -> np.ndarray:
    import pandas

    local = pandas.DatetimeIndex(seconds.astype("M8[s]"))
    one, other = (
        local.tz_localize(zoneinfo.ZoneInfo(time_zone), ambiguous=np.full(len(local), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    if one.isna().any():
        raise column.error(int(one.isna().argmax()), f"was skipped by the clocks of time_zone={time_zone!r}")
    early, late = np.minimum(one.asi8, other.asi8), np.maximum(one.asi8, other.asi8)
    twice = np.flatnonzero(early != late)
    for rows in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if len(twice) else []:
        # The hour is shown a second time from where the stamps fall, or else repeat.
        steps = np.diff(seconds[rows]) + np.diff(fraction[rows])
        if len(steps) and steps.min() <= 0:
            rows = rows[steps.argmin() + 1 :]
        elif rows[0] > 0:
            continue
        early[rows] = late[rows]
    return early
