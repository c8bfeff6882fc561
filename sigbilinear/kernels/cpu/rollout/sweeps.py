"""A bilinear system's rollout on the CPU, forwards and backwards.

With t_j = M^j x / j! and s_i = (Mᵀ)^i λ / i!, the gradient of λ·exp(M) x in M is

    Σ_j z_j t_jᵀ,    z_j = Σ_i s_i · i! j! / (i + j + 1)!,

so the adjoint is the same series run with Mᵀ, and each series stops when it has converged.
"""

from typing import NamedTuple

from sigbilinear.kernels.cpu import streams
from sigbilinear.kernels.cpu.jit import bare_helper, bare_kernel, bare_routine, pasted_helper
from sigbilinear.kernels.cpu.matvec import BLOCK, vectors_times_numbers, vectors_times_vectors
from sigbilinear.kernels.cpu.rollout.series import Operator, advance, dense_times, divide_step, form, unpacked
from sigbilinear.kernels.cpu.simd import (
    Array,
    Pointer,
    fma,
    full,
    lanes,
    load,
    pointer,
    skip,
    spread,
    store,
    times,
    vector_at,
)

PENDING = 48  # outer products gathered before they are added to the gradient of A, as one matrix product


class _Pending(NamedTuple):
    """Room for pairs (w ⊗ z, t), a fixed number of vectors apart, and the gradient that they go to."""

    left: Pointer
    right: Pointer
    left_stride: int
    right_stride: int
    grad_A: Pointer


@pasted_helper
def _step(op: Operator, x: Pointer, w: Pointer, M: Pointer, terms: Pointer, limit: int) -> bool:
    substeps, norm = divide_step(op, w, limit)
    form(op, w, M)
    for _ in range(substeps):
        advance(op, x, w, M, terms, norm)
    return substeps > 0


@bare_kernel
def forward(data: Array, results: Array, system: Array, scratch: Array, limit: int, begin: int, end: int) -> bool:
    """Run the groups of runs numbered from `begin` to `end`. False if a step needs more than `limit` sub-steps."""
    inputs, steps, state, C = data
    x, w, M, terms = pointer(scratch[0]), pointer(scratch[1]), pointer(scratch[2]), pointer(scratch[3])
    op = unpacked(system)
    for group in range(begin, end):
        at = group * op.width, min(op.width, len(inputs) - group * op.width), op.width
        u, dt, y = streams.stream(inputs, *at), streams.stream(steps, *at), streams.stream(results[0], *at)
        streams.start_from(x, streams.stream(state, *at), op.size)
        for k in range(inputs.shape[1]):
            streams.load_increments(w, u, dt, k)
            if not _step(op, x, w, M, terms, limit):
                return False
            streams.emit(y, C, x, op.size, k)
        streams.finish_in(streams.stream(results[1], *at), x)
    return True


@bare_routine
def _add_increment_gradient(op: Operator, dw: Pointer, z: Pointer, t: Pointer, product: Pointer, share: float) -> None:
    """dw_a += share · zᵀ A_a t."""
    if op.entries:
        starts = skip(op.pattern, 2 * op.entries)
        for i in range(op.size):
            zi = times(load(z, i), full(z, share))
            for e in range(starts[i], starts[i + 1]):
                entry, a = times(spread(op.values, e), load(t, op.pattern[2 * e])), op.pattern[2 * e + 1]
                store(dw, a, fma(zi, entry, load(dw, a)))
        return
    entries = op.columns * op.size * lanes(z) // op.width
    for a in range(op.letters):
        dense_times(op, product, skip(op.values, a * entries), 1 + 0 * a, t)
        value = full(z, 0.0)
        for i in range(op.size):
            value = fma(load(z, i), load(product, i), value)
        store(dw, a, fma(value, full(z, share), load(dw, a)))


@bare_routine
def _flush(op: Operator, pairs: _Pending, count: int) -> None:
    """grad_A[column, letter, row] += Σ left[letter, row] · right[column] over `count` pending pairs."""
    left, right, left_stride, right_stride, grad_A = pairs
    rows = op.letters * op.size
    for block in range((rows + BLOCK - 1) // BLOCK):  # one block of `left` stays in the first-level cache
        row = block * BLOCK
        size, part = min(BLOCK, rows - row), vector_at(left, row)
        for column in range(op.columns):
            out, factors = vector_at(grad_A, column * rows + row), skip(right, column * op.width)
            if op.width == 1:
                vectors_times_numbers(out, part, factors, size, count, left_stride, right_stride * lanes(right), True)
            else:
                vectors_times_vectors(out, part, factors, size, count, left_stride, right_stride, True)


@bare_helper
def _add_pair(op: Operator, pairs: _Pending, count: int, w: Pointer, z: Pointer, t: Pointer) -> int:
    """Put (w ⊗ z, t) after `count` pending pairs, and give their new number."""
    for a in range(op.letters):
        for i in range(op.size):
            store(pairs.left, count * pairs.left_stride + a * op.size + i, times(load(w, a), load(z, i)))
    streams.copy(vector_at(pairs.right, count * pairs.right_stride), t, op.size)
    if count + 1 < PENDING:
        return count + 1
    _flush(op, pairs, count + 1)
    return 0


@bare_kernel
def backward(
    data: Array, grads: Array, systems: Array, weights: Array, scratch: Array, limit: int, begin: int, end: int
) -> bool:
    """Run forwards, keeping the states, and then backwards. `weights[j, i]` is i! j! / (i + j + 1)!."""
    inputs, steps, state, C = data
    grad_C, grad_A, left, right, history = scratch[:5]
    x, w, M, terms = pointer(scratch[5]), pointer(scratch[6]), pointer(scratch[7]), pointer(scratch[8])
    adjoint, dw, Mt, adjoint_terms = (
        pointer(scratch[9]),
        pointer(scratch[10]),
        pointer(scratch[11]),
        pointer(scratch[12]),
    )
    z, product = pointer(scratch[13]), pointer(scratch[14])
    op, transposed = unpacked(systems[0]), unpacked(systems[1])
    size, stride, length, room = op.size, op.size * lanes(x), inputs.shape[1], PENDING * lanes(x)
    pairs, pending = (
        _Pending(pointer(left), pointer(right), len(left) // room, len(right) // room, pointer(grad_A)),
        0 * begin,
    )
    for group in range(begin, end):
        at = group * op.width, min(op.width, len(inputs) - group * op.width), op.width
        u, dt = streams.stream(inputs, *at), streams.stream(steps, *at)
        grad_y, grad_w = streams.stream(grads[0], *at), streams.stream(grads[2], *at)
        streams.start_from(x, streams.stream(state, *at), size)
        for k in range(length):
            streams.copy(skip(pointer(history), k * stride), x, size)
            streams.load_increments(w, u, dt, k)
            if not _step(op, x, w, M, terms, limit):
                return False
            if len(C):
                streams.add_readout_gradient(pointer(grad_C), grad_y, x, size, k)
        streams.start_from(adjoint, streams.stream(grads[1], *at), size)
        for done in range(length):
            k = length - 1 - done
            streams.absorb(adjoint, grad_y, C, size, k)
            streams.load_increments(w, u, dt, k)
            streams.clear(dw, op.letters)
            substeps, norm = divide_step(op, w, limit)
            form(op, w, M)
            form(transposed, w, Mt)
            before = skip(pointer(history), k * stride)  # the later steps' places are free for this one's sub-steps
            for sub in range(1, substeps):
                streams.copy(skip(before, sub * stride), skip(before, (sub - 1) * stride), size)
                advance(op, skip(before, sub * stride), w, M, terms, norm)
            for sub in range(substeps):
                start = skip(before, (substeps - 1 - sub) * stride)
                count = 1 if op.euler else advance(op, start, w, M, terms, norm)
                adjoint_count = advance(transposed, adjoint, w, Mt, adjoint_terms, norm)
                for j in range(count):
                    t, row = start if op.euler else skip(terms, j * stride), skip(pointer(weights), j * len(weights))
                    vectors_times_numbers(z, adjoint_terms, row, size, adjoint_count, size, 1, False)
                    if grad_w.channels:
                        _add_increment_gradient(op, dw, z, t, product, 1.0 / substeps)
                    if len(grad_A):
                        pending = _add_pair(op, pairs, pending, w, z, t)
            streams.store_increments(grad_w, dw, k)
        streams.finish_in(streams.stream(grads[3], *at), adjoint)
    if pending:
        _flush(op, pairs, pending)
    return True
