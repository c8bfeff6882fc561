"""The step of `kernels.cayley` for a block in each lane, and its adjoint.

A block's weights are a table with a column for each of (1, v). Its rows are the entries of S above the diagonal, the
arguments of `positive` in D, and b: together they give M. Then comes a row for each state j, which holds its d_0 and
column j of R. `inputs` are (τ, u), and `scratch` holds M and then v.
"""

from itertools import combinations
from typing import Any

from sigbilinear.kernels.cayley import INPUT_LIMIT, LEAST_DAMPING, TURN_LIMIT
from sigbilinear.kernels.cpu.blocks.tables import entry_count, form, through_form
from sigbilinear.kernels.cpu.formulas import Lanes, Memory, dot, formula
from sigbilinear.kernels.cpu.jit import bare_routine
from sigbilinear.kernels.cpu.simd import Pointer, full, vector_at
from sigbilinear.kernels.cpu.tuples import load_block, store_block


def _pairs(n: int) -> list[tuple[int, int]]:
    return list(combinations(range(n), 2))


def _own_row(j: int, n: int, m: int) -> int:
    """Where state j's row starts in the table."""
    return (len(_pairs(n)) + 2 * n + j) * (m + 1)


def _normalised(x: list[Lanes]) -> tuple[list[Lanes], Lanes]:
    """x / √(1 + mean x²), and the factor."""
    factor = 1 / (1 + dot(x, x) * (1 / len(x))).sqrt()
    return [factor * value for value in x], factor


@formula
def _read_state(v: Memory, inputs: Memory, state: Memory, weights: Memory, n: int, m: int) -> None:
    x, _ = _normalised(state.read(n))
    for i in range(m):
        value = inputs[1 + i] + dot(weights.read(n, _own_row(0, n, m) + 1 + i, m + 1), x)
        v[i] = value.choose(">", INPUT_LIMIT, INPUT_LIMIT, value.choose("<", -INPUT_LIMIT, -INPUT_LIMIT, value))


@formula
def _read_state_back(
    grad_inputs: Memory, adjoint: Memory, sums: Memory, v: Memory, state: Memory, weights: Memory, n: int, m: int
) -> None:
    """Turn the gradient in v, which stands in the place of u, into that in u, and pass it on to R and the state."""
    by_u = [(v[i] * v[i]).choose(">=", INPUT_LIMIT**2, 0, grad_inputs[1 + i]) for i in range(m)]
    grad_inputs.write(by_u, 1)
    x, factor = _normalised(state.read(n))
    by_x = [dot(weights.read(m, _own_row(j, n, m) + 1), by_u) for j in range(n)]
    along = dot(by_x, x) * (1 / n)
    for j in range(n):
        adjoint[j] += factor * (by_x[j] - along * x[j])
        for i in range(m):
            sums[_own_row(j, n, m) + 1 + i] += by_u[i] * x[j]


def _factors(X: list[Lanes], n: int, one: Lanes) -> list[list[Lanes]]:
    """I − X = L U. L lies below the diagonal and U above it; on it are the reciprocals of U's diagonal."""
    A = [[one] * n for _ in range(n)]
    for (i, j), entry in zip(_pairs(n), X, strict=True):
        A[i][j], A[j][i] = -entry, entry
    for i, row in enumerate(A):
        for k in range(i):
            row[k] *= A[k][k]
            for j in range(k + 1, n):
                row[j] -= row[k] * A[k][j]
        row[i] = 1 / row[i]
    return A


def _solved(A: list[list[Lanes]], x: list[Lanes]) -> list[Lanes]:
    """(I − X)⁻¹ x."""
    x = x.copy()
    for j, i in _pairs(len(x)):
        x[i] -= A[i][j] * x[j]
    for j in reversed(range(len(x))):
        x[j] *= A[j][j]
        for i in range(j):
            x[i] -= A[i][j] * x[j]
    return x


def _solved_transposed(A: list[list[Lanes]], x: list[Lanes]) -> list[Lanes]:
    x = x.copy()
    for j in range(len(x)):
        x[j] *= A[j][j]
        for i in range(j + 1, len(x)):
            x[i] -= A[j][i] * x[j]
    for i, j in reversed(_pairs(len(x))):
        x[i] -= A[j][i] * x[j]
    return x


class _Step:
    """All that is computed on the way from x to x⁺."""

    def __init__(self, state: Memory, M: Memory, inputs: Memory, weights: Memory, n: int, m: int) -> None:
        pairs, self.tau = len(_pairs(n)), inputs[0]
        S, quarter, one = M.read(pairs), 0.25 * self.tau, self.tau.constant(1)
        self.saturation = 1 / (1 + quarter * quarter * TURN_LIMIT**-2 * dot(S, S)).sqrt() if S else one
        self.scale = quarter * self.saturation
        self.factors = _factors([self.scale * entry for entry in S], n, one)
        x, self.midpoints = state.read(n), []
        for _ in range(2):
            self.midpoints.append(_solved(self.factors, x))
            x = [2 * middle - start for middle, start in zip(self.midpoints[-1], x, strict=True)]
        self.roots = [(1 + a * a).sqrt() for a in M.read(n, pairs)]
        self.positives = [root + a for root, a in zip(self.roots, M.read(n, pairs), strict=True)]
        self.D = [LEAST_DAMPING + weights[_own_row(j, n, m)] * self.positives[j] for j in range(n)]
        self.decays = [1 / (1 + self.tau * d) for d in self.D]
        self.after = [(x[j] + self.tau * self.D[j] * M[pairs + n + j]) * self.decays[j] for j in range(n)]


@formula
def _advance(after: Memory, state: Memory, M: Memory, inputs: Memory, weights: Memory, n: int, m: int) -> None:
    after.write(_Step(state, M, inputs, weights, n, m).after)


@formula
def _advance_back(
    grad_inputs: Memory,
    adjoint: Memory,
    G: Memory,
    sums: Memory,
    state: Memory,
    M: Memory,
    inputs: Memory,
    weights: Memory,
    n: int,
    m: int,
) -> None:
    """With v held: take the adjoint back, set the gradients in τ and in M, and add that in d_0 to the sums."""
    step, pairs = _Step(state, M, inputs, weights, n, m), len(_pairs(n))
    by_x = [adjoint[j] * step.decays[j] for j in range(n)]
    by_pull = [by_x[j] * (M[pairs + n + j] - step.after[j]) for j in range(n)]  # in τ·D
    by_tau = dot(by_pull, step.D)
    for j in range(n):
        G[pairs + n + j] = step.tau * step.D[j] * by_x[j]
        by_d = step.tau * by_pull[j] * step.positives[j]
        sums[_own_row(j, n, m)] += by_d
        G[pairs + j] = by_d * weights[_own_row(j, n, m)] * (1 / step.roots[j])
    solutions = []
    for _ in range(2):
        solutions.append(_solved_transposed(step.factors, [2 * value for value in by_x]))
        by_x = [new - old for new, old in zip(solutions[-1], by_x, strict=True)]
    adjoint.write(by_x)
    (p, q), (r, s) = solutions, step.midpoints[::-1]
    for e, (i, j) in enumerate(_pairs(n)):
        G[e] = p[i] * r[j] - p[j] * r[i] + q[i] * s[j] - q[j] * s[i]
    if pairs:  # from the gradient in X to those in S and τ
        along = dot(G.read(pairs), M.read(pairs))
        by_tau += 0.25 * along * step.saturation * step.saturation * step.saturation
        lost = along * step.scale * step.scale * TURN_LIMIT**-2
        for e in range(pairs):
            G[e] = step.scale * (G[e] - lost * M[e])
    grad_inputs[0] = by_tau


@bare_routine
def _form(scratch: Pointer, state: Pointer, inputs: Pointer, weights: Pointer, likes: Any) -> Pointer:
    """Set M and v, and give the address of v."""
    v = vector_at(scratch, entry_count(likes[0]))
    _read_state(v, inputs, state, weights, likes[0], likes[1])
    form(scratch, weights, load_block(v, likes[1]), likes[0])
    return v


@bare_routine
def advance(after: Pointer, before: Pointer, inputs: Pointer, weights: Pointer, scratch: Pointer, likes: Any) -> None:
    _form(scratch, before, inputs, weights, likes)
    _advance(after, before, scratch, inputs, weights, likes[0], likes[1])


@bare_routine
def pull_back(grads: Any, before: Pointer, inputs: Pointer, weights: Pointer, scratch: Pointer, likes: Any) -> None:
    """Take the adjoint back a step, set the gradient in the inputs, and add that in the weights to the sums."""
    grad_inputs, adjoint, G, sums = grads
    v = _form(scratch, before, inputs, weights, likes)
    _advance_back(grad_inputs, adjoint, G, sums, before, scratch, inputs, weights, likes[0], likes[1])
    _, by_v = through_form(sums, G, weights, full(G, 1.0), load_block(v, likes[1]), likes[0])
    store_block(vector_at(grad_inputs, 1), by_v)
    _read_state_back(grad_inputs, adjoint, sums, v, before, weights, likes[0], likes[1])
