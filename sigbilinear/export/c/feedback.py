"""The step of a feedback system in C: the module's own Runge–Kutta steps, or its sampled update."""

from string import Template

import torch
from torch import Tensor

from sigbilinear.export.c.syntax import Real, statement, total
from sigbilinear.export.checking import exact
from sigbilinear.layers.feedback import FeedbackSystem

_ADVANCE = Template("""\
enum { SIGNALS = $signals, SATURATING = $saturating, SIGNAL_ROWS = $signal_rows };

/* The signals' arguments are K x + L v + b. The pushes are the columns of their generators that are not zero. */
$tables

/* change = h x' = (M + the generators of the signals z, times z) x. */
static void change_at(const real *restrict M, const real *restrict offsets, const real *restrict x,
                      real *restrict change)
{
    real z[SIGNAL_ROWS];
    for (int i = 0; i < SIGNAL_ROWS; ++i) {
        $argument
    }
    for (int i = 0; i < SIGNALS; ++i) {
        const real a = z[i], root = sqrt$f(1 + a * a);
        z[i] = i < SATURATING ? a / root : a * (a / (root + 1));
    }
    for (int i = 0; i < ROWS; ++i) {
        $change
    }
}

static void advance(const real *restrict M, const real *restrict v, real *restrict x)
{
    real offsets[SIGNAL_ROWS];
    for (int i = 0; i < SIGNAL_ROWS; ++i) {
        $offset
    }
$steps
}
""")

_SAMPLED = """\
    real change[ROWS];
    change_at(M, offsets, x, change);
    for (int i = 0; i < ROWS; ++i) x[i] += change[i];"""

_RUNGE_KUTTA = Template("""\
    for (long done = 0; done < $count; ++done) { /* steps of the classical Runge-Kutta method */
        real k1[ROWS], k2[ROWS], k3[ROWS], k4[ROWS], ahead[ROWS];
        change_at(M, offsets, x, k1);
        for (int i = 0; i < ROWS; ++i) ahead[i] = x[i] + k1[i] / 2;
        change_at(M, offsets, ahead, k2);
        for (int i = 0; i < ROWS; ++i) ahead[i] = x[i] + k2[i] / 2;
        change_at(M, offsets, ahead, k3);
        for (int i = 0; i < ROWS; ++i) ahead[i] = x[i] + k3[i];
        change_at(M, offsets, ahead, k4);
        for (int i = 0; i < ROWS; ++i) x[i] += (k1[i] + 2 * (k2[i] + k3[i]) + k4[i]) / 6;
    }""")


def advance(system: FeedbackSystem, A: Tensor, centre: Tensor, count: int, product: str, real: Real) -> str:
    """For the signals' generators A (h, r, r) and `count` Runge–Kutta steps. `product` is row i of M x."""
    K, L, b = map(exact, (system.K, system.L, system.b))
    # Most identified signals act through the constant state alone. One that does nothing keeps a column of zeros.
    acts = A.any(dim=1)
    acts[:, 0] |= ~acts.any(dim=1)
    pushes: list[list[str]] = [[] for _ in range(system.signals)]
    for place, (signal, column) in enumerate(acts.nonzero().tolist()):
        pushes[signal].append(f"pushes[{place}][i] * x[{column}]")
    tables = (
        real.table("static const real K[ORDER][SIGNAL_ROWS]", "K", real.padded(K.T)),
        real.table("static const real L[INPUTS][SIGNAL_ROWS]", "L", real.padded(L.T)),
        real.table("static const real b[SIGNAL_ROWS]", "b", real.padded(torch.addmv(b, L, centre))),
        real.table("static const real pushes[][ROWS]", "dt · A", real.padded(A.mT[acts])),
    )
    argument = total(["offsets[i]", *(f"K[{j}][i] * x[{j}]" for j in range(system.order))])
    change = total([product, *(f"z[{j}] * ({total(terms)})" for j, terms in enumerate(pushes))])
    offset = total(["b[i]", *(f"L[{k}][i] * v[{k}]" for k in range(system.inputs))])
    return _ADVANCE.substitute(
        signals=system.signals,
        saturating=system.signals - system.rectifying,
        signal_rows=real.whole_vectors(system.signals),
        tables="\n".join(tables),
        f=real.suffix,
        argument=statement(f"z[i] = {argument};", 2),
        change=statement(f"change[i] = {change};", 2),
        offset=statement(f"offsets[i] = {offset};", 2),
        steps=_SAMPLED if system.max_step is None else _RUNGE_KUTTA.substitute(count=count),
    )
