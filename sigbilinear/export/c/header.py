"""What a C or C++ program sees of a system."""

from string import Template

from torch import Tensor

from sigbilinear.export.c import names
from sigbilinear.export.c.syntax import Real
from sigbilinear.export.checking import exact
from sigbilinear.layers.dense import DenseSystem
from sigbilinear.layers.feedback import FeedbackSystem
from sigbilinear.layers.identified import Identified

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
/* Set the state to the model's initial one. */
void ${name}_reset(${name}_state *state);

/* Hold u for one step, advance the state, and write the outputs at the END of that step to y.
 * An input that is not finite spoils the state and the outputs until the state is set again. */
void ${name}_step(${name}_state *state, const ${name}_real u[${NAME}_INPUTS], ${name}_real y[${NAME}_OUTPUTS]);

/* Write the outputs of the state as it is to y. */
void ${name}_output(const ${name}_state *state, ${name}_real y[${NAME}_OUTPUTS]);

#ifdef __cplusplus
}
#endif

#endif
""")

_RANGE = Template("""
/* The range of the inputs that the model was fitted on. Outside it the model extrapolates; nothing checks this.
$rows
 */
extern const ${name}_real ${name}_input_min[${NAME}_INPUTS];
extern const ${name}_real ${name}_input_max[${NAME}_INPUTS];
""")


def input_range(system: DenseSystem) -> Tensor | None:
    """(2, inputs), if the system knows it."""
    if isinstance(system, Identified) and system.input_range.isfinite().all():
        return exact(system.input_range)
    return None


def _places(prefix: str, array: str, channels: tuple[str, ...] | None) -> str:
    if not channels:
        return ""
    pairs = enumerate(zip(names.channel_constants(prefix, channels), channels, strict=True))
    lines = "".join(f"#define {constant} {i} /* {names.quoted(channel)} */\n" for i, (constant, channel) in pairs)
    return f"\n/* Places in {array}. */\n{lines}"


def _channels(system: DenseSystem, name: str) -> str:
    if not isinstance(system, Identified):
        return ""
    text = _places(f"{name}_INPUT", "u", system.input_names) + _places(f"{name}_OUTPUT", "y", system.output_names)
    if (limits := input_range(system)) is None:
        return text
    rows = "\n".join(f" *     u[{i}]: {low:.6g} to {high:.6g}" for i, (low, high) in enumerate(limits.T.tolist()))
    return text + _RANGE.substitute(name=name, NAME=name.upper(), rows=rows)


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
        channels=_channels(system, name),
    )
