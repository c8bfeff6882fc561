"""What in the recordings is no measurement: outputs are left out with a warning, and what cannot be is refused."""

from dataclasses import dataclass

import numpy as np

from sigbilinear.identification.data import angles, outliers, repeats, wild_inputs
from sigbilinear.identification.data.causes import Causes

_MOST_RANGES = 8  # of rows that a message lists for a recording
_MOST_RECORDINGS = 5  # that a message lists
_LEFT_OUT = "They are treated as not measured; if they are real, identify with screen=False."


def _ranges(rows: np.ndarray) -> str:
    """Ascending row numbers as text, such as "3, 10 to 14"."""
    breaks = np.flatnonzero(np.diff(rows) > 1) + 1
    groups = np.split(rows, breaks[:_MOST_RANGES])
    parts = [str(group[0]) if len(group) == 1 else f"{group[0]} to {group[-1]}" for group in groups[:_MOST_RANGES]]
    more = f" and {len(groups[-1])} more" if len(groups) > _MOST_RANGES else ""
    return ", ".join(parts) + more


@dataclass(frozen=True)
class Origins:
    """Where each of the rows that lie end to end came from: its `recording` (N,), and its `number` (N,) there."""

    recording: np.ndarray
    number: np.ndarray

    def opens(self, rows: np.ndarray) -> np.ndarray:
        """Which of these ascending rows are the first of their recording."""
        return np.diff(self.recording[rows], prepend=-1) > 0

    def named(self, rows: np.ndarray) -> str:
        """These ascending rows as the user counts them."""
        affected = np.unique(self.recording[rows])
        places = []
        for each in affected[:_MOST_RECORDINGS]:
            numbers = _ranges(self.number[rows[self.recording[rows] == each]])
            places.append(f"{numbers} of recording {each}" if self.recording.any() else numbers)
        unnamed = len(affected) - _MOST_RECORDINGS
        others = f", and in {unnamed} more recordings" if unnamed > 0 else ""
        return f"rows {'; '.join(places)}{others} (counted from 0)"


def _faults(y: np.ndarray, u: np.ndarray, origins: Origins, causes: Causes) -> dict[str, np.ndarray]:
    """The rows in which one output y (N,) is "wild", "held" and "stuck".

    Each test sees only what the earlier ones left. Sentinels would break up the runs of a held output, and a held or
    stuck value would pass for many measurements that agree.
    """
    rows = np.flatnonzero(~np.isnan(y))
    is_sentinel = outliers.sentinels(y[rows], rows, causes)
    sentinels = rows[is_sentinel]
    rows = rows[~is_sentinel]

    is_held = repeats.held(y[rows], rows, origins.opens(rows), u)
    held = rows[is_held]
    rows = rows[~is_held]

    is_stuck = repeats.stuck(y[rows], rows, origins.opens(rows), u)
    stuck = rows[is_stuck]
    rows = rows[~is_stuck]

    spikes = rows[outliers.spikes(y[rows], rows, causes)]
    return {"wild": np.union1d(sentinels, spikes), "held": held, "stuck": stuck}


def _warning(output: int, kind: str, rows: np.ndarray, measured: int, origins: Origins) -> str:
    if kind == "held":
        return (
            f"Output {output} of y is refreshed more slowly than it is logged: {len(rows)} of its {measured} values "
            f"only repeat an earlier measurement. {_LEFT_OUT}"
        )
    fault = "is stuck" if kind == "stuck" else "has wild values"
    return f"Output {output} of y {fault} in {origins.named(rows)}. {_LEFT_OUT}"


def _refuse_wraps(y: np.ndarray, has_gaps: np.ndarray, origins: Origins) -> None:
    for output, column in enumerate(y.T):
        rows = np.flatnonzero(~np.isnan(column))
        if turn := angles.turn_of(column[rows], origins.opens(rows)):
            # numpy.unwrap would turn everything after a gap into NaN.
            call = f"y[:, {output}] = numpy.unwrap(y[:, {output}], period={turn:.7g})"
            if has_gaps[output]:
                call = f"known = numpy.isfinite(y[:, {output}]); {call.replace('[:,', '[known,')}"
            raise ValueError(
                f"Output {output} of y leaps by {turn:.4g}, as an angle does that wraps around. No model can follow "
                f"that. Undo the wraps first, in each recording: {call}. If it is no angle, identify with screen=False."
            )


def _refuse_wild_inputs(u: np.ndarray, y: np.ndarray, origins: Origins) -> None:
    for i, column in enumerate(u.T):
        is_wild = wild_inputs.wild_values(u, i, y)
        if is_wild.any():
            others = column[~is_wild]
            raise ValueError(
                f"Input {i} of u has wild values, such as {column[is_wild][0]:.6g}, in "
                f"{origins.named(np.flatnonzero(is_wild))}. Its other values lie within [{others.min():.4g}, "
                f"{others.max():.4g}], and no output responds to these in proportion. Replace them by what the plant "
                "got, such as the value before, or split the recording there. If they are real, identify with "
                "screen=False."
            )


def screened(u: np.ndarray, y: np.ndarray, origins: Origins) -> tuple[np.ndarray, list[str]]:
    """A copy of y (N, p) with NaN in place of what is no measurement, and the warnings that say so.

    Raises:
        ValueError: an input has wild values, or an output is an angle that wraps.
    """
    causes = Causes(u, origins.opens(np.arange(len(u))))
    kept = y.copy()
    warnings = []
    for output, column in enumerate(y.T):
        measured = int((~np.isnan(column)).sum())
        for kind, rows in _faults(column, u, origins, causes).items():
            if len(rows):
                kept[rows, output] = np.nan
                warnings.append(_warning(output, kind, rows, measured, origins))
    # These come last, since a sentinel in an output would hide both a response and a wrap.
    _refuse_wild_inputs(u, kept, origins)
    _refuse_wraps(kept, np.isnan(y).any(axis=0), origins)
    return kept, warnings
