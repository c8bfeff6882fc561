"""Triton kernels for the steps of `kernels.cayley`. A program takes one block of a tile of runs through all steps.

The grid is (tiles of runs, groups of letters, blocks). The arguments are those of the twin, but for the weights:

    tables   (blocks, 1 + inputs, SIZE + 3, SIZE): for each of (1, v), the rows of S_i, then d_i, b_i and R_i
"""

import triton
import triton.language as tl

from sigbilinear.kernels import cayley
from sigbilinear.kernels.cuda.device.tiles import (
    diagonal,
    inner,
    kernel,
    load_vector,
    outer,
    plus_sum_over_runs,
    shared_matrix,
    shared_vector,
    store_sums,
    store_vector,
    times,
)

INPUT_LIMIT = tl.constexpr(cayley.INPUT_LIMIT)
LEAST_DAMPING = tl.constexpr(cayley.LEAST_DAMPING)
TURN_LIMIT = tl.constexpr(cayley.TURN_LIMIT)
# The rows of a table that follow the matrix.
DAMPING, DRIVE, READING = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)


@triton.jit
def _vector(table: tl.tensor, ROW: tl.constexpr, like: tl.tensor) -> tl.tensor:
    SIZE: tl.constexpr = like.shape[0]
    return shared_vector(table + (SIZE + ROW) * SIZE, SIZE, like.shape[1])


@triton.jit
def _picked(mask: tl.tensor, values: tl.tensor, AXIS: tl.constexpr) -> tl.tensor:
    """The sum of the values where `mask` holds. Adding −0 changes no number, so the compiler drops the others."""
    minus_zero = tl.full((), -1.0, values.dtype) * 0.0  # Triton reads the literal as +0
    return tl.sum(tl.where(mask, values, minus_zero), axis=AXIS)


@triton.jit
def _above_diagonal(SIZE: tl.constexpr) -> tl.tensor:
    index = tl.arange(0, SIZE)
    return index[:, None, None] < index[None, :, None]


@triton.jit
def _skew_inner(P: tl.tensor, Q: tl.tensor) -> tl.tensor:
    """Σ P_ij Q_ij over i < j, for skew matrices. A lane that holds a whole matrix need not look at the lower half."""
    if P.shape[2] == 1:
        return 0.5 * inner(P, Q)
    else:
        return tl.sum(_picked(_above_diagonal(P.shape[0]), P * Q, 0), axis=0)


@triton.jit
def _eliminated(W: tl.tensor, k: tl.tensor) -> tl.tensor:
    """Step k of Gauss–Jordan elimination in place."""
    is_k = (tl.arange(0, W.shape[0]) == k)[:, None]
    row = _picked(is_k[:, None, :], W, 0)
    column = _picked(is_k[None, :, :], W, 1)
    row = tl.where(is_k, 1.0, row) * (1 / _picked(is_k, row, 0))[None, :]
    rest = tl.where(is_k[None, :, :], 0.0, W) - outer(column, row)
    return tl.where(is_k[:, None, :], row[None, :, :], rest)


@triton.jit
def _inverse(W: tl.tensor, order: tl.tensor) -> tl.tensor:
    if W.shape[2] == 1:
        for k in range(order):
            W = _eliminated(W, k)
    else:  # unrolled, so that picking a row or a column only names registers
        for k in tl.static_range(W.shape[0]):
            W = _eliminated(W, k)
    return W


@triton.jit
def _normalised(x: tl.tensor, order: tl.tensor) -> tuple:
    """x / √(1 + mean x²), and the factor."""
    factor = 1 / tl.sqrt(1 + tl.sum(x * x, axis=0) / order)
    return factor[None, :] * x, factor


@triton.jit
def _input(u: tl.tensor, live: tl.tensor, table: tl.tensor, normalised: tl.tensor) -> tl.tensor:
    """v_i, from the address of u_i and its table."""
    v = tl.load(u, live, other=0.0) + tl.sum(_vector(table, READING, normalised) * normalised, axis=0)
    return tl.where(v > INPUT_LIMIT, INPUT_LIMIT, tl.where(v < -INPUT_LIMIT, -INPUT_LIMIT, v))


@triton.jit
def _system(u: tl.tensor, live: tl.tensor, table: tl.tensor, inputs: tl.tensor, normalised: tl.tensor) -> tuple:
    """S(v), the argument of `positive` in D(v), and b(v)."""
    SIZE: tl.constexpr = normalised.shape[0]
    RUNS: tl.constexpr = normalised.shape[1]
    S = shared_matrix(table, SIZE, RUNS)
    a = tl.zeros_like(normalised)
    b = _vector(table, DRIVE, normalised)
    for i in range(inputs):
        table += (SIZE + 3) * SIZE
        v = _input(u + i, live, table, normalised)
        S += v[None, None, :] * shared_matrix(table, SIZE, RUNS)
        a += v[None, :] * _vector(table, DAMPING, normalised)
        b += v[None, :] * _vector(table, DRIVE, normalised)
    if RUNS > 1:  # Nothing then depends on the lower half, and the compiler leaves its loads and sums out.
        S = tl.where(_above_diagonal(SIZE), S, -tl.permute(S, 1, 0, 2))
    return S, a, b


@triton.jit
def _turn(S: tl.tensor, tau: tl.tensor, x: tl.tensor, order: tl.tensor) -> tuple:
    """The saturation in X = saturation · τ S / 4; (I − X)⁻ᵀ; the midpoints of the two Cayley transforms; and Q² x."""
    quarter = 0.25 * tau
    saturation = 1 / tl.sqrt(1 + quarter * quarter * _skew_inner(S, S) / (TURN_LIMIT * TURN_LIMIT))
    inverse = _inverse(tl.where(diagonal(S.shape[0]), 1.0, (quarter * saturation)[None, None, :] * S), order)
    first = times(x, inverse)
    x = 2 * first - x
    second = times(x, inverse)
    return saturation, inverse, first, second, 2 * second - x


@triton.jit
def _drawn(x: tl.tensor, a: tl.tensor, b: tl.tensor, d_0: tl.tensor, tau: tl.tensor) -> tuple:
    """(x + τ D b) / (1 + τ D), and on the way there √(1 + a²), D and 1 / (1 + τ D)."""
    root = tl.sqrt(1 + a * a)
    D = LEAST_DAMPING + d_0 * (root + a)
    decay = 1 / (1 + tau[None, :] * D)
    return (x + tau[None, :] * D * b) * decay, root, D, decay


@kernel
def cayley_kernel(
    u: tl.tensor,  # (length, runs, blocks, inputs)
    dt: tl.tensor,  # (length, runs, blocks)
    state: tl.tensor,  # (runs, blocks, order)
    tables: tl.tensor,
    reset: tl.tensor,  # (length, runs), read only if `resetting`
    y: tl.tensor,  # (length, runs, blocks, order), written
    length: tl.int64,
    runs: tl.int64,
    inputs: tl.int32,
    order: tl.int32,
    resetting: tl.int32,
    SIZE: tl.constexpr,
    RUNS: tl.constexpr,
) -> None:
    block, blocks = tl.program_id(2), tl.num_programs(2)
    run = tl.program_id(0).to(tl.int64) * RUNS + tl.arange(0, RUNS)
    live = run < runs
    table = tables + block * (1 + inputs) * (SIZE + 3) * SIZE
    x = load_vector(state + (run * blocks + block) * order, order, live, SIZE)
    for k in range(length):
        position = (k * runs + run) * blocks + block
        anew = tl.load(reset + k * runs + run, live & (resetting != 0), other=0) != 0
        x = tl.where(anew[None, :], 0.0, x)
        tau = tl.load(dt + position, live, other=0.0)
        S, a, b = _system(u + position * inputs, live, table, inputs, _normalised(x, order)[0])
        turned = _turn(S, tau, x, order)[4]
        x = _drawn(turned, a, b, _vector(table, DAMPING, x), tau)[0]
        store_vector(y + position * order, x, order, live)


@triton.jit
def _step_back(
    adjoint: tl.tensor,
    x: tl.tensor,
    S: tl.tensor,
    a: tl.tensor,
    b: tl.tensor,
    d_0: tl.tensor,
    tau: tl.tensor,
    order: tl.tensor,
) -> tuple:
    """With v held, the gradients of adjoint · x⁺ in x, in S above its diagonal, and in a, b, d_0 and τ."""
    saturation, inverse, first, second, turned = _turn(S, tau, x, order)
    after, root, D, decay = _drawn(turned, a, b, d_0, tau)
    by_x = adjoint * decay
    by_pull = by_x * (b - after)  # in τ D
    by_b = tau[None, :] * D * by_x
    by_d_0 = tau[None, :] * by_pull * (root + a)
    by_a = by_d_0 * d_0 / root

    by_second = 2 * tl.sum(inverse * by_x[None, :, :], axis=1)
    by_x = by_second - by_x
    by_first = 2 * tl.sum(inverse * by_x[None, :, :], axis=1)
    by_x = by_first - by_x
    by_X = outer(by_second, second) - outer(second, by_second) + outer(by_first, first) - outer(first, by_first)

    along = _skew_inner(by_X, S)
    scale = 0.25 * tau * saturation
    lost = along * scale * scale / (TURN_LIMIT * TURN_LIMIT)
    by_S = scale[None, None, :] * (by_X - lost[None, None, :] * S)
    if S.shape[2] > 1:
        by_S = tl.where(_above_diagonal(S.shape[0]), by_S, 0.0)
    by_tau = tl.sum(by_pull * D, axis=0) + 0.25 * along * saturation * saturation * saturation
    return by_x, by_S, by_a, by_b, by_d_0, by_tau


@kernel
def cayley_backward_kernel(
    u: tl.tensor,
    dt: tl.tensor,
    state: tl.tensor,
    tables: tl.tensor,
    reset: tl.tensor,
    y: tl.tensor,
    grad_y: tl.tensor,
    grad_last: tl.tensor,
    grad_u: tl.tensor,  # written, as are the rest
    grad_dt: tl.tensor,
    grad_state: tl.tensor,
    grad_skew: tl.tensor,  # (blocks, tiles, groups · LETTERS, SIZE, SIZE)
    grad_vectors: tl.tensor,  # (blocks, tiles, groups, 3, LETTERS, SIZE): of d_i, b_i and R_i
    length: tl.int64,
    runs: tl.int64,
    inputs: tl.int32,
    order: tl.int32,
    resetting: tl.int32,
    SIZE: tl.constexpr,
    RUNS: tl.constexpr,
    LETTERS: tl.constexpr,
) -> None:
    """Each group takes the adjoint back, and sums the gradients of its own letters' weights in its registers."""
    group, block, blocks = tl.program_id(1), tl.program_id(2), tl.num_programs(2)
    run = tl.program_id(0).to(tl.int64) * RUNS + tl.arange(0, RUNS)
    live = run < runs
    writes = live & (group == 0)
    table = tables + block * (1 + inputs) * (SIZE + 3) * SIZE
    own = (run * blocks + block) * order
    letter = group * LETTERS + tl.arange(0, LETTERS)[:, None]

    adjoint = load_vector(grad_last + own, order, live, SIZE)
    sum_skew = tl.zeros((LETTERS, SIZE * SIZE), adjoint.dtype)
    sum_damping = tl.zeros((LETTERS, SIZE), adjoint.dtype)
    sum_drive = tl.zeros_like(sum_damping)
    sum_reading = tl.zeros_like(sum_damping)
    for done in range(length):
        k = length - 1 - done
        position = (k * runs + run) * blocks + block
        anew = tl.load(reset + k * runs + run, live & (resetting != 0), other=0) != 0
        before = tl.where(k == 0, state + own, y + (position - runs * blocks) * order)
        x = load_vector(before, order, live & ~anew, SIZE)
        S, a, b = _system(u + position * inputs, live, table, inputs, _normalised(x, order)[0])
        adjoint += load_vector(grad_y + position * order, order, live, SIZE)
        tau = tl.load(dt + position, live, other=0.0)
        adjoint, by_S, by_a, by_b, by_d_0, by_tau = _step_back(
            adjoint, x, S, a, b, _vector(table, DAMPING, x), tau, order
        )
        tl.store(grad_dt + position, by_tau, writes)

        # Through v, to u and to the state that was read. `letters` gathers (1, v), and `by_letters` the gradient in u.
        x = load_vector(before, order, live & ~anew, SIZE)  # again, which frees its registers in between
        normalised, factor = _normalised(x, order)
        by_normalised = tl.zeros_like(x)
        letters = tl.where(letter == 0, 1.0, tl.zeros((LETTERS, RUNS), x.dtype))
        by_letters = tl.zeros_like(letters)
        for i in range(inputs):
            table_i = table + (1 + i) * (SIZE + 3) * SIZE
            v = _input(u + position * inputs + i, live, table_i, normalised)
            by_v = _skew_inner(by_S, shared_matrix(table_i, SIZE, RUNS))
            by_v += tl.sum(by_a * _vector(table_i, DAMPING, x) + by_b * _vector(table_i, DRIVE, x), axis=0)
            by_u = tl.where(tl.abs(v) >= INPUT_LIMIT, 0.0, by_v)
            tl.store(grad_u + position * inputs + i, by_u, writes)
            by_normalised += by_u[None, :] * _vector(table_i, READING, x)
            letters = tl.where(letter == 1 + i, v[None, :], letters)
            by_letters = tl.where(letter == 1 + i, by_u[None, :], by_letters)
        along = tl.sum(by_normalised * normalised, axis=0) / order
        adjoint += factor[None, :] * (by_normalised - along[None, :] * normalised)
        adjoint = tl.where(anew[None, :], 0.0, adjoint)

        sum_skew = plus_sum_over_runs(sum_skew, letters, by_S.reshape(SIZE * SIZE, RUNS))
        sum_damping = plus_sum_over_runs(sum_damping, tl.where(letter == 0, 0.0, letters), by_a)
        sum_damping = plus_sum_over_runs(sum_damping, tl.where(letter == 0, letters, 0.0), by_d_0)
        sum_drive = plus_sum_over_runs(sum_drive, letters, by_b)
        sum_reading = plus_sum_over_runs(sum_reading, by_letters, normalised)

    store_vector(grad_state + own, adjoint, order, writes)
    program = (block.to(tl.int64) * tl.num_programs(0) + tl.program_id(0)) * tl.num_programs(1) + group
    store_sums(grad_skew + program * sum_skew.numel, sum_skew)
    store_sums(grad_vectors + (3 * program + DAMPING) * sum_drive.numel, sum_damping)
    store_sums(grad_vectors + (3 * program + DRIVE) * sum_drive.numel, sum_drive)
    store_sums(grad_vectors + (3 * program + READING) * sum_drive.numel, sum_reading)
