"""Wild outputs: values that stand apart from the others, and that the inputs do not cause.

There are two kinds of suspect. A *sentinel* is one number, such as −9999, that a logger writes for no measurement. A
*spike* is any value far from its neighbours. Suspects are judged in groups, and a group stays if `Causes` finds
evidence that the inputs cause it. The further it lies beyond the other values, the stronger that evidence must be.

Each function takes one output's measured values y (n,), and their `rows` (n,) in the inputs.
"""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from sigbilinear.identification.data.causes import SIGNIFICANCE, Cause, Causes
from sigbilinear.identification.data.repeats import WILD, runs_of, usual

_APART = 2.0  # a value stands apart from those that are less than half as far out
GROSS = 100.0  # times further out than all other values
_ATOM = 5  # times as often as an ordinary value: too often for chance
_MOST_SENTINELS = 4  # in one output, so that the next commonest value is an ordinary one
_LOWER_PEAKS = 24  # from which the cause of higher ones is learnt
_BURST = 10  # the most wild values in a row that the running median sees through
_FEW = 0.025  # of the values: more wild ones could change what counts as usual
_MOST = 0.2  # of the values: more that differ from each other are another operating point
_SAME_EVENT = 3  # rows between two peaks
_HARMLESS = 0.25  # of the output's usual distance from its median
_NEARBY = np.arange(-31, 32)  # the rows that show how lively a stretch is
_LIVELY = 0.75  # the quantile of their distances that does so; a burst does not move it


def outward(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sorted distinct values by their distance from the middle one: the order, the distances, and the gaps.

    A gap is a distance over the one before. Only the outer half of the values can have one; the others get 1.
    Each value counts once, so that a sentinel stands out however often it occurs.
    """
    middle = len(values) // 2
    # Of two middle values, the one with the nearer neighbour is the safer centre.
    if len(values) >= 4 and len(values) % 2 == 0:
        below, _, above = np.diff(values[middle - 2 : middle + 2])
        middle -= int(below < above)
    distances = np.abs(values - values[middle])
    order = distances.argsort(kind="stable")
    distances = distances[order]
    gaps = np.ones(len(values))
    outer = max(2, len(values) // 2)
    gaps[outer:] = distances[outer:] / distances[outer - 1 : -1]
    return order, distances, gaps


def _is_caused(cause: Cause, gap: float, prominence: float) -> bool:
    """Whether the evidence suffices for values `gap` times beyond the others, from an input with this prominence."""
    return cause.chance * max(1.0, gap / prominence) < SIGNIFICANCE


def _is_real_level(rows: np.ndarray, cause: Cause, gap: float, causes: Causes) -> bool:
    """Whether the plant gives a value that is far from all others, as it may give exactly 0 when switched off.

    Timing alone does not settle it, since a logger may fail just when an input switches.
    """
    lag = cause.lag if cause.chance < SIGNIFICANCE else 0
    return causes.select(rows, lag) and gap < GROSS * causes.prominence(rows, lag, margin=0)


def _isolated(values: np.ndarray, is_repeated: np.ndarray) -> dict[int, float]:
    """The repeated ones of sorted distinct values that stand apart from all others: their indices, and their gaps."""
    found: dict[int, float] = {}
    left = np.arange(len(values))
    while True:
        order, distances, gaps = outward(values[left])
        spacing = np.diff(values[left], prepend=-np.inf, append=np.inf)
        nearest = np.minimum(spacing[:-1], spacing[1:])[order]
        is_apart = (gaps > _APART) & (nearest > distances / gaps) & is_repeated[left[order]]
        if not is_apart.any():
            return found
        # One sentinel can hide the next, as −8888 does −9999, so the innermost is set aside and the rest seen anew.
        first = is_apart.argmax()
        found[int(left[order[first]])] = float(gaps[first])
        left = np.delete(left, order[first])


def _atoms(levels: np.ndarray, which: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The distinct values that occur far more often than any ordinary one, and that the output leaps to and from.

    `levels` are the values of successive runs, `which` their indices among the distinct values, and `counts` says how
    many runs each distinct value has.
    """
    ordinary = np.sort(counts)[-_MOST_SENTINELS - 1 :][0]
    is_frequent = counts >= _ATOM * ordinary
    if not is_frequent.any():
        return np.flatnonzero(is_frequent)
    steps = np.abs(np.diff(np.pad(levels, 1, mode="reflect")))
    leaps = np.minimum(steps[:-1], steps[1:])
    limit = WILD * np.median(leaps[~is_frequent[which]])
    return np.flatnonzero(is_frequent & (np.bincount(which, leaps > limit) > counts / 2))


def _gross(y: np.ndarray, rows: np.ndarray, causes: Causes) -> np.ndarray:
    """Which values are grossly out, and too many for `spikes`. Averaging or interpolating sentinels gives such."""
    values = np.unique(y)
    order, _, gaps = outward(values)
    if gaps.max() <= GROSS:
        return np.zeros(len(y), bool)
    first = (gaps > GROSS).argmax()
    is_out = np.isin(y, values[order[first:]])
    firsts, lengths = runs_of(is_out)
    onsets = firsts[is_out[firsts]]
    is_many = lengths[is_out[firsts]].max() > _BURST or is_out.mean() > _FEW
    is_judged = first == len(values) - 1 and is_out.sum() > 1  # as one value that repeats
    if not is_many or is_judged or is_out.mean() > _MOST:
        return np.zeros(len(y), bool)
    cause = causes.likeliest(rows[onsets])
    is_caused = _is_caused(cause, gaps[first], causes.prominence(rows[is_out], cause.lag, margin=0))
    if is_caused or _is_real_level(rows[is_out], cause, gaps[first], causes):
        return np.zeros(len(y), bool)
    return is_out


def sentinels(y: np.ndarray, rows: np.ndarray, causes: Causes) -> np.ndarray:
    """Which values are a number that stands for no measurement. One that occurs only once is left to `spikes`."""
    firsts, lengths = runs_of(y)
    values, which, counts = np.unique(y[firsts], return_inverse=True, return_counts=True)
    wild = np.zeros(len(y), bool)
    if len(values) < 3:
        return wild
    isolated = _isolated(values, (counts > 1) | (np.bincount(which, lengths) > _BURST))
    for index in sorted({*isolated, *_atoms(y[firsts], which, counts).tolist()}):
        has_value = y == values[index]
        cause = causes.likeliest(rows[firsts[which == index]])
        if index in isolated:
            is_real = _is_real_level(rows[has_value], cause, isolated[index], causes)
        else:
            is_real = cause.chance < SIGNIFICANCE
        if not is_real:
            wild |= has_value
    wild[~wild] = _gross(y[~wild], rows[~wild], causes)
    return wild


def _limit(y: np.ndarray, distances: np.ndarray) -> float:
    """The distance from the running median beyond which a value is a spike."""
    centred = y - np.median(y)
    limit = max(WILD * usual(distances), _HARMLESS * usual(centred))
    values = np.unique(centred)
    if limit == 0:
        # An output that nearly always rests has no usual distance, so the size of its excursions is taken.
        return WILD * usual(values)
    # A few steps of the output's rounding are no spike, even if it has only two levels.
    return max(limit, WILD * float(np.diff(values).min()))


def _beyond_the_tail(distances: np.ndarray, limit: float) -> float:
    """The limit, raised past values that thin out steadily. Those are noise with a heavy tail, and so are measured."""
    while (distances > limit / 2).sum() > 2 * (distances > limit).sum() > 0:
        limit *= 2
    return limit


def _around(values: np.ndarray, places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(places, offsets): the values near each place, mirrored at the ends."""
    margin = int(np.abs(offsets).max())
    return np.pad(values, margin, mode="reflect")[places[:, None] + offsets + margin]


def _suspects(y: np.ndarray, deviations: np.ndarray, limit: float) -> np.ndarray:
    """The places of the values that are far out even for their stretch, on a peak that y leaps both to and from."""
    distances = np.abs(deviations)
    far = np.flatnonzero(distances > _beyond_the_tail(distances, limit))
    far = far[distances[far] > WILD * np.quantile(_around(distances, far, _NEARBY), _LIVELY, axis=1)]

    # A peak that builds up or dies away has passed through a plant's dynamics.
    signs = np.sign(deviations[far, None])
    window = np.arange(-_BURST, _BURST + 1)
    steps = np.diff(signs * _around(y, far, window))
    height = (signs * _around(deviations, far, window)).max(axis=1)
    return far[np.minimum(steps.max(axis=1), -steps.min(axis=1)) > height / 2]


def _events(places: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each event's highest place, lowest event first, and each place's event. Nearby places are one event."""
    cluster = np.cumsum(np.diff(places, prepend=places[0]) > _SAME_EVENT)
    order = np.lexsort((-heights[places], cluster))
    peaks = places[order[np.diff(cluster[order], prepend=-1) > 0]]
    by_height = heights[peaks].argsort()
    return peaks[by_height], by_height.argsort()[cluster]


def _uncaused(heights: np.ndarray, suspects: np.ndarray, limit: float, rows: np.ndarray, causes: Causes) -> np.ndarray:
    """Those of the suspects, all above their neighbours by their `heights` (n,), whose group has no cause.

    A group is the events of like height. Events below the limit are never dropped, but they are evidence.
    """
    places = np.flatnonzero(heights > usual(heights))
    peaks, event_of = _events(places, heights)
    sizes = heights[peaks]
    begins_group = np.append(True, sizes[1:] > _APART * sizes[:-1])
    begins_group[np.searchsorted(sizes, limit / 2)] = True
    is_suspect = np.isin(places, suspects)

    is_wild = np.zeros(len(places), bool)
    reach = limit  # the height up to which peaks are known to be real
    for first, end in pairwise([*np.flatnonzero(begins_group), len(peaks)]):
        in_question = is_suspect & (first <= event_of) & (event_of < end)
        is_real = True
        if in_question.any():
            events = rows[peaks[first:end]]
            options = [causes.likeliest(events)]
            if first > 0:
                # The highest peaks are too few to reveal their cause, but they may share it with the lower ones.
                options.append(causes.shared(events, rows[peaks[:first][-_LOWER_PEAKS:]]))
            higher = rows[peaks[first:]]
            gap = sizes[(first + end - 1) // 2] / reach
            is_real = any(_is_caused(cause, gap, causes.prominence(higher, cause.lag, _BURST)) for cause in options)
        if is_real:
            reach = max(reach, sizes[end - 1])
        else:
            is_wild |= in_question
    # What is no higher than a real peak gets the benefit of the doubt.
    return places[is_wild & (heights[places] > reach)]


def spikes(y: np.ndarray, rows: np.ndarray, causes: Causes) -> np.ndarray:
    """Which values are far from the median of their neighbours, as in Hampel's filter, and have no cause."""
    wild = np.zeros(len(y), bool)
    if len(y) <= 2 * _BURST + 1:
        return wild
    deviations = y - ndimage.median_filter(y, 2 * _BURST + 1, mode="mirror")
    limit = _limit(y, np.abs(deviations))
    suspects = _suspects(y, deviations, limit)
    for sign in np.unique(np.sign(deviations[suspects])):
        wild[_uncaused(sign * deviations, suspects, limit, rows, causes)] = True
    return wild
