"""Whether a system's modes decay while its input is held."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from sigbilinear.kernels.implicit.factors import Factors, SingularError, to_scipy
from sigbilinear.kernels.implicit.threads import scipy_on_one_thread
from sigbilinear.reduction.low_rank.system import SparseRealisation
from sigbilinear.reduction.routes import System

_Map = Callable[[np.ndarray], np.ndarray]

_ROUNDING = 256 * np.finfo(np.float64).eps  # a rate below this share of the fastest cannot be told from zero
_MOST_DENSE = 1000  # states of a sparse system's block whose eigenvalues are all computed
_FEW = 64  # small blocks are taken together, in groups of about so many states
_SPACING = 30  # of the shifts from which a large block's modes are sought


def is_stable(system: System, offset: list[float]) -> bool:
    """Whether every mode but a constant first state's decays while the input stays at the offset.

    Where over 1,000 states of a sparse system all act on each other, the modes are searched for and not all computed.
    The search can miss a fast oscillation that grows only slowly.
    """
    return decay_rate(system, offset) > 0


@scipy_on_one_thread()
def decay_rate(system: System, offset: list[float]) -> float:
    """That of the slowest mode but a constant first state's, or zero if that mode does not decay."""
    E, A = _held(system, offset)
    if not np.isfinite(A.data).all():
        return 0.0
    rates = [math.inf]
    try:
        for mass, drift in _diagonal_blocks(E, A):
            factors = Factors(drift)
            units = _units(factors, mass)
            if isinstance(system, SparseRealisation) and len(units) > _MOST_DENSE:
                rates.append(_searched_decay(mass, drift, factors, units))
            else:
                matrix = _solve(Factors(mass), drift.toarray()) * units / units[:, None]
                rates.append(slowest_decay(np.linalg.eigvals(matrix), system.sample_time))
    except SingularError:
        return 0.0
    return min(rates)


def slowest_decay(eigenvalues: np.ndarray, sample_time: float | None) -> float:
    """The least −Re λ, or zero unless it is clearly positive. For a sample time h it is (1 − |1 + hλ|²) / 2h."""
    sizes = abs(eigenvalues)
    rate = -float((eigenvalues.real + (sample_time or 0.0) / 2 * sizes**2).max())
    return rate if rate > _ROUNDING * sizes.max() else 0.0


def slowest_speed(E: Any, A: Any) -> float:
    """How slowly a state of E x' = A x can change, by a few steps of inverse iteration. E may be None."""
    factors = Factors(A)
    return 1 / _spectral_radius(lambda x: _solve(factors, x if E is None else E @ x), A.shape[0])


def _held(system: System, offset: list[float]) -> tuple[Any, Any]:
    """E, which may be None, and A_0 + Σ ū_i A_i, as SciPy's sparse matrices without a constant state."""
    from scipy.sparse import csc_matrix

    if isinstance(system, SparseRealisation):
        E, A = system.pencil.on_host()
    else:
        convert = to_scipy if system.A.is_sparse else lambda matrix: csc_matrix(matrix.cpu().numpy())
        E, A = None, [convert(system.A[i]) for i in range(len(system.A))]
    drift = sum((mean * matrix for mean, matrix in zip(offset, A[1:], strict=True) if mean), A[0])
    rest = slice(int(system.has_constant_state), None)
    return None if E is None else E[rest, rest], drift[rest, rest]


def _diagonal_blocks(E: Any, A: Any) -> Iterator[tuple[Any, Any]]:
    """The blocks of (E, A) in its block triangular form, which have its eigenvalues. A signature's are tiny."""
    from scipy.sparse import csr_matrix, identity
    from scipy.sparse.csgraph import connected_components

    if not A.shape[0]:
        return
    E = identity(A.shape[0]) if E is None else E
    labels = connected_components((abs(A) + abs(E)) > 0, connection="strong")[1]
    order = np.argsort(labels, kind="stable")

    def block_diagonal(matrix: Any) -> Any:
        entries = matrix.tocoo()
        inside = labels[entries.row] == labels[entries.col]
        return csr_matrix((entries.data[inside], (entries.row[inside], entries.col[inside])), A.shape)[order][:, order]

    E, A = block_diagonal(E), block_diagonal(A)
    start = 0
    for stop in np.cumsum(np.bincount(labels)):
        if stop - start >= _FEW or stop == len(labels):
            yield E[start:stop, start:stop], A[start:stop, start:stop]
            start = stop


def _searched_decay(E: Any, A: Any, factors: Factors, units: np.ndarray) -> float:
    """The slowest decay among the modes that Arnoldi's method finds, by shift and invert.

    The modes nearest to zero are sought first. The Cayley transform (A − σE)⁻¹ (A + σE) then shows the growing modes of
    a size near σ, which it alone maps outside the unit circle (Meerbergen, Spence and Roose, BIT 34, 1994).
    """

    def quotient(lower: Factors, upper: Any) -> _Map:
        return lambda x: _solve(lower, upper @ (units * x)) / units

    slowest = 1 / _spectral_radius(quotient(factors, E), len(units))
    fastest = _spectral_radius(quotient(Factors(E), A), len(units))
    found = [1 / _dominant(quotient(factors, E), len(units), count=6, restarts=20)]
    shift = slowest
    while _ROUNDING * fastest < shift < fastest:
        shift *= _SPACING
        images = _dominant(quotient(Factors(A - shift * E), A + shift * E), len(units), count=2, restarts=3)
        images = images[abs(images) > 1]
        found.append(shift * (images + 1) / (images - 1))
    rate = float(min([slowest, *-np.concatenate(found).real]))
    return rate if rate > _ROUNDING * fastest else 0.0


def _solve(factors: Factors, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    return factors.solve(torch.from_numpy(right), transposed).numpy()


def _units(factors: Factors, E: Any) -> np.ndarray:
    """Those that even out the rows and columns of A⁻¹ E, whose sizes are seen from its products with random vectors.

    The inverse joins far states directly, so unlike a balancing of A this also undoes a slow grading along a chain.
    """
    generator, units = np.random.default_rng(0), np.ones((E.shape[0], 1))
    for _ in range(3):
        probes = generator.normal(size=(len(units), 8))
        rows = _solve(factors, E @ (units * probes)) / units
        columns = units * (E.T @ _solve(factors, probes / units, transposed=True))
        units = units * (np.square(rows).sum(1, keepdims=True) / np.square(columns).sum(1, keepdims=True)) ** 0.25
    return units[:, 0]


def _spectral_radius(operator: _Map, order: int) -> float:
    """A rough one, by the power method. Several steps are averaged, since a complex pair makes them uneven."""
    x, gains = np.random.default_rng(0).normal(size=order), []
    for _ in range(12):
        x = operator(x / np.linalg.norm(x))
        gains.append(np.linalg.norm(x))
    return float(np.exp(np.log(gains[4:]).mean()))


def _dominant(operator: _Map, order: int, count: int, restarts: int) -> np.ndarray:
    """Those of the `count` largest eigenvalues that converge in so many restarts."""
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

    start = np.random.default_rng(0).normal(size=order)
    matrix = LinearOperator((order, order), operator, dtype=float)
    try:
        return eigs(matrix, count, v0=start, maxiter=restarts, tol=1e-8, return_eigenvectors=False)
    except ArpackNoConvergence as error:
        return error.eigenvalues
