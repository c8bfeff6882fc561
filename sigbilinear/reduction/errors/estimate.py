"""The expected error against a large or stiff model, for which its whole balanced realisation stands in."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sigbilinear.reduction.errors.exact import RESOLVED, Started
from sigbilinear.reduction.errors.overlaps import driven
from sigbilinear.reduction.low_rank.galerkin import ACCEPTED
from sigbilinear.reduction.low_rank.roots import factor_of, time_limited_roots
from sigbilinear.reduction.low_rank.system import SparseRealisation
from sigbilinear.reduction.realisation import Realisation
from sigbilinear.reduction.square_root import balanced_by_roots, within_growth

_FLOOR = 1e-5  # of the output's size: a difference is lost in a Gramian that is accurate to its square


@dataclass(frozen=True)
class Surrogate:
    """A model under held noise, balanced: its driven system, the states it starts from, and its Gramians' residual."""

    system: Realisation
    starts: Tensor
    residual: float
    horizon: float
    scale: list[float]
    offset: list[float]

    @staticmethod
    def of(
        model: SparseRealisation, S0: Tensor | None, horizon: float, scale: list[float], offset: list[float]
    ) -> "Surrogate":
        model, S0 = model.driven(scale, offset, held_noise=True), model.s0.unsqueeze(1) if S0 is None else S0
        keep_constant = model.has_constant_state and bool(S0[0].any())
        roots = time_limited_roots(model, S0, horizon, keep_constant)
        if roots.residual > ACCEPTED:
            raise ValueError(
                "The expected error cannot be computed, since the model's Gramians did not converge. To measure it, "
                "simulate both systems."
            )
        whole = balanced_by_roots(model, roots, keep_constant)
        found = within_growth(whole, [0.0] * len(scale), roots.rate)
        lacking = 2 * float((whole.values[len(found.values) :] / whole.values[:1]).sum())
        return Surrogate(found.system, found.projection @ S0, roots.residual + lacking, horizon, scale, offset)

    def expected_error(self, small: Started) -> tuple[float, bool]:
        """The error, and whether it stands clear of the Gramians' own. If not, an upper limit takes its place."""
        other = driven(small.system, small.states, self.scale, self.offset, held_noise=True)
        A = torch.stack([torch.block_diag(*pair) for pair in zip(self.system.A, other.A, strict=True)])
        starts = torch.cat([self.starts, other.starts])
        joint = SparseRealisation.of(Realisation(A, torch.cat([self.system.C, other.C], dim=1), starts[:, 0]))
        try:
            factor = factor_of(joint, starts, self.horizon)
        except ArithmeticError:
            return math.inf, True
        ours, theirs = factor.root.split([len(self.starts), len(other.starts)])
        ours, theirs = self.system.C @ ours, other.C @ theirs
        error = float((ours - theirs).norm())
        margin = (_FLOOR + self.residual + math.sqrt(factor.residual)) * float(ours.norm())
        resolved = 2 * margin <= RESOLVED * error
        return error if resolved else error + margin, resolved
