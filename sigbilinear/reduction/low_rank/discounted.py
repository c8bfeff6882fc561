"""The discounted Gramian X = ∫_0^∞ exp(−μt) Z dt on a subspace that grows until it holds X.

Its equation, μX − 𝓛(X) = Z(0), is algebraic. Each round solves its projection, and adds the correction that the
residual calls for to the subspace. The rate μ doubles while X is not positive, which is to say that Z grows faster.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sigbilinear.progress import progress_bar
from sigbilinear.reduction.low_rank.correction import Correction, correction, leading
from sigbilinear.reduction.low_rank.projected import NotSolvedError, Projected
from sigbilinear.reduction.low_rank.shifts import Shifts
from sigbilinear.reduction.low_rank.subspace import Subspace

TIGHTEST = 1e-9  # the relative correction at which growth always ends
_FEW = 200  # vectors, with which a round costs so little that only the tightest tolerance ends the growth
_WHOLE = 256  # up to this order, the subspace is the whole space at once
_STEADY = 0.01  # a negative eigenvalue of X shows growth once it is known to within this share
_EPS = torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class Discounted:
    """X by its eigenvalues, ascending, and its eigenvectors in the subspace's coordinates; μ; and what X lacks."""

    values: Tensor
    vectors: Tensor
    rate: float
    lacking: Correction

    @property
    def negative(self) -> float:
        """The relative size of X's negative part."""
        return max(0.0, float(-self.values[0] / self.values.abs().max()))

    @property
    def error(self) -> float:
        return max(self.lacking.size, _STEADY * self.negative)


def first_directions(start: Tensor) -> Tensor:
    order = len(start)
    return torch.eye(order, dtype=start.dtype, device=start.device) if order <= _WHOLE else leading(start, 0.0)


def grown(
    space: Subspace, directions: Tensor, start: Tensor, rates: tuple[float, float], shifts: Shifts, tolerance: float
) -> Discounted:
    """X for Z(0) = start · startᵀ, once `directions` and then corrections have joined the subspace.

    The rate is the first of `rates` at least. If it has to pass the second, that raises `OverflowError`.
    """
    (rate, highest), before = rates, None
    with progress_bar("Gramian", None, unit=" vectors") as bar:
        while rate < highest:
            space.extend(directions)
            bar.update(len(space) - bar.n)
            operator, directions = Projected.of(*space.projection()), start[:, :0]
            inside = operator.rotation.T @ (space.V.T @ start)
            try:
                solution = operator.discounted(inside @ inside.T, rate)
            except NotSolvedError:
                rate *= 2
                continue
            target = tolerance if len(space) > _FEW else TIGHTEST
            values, vectors = torch.linalg.eigh(solution)
            lacking = correction(space, operator, solution, start, rate, shifts, target / 10)
            X = Discounted(values, operator.rotation @ vectors, rate, lacking)

            # A correction that no longer falls may be rounding, of which a stiff system has much.
            rounding = max(TIGHTEST, _EPS * float(operator.drift.norm()) / rate)
            has_stalled = before is not None and before.error / 2 < X.error <= rounding
            is_last = space.is_full or not lacking.directions.shape[1]
            # Until the subspace fits, a projection may be unstable though the system is not. Such modes come and go.
            is_steady = before is not None and math.isclose(values[0], before.values[0], rel_tol=_STEADY)
            if (is_steady or is_last) and _STEADY * X.negative > max(lacking.size, rounding):
                rate *= 2
            elif is_last or has_stalled or X.error <= target:
                return X
            else:
                directions = lacking.directions
            before = X
    raise OverflowError
