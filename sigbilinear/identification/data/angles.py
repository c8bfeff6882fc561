"""Outputs that are angles, and wrap around."""

import numpy as np

from sigbilinear.identification.data.repeats import usual

_TURNS = 360.0, 2 * np.pi
_CLOSE = 0.1  # of a turn
_SMALL = 0.02  # of a turn: a step that is smooth even in a signal that otherwise rests


def turn_of(y: np.ndarray, opens: np.ndarray) -> float | None:
    """The full turn at which the measured values y (n,) wrap, if they do. `opens` marks each recording's first.

    Such a signal spans one turn, and where it leaps by more than half of one, it has really just moved on.
    """
    for turn in _TURNS:
        if abs(np.ptp(y) / turn - 1) > _CLOSE:
            continue
        steps = np.where(opens, 0, np.diff(y, prepend=y[0]))
        unwrapped = steps - turn * np.round(steps / turn)
        # From row to row, a slow angle hardly moves, and a fast one keeps its speed.
        surprises = np.minimum(np.abs(unwrapped), np.abs(np.diff(unwrapped, prepend=0)))
        smooth = np.clip(2 * usual(surprises), _SMALL * turn, _CLOSE * turn)
        wraps = (np.abs(steps) > turn / 2) & (surprises < smooth)
        # Another signal with peaks of about this height has lower ones too, which unwrapping does not mend.
        if wraps.sum() > (surprises > turn / 4).sum():
            return turn
    return None
