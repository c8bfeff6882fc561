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
_SHOWN = 0.1  # the share of a real peak that a model's run has at least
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


def faults(u: np.ndarray, y: np.ndarray, opens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where y (N, p), which may hold NaN, is stuck, and where it looks wild. `opens` (N,) marks first rows."""
    stuck, wild = np.zeros((2, *y.shape), bool)
    changes = np.abs(np.diff(u, axis=0, prepend=u[:1]))
    events = ((changes > _EVENT * _usual(changes)).any(axis=1) | opens).cumsum()
    for output, column in enumerate(y.T):
        rows = np.flatnonzero(~np.isnan(column))
        if len(rows) > _WIDTHS[-1]:
            stuck[rows, output] = _stuck(column[rows], u[rows], np.diff(opens.cumsum()[rows], prepend=0) > 0)
            rows = rows[~stuck[rows, output]]
            wild[rows, output] = _wild(column[rows], np.diff(events[rows], prepend=0) > 0)
    return stuck, wild


def explained(y: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Which values of y (N,) lie on a peak that a model's run (N,) has too. A linear model may show little of it."""
    ours, theirs = (signal - ndimage.median_filter(signal, _WIDTHS[-1], mode="mirror") for signal in (y, run))
    highest, lowest = ndimage.maximum_filter(theirs, _WIDTHS[0]), ndimage.minimum_filter(theirs, _WIDTHS[0])
    shown = np.where(ours > 0, highest, -lowest)
    return shown > np.clip(_usual(theirs), _SHOWN * np.abs(ours), np.abs(ours) / 2)


def turn_of(y: np.ndarray) -> float | None:
    """The full turn at which y (N,) wraps, if it is an angle that does: it leaps across nearly all of its range."""
    leaps = np.abs(np.diff(y))
    for turn in 360.0, 2 * np.pi:
        across, between = leaps > 0.9 * turn, (leaps > 0.5 * turn) & (leaps <= 0.9 * turn)
        if 0.98 * turn < np.ptp(y) <= 1.001 * turn and 4 * between.sum() < across.sum() < len(y) / 4:
            return turn
    return None


def ranges(rows: np.ndarray, most: int = 8) -> str:
    """Ascending row numbers as text, such as "3, 10 to 14"."""
    groups = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    parts = [str(group[0]) if len(group) == 1 else f"{group[0]} to {group[-1]}" for group in groups[:most]]
    return ", ".join(parts) + (f" and {sum(map(len, groups[most:]))} more" if len(groups) > most else "")
