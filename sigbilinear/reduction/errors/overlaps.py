"""The overlap of two systems' outputs: one block of the Gramian of the two side by side, read out.

    ⟨a, b⟩ = ∫_0^T tr(C_a X C_bᵀ) dt,    X' = A_0 X + X B_0ᵀ + Σ_{i≥1} A_i X B_iᵀ,    X(0) = S_a S_bᵀ.

For sampled systems X⁺ = (I + h A_0) X (I + h B_0)ᵀ + h Σ A_i X B_iᵀ, and the sum is over the ends of the steps.

A squared error ⟨a, a⟩ − 2 ⟨a, b⟩ + ⟨b, b⟩ is what is left after these cancel, so rounding can dominate it. Rounding
changes an entry X_jk by a few ε times the sizes of states j and k, before anything cancelled in them. As a quadratic
form, such a change is below a multiple of ε times the diagonal matrix of the squared sizes. A `Margin` adds that matrix
to ⟨a, a⟩ and ⟨b, b⟩ at each operation. The flow keeps the order of symmetric matrices, so it carries the margin to the
output along with the rounding, through any growth or ill-conditioning, and the sum errs upwards.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sigbilinear.arguments import checks
from sigbilinear.progress import progress_bar
from sigbilinear.reduction.realisation import Realisation
from sigbilinear.reduction.series import MAX_STEPS, STEP_NORM, TERMS, norm_bound, sample_count

_FLOAT = torch.finfo(torch.float64)
_MOST_UNKNOWNS = 3240  # in a step that is held as a matrix: 80 states against themselves
_SPARSE_FROM = 200  # states; below this, dense products are quicker
_CALL_COST = 5e5  # the arithmetic that takes as long as the calls of one term


@dataclass(frozen=True)
class Driven:
    """A system with the inputs' mean and size folded in.

    Attributes:
        A: (inputs + 1, n, n), dense: the drift, then γ_i A_i.
        starts: (n, k), the states to start from. Overlaps are summed over them.
        norms: for each A_i, how fast it can make a state change. Parts that only pass a state on do not count.
    """

    A: Tensor
    C: Tensor
    starts: Tensor
    sample_time: float | None
    norms: list[float]
    sparse: bool

    def factors(self, left: bool) -> Tensor:
        """The L_k (n, k, n), or the R_k, for which X' or X⁺ is Σ_k L_k X R_kᵀ."""
        drift, *couplings = self.A
        identity, h = torch.eye(len(drift), dtype=drift.dtype, device=drift.device), self.sample_time
        if h is not None:
            return torch.stack([identity + h * drift, *(h**0.5 * A for A in couplings)], dim=1)
        return torch.stack([drift, identity, *couplings] if left else [identity, drift, *couplings], dim=1)


def driven(system: Realisation, starts: Tensor, scale: list[float], offset: list[float], held_noise: bool) -> Driven:
    """With `held_noise`, a continuous system's drift gains ½ Σ γ_i² A_i², as it does under ever shorter holds."""
    drift, *couplings = system.A.to_dense()
    drift = drift + sum(mean * A for mean, A in zip(offset, couplings, strict=True))
    couplings = [gain * A for gain, A in zip(scale, couplings, strict=True)]
    if held_noise and system.sample_time is None:
        drift = drift + sum(A @ A for A in couplings) / 2
    A = torch.stack([drift, *couplings])
    if system.A.is_sparse or system.nilpotent:
        norms = [system.rate] + [0.0] * len(couplings)
    else:
        norms = [norm_bound(matrix) for matrix in A.detach()]
    sparse = system.A.is_sparse and len(drift) >= _SPARSE_FROM
    # Copies, since autograd cannot keep a tensor that was made in inference mode.
    return Driven(A, system.C.clone(), starts.clone(), system.sample_time, norms, sparse)


def rate(a: Driven, b: Driven) -> float:
    """A bound on how fast X can change."""
    return a.norms[0] + b.norms[0] + sum(x * y for x, y in zip(a.norms[1:], b.norms[1:], strict=True))


@dataclass(frozen=True)
class Margin:
    """The relative `size` of the rounding to allow for, and the `rate` at which a continuous flow incurs it."""

    size: float
    rate: float


@dataclass(frozen=True)
class _Flow:
    """One step of X, of length h. Only the flow of a system with itself takes a margin."""

    a: Driven
    b: Driven
    h: float
    margin: Margin | None

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        return self.a.factors(left=True).flatten(0, 1), self.b.factors(left=False).flatten(1).T

    @cached_property
    def _sparse_factors(self) -> tuple[Tensor, Tensor]:
        left, right = self._factors
        return left.to_sparse() if self.a.sparse else left, right.to_sparse() if self.b.sparse else right

    @cached_property
    def _sizes(self) -> Tensor:
        """The matrix that takes X's diagonal to the margin on the diagonal of X' or X⁺."""
        assert self.margin is not None
        squares = self.a.factors(left=True).detach().square()
        if self.a.sample_time is None:  # 2 |A_0 x| |x| ≤ |A_0 x|² / rate + rate |x|²
            squares[:, 0] /= self.margin.rate
            squares[:, 1] *= self.margin.rate
        return self.margin.size * squares.sum(1).T

    def _apply(self, X: Tensor) -> Tensor:
        left, right = self._sparse_factors if X.ndim == 2 else self._factors
        image = (left @ X).reshape(*X.shape[:-1], -1) @ right
        return image if self.margin is None else image + torch.diag_embed(_diagonal(X) @ self._sizes)

    def _read(self, X: Tensor) -> Tensor:
        value = (self.a.C @ X * self.b.C).sum((-2, -1))
        return value if self.margin is None else value + self.margin.size * _diagonal(X) @ self.a.C.square().sum(0)

    def step(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """X (..., n, r) a step later, and the step's part of the overlap."""
        if self.a.sample_time is not None:
            X = self._apply(X)
            return X, self.h * self._read(X)
        term, mean = X, X
        for j in range(1, 2 * sum(X.shape[-2:]) + 200):
            term = self._apply(term) * (self.h / j)
            X, mean = X + term, torch.add(mean, term, alpha=1 / (j + 1))
            if j % 3 == 0 and not (term.detach().abs() > _FLOAT.eps * (X.detach().abs() + mean.detach().abs())).any():
                break
        return X, self.h * self._read(mean)


def _diagonal(X: Tensor) -> Tensor:
    return X.diagonal(dim1=-2, dim2=-1)


def _step_by_step(flow: _Flow, X: Tensor, steps: int) -> Tensor:
    total = X.new_zeros(())
    with progress_bar("Error Gramian", steps) as bar:
        for _ in range(steps):
            X, part = flow.step(X)
            total = total + part
            bar.update()
    return total


def _by_squaring(flow: _Flow, X: Tensor, steps: int) -> Tensor:
    """The step as a matrix on X's entries and the running total, raised to the power `steps`."""
    symmetric = flow.a is flow.b
    rows, columns = torch.triu_indices(len(X), X.shape[1], 0 if symmetric else -len(X), device=X.device)
    unknowns = torch.arange(len(rows), device=X.device)
    basis = X.new_zeros(len(rows), *X.shape)
    basis[unknowns, rows, columns] = 1
    images, parts = flow.step(torch.maximum(basis, basis.mT) if symmetric else basis)
    last = torch.cat([X.new_zeros(1, len(rows)), X.new_ones(1, 1)], dim=1)
    power = torch.cat([torch.cat([images[:, rows, columns], parts.unsqueeze(1)], dim=1), last])
    squares = torch.cat([rows == columns, last[0, -1:] > 0]).nonzero()[:, 0]  # X's diagonal, and the total

    def product(first: Tensor, own_rows: Tensor) -> Tensor:
        if flow.margin is None:
            return first @ power
        sizes = first.detach()[own_rows][:, squares].abs() @ power.detach()[squares][:, squares].abs()
        return (first @ power).index_put((own_rows.unsqueeze(1), squares), flow.margin.size * sizes, accumulate=True)

    state = torch.cat([X[rows, columns], X.new_zeros(1)]).unsqueeze(0)
    while steps:
        steps, odd = divmod(steps, 2)
        if odd:
            state = product(state, unknowns[:1])
        if steps:
            power = product(power, squares)
    return state[0, -1]


@dataclass(frozen=True)
class Plan:
    """How an overlap is found, and about the arithmetic that it takes."""

    steps: int
    terms: int
    unknowns: int
    squaring: bool
    cost: float


def plan(a: Driven, b: Driven, horizon: float) -> Plan | None:
    """None if the flow is so fast that it overflows."""
    if a.sample_time is None:
        length = rate(a, b) * horizon / STEP_NORM
        if not math.isfinite(length):
            return None
        steps, terms = max(1, math.ceil(length)), TERMS
    else:
        steps, terms = sample_count(horizon, a.sample_time), 1
    n, r, factors = len(a.starts), len(b.starts), len(a.A) + 1
    unknowns, term_cost = n * (n + 1) // 2 if a is b else n * r, 2 * factors * n * r * (n + r)
    stepping_cost = float(steps) * terms * (term_cost + _CALL_COST)
    squaring_cost = terms * (unknowns * term_cost + _CALL_COST) + math.log2(steps) * (2 * unknowns**3 + _CALL_COST)
    squaring = unknowns <= _MOST_UNKNOWNS and squaring_cost < stepping_cost
    return Plan(steps, terms, unknowns, squaring, squaring_cost if squaring else stepping_cost)


def overlap(a: Driven, b: Driven, horizon: float, margin: Margin | None = None) -> Tensor:
    """⟨a, b⟩, which autograd can follow. It is not finite if it overflows. A margin is for ⟨a, a⟩."""
    X, how = a.starts @ b.starts.T, plan(a, b, horizon)
    if how is None:
        return X.new_full((), math.inf)
    flow = _Flow(a, b, a.sample_time or horizon / how.steps, margin)
    if margin is not None:  # the smallest number stands for whatever underflows
        X = X + torch.diag(margin.size * _diagonal(X) + _FLOAT.tiny * (a.starts != 0).any(1).to(X.dtype))
    n, r = X.shape
    if not how.squaring and how.steps > MAX_STEPS:
        raise ValueError(
            f"horizon={horizon:g} takes about {how.steps:.1e} steps, too many for systems of {n:,} and {r:,} states. "
            "Shorten it, or lower the size of the inputs."
        )
    if X.requires_grad or b.A.requires_grad:
        kept = 8 * (len(a.A) + 3) * n * r * how.terms * (how.unknowns if how.squaring else how.steps)
        what = f"The gradient of the error over {how.steps:,} steps"
        checks.require_memory(kept, what, "Shorten the horizon, or reduce without optimise first.", X.device)
    return (_by_squaring if how.squaring else _step_by_step)(flow, X, how.steps)
