"""The step of a continuous bilinear system in C: x ← exp(M) x, by a series or by scaling and squaring."""

from string import Template

import torch
from torch import Tensor

from sigbilinear.export.c.syntax import Real, statement, total
from sigbilinear.kernels.reference import series_length

# The largest norm that one series takes. Its terms reach 11 and 416 times the state, which costs as many roundings.
_SERIES_NORM = {torch.float32: 4.0, torch.float64: 8.0}
_SQUARED_NORM = 0.25  # the largest norm of a matrix whose exponential is then squared
_WEIGHT_ITERATIONS, _LARGEST_WEIGHT = 100, 1e15

_ADVANCE = Template("""\
/* The norm of M is taken with the states divided by these weights, so that their units do not inflate it. A constant
 * state has the weight 0: it is in no term of the series after the first. */
$tables

static real norm_of(const real *restrict M)
{
    real sums[ROWS], norm = 0;
    for (int i = 0; i < ROWS; ++i) {
        $row_sum
    }
    for (int i = 0; i < ORDER; ++i) norm = sums[i] > norm ? sums[i] : norm;
    return norm;
}

/* term = factor M x, and change += term. */
static void add_term(const real *restrict M, const real *restrict x, real factor, real *restrict term,
                     real *restrict change)
{
    for (int i = 0; i < ROWS; ++i) {
        $term
        change[i] += term[i];
    }
}

/* change = (exp(scale M) - I) x. The series ends when a term is lost in the rounding of every state. */
static void series(const real *M, real scale, const real *x, real *change)
{
    real terms[2][ROWS];
    const real *last = x;
    for (int i = 0; i < ROWS; ++i) change[i] = 0;
    for (int j = 1; j <= $most_terms; ++j) {
        real *term = terms[j % 2];
        int i = 0;
        add_term(M, last, scale / (real)j, term, change);
        while (i < ORDER && !(fabs$f(term[i]) > $rounding * (fabs$f(x[i]) + fabs$f(change[i])))) ++i;
        if (i == ORDER) return;
        last = term;
    }
}

/* out = a P + b P Q. */
static void combine(double a, double b, const double *restrict P, const double *restrict Q, double *restrict out)
{
    for (int j = 0; j < ORDER; ++j, Q += ROWS, out += ROWS) {
        for (int i = 0; i < ROWS; ++i) {
            $combination
        }
    }
}

/* x = exp(M) x for a large norm, at a cost that grows with its logarithm. E = exp(M / 2^halvings) - I is squared as
 * 2 E + E E, which keeps the slow modes of a stiff system that I + E would round away. It is all in double, since
 * rounding M to float would already change them. */
static void by_squaring(const real *v, real norm, real *x)
{
    double M[ORDER * ROWS], E[2][ORDER * ROWS], after[ORDER];
    int halvings = 0, now = 0;
    (void)frexp((double)norm / $squared_norm, &halvings);
    const double scale = ldexp(1, -halvings);
    for (int i = 0; i < ORDER * ROWS; ++i) {
        $scaled
        E[0][i] = M[i] / $degree;
    }
    for (int j = $degree - 1; j > 0; --j, now = !now) combine(1.0 / j, 1.0 / j, M, E[now], E[!now]);
    for (int k = 0; k < halvings; ++k, now = !now) combine(2, 1, E[now], E[now], E[!now]);
    for (int i = 0; i < ORDER; ++i) {
        after[i] = (double)x[i];
        for (int j = 0; j < ORDER; ++j) after[i] += E[now][j * ROWS + i] * (double)x[j];
    }
    for (int i = 0; i < ORDER; ++i) x[i] = (real)after[i];
}

/* x = exp(M) x. */
static void advance(const real *M, const real *v, real *x)
{
    const real norm = norm_of(M);
    if (norm < $squaring_norm) {
        const int parts = 1 + (int)(norm / $series_norm);
        for (int k = 0; k < parts; ++k) {
            real change[ROWS];
            series(M, 1 / (real)parts, x, change);
            for (int i = 0; i < ROWS; ++i) x[i] += change[i];
        }
    } else if (isfinite(norm)) {
        by_squaring(v, norm, x);
    } else {
        for (int i = 0; i < ORDER; ++i) x[i] = (real)NAN;
    }
}
""")


def _weights(A: Tensor, spread: Tensor) -> Tensor:
    """d (r,) for which max_i (|M| d)_i / d_i is near its least, the spectral radius of |M|, under typical inputs.

    Any positive d gives a norm, so the choice affects only the speed. This one solves d = 1 + |M| d / σ, with σ a
    little above that radius.
    """
    moving = A.any(dim=0).any(dim=1)
    typical = (A[0].abs() + torch.einsum("i,irs->rs", spread, A[1:].abs())) * moving
    typical = typical.clamp(max=_LARGEST_WEIGHT**2)
    bound = (1.25 * torch.linalg.eigvals(typical).abs().max()).clamp(min=1)
    weights = torch.ones_like(typical[0])
    for _ in range(_WEIGHT_ITERATIONS):
        weights = (1 + typical @ weights / bound).clamp(max=_LARGEST_WEIGHT)
    return weights * moving


def advance(A: Tensor, spread: Tensor, product: str, real: Real) -> str:
    """For the generators A (1 + m, r, r) and inputs of about the size `spread` (m,). `product` is row i of M x."""
    order, weights = A.shape[1], _weights(A, spread)
    inverses = torch.where(weights > 0, 1 / weights, 0)
    rounding, series_norm = torch.finfo(real.dtype).eps / 2, _SERIES_NORM[real.dtype]
    tables = [
        real.table("static const real weights[ORDER]", "A", weights),
        real.table("static const real inverse_weights[ROWS]", "A", real.padded(inverses)),
    ]
    precise = "generators"
    if real.dtype != torch.float64:
        precise = "double_generators"
        declaration = f"\nstatic const double {precise}[1 + INPUTS][ORDER * ROWS]"
        tables.append(Real(torch.float64).table(declaration, "dt · A", real.padded(A.mT).flatten(1)))
    generator = total([f"{precise}[0][i]", *(f"(double)v[{k}] * {precise}[{1 + k}][i]" for k in range(len(spread)))])
    entry = total([f"P[{j} * ROWS + i] * Q[{j}]" for j in range(order)])
    row_sum = total([f"fabs{real.suffix}(M[{j} * ROWS + i]) * weights[{j}]" for j in range(order)])
    return _ADVANCE.substitute(
        tables="\n".join(tables),
        f=real.suffix,
        row_sum=statement(f"sums[i] = inverse_weights[i] * {row_sum};", 2),
        term=statement(f"term[i] = factor * {product};", 2),
        combination=statement(f"out[i] = a * P[j * ROWS + i] + b * {entry};", 3),
        scaled=statement(f"M[i] = scale * {generator};", 2),
        squared_norm=_SQUARED_NORM,
        degree=series_length(_SQUARED_NORM, torch.finfo(torch.float64).eps / 2),
        most_terms=series_length(series_norm, rounding) + order,  # the end of a chain of states starts that late
        rounding=real.literals("rounding", rounding)[0],
        series_norm=real.literals("norm", series_norm)[0],
        squaring_norm=real.literals("norm", series_norm * max(1, order // 2))[0],  # about where the costs meet
    )
