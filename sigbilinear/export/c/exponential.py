"""The step of a continuous bilinear system in C: x ← exp(M) x, by a series or by scaling and squaring.

The series is that of the change, φ(M) M x for φ(z) = (eᶻ − 1) / z, about the point z = −μ:

    φ(M) = Σ c_j (M + μ I)ʲ,    c_j = ∫₀¹ tʲ exp(−μ t) dt / j!.

With μ = 0 it is Taylor's. A damped system has its eigenvalues to the left, and a shift μ into their midst halves the
norm. The terms then add up to at most φ(‖M + μ I‖ − μ) ‖M x‖, so only that excess over μ makes them cancel.
"""

import math
from string import Template

import torch
from torch import Tensor

from sigbilinear.export.c.syntax import Real, requiring_long_doubles, statement, total
from sigbilinear.export.checking import rounded
from sigbilinear.kernels.reference import series_length

# The largest excess that one series takes. Its terms reach 11 and 416 times the state, which costs as many roundings.
_SERIES_EXCESS = {torch.float32: 4.0, torch.float64: 8.0}
# Beyond this, squaring is about as quick in double, and in float it is needed to keep the slow modes.
_LARGEST_SHIFT = {torch.float32: 12.0, torch.float64: 60.0}
_TAIL = 30  # terms that each fall to under a quarter of the one before, after which the rest is lost in rounding
_CONDITION = 16.0  # of the basis that a norm is taken in, so the terms may be that much larger than the norm says
_SQUARED_NORM = 0.25  # the largest norm of a matrix whose exponential is then squared
_WEIGHT_ITERATIONS, _LARGEST_WEIGHT = 100, 1e15

_ADVANCE = Template("""\
/* A step that is damped is expanded about -shift. The norm of M + shift I exceeds the shift by at most excesses[0] +
 * the sum of |v[k]| excesses[1 + k]. The ratios are those of each coefficient of the series to the one before. */
$tables

/* term = a M x + b x, and change += term. */
static void add_term(const real *restrict M, const real *restrict x, real a, real b, real *restrict term,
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
    for (int j = 0; j < $most_terms; ++j) {
        real *term = terms[j % 2];
        int i = 0;
        add_term(M, last, ratios[j] * scale, j > 0 ? ratios[j] * shift : 0, term, change);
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
    real excess = excesses[0];
    for (int k = 0; k < INPUTS; ++k) excess += fabs$f(v[k]) * excesses[1 + k];
    if (excess < $squaring_excess) {
        const int parts = 1 + (int)(excess / $series_excess);
        for (int k = 0; k < parts; ++k) {
            real change[ROWS];
            series(M, 1 / (real)parts, x, change);
            for (int i = 0; i < ROWS; ++i) x[i] += change[i];
        }
    } else if (isfinite(excess)) {
        by_squaring(v, excess + 2 * shift, x);
    } else {
        for (int i = 0; i < ORDER; ++i) x[i] = (real)NAN;
    }
}
""")


def _weights(sizes: Tensor) -> Tensor:
    """d (r,) for which max_i (sizes · d)_i / d_i is near its least, the spectral radius of `sizes` (r, r) ≥ 0.

    It solves d = 1 + sizes · d / σ, with σ a little above that radius.
    """
    sizes = sizes.clamp(max=_LARGEST_WEIGHT**2)
    bound = (1.25 * torch.linalg.eigvals(sizes).abs().max()).clamp(min=1)
    weights = torch.ones_like(sizes[0])
    for _ in range(_WEIGHT_ITERATIONS):
        weights = (1 + sizes @ weights / bound).clamp(max=_LARGEST_WEIGHT)
    return weights


def _straightened(A: Tensor, spread: Tensor) -> Tensor:
    """The generators in a basis of bounded condition, in which their 2-norms are nearer their spectral radii.

    A reduced signature is almost nilpotent, so its powers are far smaller than the powers of its norm.
    """
    typical = A * torch.cat([spread.new_ones(1), spread]).reshape(-1, 1, 1)
    typical = typical / typical.abs().max().clamp(min=1)
    P = floor = torch.eye(A.shape[1], dtype=A.dtype) / _CONDITION**2
    for _ in range(_WEIGHT_ITERATIONS):
        grown = (typical.mT @ P @ typical).sum(dim=0)
        P = (P + floor + grown / grown.norm().clamp(min=torch.finfo(A.dtype).tiny)) / 2
    T = torch.linalg.cholesky(P, upper=True)
    return T @ A @ T.inverse()


def _shift_and_excesses(A: Tensor, spread: Tensor, largest_shift: float) -> tuple[float, Tensor]:
    """The μ that makes ‖M + μ I‖ least under typical inputs, and e (1 + m,) with ‖M + μ I‖ − μ ≤ e_0 + Σ |v_i| e_i.

    Any norm will do, so its choice affects only the speed. The states are divided by weights, lest their units inflate
    it. The constant ones are left out, as they are in no term after the first.
    """
    moving = A.any(dim=0).any(dim=1)
    if not moving.any():
        return 0.0, A.new_zeros(len(A))
    A = rounded("dt · A", A[:, moving][:, :, moving], torch.float64)
    typical = A[0].abs() + torch.einsum("i,irs->rs", spread, A[1:].abs())
    right, left = _weights(typical), _weights(typical.T)
    by_rows, balanced = (rounded("dt · A", A * (d / d.unsqueeze(1)), A.dtype) for d in (right, (right / left).sqrt()))
    shifts = torch.arange(0, largest_shift, 0.5, dtype=A.dtype)  # which float holds exactly
    choices = []
    for kind, scaled in (math.inf, by_rows), (2, A), (2, balanced), (2, _straightened(balanced, spread)):
        drifts = scaled[0] + shifts.reshape(-1, 1, 1) * torch.eye(len(typical), dtype=A.dtype)
        drift_norms, input_norms = (torch.linalg.matrix_norm(part, kind) for part in (drifts, scaled[1:]))
        best = drift_norms.argmin()
        excesses = torch.cat([(drift_norms - shifts)[best].clamp(min=0).unsqueeze(0), input_norms])
        choices.append((float(drift_norms[best] + spread @ input_norms), float(shifts[best]), excesses))
    return min(choices, key=lambda choice: choice[0])[1:]


def _ratios(shift: float, count: int) -> Tensor:
    """c_0, and then c_j / c_{j−1}."""
    j = torch.arange(count, dtype=torch.float64)
    # c_j = exp(−μ) / (j + 1)! · (1 + μ / (j + 2) · (1 + μ / (j + 3) · …)), in which nothing cancels.
    sums = torch.ones_like(j)
    for k in range(math.ceil(4 * shift) + _TAIL, 0, -1):
        sums = 1 + sums * shift / (j + 1 + k)
    return sums / (j + 1) / torch.cat([j.new_tensor([math.exp(shift)]), sums[:-1]])


def _length(shift: float, excess: float, rounding: float) -> int:
    """After how many terms the series is within `rounding` of its sum, at worst."""
    norm = shift + excess
    sizes = (norm * _ratios(shift, math.ceil(math.e * norm - math.log(rounding)))).cumprod(dim=0)
    return int((sizes > rounding).sum())


def advance(A: Tensor, spread: Tensor, product: str, real: Real) -> str:
    """For the generators A (1 + m, r, r) and inputs of about the size `spread` (m,). `product` is row i of M x."""
    order, series_excess = A.shape[1], _SERIES_EXCESS[real.dtype]
    shift, excesses = _shift_and_excesses(A, spread, _LARGEST_SHIFT[real.dtype])
    rounding = torch.finfo(real.dtype).eps / 2 / (1 + shift)  # about that many terms are as large as the first
    length = _length(shift, series_excess, rounding / _CONDITION)
    most_terms = length + order  # the end of a chain of states starts that late
    most_parts = max(
        1, 3 * order // 4 * _length(0, series_excess, rounding / _CONDITION) // length
    )  # about where the costs meet
    tables = [
        f"static const real shift = {real.literals('shift', shift)[0]};",
        real.table("static const real excesses[1 + INPUTS]", "dt · A", excesses),
        real.table("static const real ratios[]", "ratios", _ratios(shift, most_terms)),
    ]
    precise = "generators"
    if real.dtype != torch.float64:
        precise = "double_generators"
        declaration = f"\nstatic const double {precise}[1 + INPUTS][ORDER * ROWS]"
        tables.append(Real(torch.float64).table(declaration, "dt · A", real.padded(A.mT).flatten(1)))
        if excesses[0] + spread @ excesses[1:] >= series_excess * most_parts:  # usual inputs take it to `by_squaring`
            tables.append(requiring_long_doubles("this stiff model needs one", "Export it with a shorter dt"))
    generator = total([f"{precise}[0][i]", *(f"(double)v[{k}] * {precise}[{1 + k}][i]" for k in range(len(spread)))])
    entry = total([f"P[{j} * ROWS + i] * Q[{j}]" for j in range(order)])
    return _ADVANCE.substitute(
        tables="\n".join(tables),
        f=real.suffix,
        term=statement(f"term[i] = a * {product} + b * x[i];", 2),
        combination=statement(f"out[i] = a * P[j * ROWS + i] + b * {entry};", 3),
        scaled=statement(f"M[i] = scale * {generator};", 2),
        squared_norm=_SQUARED_NORM,
        degree=series_length(_SQUARED_NORM, torch.finfo(torch.float64).eps / 2),
        most_terms=most_terms,
        rounding=real.literals("rounding", rounding)[0],
        series_excess=real.literals("excess", series_excess)[0],
        squaring_excess=real.literals("excess", series_excess * most_parts)[0],
    )
