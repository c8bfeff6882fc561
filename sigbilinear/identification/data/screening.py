"""Outputs that the plant cannot have given: wild values, and stretches in which a sensor was stuck."""

import numpy as np
from scipy import ndimage

_WIDTHS = 5, 21  # of the running medians, which see through bursts of up to 2 and 10 wild values
_USUAL = 0.95  # the quantile that stands for the usual size of something, however heavy its tails
_WILD = 6.0  # times the usual distance from the running median: 12 standard deviations of normal noise
_NEARBY = 75, 63  # a percentile and a width, for the usual distance in a lively stretch; a burst does not move it
_HARMLESS = 0.25  # of the output's usual distance from its median
_GROSS = 8.0  # times that distance: so far out that no event in the input excuses it, if it is rare
_EVENT = 2.0  # times an input's usual change
_FEWEST_STUCK = 10  # equal values in a row
_RARE = 5  # what happens more often is the plant's doing, and so is a rest under so many times the usual length
_MOVING = 0.1  # of an input's standard deviation


def _usual(values: np.ndarray) -> np.ndarray:
    return np.quantile(np.abs(values), _USUAL, axis=0)


def _wild(y: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Which values lie far from their neighbours' median, other than soon after an unusual change of an input."""
    centred = np.abs(y - np.median(y))
    size, wild = _usual(centred), np.zeros(len(y), bool)
    for width in _WIDTHS:
        distance = np.abs(y - ndimage.median_filter(y, width, mode="mirror"))
        excused = np.convolve(events, np.ones(3 * width))[width // 2 :][: len(y)] > 0
        limit = max(_WILD * _usual(distance), _HARMLESS * size)
        while (distance > limit / 2).sum() > 2 * (distance > limit).sum() > 0:  # a tail, and no separate group
            limit *= 2
        far = distance > np.maximum(limit, _WILD * ndimage.percentile_filter(distance, *_NEARBY, mode="mirror"))
        gross = far & excused & (centred > _GROSS * size)
        wild |= (far & ~excused) | (gross & (ndimage.label(gross)[1] <= _RARE))
    return wild if size > 0 else np.zeros_like(wild)


def _stuck(y: np.ndarray, u: np.ndarray, opens: np.ndarray) -> np.ndarray:
    """Which values only repeat the last, where neither a limit, coarse rounding nor rest explains that."""
    firsts = np.flatnonzero((np.diff(y, prepend=np.nan) != 0) | opens)
    lengths, stuck = np.diff(firsts, append=len(y)), np.zeros(len(y), bool)
    long = lengths >= max(_FEWEST_STUCK, _RARE * _usual(lengths))
    if not 0 < long.sum() <= _RARE or len(firsts) < 2 * _FEWEST_STUCK:
        return stuck
    jump = _WILD * _usual(np.diff(y[firsts]))
    for first, end in zip(firsts[long], (firsts + lengths)[long], strict=True):
        driven = (u[first : (first + end) // 2].std(axis=0) > _MOVING * u.std(axis=0)).any()
        inside = y.min() < y[first] < y.max() and not opens[first]
        leaps = (
            not opens[first]
            and abs(y[first] - y[first - 1]) > jump
            and (end == len(y) or abs(y[end] - y[first]) > jump)
        )
        stuck[first + (not leaps) : end] = leaps or (driven and inside)
    return stuck


def faults(u: np.ndarray, y: np.ndarray, opens: np.ndarray) -> dict[str, np.ndarray]:
    """Where each kind of fault is in y (N, p), which may hold NaN. `opens` (N,) marks recordings' first rows."""
    found = {"is stuck": np.zeros(y.shape, bool), "has wild values": np.zeros(y.shape, bool)}
    changes = np.abs(np.diff(u, axis=0, prepend=u[:1]))
    events = ((changes > _EVENT * _usual(changes)).any(axis=1) | opens).cumsum()
    for output, column in enumerate(y.T):
        rows = np.flatnonzero(~np.isnan(column))
        if len(rows) > _WIDTHS[-1]:
            stuck = found["is stuck"][rows, output] = _stuck(
                column[rows], u[rows], np.diff(opens.cumsum()[rows], prepend=0) > 0
            )
            rows = rows[~stuck]
            found["has wild values"][rows, output] = _wild(column[rows], np.diff(events[rows], prepend=0) > 0)
    return found


def ranges(rows: np.ndarray, most: int = 8) -> str:
    """Ascending row numbers as text, such as "3, 10 to 14"."""
    groups = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    parts = [str(group[0]) if len(group) == 1 else f"{group[0]} to {group[-1]}" for group in groups[:most]]
    return ", ".join(parts) + (f" and {sum(map(len, groups[most:]))} more" if len(groups) > most else "")
