"""Wild inputs: values far beyond all others that never reached the plant.

Size alone does not tell a sentinel from an impulse or a storm. The outputs do: they are regressed on the input as it
was logged, and on the input with the suspects bridged by their neighbours, and the better fit shows what the plant got.
"""

import numpy as np
from scipy import ndimage

from sigbilinear.identification.data.outliers import GROSS, outward
from sigbilinear.identification.data.repeats import runs_of

_FAR = 4.0  # times further out than all other values: a suspect
_BURST = 20  # rows; an input that stays out for longer, and varies there, is at another operating point
_CLEAR = 30.0  # the difference of deviances by which one fit is clearly better
_STRIKING = 1.5  # times anything that an output does elsewhere
_RESPONSE = 32  # rows after a suspect in which its effect is mostly seen
_DEAD_TIME = 1000  # rows, the longest that `identify` looks for
_OWN_LAGS = 4  # of the output
_EDGES = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512])  # of the input's lags
_MOST_ROWS = 10_000  # of the regression, after the suspects and elsewhere
_MOST_OTHERS = 16  # inputs that join the regression
_ROWS_PER_COLUMN = 3


def _bridged(signal: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(~is_missing)
    return np.interp(np.arange(len(signal)), known, signal[known])


def _past(signal: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(rows, spans): the signal's sums over ever longer spans of its past, which reach across a dead time."""
    edges = _EDGES[: max(2, np.searchsorted(_EDGES, len(signal) // 8))]
    sums = np.append(0, np.cumsum(signal - np.median(signal)))
    return np.diff(sums[(rows[:, None] + 1 - edges).clip(min=0)])


def _residuals(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    sizes = np.abs(design).max(axis=0)
    design = design / np.where(sizes > 0, sizes, 1)
    return target - design @ np.linalg.lstsq(design, target, rcond=None)[0]


def _after(suspects: np.ndarray, rows: int) -> np.ndarray:
    """The suspects, and so many rows after each. `rows` is even."""
    return ndimage.maximum_filter1d(suspects, rows + 1, origin=rows // 2, mode="constant")


def _is_striking(y: np.ndarray, is_after: np.ndarray) -> bool:
    """Whether the output goes further, or moves faster, after the suspects than it does anywhere else."""
    if is_after.all():
        return False
    distances = np.abs(y - np.median(y[~is_after]))
    moves = np.abs(np.diff(y, prepend=y[0]))
    return any(each[is_after].max() > _STRIKING * each[~is_after].max() for each in (distances, moves))


def _measured(y: np.ndarray, signal: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """Which values of an output count. A logger that fails writes sentinels into every column: that is no response."""
    is_whole = y == np.round(y)
    is_known = ~np.isnan(y)
    is_oddly_round = is_whole & (is_whole.sum() < is_known.sum() / 2)
    return is_known & ~(suspects & ((y == signal) | is_oddly_round))


def _evidence(u: np.ndarray, i: int, suspects: np.ndarray, y: np.ndarray, is_measured: np.ndarray) -> float:
    """The deviance by which input i explains the output y (N,) better as logged than with its suspects bridged."""
    is_after = _after(suspects, _RESPONSE)
    parts = (np.flatnonzero(part & is_measured) for part in (is_after, ~is_after))
    rows = np.concatenate([part[:: len(part) // _MOST_ROWS + 1] for part in parts])
    earlier = (rows[:, None] - np.arange(_OWN_LAGS + 1)).clip(min=0)
    recent = y[earlier] - y.mean()
    others = np.delete(u[earlier[:, :2]], i, axis=2)[..., :_MOST_OTHERS].reshape(len(rows), -1)
    shared = np.column_stack([np.ones(len(rows)), recent[:, 1:], others - others.mean(axis=0)])
    logged = np.column_stack([shared, _past(u[:, i], rows)])
    bridged = np.column_stack([shared, _past(_bridged(u[:, i], suspects), rows)])
    if len(rows) < _ROWS_PER_COLUMN * logged.shape[1]:
        return 0.0
    target = recent[:, 0]
    as_logged = _residuals(logged, target)
    as_bridged = _residuals(bridged, target)

    # A plant that saturates can fit neither, but it then moves in a way that only the suspects can account for.
    moves = np.abs(target - recent[:, 1])[~is_after[rows]]
    if len(moves) and np.abs(as_bridged[is_after[rows]]).max(initial=0) > _STRIKING * moves.max():
        return np.inf
    rounding = 1e-20 * np.square(target).sum()  # without it, two exact fits could seem to differ
    return len(rows) * float(np.log((as_bridged @ as_bridged + rounding) / (as_logged @ as_logged + rounding)))


def _are_wild(u: np.ndarray, i: int, suspects: np.ndarray, y: np.ndarray, gap: float) -> bool:
    """Whether the suspects of input i, which are `gap` times further out than its other values, are wild."""
    outputs = []
    evidence = [0.0]
    for column in y.T:
        is_measured = _measured(column, u[:, i], suspects)
        if is_measured.any() and np.ptp(column[is_measured]) > 0:
            outputs.append(_bridged(column, ~is_measured))
            evidence.append(_evidence(u, i, suspects, outputs[-1], is_measured))
    if max(evidence) > _CLEAR:
        return False
    is_refuted = min(evidence) < -_CLEAR
    if gap > GROSS:
        # So large a value needs some effect to show, if only after a dead time that the regression does not reach.
        return is_refuted or not any(_is_striking(each, _after(suspects, _DEAD_TIME)) for each in outputs)
    # A plant that saturates responds less than a linear fit expects, but still more than it does otherwise.
    return is_refuted and not any(_is_striking(each, _after(suspects, _RESPONSE)) for each in outputs)


def wild_values(u: np.ndarray, i: int, y: np.ndarray) -> np.ndarray:
    """Which values (N,) of input i are wild, given u (N, m) and the outputs y (N, p), with NaN where not measured."""
    signal = u[:, i]
    values = np.unique(signal)
    order, _, gaps = outward(values)
    # The outermost values come first, since a sentinel may lie beyond real impulses.
    for first in np.flatnonzero(gaps > _FAR)[::-1]:
        inner = values[order[:first]]
        suspects = (signal < inner.min()) | (signal > inner.max())
        firsts, lengths = runs_of(suspects)
        varies = len(runs_of(signal[suspects])[0]) > _BURST
        if varies and np.median(lengths[suspects[firsts]]) > _BURST:
            continue
        if _are_wild(u, i, suspects, y, gaps[first]):
            return suspects
    return np.zeros(len(signal), bool)
