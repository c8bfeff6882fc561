"""The operator 𝓛(Z) = A_0 Z + Z A_0ᵀ + Σ A_i Z A_iᵀ on a few hundred dimensions, where it is dense and may be stiff."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sigbilinear.kernels.implicit import krylov
from sigbilinear.reduction.low_rank import sylvester

Product = tuple[Tensor, ...]  # a matrix as its factors, of which there are two if its rank is low

_MOST_ITERATIONS = 80  # of GMRES
_SOLVED = 1e-13  # its relative residual


class NotSolvedError(ValueError):
    """The couplings outweigh the drift and the discount."""


@dataclass(frozen=True)
class Projected:
    """𝓛 in the Schur coordinates of its drift. The columns of `rotation` are these in the coordinates it came in."""

    drift: Tensor
    couplings: list[Product]
    rotation: Tensor
    eigenvalues: np.ndarray

    @staticmethod
    def of(drift: Tensor, couplings: list[Product]) -> "Projected":
        T, U, values = sylvester.schur(drift)
        return Projected(T, [transformed(A, U.T, U) for A in couplings], U, values)

    def coupled(self, Z: Tensor) -> Tensor:
        """Σ A_i Z A_iᵀ."""
        total = torch.zeros_like(Z)
        for A in self.couplings:
            term = Z
            for factor in reversed(A):
                term = factor @ term @ factor.T
            total += term
        return total

    def discounted(self, source: Tensor, rate: float, tolerance: float = _SOLVED) -> Tensor:
        """X with rate · X − 𝓛(X) = source. If Z' = 𝓛(Z) grows more slowly than the rate, it is ∫ exp(−rate · t) Z dt.

        GMRES solves for the couplings, with the drift's own Lyapunov equation as its preconditioner.
        """
        shifted = rate / 2 * torch.eye(len(source), dtype=source.dtype, device=source.device) - self.drift
        length = float(source.norm())
        if not 0 < length < np.inf:
            return source
        basis = source.new_empty(1, _MOST_ITERATIONS + 1, source.numel())
        basis[0, 0], solutions = source.flatten() / length, []
        H = np.zeros((_MOST_ITERATIONS + 1, _MOST_ITERATIONS))
        for j in range(1, _MOST_ITERATIONS + 1):
            solutions.append(sylvester.lyapunov(shifted, basis[0, j - 1].view_as(source)))
            image = basis[:, j - 1] - self.coupled(solutions[-1]).flatten()
            rest, coordinates = krylov.orthogonalise(image, basis[:, :j])
            H[: j + 1, j - 1] = [*coordinates[0].tolist(), float(rest.norm())]
            if not np.isfinite(H[j, j - 1]):
                break
            Q, R = np.linalg.qr(H[: j + 1, :j], mode="complete")
            if abs(Q[0, j]) <= tolerance and R.diagonal().all():
                weights = length * np.linalg.solve(R[:j], Q[0, :j])
                return torch.tensordot(source.new_tensor(weights), torch.stack(solutions), dims=1)
            basis[:, j] = rest / H[j, j - 1]
        raise NotSolvedError(f"GMRES did not converge in {_MOST_ITERATIONS} iterations.")


def transformed(A: Product, left: Tensor, right: Tensor) -> Product:
    """left · A · right."""
    A = left @ A[0], *A[1:]
    return *A[:-1], A[-1] @ right


def multiplied_out(A: Product) -> Tensor:
    return A[0] if len(A) == 1 else A[0] @ A[1]
