"""Step lengths from times, which were rounded when they were printed or stored."""

from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

# Stamps that a program summed in floating point stray by less than this fraction of a step.
_SUMMATION_NOISE = 1e-5
_LEAST_REPEATS = 3
_MOST_CUTS = 60
_SAMPLE = 2000


def step_lengths(t: np.ndarray, steps: np.ndarray, roundings: Callable[[], list[np.ndarray]]) -> float | np.ndarray:
    """One step, if the times t (L,) are uniform up to their rounding; else (median, t₁ − t₀, t₂ − t₁, ...).

    `steps` are the differences of t, none negative. `roundings` gives the widths (L,) or () that the rounding may have
    had, the narrowest first.
    """
    mean = float((t[-1] - t[0]) / len(steps))
    precision = 2 * np.spacing(max(abs(t[0]), abs(t[-1])))
    noise = 2 * precision + _SUMMATION_NOISE * mean
    off = np.arange(len(t), dtype=np.float64)
    off *= -mean
    off += t
    spread = np.ptp(off)
    if mean > 0 and spread <= noise:
        return _shortest(mean, precision / len(steps))
    for rounding in roundings() if mean > 0 else []:
        # The line through the first and the last time is within one rounding of any that fits.
        if spread > 2 * rounding.max() + noise:
            continue
        # Where the last digit is as large as a step, a dropped or doubled row fits a line too. Only rounding recurs.
        longer = np.count_nonzero(steps > steps.min() + noise)
        if rounding.max() > 0.6 * mean and min(longer, len(steps) - longer) < _LEAST_REPEATS:
            continue
        slope = _slope_within(off - off[0], rounding / 2, noise)
        if slope is not None and mean + slope > 0:
            return mean + slope
    return np.concatenate([[np.median(steps)], steps])


def _shortest(value: float, tolerance: float) -> float:
    """The shortest decimal that is as good, so that 0.1 comes back as 0.1."""
    decimals = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(each for each in decimals if abs(each - value) <= tolerance)


def _slope_within(off: np.ndarray, reach: np.ndarray, noise: float) -> float | None:
    """The slope h of a line c + k h that passes within reach[k] of every off[k], if there is one.

    By how much the best line of slope h misses is convex and piecewise linear in h. The next trial is where the
    tangents from the two sides meet, and their height there bounds the least miss from below.
    """
    lower, upper, k = off - reach, off + reach, np.arange(len(off), dtype=np.float64)
    last = len(off) - 1
    falling, rising = (lower[-1] - upper[0], last), (lower[0] - upper[-1], -last)  # each is c − n h, as (c, n)
    for _ in range(_MOST_CUTS):
        h = (falling[0] - rising[0]) / (falling[1] - rising[1])
        least = falling[0] - falling[1] * h
        if least > noise:
            return None
        line = h * k
        i, j = int((lower - line).argmax()), int((upper - line).argmin())
        miss = lower[i] - upper[j] - (i - j) * h
        if i == j or miss <= least + 1e-3 * noise:
            break
        falling, rising = ((lower[i] - upper[j], i - j), rising) if i > j else (falling, (lower[i] - upper[j], i - j))
    return float(h) if miss <= noise else None


def printed_roundings(t: np.ndarray, printed: Sequence[str]) -> list[np.ndarray]:
    """How much the numbers t (L,) may have been rounded: to their last digit, and to float32 if they look like it.

    `printed` is the text of some of them, which shows the trailing zeros. Printers may drop those, so the longest cells
    tell the format: so many decimals, or so many digits.
    """
    if t.dtype.kind in "iu":
        return [np.ones(())]
    some = t[:: max(1, len(t) // _SAMPLE)]
    numbers = [Decimal(text).as_tuple() for text in printed]
    numbers += [Decimal(repr(value).removesuffix(".0")).as_tuple() for value in some.tolist()]
    decimals = max(-int(number.exponent) for number in numbers)
    digits = max(len(number.digits) for number in numbers)
    largest = float(np.abs(t[[0, -1]]).max())
    while True:
        place = np.array(10.0 ** min(-decimals, 300))
        if largest >= 10.0 ** min(digits - decimals, 300):
            leading = np.floor(np.log10(np.maximum(np.abs(t), place)))
            place = np.maximum(place, 10.0 ** (leading + 1 - digits))
        if digits >= 15 or place.min() < 1e-300:
            break
        counts = t / place
        if np.abs(counts - np.rint(counts)).max() <= 1e-15 * 10.0**digits * 10:
            break
        decimals, digits = decimals + 1, digits + 1  # a row that was not sampled has more
    if (
        decimals > 0
        and largest < 1e38
        and _were_float32(some, np.broadcast_to(place, t.shape)[:: len(t) // _SAMPLE or 1])
    ):
        return [place, place + 2 * float(np.spacing(np.float32(largest)))]
    return [place]


def _were_float32(t: np.ndarray, place: np.ndarray) -> bool:
    """Whether each is a float32, as printed to its place or with the fewest digits."""
    single = t.astype(np.float32)
    return bool((np.abs(single - t) <= 0.6 * place).all() or (single.astype(str).astype(np.float64) == t).all())
