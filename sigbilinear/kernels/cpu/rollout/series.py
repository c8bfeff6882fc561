"""The action of exp(M), M = Σ w_i A_i, by its Taylor series t_j = M^j x / j!, for dense or sparse A_i."""

import math
from typing import Any, NamedTuple

from sigbilinear.kernels.cpu.across_lanes import any_above, largest, total
from sigbilinear.kernels.cpu.jit import bare_helper, bare_routine, pasted_helper
from sigbilinear.kernels.cpu.matvec import numbers_times_vectors, vectors_times_numbers
from sigbilinear.kernels.cpu.rollout.panels import FUSED_LETTERS, first_term, next_term
from sigbilinear.kernels.cpu.simd import (
    Array,
    Pointer,
    add,
    fma,
    full,
    lanes,
    load,
    magnitude,
    pointer,
    quotient,
    root,
    skip,
    spread,
    store,
    times,
    vector_at,
)
from sigbilinear.kernels.cpu.taylor import MAX_TERMS, SUBSTEP_NORM

MAX_SUBSTEPS = 64  # of a dense step; beyond this, scaling and squaring the matrix is cheaper than stepping the state
# The tail must also be small against the step's own change, or its error builds up over many short steps.
TAIL_AGAINST_CHANGE = 256.0
# A norm sees only the largest states, so each state's tail must also be within so many roundings of that state.
TAIL_AGAINST_STATE = 256.0


class Operator(NamedTuple):
    """The A_i and how to sum their series. The first four are arrays in Python and pointers in a kernel."""

    values: Array  # dense: A[letter, column, row]; sparse: the entries, row by row
    panels: Array  # the values again, as `panels` lays them out, if `height` is not zero
    pattern: Array  # sparse: (column, letter) of each entry, then the number of entries before each row and after all
    bound: Array  # (letters, letters): ‖bound · w‖ bounds the norm that sets the sub-steps
    entries: int  # sparse: their number; dense: zero
    letters: int
    size: int  # vectors in a state
    columns: int  # of an A_i: the order, padded to whole panels
    width: int  # runs in a group
    height: int  # rows in a panel
    degree: int  # sparse: extra terms, for the nilpotent part
    tolerance: float
    euler: bool


@bare_helper
def unpacked(fields: Any) -> Operator:
    return Operator(pointer(fields[0]), pointer(fields[1]), pointer(fields[2]), pointer(fields[3]), *fields[4:])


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
    """Set M to the entries of Σ w_i A_i, once for all the terms of a step.

    A dense Euler step has no use for it, and with few letters the first term forms it.
    """
    if op.entries:
        for e in range(op.entries):
            store(M, e, times(spread(op.values, e), load(w, op.pattern[2 * e + 1])))
    elif op.euler or (op.height and op.letters <= FUSED_LETTERS):
        return
    elif op.width == 1:
        vectors = op.size * op.columns
        vectors_times_numbers(M, op.values, w, vectors, op.letters, vectors, lanes(w), False)
    else:
        numbers_times_vectors(M, op.panels, w, op.size * op.size, op.letters, op.size * op.size, 1, False)


@bare_helper
def dense_times(op: Operator, out: Pointer, matrices: Pointer, count: int, x: Pointer) -> None:
    """out = the product of `count` of the A_i, side by side, with x, which stacks as many states."""
    if op.width == 1:
        vectors_times_numbers(out, matrices, x, op.size, count * op.columns, op.size, 1, False)
    else:
        numbers_times_vectors(out, matrices, x, op.size, count * op.size, op.size, 1, False)


@bare_helper
def _times(op: Operator, out: Pointer, M: Pointer, w: Pointer, x: Pointer) -> None:
    """out = (Σ w_i A_i) x, for a system that is not in panels."""
    if op.entries:
        starts = skip(op.pattern, 2 * op.entries)
        for i in range(op.size):
            value = full(x, 0.0)
            for e in range(starts[i], starts[i + 1]):
                value = fma(load(M, e), load(x, op.pattern[2 * e]), value)
            store(out, i, value)
    elif op.euler:  # the matrix would be used once, so apply [A_0 … A_m] to w ⊗ x instead
        for a in range(op.letters):
            part = skip(M, a * op.columns * op.width)  # it overwrites the padding of the part before
            for i in range(op.size):
                store(part, i, times(load(w, a), load(x, i)))
        dense_times(op, out, op.values, op.letters, M)
    else:
        vectors_times_numbers(out, M, x, op.size, op.columns, op.size, 1, False)


@bare_helper
def _run_sums(sums: Any, width: int) -> Any:
    return total(sums) if width == 1 else sums


@pasted_helper
def _add_term(op: Operator, term: Pointer, change: Pointer, w: Pointer, M: Pointer, j: int) -> Any:
    """Set t_j from the term before it in memory and add it to `change`. Gives each run's 1-norm of it."""
    before, factor = vector_at(term, -op.size), full(term, 1.0 / j)
    if op.height and op.letters <= FUSED_LETTERS:  # M is then formed without its factor w_0, which saves a product
        dt = load(w, 0)
        factor = times(factor, dt)
        if j == 1:
            u1, u2 = quotient(load(w, 1), dt), quotient(load(w, 2), dt)
            return first_term(term, change, M, before, op.size, op.height, factor, op.panels, u1, u2)
    if op.height:
        return next_term(term, change, M, before, op.size, op.height, factor, j)
    _times(op, term, M, w, before)
    even = odd = full(term, 0.0)
    for i in range(op.size):
        value = times(load(term, i), factor)
        store(term, i, value)
        store(change, i, value if j == 1 else add(load(change, i), value))
        even, odd = odd, add(even, magnitude(value))
    return _run_sums(add(even, odd), op.width)


@pasted_helper
def _is_any_state_unsettled(op: Operator, x: Pointer, change: Pointer, term: Pointer, shrinking: Any) -> bool:
    """Whether the next term, about `shrinking` times this one, would matter to some state of some run."""
    factor = times(shrinking, full(x, 1.0 / (TAIL_AGAINST_STATE * op.tolerance)))
    for i in range(op.size):
        size = add(magnitude(load(x, i)), magnitude(load(change, i)))
        if any_above(times(magnitude(load(term, i)), factor), size):
            return True
    return False


@bare_routine
def advance(op: Operator, x: Pointer, w: Pointer, M: Pointer, terms: Pointer, norm: Any) -> int:
    """x ← exp(M) x, leaving t_0, t_1, … in `terms`. Gives the number of terms that the step's gradient needs.

    The terms after t_0 are summed apart, at the end of `terms`, so that x is rounded once.
    """
    stride = op.size * lanes(x)
    change = skip(terms, (2 if op.euler else MAX_TERMS + op.degree + 2) * stride)
    even = odd = full(x, 0.0)
    for i in range(op.size):
        value = load(x, i)
        store(terms, i, value)
        even, odd = odd, add(even, magnitude(value))
    allowed = times(_run_sums(add(even, odd), op.width), full(x, op.tolerance))
    count, dropped = 1, full(x, 1.0)
    tail = _add_term(op, skip(terms, stride), change, w, M, 1)
    against_change = times(tail, full(x, TAIL_AGAINST_CHANGE * op.tolerance))
    while not op.euler:
        if op.entries == 0:
            if count == MAX_TERMS:
                break
            shrinking = times(norm, full(x, 1.0 / (count + 1)))
            tail = times(tail, shrinking)
            is_large = any_above(tail, allowed) or any_above(tail, against_change)
            if not (is_large or _is_any_state_unsettled(op, x, change, skip(terms, count * stride), shrinking)):
                break
        elif count >= op.degree:  # sparse levels differ in scale by any factor, so the terms' norm says nothing
            dropped = times(dropped, times(norm, full(x, 1.0 / (count - op.degree + 1))))
            if not any_above(dropped, full(x, op.tolerance)):
                break
        count += 1
        tail = _add_term(op, skip(terms, count * stride), change, w, M, count)
    for i in range(op.size):
        store(x, i, add(load(x, i), load(change, i)))
    return 1 if op.euler else count + 1
