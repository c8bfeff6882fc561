"""Triton kernels for the states of x_k = exp(M_k) x_{k−1} + φ(M_k) b_k, where (M_k, b_k) = Σ_i w_ki (A_i, b_i).

The adjoint obeys a recurrence of the same kind, backwards in time, with the transposed matrices and the gradient of the
outputs added at each step. It does not depend on the states, so it runs beside them as a second direction.

The grid is (tiles of runs, chunks of time, courses), where a course is one system in one direction. The arguments are

    w        (systems, runs, length, letters)
    reset    (runs, length): the state is zeroed before these steps. Read only if `resetting`.
    tables   (courses, letters, SIZE + 1, SIZE): A_iᵀ above b_i forwards, and A_i above zeros backwards
    readout  (outputs, SIZE). Not read if `identity`.
    grad_y   (systems, runs, length, outputs). Read only backwards.
    room     memory for each program's matrices
"""

import triton
import triton.language as tl

from sigbilinear.kernels.cuda.device.exponential import affine_map, generator, plan, step
from sigbilinear.kernels.cuda.device.tiles import (
    diagonal,
    get,
    kernel,
    load_vector,
    own_memory,
    plus_product,
    put,
    read_out,
    shared_vector,
    store_vector,
    times,
)


@triton.jit
def _starts_anew(
    reset: tl.tensor, k: tl.tensor, length: tl.tensor, backwards: tl.tensor, asked: tl.tensor
) -> tl.tensor:
    """Whether nothing passes into step k from the step that was taken before it."""
    k += backwards.to(tl.int64)
    return tl.load(reset + k, asked & (k < length), other=0) != 0


@triton.jit
def _plus_incoming(
    adjoint: tl.tensor, grad_y: tl.tensor, readout: tl.tensor, outputs: tl.tensor, identity: tl.tensor, live: tl.tensor
) -> tl.tensor:
    """adjoint + readoutᵀ grad_y."""
    SIZE: tl.constexpr = adjoint.shape[0]
    if identity != 0:
        adjoint += load_vector(grad_y, outputs, live, SIZE)
    else:
        for i in range(outputs):
            weight = tl.load(grad_y + i, live, other=0.0)
            adjoint += weight[None, :] * shared_vector(readout + i * SIZE, SIZE, adjoint.shape[1])
    return adjoint


@kernel
def sweep_kernel(
    w: tl.tensor,
    reset: tl.tensor,
    tables: tl.tensor,
    readout: tl.tensor,
    grad_y: tl.tensor,
    room: tl.tensor,  # two slots
    wanted: tl.tensor,  # (courses, runs): the others are left alone
    starts: tl.tensor,  # (courses, runs, chunks, order)
    ends: tl.tensor,  # the same, written
    results: tl.tensor,  # written: the outputs, or with two directions (courses, runs, length, order)
    first_run: tl.int64,
    runs: tl.int64,
    length: tl.int64,
    chunk_length: tl.int64,
    systems: tl.int32,
    letters: tl.int32,
    order: tl.int32,
    outputs: tl.int32,
    identity: tl.int32,
    resetting: tl.int32,
    affine: tl.int32,
    euler: tl.int32,
    SIZE: tl.constexpr,
    RUNS: tl.constexpr,
) -> None:
    """Take each chunk's state through its steps. Backwards, the result of step k is the gradient in x_k."""
    chunk, course = tl.program_id(1), tl.program_id(2).to(tl.int64)
    backwards, system = course >= systems, course % systems
    run = first_run + tl.program_id(0) * RUNS + tl.arange(0, RUNS)
    live = tl.load(wanted + course * runs + run, run < runs, other=0) != 0
    tables += course * letters * (SIZE + 1) * SIZE
    room = own_memory(room, 2 * SIZE * SIZE, RUNS)
    edge = ((course * runs + run) * tl.num_programs(1) + chunk) * order
    first = chunk * chunk_length
    steps = tl.minimum(chunk_length, length - first) * tl.max(live.to(tl.int32), axis=0)

    x = load_vector(starts + edge, order, live, SIZE)
    for done in range(steps):
        k = tl.where(backwards, length - 1 - first - done, first + done)
        position = (system * runs + run) * length + k
        kept = results + ((course * runs + run) * length + k) * order
        anew = _starts_anew(reset + run * length, k, length, backwards, live & (resetting != 0))
        x = tl.where(anew[None, :], 0.0, x)
        if backwards:
            x = _plus_incoming(x, grad_y + position * outputs, readout, outputs, identity, live)
            store_vector(kept, x, order, live)
        M, b = generator(w + position * letters, live, tables, letters, SIZE, RUNS)
        x = step(M, b, x, room, order, affine, euler)
        if identity != 0 or tl.num_programs(2) > systems:
            store_vector(kept, x, order, live & ~backwards)
        else:
            read_out(results + position * outputs, x, readout, outputs, live)
    store_vector(ends + edge, x, order, live)


@kernel
def product_kernel(
    w: tl.tensor,
    reset: tl.tensor,
    tables: tl.tensor,
    readout: tl.tensor,
    grad_y: tl.tensor,
    room: tl.tensor,  # two slots
    maps: tl.tensor,  # (courses, chunks, tiles, SIZE + 1, SIZE, RUNS), written: P above p
    runs: tl.int64,
    length: tl.int64,
    chunk_length: tl.int64,
    systems: tl.int32,
    letters: tl.int32,
    order: tl.int32,
    outputs: tl.int32,
    identity: tl.int32,
    resetting: tl.int32,
    affine: tl.int32,
    euler: tl.int32,
    SIZE: tl.constexpr,
    RUNS: tl.constexpr,
) -> None:
    """Multiply each chunk's steps out to one map x ↦ Pᵀ x + p."""
    course = tl.program_id(2).to(tl.int64)
    backwards, system = course >= systems, course % systems
    run = tl.program_id(0) * RUNS + tl.arange(0, RUNS)
    live = run < runs
    tables += course * letters * (SIZE + 1) * SIZE
    room = own_memory(room, 2 * SIZE * SIZE, RUNS)
    slot_of_P = own_memory(maps, (SIZE + 1) * SIZE, RUNS)
    first = tl.program_id(1) * chunk_length

    p = tl.zeros((SIZE, RUNS), w.dtype.element_ty)
    put(slot_of_P, tl.where(diagonal(SIZE), 1.0, p[None, :, :]))
    for done in range(tl.minimum(chunk_length, length - first)):
        k = tl.where(backwards, length - 1 - first - done, first + done)
        position = (system * runs + run) * length + k
        anew = _starts_anew(reset + run * length, k, length, backwards, live & (resetting != 0))
        p = tl.where(anew[None, :], 0.0, p)
        if backwards:
            p = _plus_incoming(p, grad_y + position * outputs, readout, outputs, identity, live)
        M, b = generator(w + position * letters, live, tables, letters, SIZE, RUNS)
        finite, _, halvings, scale, degree = plan(M, affine, euler, 1)
        ones, F, shift = affine_map(scale * M, scale * b, halvings, degree, room, order)
        p = tl.where(finite[None, :], ones * p + (times(p, F) + shift), float("nan"))
        put(room, F)
        change = plus_product(tl.zeros_like(F), slot_of_P, room, order)
        put(slot_of_P, tl.where(anew[None, None, :], 0.0, get(slot_of_P, SIZE) * ones[None, :, :] + change))
    tl.store(slot_of_P[None, :] + (SIZE * SIZE + tl.arange(0, SIZE)[:, None]) * RUNS, p)


@kernel
def scan_kernel(
    maps: tl.tensor,
    starts: tl.tensor,  # (courses, runs, chunks, order): all but the first chunk's are written
    runs: tl.int64,
    chunks: tl.int64,
    order: tl.int32,
    SIZE: tl.constexpr,
    RUNS: tl.constexpr,
) -> None:
    """Take the first chunk's start through the chunks' maps. The grid is (tiles of runs, 1, courses)."""
    course, tiles = tl.program_id(2).to(tl.int64), tl.num_programs(0)
    run = tl.program_id(0) * RUNS + tl.arange(0, RUNS)
    starts += (course * runs + run) * chunks * order
    x = load_vector(starts, order, run < runs, SIZE)
    for chunk in range(chunks - 1):
        tile = (course * chunks + chunk) * tiles + tl.program_id(0)
        slot_of_P = maps + tile * ((SIZE + 1) * SIZE * RUNS) + tl.arange(0, RUNS)
        p = tl.load(slot_of_P[None, :] + (SIZE * SIZE + tl.arange(0, SIZE)[:, None]) * RUNS)
        x = times(x, get(slot_of_P, SIZE)) + p
        store_vector(starts + (chunk + 1) * order, x, order, run < runs)
