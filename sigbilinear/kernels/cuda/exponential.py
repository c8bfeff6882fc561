"""One step x ↦ exp(M) x and its adjoint, as Triton device functions.

Matrices are square tiles padded with zeros. A short step, ‖M‖ ≤ `SERIES_LIMIT`, sums the Taylor series on the vector.
A longer one forms exp(M) by scaling and squaring, at a cost that grows with log ‖M‖ and so is bounded for every
finite step.
"""

import triton
import triton.language as tl

# Up to this norm no term of the series exceeds twice the vector, so little is lost to cancellation.
SERIES_LIMIT = tl.constexpr(2.0)
# The first power of two above the degree that float64 needs at that norm, which is 24.
MAX_DEGREE = tl.constexpr(32)


@triton.jit
def _degree(norm: tl.tensor) -> tl.tensor:
    """The least n ≥ 1 with normⁿ/n! below the unit roundoff: enough for the series and for its derivative."""
    roundoff: tl.constexpr = 2.0**-53 if norm.dtype == tl.float64 else 2.0**-24
    degree = tl.full((), 1, tl.int32)
    term = norm
    while term > roundoff:
        degree += 1
        term = term * norm / degree
    return degree


@triton.jit
def _times(M: tl.tensor, x: tl.tensor) -> tl.tensor:
    """M x."""
    return tl.sum(M * x[None, :], axis=1)


@triton.jit
def _product(P: tl.tensor, Q: tl.tensor) -> tl.tensor:
    """P Q in full precision: the default would round float32 to TF32."""
    return tl.dot(P, Q, input_precision="ieee")


@triton.jit
def _exponential(M: tl.tensor, norm: tl.tensor, direction: tl.tensor, DERIVATIVE: tl.constexpr) -> tuple:
    """exp(M) and, if `DERIVATIVE`, the derivative of exp at M along `direction`, by scaling and squaring."""
    index = tl.arange(0, M.shape[0])
    diagonal = index[:, None] == index[None, :]
    squarings = tl.full((), 0, tl.int32)
    while norm > 1.0:
        norm *= 0.5
        M *= 0.5
        squarings += 1

    # Horner's rule for F = exp(M) − I and its derivative D.
    F = tl.zeros_like(M)
    D = tl.zeros_like(M)
    degree = _degree(norm)
    while degree > 0:
        if DERIVATIVE:
            D = (direction + _product(direction, F) + _product(M, D)) / degree
        F = (M + _product(M, F)) / degree
        degree -= 1

    # The exponential is held as diag(ones) + F. Adding the identity at once would round the slow modes of a stiff
    # system away; never adding it would do the same to the modes that decay. So each 1 moves into F once its
    # diagonal entry has fallen below a half.
    ones = tl.full((M.shape[0],), 1.0, M.dtype)
    while squarings > 0:
        moved = tl.where(tl.sum(tl.where(diagonal, F, 0.0), axis=1) < -0.5, ones, 0.0)
        F += tl.where(diagonal, moved[:, None], 0.0)
        ones -= moved
        both = ones[:, None] + ones[None, :]
        if DERIVATIVE:
            # Halving here, and not the direction beforehand, keeps small gradients from underflowing.
            D = 0.5 * (both * D + _product(F, D) + _product(D, F))
        F = both * F + _product(F, F)
        squarings -= 1
    return F + tl.where(diagonal, ones[:, None], 0.0), D


@triton.jit
def _with_norm(M: tl.tensor, euler: tl.tensor) -> tuple:
    """M and the norm that decides how it is applied. A matrix that is not finite becomes NaN throughout."""
    sums = tl.sum(tl.abs(M), axis=1)
    # A maximum skips NaN, so NaN is turned into infinity first.
    norm = tl.max(tl.where(sums < float("inf"), sums, float("inf")), axis=0)
    finite = norm < float("inf")
    # Any small positive norm ends the loops and carries the NaN into values and gradients.
    norm = tl.where(finite, norm, 1.0)
    # An Euler step is the series cut at degree one, which is the degree that a norm of zero selects.
    return tl.where(finite, M, float("nan")), tl.where(euler != 0, 0.0, norm)


@triton.jit
def step(M: tl.tensor, x: tl.tensor, euler: tl.tensor) -> tl.tensor:
    """exp(M) x, or x + M x if `euler`."""
    M, norm = _with_norm(M, euler)
    if norm > SERIES_LIMIT:
        E, _ = _exponential(M, norm, M, False)
        x = _times(E, x)
    else:
        term = x
        # The small terms are summed first, so that x is rounded once per step.
        change = tl.zeros_like(x)
        for j in range(_degree(norm)):
            term = _times(M, term) / (j + 1)
            change += term
        x += change
    return x


@triton.jit
def step_adjoint(M: tl.tensor, x: tl.tensor, adjoint: tl.tensor, euler: tl.tensor) -> tuple:
    """The gradients of adjoint · step(M, x) in M and in x."""
    M, norm = _with_norm(M, euler)
    if norm > SERIES_LIMIT:
        E, grad_M = _exponential(tl.trans(M), norm, adjoint[:, None] * x[None, :], True)
        grad_x = _times(E, adjoint)
    else:
        # Row j of `terms` is t_j = Mʲ x / j!.
        degree = _degree(norm)
        row = tl.arange(0, MAX_DEGREE)[:, None]
        term = x
        terms = tl.where(row == 0, term[None, :], 0.0)
        for j in range(1, degree):
            term = _times(M, term) / j
            terms = tl.where(row == j, term[None, :], terms)

        # Back through t_j = M t_{j−1} / j; `grad_x` is the gradient in t_j, and t_0 = x.
        grad_M = tl.zeros_like(M)
        grad_x = adjoint
        while degree > 0:
            scaled = (grad_x / degree)[:, None]
            degree -= 1
            grad_M += scaled * tl.sum(tl.where(row == degree, terms, 0.0), axis=0)[None, :]
            grad_x = adjoint + tl.sum(M * scaled, axis=0)
    return grad_M, grad_x
