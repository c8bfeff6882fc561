"""Triton kernels that turn the states and adjoints of `sweeps` into gradients, for all steps side by side.

No step depends on another here, so a tile holds any steps of any runs. A program takes every so-manyth tile, adds up
the gradients of the weights in its registers, and stores them once. Torch sums the programs' parts, in a fixed order.
"""

import triton.language as tl

from sigbilinear.kernels.cuda.device.exponential import MOST_TERMS, step_gradient
from sigbilinear.kernels.cuda.device.tiles import (
    inner,
    kernel,
    load_vector,
    own_memory,
    plus_sum_over_runs,
    shared_matrix,
    shared_vector,
    store_sums,
)


@kernel
def gradient_kernel(
    w: tl.tensor,
    reset: tl.tensor,
    tables: tl.tensor,  # of both directions
    room: tl.tensor,  # as `step_gradient` needs it
    state: tl.tensor,  # (systems, runs, order): x_0
    states: tl.tensor,  # (systems, runs, length, order): x_1, …, x_L
    adjoints: tl.tensor,  # the gradients in those
    grad_w: tl.tensor,  # written
    grad_transposes: tl.tensor,  # (systems, parts, groups · LETTERS, SIZE, SIZE), written
    grad_drives: tl.tensor,  # (systems, parts, groups · LETTERS, SIZE), written
    runs: tl.int64,
    length: tl.int64,
    letters: tl.int32,
    order: tl.int32,
    resetting: tl.int32,
    affine: tl.int32,
    euler: tl.int32,
    SIZE: tl.constexpr,
    RUNS: tl.constexpr,
    LETTERS: tl.constexpr,
) -> None:
    """The grid is (parts of the steps, groups of letters, systems). The registers hold the sums of one group."""
    part, group, system = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.program_id(2).to(tl.int64)
    room = own_memory(room, (3 * SIZE + MOST_TERMS) * SIZE, RUNS)
    transposes = tables + system * letters * (SIZE + 1) * SIZE
    matrices = tables + (tl.num_programs(2) + system) * letters * (SIZE + 1) * SIZE
    first = group * LETTERS

    by_transposes = tl.zeros((LETTERS, SIZE * SIZE), w.dtype.element_ty)
    by_drives = tl.zeros((LETTERS, SIZE), w.dtype.element_ty)
    for start in range(part * RUNS, runs * length, tl.num_programs(0) * RUNS):
        item = start + tl.arange(0, RUNS)
        live = item < runs * length
        position = system * runs * length + item
        run = position // length
        before = tl.where(position == run * length, state + run * order, states + (position - 1) * order)
        anew = tl.load(reset + item, live & (resetting != 0), other=0) != 0
        x = load_vector(before, order, live & ~anew, SIZE)
        adjoint = load_vector(adjoints + position * order, order, live, SIZE)
        own_w = w + position * letters
        G, by_b = step_gradient(own_w, live, transposes, matrices, letters, x, adjoint, room, order, affine, euler)

        for i in range(first, tl.minimum(first + LETTERS, letters)):
            table = transposes + i * (SIZE + 1) * SIZE
            by_w = inner(G, shared_matrix(table, SIZE, RUNS))
            by_w += tl.sum(by_b * shared_vector(table + SIZE * SIZE, SIZE, RUNS), axis=0)
            tl.store(grad_w + position * letters + i, by_w, live)
        weights = load_vector(own_w + first, letters - first, live, LETTERS)
        by_transposes = plus_sum_over_runs(by_transposes, weights, G.reshape(SIZE * SIZE, RUNS))
        by_drives = plus_sum_over_runs(by_drives, weights, by_b)

    program = (system * tl.num_programs(0) + part) * tl.num_programs(1) + group
    store_sums(grad_transposes + program * by_transposes.numel, by_transposes)
    store_sums(grad_drives + program * by_drives.numel, by_drives)


@kernel
def readout_gradient_kernel(
    grad_y: tl.tensor,  # (items, outputs)
    states: tl.tensor,  # (items, order)
    grad_readout: tl.tensor,  # (parts, groups · LETTERS, SIZE), written
    items: tl.int64,
    order: tl.int32,
    outputs: tl.int32,
    SIZE: tl.constexpr,
    RUNS: tl.constexpr,
    LETTERS: tl.constexpr,
) -> None:
    """grad_yᵀ states, which torch's own product would round to TF32 if the user allows that elsewhere."""
    part, group = tl.program_id(0).to(tl.int64), tl.program_id(1)
    first = group * LETTERS
    sums = tl.zeros((LETTERS, SIZE), states.dtype.element_ty)
    for start in range(part * RUNS, items, tl.num_programs(0) * RUNS):
        item = start + tl.arange(0, RUNS)
        weights = load_vector(grad_y + item * outputs + first, outputs - first, item < items, LETTERS)
        sums = plus_sum_over_runs(sums, weights, load_vector(states + item * order, order, item < items, SIZE))
    store_sums(grad_readout + (part * tl.num_programs(1) + group) * sums.numel, sums)
