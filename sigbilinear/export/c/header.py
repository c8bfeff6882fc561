"""What a C or C++ program sees of a system."""

import math
from string import Template

import torch
from torch import Tensor

from sigbilinear.estimation.domain import Domain
from sigbilinear.export.c import names
from sigbilinear.export.c.syntax import Real
from sigbilinear.layers.dense import DenseSystem
from sigbilinear.layers.feedback import FeedbackSystem

_HEADER = Template("""\
/* A $kind system, written by sigbilinear.
 *
 *     ${name}_state state;
 *     ${name}_reset(&state);
 *     ${name}_step(&state, u, y);   (once every ${NAME}_DT)
 *
 * The functions allocate nothing and keep nothing between calls. Link with libm.
 */
#ifndef SIGBILINEAR_${name}_H
#define SIGBILINEAR_${name}_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_INPUTS $inputs
#define ${NAME}_OUTPUTS $outputs
#define ${NAME}_ORDER $order
#define ${NAME}_DT $dt

typedef $real ${name}_real;

/* x is the state of the Python module, entry by entry. Each run needs its own. */
typedef struct ${name}_state {
    ${name}_real x[${NAME}_ORDER];
} ${name}_state;
$channels
/* The bits of what ${name}_step returns. Each speaks of that one step, so collect them over a run with |.
 * EXTRAPOLATED: an input is not finite, or well outside the range that the model was fitted on.
 * ESCAPED: an output is not finite, or so far outside the training data that the run has escaped. */
#define ${NAME}_EXTRAPOLATED 1
#define ${NAME}_ESCAPED 2

/* Set the state to the model's initial one. */
void ${name}_reset(${name}_state *state);

/* Hold u for one step, advance the state, and write the outputs at the END of that step to y.
 * An input that is not finite spoils the state and the outputs until the state is set again.
 * Returns 0, or the bits above. The step is taken either way. */
int ${name}_step(${name}_state *state, const ${name}_real u[${NAME}_INPUTS], ${name}_real y[${NAME}_OUTPUTS]);

/* Write the outputs of the state as it is to y. */
void ${name}_output(const ${name}_state *state, ${name}_real y[${NAME}_OUTPUTS]);

#ifdef __cplusplus
}
#endif

#endif
""")

_RANGE = Template("""
/* The range of the inputs that the model was fitted on. The step reports an input that leaves it by more than a
 * tenth of its width.
$rows
 */
extern const ${name}_real ${name}_input_min[${NAME}_INPUTS];
extern const ${name}_real ${name}_input_max[${NAME}_INPUTS];
""")


def input_range(system: DenseSystem) -> Tensor | None:
    """(2, inputs), if the system knows it."""
    ranges = system.domain.input_range if system.domain else ()
    limits = torch.tensor(ranges, dtype=torch.float64, device="cpu")
    return limits.T if ranges and limits.isfinite().all() else None


def _places(prefix: str, array: str, channels: tuple[str, ...] | None) -> str:
    if not channels:
        return ""
    pairs = enumerate(zip(names.channel_constants(prefix, channels), channels, strict=True))
    lines = "".join(f"#define {constant} {i} /* {names.quoted(channel)} */\n" for i, (constant, channel) in pairs)
    return f"\n/* Places in {array}. */\n{lines}"


def _channels(system: DenseSystem, name: str) -> str:
    text = _places(f"{name}_INPUT", "u", system.input_names) + _places(f"{name}_OUTPUT", "y", system.output_names)
    if (limits := input_range(system)) is None:
        return text
    rows = "\n".join(f" *     u[{i}]: {low:.6g} to {high:.6g}" for i, (low, high) in enumerate(limits.T.tolist()))
    return text + _RANGE.substitute(name=name, NAME=name.upper(), rows=rows)


def _validity(system: DenseSystem, name: str, dt: float) -> str:
    """What else the domain says of where the model holds, and how well."""
    domain, text = system.domain or Domain(), ""
    if domain.horizon is not None:
        steps = math.floor(domain.horizon / dt + 1e-6)
        text += "\n/* The model holds for so many steps from its start, and diverges after them. */\n"
        text += f"#define {name.upper()}_HORIZON_STEPS {steps}\n"
    if domain.output_error:
        errors = ", ".join(f"{error:.3g}" for error in domain.output_error)
        text += f"\n/* Each output's RMS error on held-out data: {errors}. */\n"
    return text


def header(system: DenseSystem, name: str, dt: float, real: Real) -> str:
    time = "continuous" if system.sample_time is None else "sampled"
    return _HEADER.substitute(
        kind=f"{time} {'feedback' if isinstance(system, FeedbackSystem) else 'bilinear'}",
        name=name,
        NAME=name.upper(),
        inputs=system.inputs,
        outputs=system.outputs,
        order=system.order,
        dt=real.literals("dt", dt)[0],
        real=real.name,
        channels=_channels(system, name) + _validity(system, name, dt),
    )
