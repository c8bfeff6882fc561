"""A step too long for the series: scaling and squaring, lane by lane, at a cost that grows with log ‖M‖.

With Z = [[M, b], [0, 0]] the step is (x, 1) ← exp(Z) (x, 1). The gradient of λ·exp(Z) v in Z is the upper right block
of exp([[Zᵀ, λ vᵀ], [0, Zᵀ]]). Each squaring doubles the error, so `work`, which holds three such matrices, is float64.
"""

import math

from sigbilinear.kernels.cpu.jit import bare_routine
from sigbilinear.kernels.cpu.simd import Pointer, lanes, skip

_SCALED_NORM, _TERMS = 0.25, 14  # 0.25^13 / 13! is below the rounding of float64


@bare_routine
def _set_exponential(work: Pointer, size: int, norm: float) -> None:
    """Replace the first matrix Z of `work` by exp(Z) − I, which keeps the slow modes that I would round away."""
    Z, F, product = work, skip(work, size * size), skip(work, 2 * size * size)
    squarings = max(0, math.frexp(norm / _SCALED_NORM)[1]) if norm < math.inf else 0
    for e in range(size * size):
        Z[e], F[e] = math.ldexp(Z[e], -squarings) if norm < math.inf else math.nan, 0.0
    for stage in range(_TERMS + squarings):
        # First F ← (Z + Z F) / j for j = _TERMS, …, 1, and then F ← 2 F + F F.
        left, share, factor = (Z, 1.0, 1 / (_TERMS - stage)) if stage < _TERMS else (F, 2.0, 1.0)
        for i in range(size):
            for j in range(size):
                value = share * left[i * size + j]
                for k in range(size):
                    value += left[i * size + k] * F[k * size + j]
                product[i * size + j] = factor * value
        for e in range(size * size):
            F[e] = product[e]
    for e in range(size * size):
        Z[e] = F[e]


@bare_routine
def _unpack(Z: Pointer, row: int, column: int, M: Pointer, n: int) -> float:
    """Write one lane's [M, b] into a matrix of zeros with these strides, and give a bound on ‖M‖."""
    place, norm, pairs = 0, 0.0, n * (n - 1) // 2
    for i in range(n):
        for j in range(i + 1, n):
            Z[i * row + j * column], Z[j * row + i * column] = M[place * lanes(M)], -M[place * lanes(M)]
            place += 1
        Z[i * (row + column)], Z[i * row + n * column] = -M[(pairs + i) * lanes(M)], M[(pairs + n + i) * lanes(M)]
    for e in range(pairs + n):
        norm += abs(M[e * lanes(M)])
    return norm


@bare_routine
def advance(after: Pointer, before: Pointer, M: Pointer, work: Pointer, n: int) -> None:
    size = n + 1
    for lane in range(lanes(M)):
        for e in range(size * size):
            work[e] = 0.0
        _set_exponential(work, size, _unpack(work, size, size - n, skip(M, lane), n))
        for i in range(n):
            row = skip(work, i * size)
            row[n] += before[i * lanes(M) + lane]
            for j in range(n):
                row[n] += row[j] * before[j * lanes(M) + lane]
        for i in range(n):
            after[i * lanes(M) + lane] = work[i * size + n]


@bare_routine
def pull_back(adjoint: Pointer, G: Pointer, before: Pointer, M: Pointer, work: Pointer, n: int) -> None:
    """Take the adjoint back through the step, and set G to the gradient in M and b."""
    half, size, pairs = n + 1, 2 * n + 2, n * (n - 1) // 2
    corner = skip(work, half)
    for lane in range(lanes(M)):
        for e in range(size * size):
            work[e] = 0.0
        for i in range(n):
            for j in range(half):
                corner[i * size + j] = adjoint[i * lanes(M) + lane] * (before[j * lanes(M) + lane] if j < n else 1.0)
        _unpack(skip(work, half * size + half), half - n, size, skip(M, lane), n)
        _set_exponential(work, size, _unpack(work, half - n, size, skip(M, lane), n))
        place = 0
        for i in range(n):
            for j in range(i + 1, n):
                G[place * lanes(M) + lane] = corner[i * size + j] - corner[j * size + i]
                place += 1
            G[(pairs + i) * lanes(M) + lane] = -corner[i * size + i]
            G[(pairs + n + i) * lanes(M) + lane] = corner[i * size + n]
            work[i * size + n] = adjoint[i * lanes(M) + lane]
            for j in range(n):
                work[i * size + n] += work[i * size + j] * adjoint[j * lanes(M) + lane]
        for i in range(n):
            adjoint[i * lanes(M) + lane] = work[i * size + n]
