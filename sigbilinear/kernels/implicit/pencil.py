"""The matrices of E x' = (A_0 + Σ u_i A_i) x, and solves with them. E⁻¹ A_i is applied, and never formed."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sigbilinear.arguments.matrices import to_torch
from sigbilinear.kernels.implicit.factors import Factors

Solver = Callable[[Tensor], Tensor]

_KEPT_BYTES = 2**31  # of factors, for use again
_FEW_FACTORS, _MOST_FACTORS = 16, 256


class _Factorisations:
    """The host's matrices, and the factors that were used last.

    A constant first state is left out of the factors. Its column holds B, which may be full and would fill them.
    """

    def __init__(self, E: Any, A: Sequence[Any]) -> None:
        from scipy.sparse import identity

        self.E, self.A = E, A
        mass = identity(A[0].shape[0], format="csc") if E is None else E
        apart = mass[0].nnz == mass[:, 0].nnz == 1 and mass[0, 0] == 1
        self.constants = c = int(mass.shape[0] > 1 and apart and not any(matrix[0].nnz for matrix in A))
        self.blocks = [matrix[c:, c:] for matrix in (mass, *A)]
        self._kept: OrderedDict[tuple, Factors] = OrderedDict()

    def without_sources(self) -> "_Factorisations":
        from scipy.sparse import diags

        other, rest = copy(self), diags(np.arange(self.A[0].shape[0]) >= self.constants, dtype=float)
        other.A = [(matrix @ rest).tocsc() for matrix in self.A]
        return other

    def _is_full(self) -> bool:
        """A few factors count by what they fill, and more by what they reserve, which some systems charge for."""
        kept = self._kept.values()
        size = sum(each.size if len(kept) < _FEW_FACTORS else each.reserved for each in kept)
        return size > _KEPT_BYTES or len(kept) >= _MOST_FACTORS

    def of(self, weights: Sequence[complex]) -> Factors:
        """The factors of w_0 E + Σ w_{i+1} A_i, without the constant state."""
        terms = [(weight, block) for weight, block in zip(weights, self.blocks, strict=True) if weight and block.nnz]
        key = tuple((weight, id(block)) for weight, block in terms)
        if key not in self._kept:
            while self._is_full():
                self._kept.popitem(last=False)
            self._kept[key] = Factors(sum(weight * block for weight, block in terms))
        self._kept.move_to_end(key)
        return self._kept[key]


@dataclass(frozen=True)
class Pencil:
    """E and the A_i on a device, perhaps transposed, for the states divided by `units`. Such views share factors."""

    _host: _Factorisations
    device: torch.device
    _transposed: bool = False
    _units: Tensor | None = None

    @staticmethod
    def of(E: Any, A: Sequence[Any], device: torch.device) -> "Pencil":
        """From SciPy's sparse matrices in float64. Without a mass matrix, E is None."""
        return Pencil(_Factorisations(None if E is None else E.tocsc(), [each.tocsc() for each in A]), device)

    @property
    def order(self) -> int:
        return self._host.A[0].shape[0]

    @property
    def inputs(self) -> int:
        return len(self._host.A) - 1

    @property
    def has_constant_state(self) -> bool:
        """Whether the first state stays as it is, and acts on the others as a source."""
        return self._host.constants > 0 and not self._transposed

    @cached_property
    def is_linear(self) -> bool:
        """Whether the inputs multiply no state but a constant one."""
        return not any(matrix[:, int(self.has_constant_state) :].nnz for matrix in self._host.A[1:])

    def on_host(self) -> tuple[Any, Sequence[Any]]:
        """E and the A_i as they were given."""
        return self._host.E, self._host.A

    def moving_blocks(self) -> list[Any]:
        """E and the A_i on the host, in the given units, without the row and the column of a constant state."""
        from scipy.sparse import identity

        if not self._transposed:
            return self._host.blocks
        E, A = self.on_host()  # the transposed system has no constant state
        return [matrix.T for matrix in (identity(self.order, format="csc") if E is None else E, *A)]

    def without_sources(self) -> "Pencil":
        """The same system, in which a constant state feeds no other."""
        return replace(self, _host=self._host.without_sources())

    def transposed(self) -> "Pencil":
        return replace(self, _transposed=not self._transposed, _units=None)

    def in_units(self, units: Tensor) -> "Pencil":
        """D⁻¹ E D and D⁻¹ A_i D, for D = diag(units)."""
        return replace(self, _units=units.unsqueeze(1))

    def _on_device(self, matrix: Any) -> Tensor:
        result = to_torch(matrix.T if self._transposed else matrix, self.device)
        if self._units is not None:
            rows, columns = result.indices()
            result.values().mul_(self._units[columns, 0] / self._units[rows, 0])
        return result

    @cached_property
    def A(self) -> list[Tensor]:
        return [self._on_device(matrix) for matrix in self._host.A]

    @cached_property
    def E(self) -> Tensor | None:
        return None if self._host.E is None else self._on_device(self._host.E)

    @cached_property
    def _first_columns(self) -> Tensor:
        """What a constant state adds to each equation, by each A_i: (order − 1, inputs + 1), sparse."""
        from scipy.sparse import hstack

        return to_torch(hstack([matrix[1:, :1] for matrix in self._host.A]), self.device)

    def times_mass(self, X: Tensor) -> Tensor:
        return X if self.E is None else self.E @ X

    def over_mass(self, X: Tensor, transposed: bool = False) -> Tensor:
        """E⁻¹ X, or E⁻ᵀ X."""
        return X if self._host.E is None else self._solver([1.0] + [0.0] * (self.inputs + 1), transposed)(X)

    def solver(self, shift: complex, u: Sequence[float] = ()) -> Solver:
        """X ↦ (shift · E − A_0 − Σ u_i A_i)⁻¹ X. By default u is zero."""
        return self._solver([shift, -1.0, *(-value for value in u or [0.0] * self.inputs)])

    def _solver(self, weights: Sequence[complex], transposed: bool = False) -> Solver:
        factors = self._host.of(weights)
        units = 1 / self._units if transposed and self._units is not None else self._units
        transposed ^= self._transposed
        dtype = torch.complex128 if isinstance(weights[0], complex) else torch.float64
        if self._host.constants:
            gains = torch.from_numpy(np.array(weights[1:])).to(self.device)
            column = (self._first_columns @ gains.unsqueeze(1)).to(dtype)

        def solve(X: Tensor) -> Tensor:
            X = (X if units is None else X * units).to(dtype)
            if not self._host.constants:
                X = factors.solve(X, transposed)
            elif transposed:
                rest = factors.solve(X[1:], transposed)
                X = torch.cat([(X[:1] - column.T @ rest) / weights[0], rest])
            else:
                first = X[:1] / weights[0]
                X = torch.cat([first, factors.solve(X[1:] - column * first)])
            return X if units is None else X / units

        return solve
