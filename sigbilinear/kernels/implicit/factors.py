"""Sparse LU factors, by SciPy's SuperLU, that solve for torch tensors on any device."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from sigbilinear.arguments.checks import TooLargeError

if TYPE_CHECKING:
    from scipy.sparse import csc_matrix

_PIVOT = 0.01  # a diagonal entry serves as the pivot if it is this share of the largest in its column
_RESERVED = 60  # entries of the factors that SuperLU allocates for each of the matrix
_EQUILIBRATING_SWEEPS = 200


class SingularError(ValueError):
    """A matrix has no inverse."""


def to_scipy(matrix: Tensor) -> "csc_matrix":
    """A sparse tensor on the host, in float64. The matrices of one with three axes stand one below the other."""
    from scipy.sparse import csc_matrix

    matrix = matrix.coalesce()
    *leading, columns = matrix.indices().cpu().numpy()
    rows, shape = np.ravel_multi_index(leading, matrix.shape[:-1]), (math.prod(matrix.shape[:-1]), matrix.shape[-1])
    result = csc_matrix((matrix.values().cpu().double().numpy(), (rows, columns)), shape=shape)
    result.eliminate_zeros()
    return result


@contextmanager
def _naming_the_cause(order: int, entries: int) -> Iterator[None]:
    """SuperLU raises a RuntimeError for a zero pivot and for most failed allocations, so only its words tell which."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, MemoryError) or re.search("alloc|memory", str(error), re.IGNORECASE):
            raise TooLargeError(
                f"SciPy's SuperLU ran out of memory on a matrix of order {order:,} with {entries:,} entries. Its "
                "32-bit sizes can cause that even while memory is free. Use fewer states, as from a coarser mesh."
            ) from error
        if "singular" in str(error):
            raise SingularError(f"The matrix cannot be factorised: {error}") from None
        raise


class Factors:
    """The LU factors of a square matrix, real or complex."""

    def __init__(self, matrix: Any) -> None:
        from scipy.sparse.linalg import splu

        matrix = matrix.tocsc()
        # Pivots on the diagonal allow a symmetric ordering, whose factors are several times smaller on a mesh.
        largest = abs(matrix).max(axis=0).toarray().ravel()
        on_diagonal = (abs(matrix.diagonal()) >= _PIVOT * largest).all()
        symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": _PIVOT, "options": {"SymmetricMode": True}}
        self._entries = matrix.nnz
        with _naming_the_cause(matrix.shape[0], self._entries):
            self._lu = splu(matrix, **(symmetric if on_diagonal else {}))
        entry = matrix.dtype.itemsize + 4  # in bytes, with its index
        self.size, self.reserved = entry * self._lu.nnz, entry * max(self._lu.nnz, _RESERVED * matrix.nnz)

    def solve(self, right: Tensor, transposed: bool = False) -> Tensor:
        """The matrix's inverse, or that of its transpose, times `right` (n, k)."""
        with _naming_the_cause(len(right), self._entries):
            solution = self._lu.solve(right.cpu().numpy(), "T" if transposed else "N")
        return torch.from_numpy(solution).to(right.device)


def is_invertible(matrix: "csc_matrix") -> bool:
    """Whether the inverse stands clear of rounding, whatever the units of the rows and the columns."""
    if not (matrix.getnnz(axis=0).all() and matrix.getnnz(axis=1).all()):
        return False
    # One sweep settles most matrices, and is much cheaper.
    return any(_is_well_conditioned(_equilibrated(matrix, sweeps)) for sweeps in (1, _EQUILIBRATING_SWEEPS))


def _equilibrated(matrix: "csc_matrix", sweeps: int) -> "csc_matrix":
    """By Sinkhorn's iteration, which brings the sums of magnitudes in the rows and the columns to one in turn."""
    from scipy.sparse import diags

    sizes, columns = abs(matrix), np.ones(matrix.shape[1])
    for _ in range(sweeps):
        rows = 1 / (sizes @ columns)
        columns = 1 / (sizes.T @ rows)
    return diags(rows) @ matrix @ diags(columns)


def _is_well_conditioned(matrix: "csc_matrix") -> bool:
    """For a matrix whose norm is about one."""
    try:
        factors = Factors(matrix)
    except SingularError:
        return False
    # Inverse iteration tends to the direction that the inverse stretches most.
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(matrix.shape[0], 1)))
    for transposed in False, True, False:
        x = factors.solve(x / x.norm(), transposed)
    return bool(64 * torch.finfo(torch.float64).eps * x.norm() < 1)
