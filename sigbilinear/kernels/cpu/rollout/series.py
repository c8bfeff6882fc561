"""The action of exp(M), M = Σ w_i A_i, by its Taylor series t_j = M^j x / j!, for dense or sparse A_i."""

import math
from typing import Any, NamedTuple

from sigbilinear.kernels.cpu import streams
from sigbilinear.kernels.cpu.jit import bare_helper, bare_routine
from sigbilinear.kernels.cpu.matvec import numbers_times_vectors, vectors_times_numbers, vectors_times_vectors
from sigbilinear.kernels.cpu.simd import (
    LANES,
    Array,
    Pointer,
    add,
    any_above,
    fma,
    full,
    largest,
    load,
    magnitude,
    pointer,
    root,
    skip,
    spread,
    store,
    times,
    total,
)

SUBSTEP_NORM = 4.0  # longer sub-steps lose digits to cancellation
MAX_TERMS = 34  # 4^34 / 34! is below the rounding of float64
# The tail must also be small against the step's own change, or its error builds up over many short steps.
_TAIL_AGAINST_CHANGE = 256.0


class Operator(NamedTuple):
    """The A_i and how to sum their series. The first three are arrays in Python and pointers in a kernel."""

    values: Array  # dense: A[letter, column, row]; sparse: the entries, row by row
    pattern: Array  # sparse: (column, letter) of each entry, then the number of entries before each row and after all
    bound: Array  # (letters, letters): ‖bound · w‖ bounds the norm that sets the sub-steps
    entries: int  # sparse: their number; dense: zero
    letters: int
    size: int  # vectors in a state
    width: int  # runs in a group
    degree: int  # sparse: extra terms, for the nilpotent part
    tolerance: float
    euler: bool


@bare_helper
def unpacked(fields: Any) -> Operator:
    values, pattern, bound, entries, letters, size, width, degree, tolerance, euler = fields
    return Operator(
        pointer(values), pointer(pattern), pointer(bound), entries, letters, size, width, degree, tolerance, euler
    )


@bare_helper
def divide_step(op: Operator, w: Pointer, limit: int) -> tuple[int, Any]:
    """Divide w among sub-steps. Gives their number, or 0 if that is above `limit`, and each run's norm of one."""
    square = full(w, 0.0)
    if op.euler:
        return 1, square
    for a in range(op.letters):
        row = full(w, 0.0)
        for b in range(op.letters):
            row = fma(spread(op.bound, a * op.letters + b), load(w, b), row)
        square = fma(row, row, square)
    norms = root(square)
    if not any_above(norms, full(w, SUBSTEP_NORM)):  # a run that is NaN never lengthens the others' work
        return 1, norms
    if largest(norms) > SUBSTEP_NORM * limit:
        return 0, norms
    substeps = math.ceil(largest(norms) / SUBSTEP_NORM)
    for a in range(op.letters):
        store(w, a, times(load(w, a), full(w, 1.0 / substeps)))
    return substeps, times(norms, full(w, 1.0 / substeps))


@bare_helper
def form(op: Operator, w: Pointer, M: Pointer) -> None:
    """Set M to the entries of Σ w_i A_i, once for all the terms of a step. A dense Euler step has no use for it."""
    if op.entries:
        for e in range(op.entries):
            store(M, e, times(spread(op.values, e), load(w, op.pattern[2 * e + 1])))
    elif op.euler:
        return
    elif op.width == 1:
        vectors = op.size * op.size * LANES
        vectors_times_numbers(M, op.values, w, vectors, op.letters, vectors, LANES, False)
    else:
        numbers_times_vectors(M, op.values, w, op.size * op.size, op.letters, op.size * op.size, 1, False)


@bare_helper
def dense_times(op: Operator, out: Pointer, matrices: Pointer, count: int, x: Pointer) -> None:
    """out = the product of `count` of the A_i, side by side, with x, which stacks as many states."""
    if op.width == 1:
        vectors_times_numbers(out, matrices, x, op.size, count * op.size * LANES, op.size, 1, False)
    else:
        numbers_times_vectors(out, matrices, x, op.size, count * op.size, op.size, 1, False)


@bare_helper
def _times(op: Operator, out: Pointer, M: Pointer, w: Pointer, x: Pointer) -> None:
    """out = (Σ w_i A_i) x."""
    if op.entries:
        starts = skip(op.pattern, 2 * op.entries)
        for i in range(op.size):
            value = full(x, 0.0)
            for e in range(starts[i], starts[i + 1]):
                value = fma(load(M, e), load(x, op.pattern[2 * e]), value)
            store(out, i, value)
    elif op.euler:  # the matrix would be used once, so apply [A_0 … A_m] to w ⊗ x instead
        for a in range(op.letters):
            for i in range(op.size):
                store(M, a * op.size + i, times(load(w, a), load(x, i)))
        dense_times(op, out, op.values, op.letters, M)
    elif op.width == 1:
        vectors_times_numbers(out, M, x, op.size, op.size * LANES, op.size, 1, False)
    else:
        vectors_times_vectors(out, M, x, op.size, op.size, op.size, 1, False)


@bare_helper
def _scale(out: Pointer, x: Pointer, size: int, factor: Any, width: int) -> Any:
    """Set out = factor·x, and give each run's 1-norm of it."""
    even = odd = full(x, 0.0)
    for i in range(size):
        value = times(load(x, i), factor)
        store(out, i, value)
        even, odd = odd, add(even, magnitude(value))
    return total(add(even, odd)) if width == 1 else add(even, odd)


@bare_routine
def advance(op: Operator, x: Pointer, w: Pointer, M: Pointer, terms: Pointer, norm: Any) -> int:
    """x ← exp(M) x, leaving t_0, t_1, … in `terms`. Gives the number of terms that the step's gradient needs."""
    size, stride = op.size, op.size * LANES
    allowed = against_change = times(_scale(terms, x, size, full(x, 1.0), op.width), full(x, op.tolerance))
    count, dropped = 1, full(x, 1.0)
    while True:
        term = skip(terms, count * stride)
        _times(op, term, M, w, skip(term, -stride))
        if op.euler:
            break
        tail = _scale(term, term, size, full(x, 1.0 / count), op.width)
        if count == 1:
            against_change = times(tail, full(x, _TAIL_AGAINST_CHANGE * op.tolerance))
        if op.entries == 0:
            tail = times(tail, times(norm, full(x, 1.0 / (count + 1))))
            if count == MAX_TERMS or not (any_above(tail, allowed) or any_above(tail, against_change)):
                break
        elif count >= op.degree:  # sparse levels differ in scale by any factor, so the terms' norm says nothing
            dropped = times(dropped, times(norm, full(x, 1.0 / (count - op.degree + 1))))
            if not any_above(dropped, full(x, op.tolerance)):
                break
        count += 1
    streams.copy(x, skip(terms, count * stride), size)
    for done in range(count):  # from the smallest term up
        term = skip(terms, (count - 1 - done) * stride)
        for i in range(size):
            store(x, i, add(load(x, i), load(term, i)))
    return 1 if op.euler else count + 1
