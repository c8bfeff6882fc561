"""The operator 𝓛(Z) = A_0 Z + Z A_0ᵀ + Σ A_i Z A_iᵀ on a few hundred dimensions, where it is dense and may be stiff."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sigbilinear.kernels.implicit import krylov
from sigbilinear.reduction.low_rank import sylvester

_MOST_ITERATIONS = 80  # of GMRES
_SOLVED = 1e-13  # its relative residual


class NotSolvedError(ValueError):
    """The couplings outweigh the drift and the discount."""


@dataclass(frozen=True)
class Product:
    """The matrix left · right, of low rank, or without `right` the matrix `left`."""

    left: Tensor
    right: Tensor | None = None

    @staticmethod
    def of(left: Tensor, right: Tensor) -> "Product":
        return Product(left, right) if 2 * len(right) < len(left) else Product(left @ right)

    def __matmul__(self, X: Tensor) -> Tensor:
        return self.left @ (X if self.right is None else self.right @ X)

    def to_dense(self) -> Tensor:
        return self.left if self.right is None else self.left @ self.right

    def around(self, Z: Tensor) -> Tensor:
        """A Z Aᵀ."""
        return self.left @ (Z if self.right is None else self.right @ Z @ self.right.T) @ self.left.T

    def between(self, before: Tensor, after: Tensor) -> "Product":
        """before · A · after."""
        if self.right is None:
            return Product(before @ self.left @ after)
        return Product(before @ self.left, self.right @ after)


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
        return Projected(T, [A.between(U.T, U) for A in couplings], U, values)

    def transposed(self) -> "Projected":
        """That of the A_iᵀ. With the coordinates in reverse order, the transposed drift is in Schur form again."""
        couplings = [Product(A.to_dense().T.flip(0, 1)) for A in self.couplings]
        return Projected(self.drift.T.flip(0, 1), couplings, self.rotation.flip(1), self.eigenvalues[::-1])

    def coupled(self, Z: Tensor) -> Tensor:
        """Σ A_i Z A_iᵀ."""
        return sum((A.around(Z) for A in self.couplings), torch.zeros_like(Z))

    def discounted(self, source: Tensor, rate: float, tolerance: float = _SOLVED) -> Tensor:
        """X with rate · X − 𝓛(X) = source. If Z' = 𝓛(Z) grows more slowly than the rate, it is ∫ exp(−rate · t) Z dt.

        GMRES solves for the couplings. The drift's own Lyapunov equation preconditions it from the left, so that the
        tolerance is on X, in which the fast modes have their due weight.
        """
        shifted = rate / 2 * torch.eye(len(source), dtype=source.dtype, device=source.device) - self.drift
        uncoupled = sylvester.lyapunov(shifted, source)
        length = float(uncoupled.norm())
        if length == 0 or not self.couplings:
            return uncoupled
        basis = source.new_empty(1, _MOST_ITERATIONS + 1, source.numel())
        basis[0, 0] = uncoupled.flatten() / length
        H = np.zeros((_MOST_ITERATIONS + 1, _MOST_ITERATIONS))
        for j in range(1, _MOST_ITERATIONS + 1):
            last = basis[:, j - 1]
            image = last - sylvester.lyapunov(shifted, self.coupled(last.view_as(source))).reshape(1, -1)
            rest, coordinates = krylov.orthogonalise(image, basis[:, :j])
            H[: j + 1, j - 1] = [*coordinates[0].tolist(), float(rest.norm())]
            if not np.isfinite(H[j, j - 1]):
                break
            Q, R = np.linalg.qr(H[: j + 1, :j], mode="complete")
            if abs(Q[0, j]) <= tolerance and R.diagonal().all():
                weights = source.new_tensor(length * np.linalg.solve(R[:j], Q[0, :j]))
                return (weights @ basis[0, :j]).view_as(source)
            basis[:, j] = rest / H[j, j - 1]
        raise NotSolvedError(f"GMRES did not converge in {_MOST_ITERATIONS} iterations.")
