"""The source file: what all systems share, around the `advance` function of their kind.

A matrix is stored by columns of ROWS entries. A product is one loop over the rows with its sum written out, which
compilers vectorise at -O2. No private name ends as a public one does, so the two cannot collide.
"""

from string import Template

import torch

from sigbilinear.export.c import exponential, feedback, ranges
from sigbilinear.export.c.header import input_range
from sigbilinear.export.c.syntax import Real, requiring_long_doubles, statement, total
from sigbilinear.export.checking import exact, substep_count
from sigbilinear.layers.dense import DenseSystem
from sigbilinear.layers.feedback import FeedbackSystem

_SOURCE = Template("""\
/* Written by sigbilinear. The header says how to call it. */
$declarations

#include <float.h>
#include <math.h>
$requirement
typedef ${name}_real real;

/* A matrix is stored by columns, each padded with zeros to ROWS entries. */
enum { INPUTS = $inputs, OUTPUTS = $outputs, ORDER = $order, ROWS = $rows };

/* The generators are h A_i for a step of length h. They take the inputs less their centre, v, so that a large offset
 * in an input costs no digits: M = generators[0] + the sum of v[k] generators[1 + k]. */
$tables

$advance
void ${name}_reset(${name}_state *state)
{
    for (int i = 0; i < ORDER; ++i) state->x[i] = initial[i];
}

void ${name}_output(const ${name}_state *state, ${name}_real y[${NAME}_OUTPUTS])
{
    const real *x = state->x;
    for (int i = 0; i < OUTPUTS; ++i) {
        $output
    }
}

int ${name}_step(${name}_state *state, const ${name}_real u[${NAME}_INPUTS], ${name}_real y[${NAME}_OUTPUTS])
{
    real v[INPUTS], M[ORDER * ROWS], x[ROWS] = {0};
    int status = 0;
$input_checks
    for (int i = 0; i < INPUTS; ++i) v[i] = u[i] - centre[i];
    for (int i = 0; i < ORDER * ROWS; ++i) {
        $generator
    }
    for (int i = 0; i < ORDER; ++i) x[i] = state->x[i];
    advance(M, v, x);
    for (int i = 0; i < ORDER; ++i) state->x[i] = x[i];
    ${name}_output(state, y);
$output_checks
    return status;
}
""")

_SAMPLED = Template("""\
/* x += M x. */
static void advance(const real *restrict M, const real *v, real *restrict x)
{
    real change[ROWS];
    (void)v;
    for (int i = 0; i < ROWS; ++i) {
        $change
    }
    for (int i = 0; i < ROWS; ++i) x[i] += change[i];
}
""")


def source(system: DenseSystem, name: str, dt: float, real: Real, declarations: str) -> str:
    """`declarations` is the header's text, or the line that includes it."""
    r, m, limits = system.order, system.inputs, input_range(system)
    centre, spread = torch.zeros(m, dtype=torch.float64), torch.ones(m, dtype=torch.float64)
    if limits is not None:
        centre, spread = limits.mean(dim=0).to(real.dtype).double(), (limits[1] - limits[0]) / 2
    A = exact(system.A) * (dt / substep_count(system, dt) if isinstance(system, FeedbackSystem) else dt)
    A[0] += torch.einsum("i,irs->rs", centre, A[1 : 1 + m])
    generators = real.padded(A[: 1 + m].mT).flatten(1)
    tables = [
        real.table("static const real centre[INPUTS]", "input_range", centre),
        real.table("static const real generators[1 + INPUTS][ORDER * ROWS]", "dt · A", generators),
        real.table("static const real readout[OUTPUTS][ORDER]", "C", exact(system.C)),
        real.table("static const real initial[ORDER]", "s0", exact(system.s0)),
    ]
    if limits is not None:
        for side, values in zip(("min", "max"), limits, strict=True):
            tables.append(real.table(f"const {name}_real {name}_input_{side}[INPUTS]", "input_range", values))
    product = total([f"M[{j} * ROWS + i] * x[{j}]" for j in range(r)])
    if isinstance(system, FeedbackSystem):
        advance = feedback.advance(system, A[1 + m :], centre, substep_count(system, dt), product, real)
    elif system.sample_time is None:
        advance = exponential.advance(A, spread, product, real)
    else:
        advance = _SAMPLED.substitute(change=statement(f"change[i] = {product};", 2))
    weighted = total(["generators[0][i]", *(f"v[{k}] * generators[{1 + k}][i]" for k in range(m))])
    requirement = requiring_long_doubles("the model was exported in double", "Export it in float")
    return _SOURCE.substitute(
        requirement=requirement if real.dtype == torch.float64 else "",
        name=name,
        NAME=name.upper(),
        declarations=declarations,
        inputs=m,
        outputs=system.outputs,
        order=r,
        rows=real.whole_vectors(r),
        tables="\n".join(tables),
        advance=advance,
        input_checks=ranges.input_checks(system, name, real),
        output_checks=ranges.output_checks(system, name, real),
        output=statement(f"y[i] = {total([f'readout[i][{j}] * x[{j}]' for j in range(r)])};", 2),
        generator=statement(f"M[i] = {weighted};", 2),
    )
