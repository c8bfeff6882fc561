"""Outputs that only repeat the last value: between the refreshes of a slow sensor, or while a sensor is stuck.

A *run* is a stretch of equal values. Coarse rounding, a limit and rest give runs too, and those are measurements.
Each function takes one output's measured values y (n,), their `rows` (n,) in the inputs u (N, m), and `opens` (n,),
which marks the first value of each recording.
"""

import numpy as np

WILD = 6.0  # times the usual size of something: 12 standard deviations of normal noise
_USUAL = 0.95  # the quantile that stands for the usual size of something, however heavy its tails

_FEWEST_RUNS = 10  # that show a pattern
_RUNS_ALONE = 50  # with which a recording is judged by itself, since another may have another period
_QUANTA = 3.5  # a signal that moves by more steps of its rounding hardly repeats itself by chance
_LIMIT_SHARE = 0.1  # of the runs: a value that has more is a limit or a dead zone
_ON_GRID = 0.9  # the share of the runs whose lengths must be multiples of a regular period
_MOST_RUNS = 500  # that are compared with the inputs
_LONGEST_DELAY = 64  # rows
_AT_REST = 0.2  # of the jumps between runs: how closely the levels of a plant at rest follow from its inputs

_FEWEST_STUCK = 10  # equal values in a row
_RARE = 5  # what happens more often is the plant's doing, and so is a rest under so many times the usual length
_MOVING = 0.1  # of an input's standard deviation


def usual(values: np.ndarray) -> float:
    """The size that few of the values exceed."""
    return float(np.quantile(np.abs(values), _USUAL))


def runs_of(y: np.ndarray, opens: np.ndarray | bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Where each run begins, and how many values it has."""
    firsts = np.flatnonzero((np.diff(y, prepend=np.nan) != 0) | opens)
    return firsts, np.diff(firsts, append=len(y))


def _period(durations: np.ndarray) -> int:
    """The largest number of rows of which nearly all these durations are multiples."""
    values, counts = np.unique(durations, return_counts=True)
    commonest = int(values[counts.argmax()])
    divisors = np.flatnonzero(commonest % np.arange(1, commonest + 1) == 0) + 1
    return max(int(each) for each in divisors if counts[values % each == 0].sum() >= _ON_GRID * len(durations))


def _is_at_rest(levels: np.ndarray, jump: float, begins: np.ndarray, ends: np.ndarray, u: np.ndarray) -> bool:
    """Whether the runs' levels are a function of the inputs in their first and last rows, after some dead time.

    That is a fast plant between the steps of its input. A held value is out of date by the end of its run.
    """
    chosen = np.linspace(0, len(levels) - 1, min(len(levels), _MOST_RUNS)).astype(int)
    rows = np.concatenate([begins[chosen], ends[chosen]])
    target = np.tile(levels[chosen] - levels.mean(), 2)
    # A cubic in each input, or as much of one as the runs can determine.
    degree = min(3, len(chosen) // (3 * u.shape[1]))
    if degree == 0:
        return False
    for delay in range(_LONGEST_DELAY):
        inputs = u[(rows - delay).clip(min=0)]
        spread = inputs.std(axis=0)
        inputs = (inputs - inputs.mean(axis=0)) / np.where(spread > 0, spread, 1)
        design = np.column_stack([np.ones(len(rows)), *(inputs**power for power in range(1, degree + 1))])
        errors = np.abs(target - design @ np.linalg.lstsq(design, target, rcond=None)[0])
        if np.median(errors.reshape(2, -1).max(axis=0)) < _AT_REST * jump:
            return True
    return False


def _stale(y: np.ndarray, rows: np.ndarray, opens: np.ndarray, u: np.ndarray) -> np.ndarray:
    """`held`, for recordings that are judged together."""
    stale = np.zeros(len(y), bool)
    firsts, lengths = runs_of(y, opens)
    if len(firsts) <= _FEWEST_RUNS or len(firsts) > 0.75 * len(y):
        return stale

    # A value that follows a gap, or opens a recording, may have been taken at any time before.
    spacing = np.diff(rows, prepend=rows[0])
    step = np.median(spacing)
    is_dated = (~opens & (spacing <= step))[firsts]
    whole = np.flatnonzero(is_dated[:-1] & is_dated[1:])
    if len(whole) < _FEWEST_RUNS:
        return stale
    levels = y[firsts]
    durations = rows[firsts[whole + 1]] - rows[firsts[whole]]
    jumps = np.minimum(np.abs(levels[whole] - levels[whole - 1]), np.abs(levels[whole + 1] - levels[whole]))

    # One sign of a hold is that the output changes only on a regular grid, which shows through any rounding.
    period = _period(durations)
    is_regular = period > step
    if is_regular:
        telling = np.ones(len(whole), bool)
    else:
        # The other is that it mostly repeats itself even between large jumps, however irregular the refreshes are.
        values, which, counts = np.unique(levels, return_inverse=True, return_counts=True)
        is_limit = counts[which[whole]] > max(2, _LIMIT_SHARE * len(levels))
        is_moving = (jumps > _QUANTA * np.diff(values).min(initial=np.inf)) & ~is_limit
        telling = is_moving & (lengths[whole] > 1)
        if telling.sum() < max(_FEWEST_RUNS, is_moving.sum() / 2):
            return stale
    shown = whole[telling]
    if _is_at_rest(levels[shown], np.median(jumps[telling]), rows[firsts[shown]], rows[firsts[shown + 1] - 1], u):
        return stale

    ages = rows - np.repeat(rows[firsts], lengths)
    # On a regular grid, a refresh that gave the same value again is a measurement too.
    is_fresh = ages % period == 0 if is_regular else ages == 0
    return ~(is_fresh & np.repeat(is_dated, lengths))


def held(y: np.ndarray, rows: np.ndarray, opens: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Which values repeat an earlier measurement, because the output is refreshed more slowly than it is logged."""
    stale = np.zeros(len(y), bool)
    starts = np.flatnonzero(opens)
    ends = np.append(starts[1:], len(y))
    recording = opens.cumsum() - 1
    is_long = np.bincount(recording[runs_of(y, opens)[0]]) >= _RUNS_ALONE
    parts: list[slice | np.ndarray] = [slice(*bounds) for bounds in zip(starts[is_long], ends[is_long], strict=True)]
    if not is_long.all():
        parts.append(~is_long[recording])
    for part in parts:
        stale[part] = _stale(y[part], rows[part], opens[part], u)
    return stale


def stuck(y: np.ndarray, rows: np.ndarray, opens: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Which values belong to one of a few very long runs that neither a limit nor rest explains."""
    faulty = np.zeros(len(y), bool)
    firsts, lengths = runs_of(y, opens)
    is_long = (lengths >= max(_FEWEST_STUCK, _RARE * usual(lengths))) & ~opens[firsts]
    if not 0 < is_long.sum() <= _RARE or len(firsts) < 2 * _FEWEST_STUCK:
        return faulty
    steps = np.abs(np.diff(y[firsts]))
    jump = WILD * usual(steps)
    for first, end in zip(firsts[is_long], (firsts + lengths)[is_long], strict=True):
        catching_up = abs(y[end] - y[first]) if end < len(y) else np.inf
        if catching_up <= np.median(steps):
            continue  # the output goes on from where it stopped, so the plant had not moved meanwhile
        is_limit = not y.min() < y[first] < y.max() or np.mean(y[firsts] == y[first]) > _LIMIT_SHARE
        is_driven = (u[rows[first : (first + end) // 2]].std(axis=0) > _MOVING * u.std(axis=0)).any()
        if min(abs(y[first] - y[first - 1]), catching_up) > jump:
            faulty[first:end] = True
        elif is_driven and not is_limit:
            faulty[first + 1 : end] = True  # the sensor froze on a value that it had measured
    return faulty
