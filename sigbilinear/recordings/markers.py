"""Rows of zeros by which a logger notes a stop or a start. They are no samples."""

import re

import numpy as np

from sigbilinear.arguments import checks
from sigbilinear.recordings.gathering import gather
from sigbilinear.recordings.table import Column, Table

_MOST_MARKERS = 0.05  # as a share of the rows; more of them are a state of the plant
_KNOWN_LABEL = re.compile(rb"\s*\$RT_\w+\$\s*")  # WinCC's, such as $RT_OFF$


def marker_rows(
    table: Table, asked: list[int], u: np.ndarray, y: np.ndarray, timed: bool, markers: str | None
) -> np.ndarray:
    """The numbers of the rows to leave out. `timed` says that the rows have times, and `markers` is the option."""
    none = np.empty(0, int)
    labels = [index for index in table.label_columns() if index not in asked]
    if markers == "keep" or not labels or u.size + y.size == 0:
        return none
    zeros = ~(np.nan_to_num(u).any(axis=1) | np.nan_to_num(y).any(axis=1))
    if not zeros.any():
        return none
    for index in labels:
        words = gather(table, [], [], [index], ".").times[0][: len(u)]
        known = [word for word in np.unique(words[zeros]) if _KNOWN_LABEL.fullmatch(word)]
        is_known = zeros & np.isin(words, known)
        is_marker = is_known | _unusual(words, zeros)
        if not is_marker.any():
            continue
        if is_marker.all():
            raise Column(table, index).error(0, "is a logger's marker, and so are all other rows")
        if markers is None:
            _require_certainty(Column(table, index), is_marker, is_known, timed)
        return np.flatnonzero(is_marker)
    return none


def _unusual(words: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """The few rows whose label is not the usual one, if they all hold only zeros. Otherwise none."""
    kinds, counts = np.unique(words, return_counts=True)
    is_odd = words != kinds[counts.argmax()]
    are_markers = is_odd.sum() <= 1 + _MOST_MARKERS * len(words) and zeros[is_odd].all()
    return is_odd & are_markers


def _require_certainty(column: Column, is_marker: np.ndarray, is_known: np.ndarray, timed: bool) -> None:
    """Without the option, rows are left out only where that cannot change the samples or their times."""
    doubtful = np.flatnonzero(is_marker & ~is_known)
    if len(doubtful):
        raise column.error(
            int(doubtful[0]),
            "is an unusual label, and the row's values are 0; pass markers='skip' if such rows are a logger's notes, "
            "or markers='keep' if they are samples",
        )
    samples = np.flatnonzero(~is_marker)
    gaps = samples[:-1][np.diff(samples) > 1] + 1
    if len(gaps) and not timed:
        raise column.error(
            int(gaps[0]),
            "marks a break in the log, whose length dt= cannot tell; pass time=, or markers='skip' if it took no time",
        )
    first = int(is_marker.argmax())
    checks.warn(column.message(first, f"is a logger's marker; {is_marker.sum():,} such row(s) were left out."))
