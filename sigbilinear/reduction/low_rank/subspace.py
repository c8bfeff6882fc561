"""A system seen from a subspace: its Galerkin projection, and the residual that a Gramian there leaves outside."""

from copy import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from sigbilinear.arguments.matrices import sparse_tensor
from sigbilinear.kernels.implicit.pencil import Pencil
from sigbilinear.reduction.low_rank.projected import Product

_PROBES = 16


@dataclass(frozen=True)
class _Coupling:
    """An A_i as the block of its rows and columns that are not empty. One that acts on a boundary has few."""

    rows: Tensor
    columns: Tensor
    block: Tensor

    @staticmethod
    def of(A: Tensor) -> "_Coupling":
        (rows, i), (columns, j) = (indices.unique(return_inverse=True) for indices in A.indices())
        return _Coupling(rows, columns, sparse_tensor(torch.stack([i, j]), A.values(), (len(rows), len(columns))))

    def between(self, U: Tensor, V: Tensor) -> Product:
        """Uᵀ A_i V."""
        if len(self.rows) <= len(self.columns):
            left, right = U[self.rows].T, self.block @ V[self.columns]
        else:
            left, right = (self.block.T @ U[self.rows]).T, V[self.columns]
        return Product.of(left, right)

    def add_product(self, total: Tensor, V: Tensor, X: Tensor) -> None:
        """total += A_i V X."""
        total.index_add_(0, self.rows, self.block @ (V[self.columns] @ X))


class Subspace:
    """An orthonormal basis V (n, k) of at most `room` vectors, for x' = (F_0 + Σ u_i F_i) x with F_i = E⁻¹ A_i."""

    def __init__(self, pencil: Pencil, room: int) -> None:
        self.pencil, self._room = pencil, room
        self._couplings = [_Coupling.of(A) for A in pencil.A[1:] if len(A.values())]
        self.V = self._dual = torch.zeros(pencil.order, 0, dtype=torch.float64, device=pencil.device)
        self._generator = torch.Generator().manual_seed(0)

    def __len__(self) -> int:
        return self.V.shape[1]

    @property
    def is_full(self) -> bool:
        return len(self) >= self._room

    def outside(self, X: Tensor) -> Tensor:
        """The part of X (n, ·) that is orthogonal to the subspace."""
        return torch.addmm(X, self.V, self.V.T @ X, alpha=-1)

    def extend(self, directions: Tensor) -> None:
        """Add columns that are orthogonal to the subspace and to each other, but for rounding, while there is room."""
        directions = directions[:, : self._room - len(self)]
        if not directions.shape[1]:
            return
        new = torch.linalg.qr(self.outside(directions / directions.norm(dim=0))).Q
        self.V = torch.cat([self.V, new], dim=1)
        plain = self.pencil.E is None
        self._dual = self.V if plain else torch.cat([self._dual, self.pencil.over_mass(new, transposed=True)], dim=1)

    def part(self, columns: Tensor) -> "Subspace":
        """The part that these orthonormal coordinates (k, ·) span."""
        part = copy(self)
        part.V = self.V @ columns
        part._dual = part.V if self.pencil.E is None else self._dual @ columns
        return part

    def projection(self) -> tuple[Tensor, list[Product]]:
        """Vᵀ F_0 V, and the Vᵀ F_i V that are not zero."""
        drift = self._dual.T @ (self.pencil.A[0] @ self.V)
        return drift, [coupling.between(self._dual, self.V) for coupling in self._couplings]

    def images(self, X: Tensor | None, coupled: list[Tensor]) -> Tensor:
        """F_0 V X + Σ F_i V coupled_i."""
        total = self.V.new_zeros(len(self.V), coupled[0].shape[1]) if X is None else self.pencil.A[0] @ (self.V @ X)
        for coupling, coordinates in zip(self._couplings, coupled, strict=True):
            coupling.add_product(total, self.V, coordinates)
        return self.pencil.over_mass(total)

    def coupled(self, root: Tensor) -> Tensor:
        """A thin random factor whose square is, in the mean, Σ F_i X F_iᵀ for X = V root rootᵀ Vᵀ."""
        if not self._couplings:
            return self.V[:, :0]
        shape = len(self._couplings), root.shape[1], _PROBES
        probes = torch.randn(shape, generator=self._generator, dtype=root.dtype, device="cpu").to(root.device)
        return self.images(None, list(root @ probes / _PROBES**0.5))
