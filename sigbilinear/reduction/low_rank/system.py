"""A large system in float64, as a pencil: the counterpart of `Realisation` that holds no dense matrix."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks
from sigbilinear.kernels.implicit.factors import Factors
from sigbilinear.kernels.implicit.pencil import Pencil
from sigbilinear.kernels.implicit.rollout import rollout
from sigbilinear.layers.sparse import SparseSystem
from sigbilinear.reduction.realisation import Realisation

_MOST_FILL = 2**24  # entries that a product with E⁻¹ may take


@dataclass(frozen=True)
class SparseRealisation:
    """E x' = (A_0 + Σ u_i A_i) x, x(0) = s0, y = C x, and the tolerance of its runs."""

    pencil: Pencil
    C: Tensor
    s0: Tensor
    tolerance: float = 1e-9
    sample_time: ClassVar[None] = None

    @staticmethod
    def of(system: SparseSystem | Realisation) -> "SparseRealisation":
        """A `SparseSystem` gets a constant first state, which carries its B."""
        from scipy.sparse import csc_matrix

        if isinstance(system, Realisation):
            A = [csc_matrix(matrix.cpu().numpy()) for matrix in system.A]
            return SparseRealisation(Pencil.of(None, A, system.s0.device), system.C, system.s0)
        s0 = devices.float64(system.x0)
        checks.require_memory(32 * system.outputs * system.order, "The outputs' rows", "Use fewer.", s0.device)
        C = torch.nn.functional.pad(devices.float64(system.C).to_dense(), (1, 0))
        return SparseRealisation(system._pencil(), C, torch.cat([s0.new_ones(1), s0]), system.tolerance)

    @property
    def has_constant_state(self) -> bool:
        return self.pencil.has_constant_state and bool(self.s0[0] != 0)

    def dense(self) -> Realisation:
        A = torch.stack([self.pencil.over_mass(A.to_dense()) for A in self.pencil.A])
        return Realisation(A, self.C, self.s0)

    def projected(self, W: Tensor, T: Tensor) -> Realisation:
        """(Wᵀ E⁻¹ A_i T, C T, Wᵀ s0)."""
        dual = self.pencil.over_mass(W, transposed=True)
        return Realisation(torch.stack([dual.T @ (A @ T) for A in self.pencil.A]), self.C @ T, W.T @ self.s0)

    def run(self, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None) -> tuple[Tensor, Tensor]:
        """The outputs, or without a readout the states, and the last state."""
        return rollout(self.pencil, u, dt, state.expand(len(u), -1), readout, self.tolerance)

    def driven(self, scale: list[float], offset: list[float], held_noise: bool = False) -> "SparseRealisation":
        """With the inputs' mean and size folded in. Under `held_noise` the drift gains ½ Σ γ_i² A_i E⁻¹ A_i."""
        E, (drift, *couplings) = self.pencil.on_host()
        drift = sum((mean * A for mean, A in zip(offset, couplings, strict=True) if mean), drift)
        couplings = [gain * A for gain, A in zip(scale, couplings, strict=True)]
        if held_noise and not self.pencil.is_linear:
            drift = sum((square / 2 for square in _squares(E, couplings)), drift)
        return replace(self, pencil=Pencil.of(E, [drift, *couplings], self.pencil.device))


def _squares(E: Any, couplings: list[Any]) -> list[Any]:
    """Each A E⁻¹ A. It is sparse if E is diagonal, or if A has few columns that are not empty."""
    from scipy.sparse import csc_matrix, diags, identity

    if E is None or E.count_nonzero() == np.count_nonzero(E.diagonal()):
        return [A @ A if E is None else A @ diags(1 / E.diagonal()) @ A for A in couplings]
    factors, squares = Factors(E), []
    for A in couplings:
        columns = np.flatnonzero(A.getnnz(axis=0))
        if len(columns) * A.shape[0] > _MOST_FILL:
            raise ValueError(
                "Held noise adds ½ Σ γ_i² N_i E⁻¹ N_i to the drift, and for this E and N that is a dense matrix. To "
                "measure the error, simulate both systems; to choose an order by it, give tol and check=(u, dt)."
            )
        block = A @ factors.solve(torch.from_numpy(A[:, columns].toarray())).numpy()
        squares.append(csc_matrix(block) @ identity(A.shape[0], format="csr")[columns])
    return squares
