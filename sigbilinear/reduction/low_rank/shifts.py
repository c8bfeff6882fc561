"""Where to factorise s E − A_0. A mode of the drift is best reached from its mirror image about half the discount rate.

Each shift costs a factorisation, so one serves all the modes whose images lie near it.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import count

import numpy as np

_NEAR = 0.5  # a shift serves a mode if a step of the ADI iteration would leave at most this share of it
_SPACING = ((1 + _NEAR) / (1 - _NEAR)) ** 2  # of real shifts that just serve every real mode


def _left_over(shift: complex | np.ndarray, image: complex) -> np.ndarray:
    return np.abs((shift - image) / (shift + np.conj(image)))


class Shifts:
    """Those that are in use, for both Gramians."""

    def __init__(self) -> None:
        self.used: list[complex] = []

    def ladder(self, rate: float) -> Iterator[float]:
        """Real shifts from the rate upwards. Each is in use once it is taken."""
        for rung in count():
            shift = rate / 2 * (1 + _SPACING**rung)
            if shift not in self.used:
                self.used.append(shift)
            yield shift

    def groups(self, eigenvalues: np.ndarray, rate: float) -> dict[complex, list[int]]:
        """For each shift, the places of the eigenvalues that it serves. New ones are proposed where none is near."""
        centre, groups = rate / 2, defaultdict(list)
        shifts = [shift for shift in self.used if shift.real > centre]
        for j in np.argsort(abs(eigenvalues - centre)):
            offset = complex(eigenvalues[j]) - centre
            image = complex(max(abs(offset.real), centre), abs(offset.imag))
            left = _left_over(np.array(shifts) - centre, image)
            if not shifts or left.min() > _NEAR:
                is_nearly_real = _left_over(abs(image), image) <= _NEAR / 2
                shifts.append(centre + (abs(image) if is_nearly_real else image))
                left = np.append(left, 0)
            groups[shifts[left.argmin()]].append(int(j))
        return groups
