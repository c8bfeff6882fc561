"""The sweeps of `reference.feedback`, forwards and backwards.

One table holds all that is linear in the state. Its row c is [K[:, c] | A_0[:, c] | A_1[:, c] | …], each part padded
to whole vectors, so that one product with x gives K x and every A_i x. The vector field is then a sum of the latter.
"""

import math
from typing import NamedTuple

from sigbilinear.kernels.cpu.across_lanes import summed
from sigbilinear.kernels.cpu.jit import bare_helper, bare_kernel, bare_routine, summing_helper
from sigbilinear.kernels.cpu.matvec import vectors_times_numbers
from sigbilinear.kernels.cpu.simd import (
    Array,
    Pointer,
    add,
    fma,
    full,
    lanes,
    load,
    pointer,
    quotient,
    root,
    skip,
    spread,
    store,
    times,
)
from sigbilinear.kernels.signals import MOST_SUBSTEPS, RK4_LEADS, RK4_WEIGHTS, STEP_SLACK


class System(NamedTuple):
    """`table` is (order, width) and `offsets` is [b L]ᵀ, (1 + inputs, padded signals).

    Past column `coupled`, only the table's first row has entries other than zero. `kinds` is (2, padded signals):
    its rows mark the signals that saturate, and those that rectify.
    """

    table: Array
    offsets: Array
    coupled: int
    signals: int
    kinds: Array
    max_step: float
    euler: bool


class Work(NamedTuple):
    """One thread's scratch. `stages` and `slopes` hold the four states and vector fields of a Runge–Kutta step."""

    products: Array
    letters: Array
    stages: Array
    slopes: Array
    x: Array


@bare_helper
def _padded(count: int, like: Pointer) -> int:
    return (count + lanes(like) - 1) // lanes(like) * lanes(like)


@bare_helper
def _substeps(system: System, dt: float) -> int:
    """None for a step that cannot be taken."""
    if system.euler:
        return 1
    count = abs(dt) / system.max_step * STEP_SLACK
    return max(1, math.ceil(count)) if count <= MOST_SUBSTEPS else 0


@bare_routine
def _field(system: System, work: Work, x: Pointer, out: Pointer) -> None:
    """out = Σ v_i A_i x for v = (1, u, z), whose first two parts are in `work.letters` already."""
    order, width = system.table.shape
    known, first = system.offsets.shape
    table, products, v, n = pointer(system.table), pointer(work.products), pointer(work.letters), _padded(order, x)
    vectors_times_numbers(products, table, x, system.coupled // lanes(x), order, width // lanes(x), 1, False)
    rest = (width - system.coupled) // lanes(x)
    vectors_times_numbers(skip(products, system.coupled), skip(table, system.coupled), x, rest, 1, 0, 1, False)
    vectors_times_numbers(products, pointer(system.offsets), v, first // lanes(x), known, first // lanes(x), 1, True)
    for j in range(first // lanes(x)):
        a, saturates, rectifies = (
            load(products, j),
            load(pointer(system.kinds[0]), j),
            load(pointer(system.kinds[1]), j),
        )
        ratio = quotient(a, add(root(fma(a, a, full(v, 1))), rectifies))
        store(skip(v, known), j, times(ratio, fma(rectifies, a, saturates)))
    vectors_times_numbers(out, skip(products, first), v, n // lanes(x), known + system.signals, n // lanes(x), 1, False)


@bare_routine
def _substep(system: System, work: Work, h: float) -> None:
    """Move `work.x` on by h."""
    order, x = len(system.table), pointer(work.x)
    n, count = _padded(order, x), 1 if system.euler else 4
    for s in range(count):
        stage, slope = skip(pointer(work.stages), s * n), skip(pointer(work.slopes), s * n)
        for i in range(order):
            stage[i] = x[i] + h * RK4_LEADS[s] * slope[i - n] if s else x[i]
        _field(system, work, stage, slope)
    slopes = pointer(work.slopes)
    for i in range(order):
        if system.euler:
            x[i] += h * slopes[i]
        else:
            x[i] += h / 6 * (slopes[i] + 2 * (slopes[n + i] + slopes[2 * n + i]) + slopes[3 * n + i])


@bare_helper
def _step(system: System, work: Work, u: Pointer, dt: float) -> None:
    work.letters[0] = 1
    for i in range(1, len(system.offsets)):
        work.letters[i] = u[i - 1]
    count = _substeps(system, dt)
    for _ in range(count):
        _substep(system, work, dt / count)
    if count == 0:
        for i in range(len(system.table)):
            work.x[i] = math.nan


@summing_helper
def _dot(a: Pointer, b: Pointer, count: int) -> float:
    total = a[0] * b[0]
    for i in range(1, count):
        total += a[i] * b[i]
    return total


@bare_helper
def _add(out: Pointer, factor: float, values: Pointer, count: int) -> None:
    for i in range(count):
        out[i] += factor * values[i]


@bare_helper
def _dot_of_vectors(a: Pointer, b: Pointer, count: int) -> float:
    """`_dot` for whole vectors. The compiler's own loop takes a short one number by number."""
    total = full(a, 0)
    for i in range(count // lanes(a)):
        total = fma(load(a, i), load(b, i), total)
    return summed(total)


@bare_helper
def _add_vectors(out: Pointer, factor: float, values: Pointer, count: int) -> None:
    for i in range(count // lanes(out)):
        store(out, i, fma(full(out, factor), load(values, i), load(out, i)))


@bare_kernel
def forward(
    system: System, work: Work, u: Array, dt: Array, C: Array, y: Array, state: Array, first: int, last: int
) -> None:
    """Runs `first` to `last`. `state` is moved on in place. With an empty C, y gets the states."""
    order, x = len(system.table), pointer(work.x)
    for run in range(first, last):
        for i in range(order):
            x[i] = state[run, i]
        for k in range(u.shape[1]):
            _step(system, work, pointer(u[run, k]), dt[run, k])
            for o in range(y.shape[2]):
                y[run, k, o] = _dot(pointer(C[o]), x, order) if len(C) else x[o]
        for i in range(order):
            state[run, i] = x[i]


class Gradients(NamedTuple):
    """One thread's sums, in the layout of the system's arrays, and its scratch for adjoints.

    Past column `wanted`, only the table's first row is summed.
    """

    wanted: int
    table: Array
    offsets: Array
    C: Array
    products: Array
    slope: Array
    stage: Array
    total: Array


@bare_routine
def _field_adjoint(system: System, work: Work, grads: Gradients, x: Pointer, grad_u: Pointer) -> None:
    """From the adjoint `grads.slope` of the field at x to `grads.stage`, that of x. `_field` must just have run."""
    order, width = system.table.shape
    known, first = system.offsets.shape
    n, v, g, slope = _padded(order, x), pointer(work.letters), pointer(grads.products), pointer(grads.slope)
    products = pointer(work.products)
    store(g, first // lanes(x) - 1, full(g, 0))  # or a run that overflowed would leave NaN in the padding
    for letter in range(known + system.signals):
        at = first + letter * n
        of_letter = _dot_of_vectors(slope, skip(products, at), n)
        for i in range(n // lanes(x)):
            store(skip(g, at), i, times(spread(v, letter), load(slope, i)))
        if letter >= known:
            g[letter - known] = of_letter
        elif letter > 0:
            grad_u[letter - 1] += of_letter
    for j in range(first // lanes(x)):
        a, saturates, rectifies = (
            load(products, j),
            load(pointer(system.kinds[0]), j),
            load(pointer(system.kinds[1]), j),
        )
        square = fma(a, a, full(v, 1))
        derivative = quotient(fma(rectifies, a, quotient(saturates, square)), root(square))
        store(g, j, times(load(g, j), derivative))
    for letter in range(known):
        _add_vectors(pointer(grads.offsets[letter]), v[letter], g, first)
        if letter > 0:
            grad_u[letter - 1] += _dot_of_vectors(pointer(system.offsets[letter]), g, first)
    for c in range(order):
        _add_vectors(pointer(grads.table[c]), x[c], g, grads.wanted if c else width)
        grads.stage[c] = _dot_of_vectors(pointer(system.table[c]), g, system.coupled if c else width)


@bare_routine
def _substep_adjoint(
    system: System, work: Work, grads: Gradients, h: float, adjoint: Pointer, grad_u: Pointer
) -> float:
    """Take `adjoint` back over the substep that `_substep` has just taken. Gives the gradient in h."""
    order, count = len(system.table), 1 if system.euler else 4
    n, grad_h = _padded(order, adjoint), 0.0
    for i in range(order):
        grads.total[i], grads.stage[i] = adjoint[i], 0
    for s in range(count - 1, -1, -1):
        stage, slope = skip(pointer(work.stages), s * n), skip(pointer(work.slopes), s * n)
        weight, lead = 1.0 if system.euler else RK4_WEIGHTS[s], RK4_LEADS[(s + 1) % 4]
        for i in range(order):
            pull = weight * adjoint[i] + lead * grads.stage[i]
            grads.slope[i] = h * pull
            grad_h += pull * slope[i]
        if s < count - 1:
            _field(system, work, stage, slope)
        _field_adjoint(system, work, grads, stage, grad_u)
        for i in range(order):
            grads.total[i] += grads.stage[i]
    for i in range(order):
        adjoint[i] = grads.total[i]
    return grad_h


@bare_kernel
def backward(
    system: System,
    work: Work,
    grads: Gradients,
    problem: tuple,
    results: tuple,
    states: Array,
    inner: Array,
    first: int,
    last: int,
) -> None:
    """Runs `first` to `last`. `states` (L + 1, order) and `inner` (substeps, order) are scratch."""
    u, dt, state, C, grad_y = problem
    grad_u, grad_dt, adjoints = results
    order, length, x = len(system.table), u.shape[1], pointer(work.x)
    for run in range(first, last):
        for i in range(order):
            x[i] = states[0, i] = state[run, i]
        for k in range(length):
            _step(system, work, pointer(u[run, k]), dt[run, k])
            for i in range(order):
                states[k + 1, i] = x[i]
        adjoint = pointer(adjoints[run])
        for k in range(length - 1, -1, -1):
            for o in range(grad_y.shape[2]):
                if len(C):
                    _add(adjoint, grad_y[run, k, o], pointer(C[o]), order)
                    _add(pointer(grads.C[o]), grad_y[run, k, o], pointer(states[k + 1]), order)
                else:
                    adjoint[o] += grad_y[run, k, o]
            for i in range(u.shape[2]):
                work.letters[1 + i] = u[run, k, i]
            for i in range(order):
                x[i] = states[k, i]
            count = _substeps(system, dt[run, k])
            for j in range(count):
                for i in range(order):
                    inner[j, i] = x[i]
                _substep(system, work, dt[run, k] / count)
            for j in range(count - 1, -1, -1):
                if j < count - 1:
                    for i in range(order):
                        x[i] = inner[j, i]
                    _substep(system, work, dt[run, k] / count)
                grad_h = _substep_adjoint(system, work, grads, dt[run, k] / count, adjoint, pointer(grad_u[run, k]))
                grad_dt[run, k] += grad_h / count
            if count == 0:
                for i in range(order):
                    adjoint[i] = math.nan
