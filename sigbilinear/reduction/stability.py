"""Keeping a reduced system stable under the held inputs at which its model is stable.

Balancing guarantees that only for a linear system over an unlimited time. Otherwise a weak mode of the truncation may
grow. Such modes are moved by the change of the matrices that disturbs the outputs least.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from sigbilinear.reduction.modes import is_stable
from sigbilinear.reduction.realisation import Realisation
from sigbilinear.reduction.routes import System
from sigbilinear.reduction.standard_inputs import StandardInputs

_ROUNDING = 1e-9  # of the fastest mode's rate: slower growth cannot be told from none
_MOST_ITERATIONS = 30


def _rates(eigenvalues: Tensor, sample_time: float | None) -> Tensor:
    if sample_time is None:
        return eigenvalues.real
    return (1 + sample_time * eigenvalues).abs().clamp(min=1e-9).log() / sample_time


def growing_modes(drifts: Tensor, sample_time: float | None, above: float) -> tuple[Tensor, Tensor, Tensor]:
    """The modes of the drifts (·, n, n) that grow at a rate `above` this, a conjugate pair once.

    Gives each mode's rate (k,), the number of its drift (k,), and the rate's gradient in that drift (k, n, n).
    """
    values, right = torch.linalg.eig(drifts)
    rates = _rates(values, sample_time)
    drift, mode = ((rates > above) & (values.imag >= 0)).nonzero().T
    if not len(mode):
        return rates[drift, mode], drift, drifts[:0]
    left = torch.linalg.inv_ex(right).inverse[drift, mode]
    if sample_time is not None:
        left = left / (1 + sample_time * values[drift, mode, None])
    gradients = (left.unsqueeze(2) * right[drift, :, mode].unsqueeze(1)).real.nan_to_num(0, 0, 0)
    return rates[drift, mode], drift, gradients


def _growth(A: Tensor, letters: Tensor, sample_time: float | None) -> Tensor:
    """For each row of letters, the rate of the fastest growth under it, or zero if there is none."""
    values = torch.linalg.eigvals(torch.tensordot(letters, A, dims=1))
    growth = _rates(values, sample_time).amax(dim=1)
    return growth.where(growth > _ROUNDING * values.abs().amax(dim=1), 0.0)


def _least_change(A: Tensor, letters: Tensor, sample_time: float | None, costs: Tensor, margin: float) -> Tensor:
    """The change of A with the least Σ costs · change² that, to first order, leaves no mode growing.

    A mode that grows is to fade as fast, though no faster than at the rate `margin`. One that fades more slowly than
    that keeps half of its rate, so that it does not take the other's place.
    """
    from scipy.optimize import nnls

    rates, level, gradients = growing_modes(torch.tensordot(letters, A, dims=1), sample_time, -margin)
    excess = rates - torch.where(rates > 0, -rates.clamp(max=margin), rates / 2)
    directions = gradients / costs
    overlaps = (letters[level] @ letters[level].T) * (gradients.flatten(1) @ directions.flatten(1).T)
    norms = overlaps.diagonal().sqrt().clamp(min=1e-150)
    # The dual of this quadratic programme is a least-squares problem in multipliers that are not negative.
    root = torch.linalg.cholesky(overlaps / norms / norms.unsqueeze(1) + 1e-8 * torch.eye(len(rates)).to(A))
    target = torch.linalg.solve_triangular(root, (excess / norms).unsqueeze(1), upper=False)[:, 0]
    multipliers = nnls(root.T.cpu().numpy(), target.cpu().numpy(), maxiter=50 * len(rates))[0]
    return -torch.einsum("k,ki,krs->irs", A.new_tensor(multipliers) / norms, letters[level], directions)


def _stabilised(A: Tensor, letters: Tensor, sample_time: float | None, costs: Tensor, margin: float) -> Tensor:
    for _ in range(_MOST_ITERATIONS):
        A = A + _least_change(A, letters, sample_time, costs, margin)
        growth = float(_growth(A, letters, sample_time).max())
        if not growth:
            return A
    # What little growth is left goes by damping all the modes alike.
    damping, identity = growth + min(growth, margin), torch.eye(A.shape[1]).to(A)
    if sample_time is None:
        return torch.cat([A[:1] - damping * identity, A[1:]])
    factor = float(A.new_tensor(-damping * sample_time).exp())
    return torch.cat([factor * A[:1] + (factor - 1) / sample_time * identity, factor * A[1:]])


@dataclass(frozen=True)
class Stability:
    """Where a model is stable.

    Attributes:
        model: its system, or None if it is known to be stable at all the levels.
        levels: (·, inputs), the held inputs that matter. The first is their mean.
        duration: the length of time that matters, which may be infinite. A mode that fades within it is fast enough.
    """

    model: System | None
    levels: Tensor
    duration: float
    _verdicts: dict[int, bool] = field(default_factory=dict)

    def _holds_at(self, level: int) -> bool:
        """A large model's modes are dear, so they are looked at only once a truncation is unstable."""
        if level not in self._verdicts:
            self._verdicts[level] = self.model is None or is_stable(self.model, self.levels[level].tolist())
        return self._verdicts[level]

    def restored(self, small: Realisation, hankel_values: Tensor) -> Realisation:
        """The system itself, unless it is unstable where the model is not. Its last states have these Hankel values."""
        first = int(small.has_constant_state)
        if len(small.s0) == first or not small.A.isfinite().all():
            return small
        # A linear system has the same modes under every input.
        levels = self.levels.to(small.A)[: None if small.A[1:, first:, first:].any() else 1]
        inputs = StandardInputs.of(levels)
        letters, A = inputs.letters(levels), inputs.for_v(small.A)[:, first:, first:]
        unstable = _growth(A, letters, small.sample_time).nonzero().flatten().tolist()
        if not any(map(self._holds_at, unstable)):
            return small

        letters = letters[[level for level in range(len(letters)) if self._holds_at(level)]]
        # In balanced coordinates, entry (j, k) reaches the outputs with the weight √(σ_j σ_k).
        values = hankel_values[-A.shape[1] :] / hankel_values[0]
        duration = self.duration if self.duration < math.inf else small.slowest_time(levels[0].tolist())
        stable = _stabilised(A, letters, small.sample_time, torch.outer(values, values), 1 / duration)
        change = torch.zeros_like(small.A)
        change[:, first:, first:] = inputs.for_u(stable - A)
        return replace(small, A=small.A + change)
