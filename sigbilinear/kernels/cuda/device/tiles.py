"""Triton device functions on what one program holds: `RUNS` systems side by side, with the runs on the last axis.

A matrix is (SIZE, SIZE, RUNS), a vector (SIZE, RUNS) and a number (RUNS,). States past the order are zeros.
Triton spreads a warp's 32 lanes over the last axes first. So with 32 runs each lane has a system of its own, in its
registers. With one run each lane has one entry of a vector, and the column of a matrix that gives that entry.
"""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit` without the variants that it would compile for arguments equal to 1 or divisible by 16."""
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


@triton.jit
def _vector_at(starts: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    # Triton would spread the lanes along any axis that it knows to be contiguous, so it is told that none is.
    return tl.max_contiguous(starts[None, :] + tl.arange(0, SIZE)[:, None], [1, 1])


@triton.jit
def matrix_at(starts: tl.tensor, ROWS: tl.constexpr, SIZE: tl.constexpr, STRIDE: tl.constexpr) -> tl.tensor:
    """The addresses of a matrix whose entries lie `STRIDE` apart, row by row, from each run's address on."""
    # The rows are added last, since they then become constants in the instructions and take no registers.
    first_row = starts[None, None, :] + tl.arange(0, SIZE)[None, :, None] * STRIDE
    return tl.max_contiguous(first_row + tl.arange(0, ROWS)[:, None, None] * (SIZE * STRIDE), [1, 1, 1])


@triton.jit
def load_vector(starts: tl.tensor, order: tl.tensor, live: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    """The `order` numbers from each live run's address on."""
    inside = (tl.arange(0, SIZE) < order)[:, None] & live[None, :]
    return tl.load(_vector_at(starts, SIZE), inside, other=0.0)


@triton.jit
def store_vector(starts: tl.tensor, x: tl.tensor, order: tl.tensor, live: tl.tensor) -> None:
    inside = (tl.arange(0, x.shape[0]) < order)[:, None] & live[None, :]
    tl.store(_vector_at(starts, x.shape[0]), x, inside)


@triton.jit
def shared_vector(start: tl.tensor, SIZE: tl.constexpr, RUNS: tl.constexpr) -> tl.tensor:
    """The same `SIZE` weights for every run."""
    return tl.load(_vector_at(start + tl.zeros((RUNS,), tl.int32), SIZE))


@triton.jit
def shared_matrix(start: tl.tensor, SIZE: tl.constexpr, RUNS: tl.constexpr) -> tl.tensor:
    """The same `SIZE` × `SIZE` weights for every run."""
    return tl.load(matrix_at(start + tl.zeros((RUNS,), tl.int32), SIZE, SIZE, 1))


@triton.jit
def times(x: tl.tensor, M: tl.tensor) -> tl.tensor:
    """xᵀ M, whose sums stay within a lane. That is why the kernels are given their matrices transposed."""
    return tl.sum(x[:, None, :] * M, axis=0)


@triton.jit
def outer(x: tl.tensor, y: tl.tensor) -> tl.tensor:
    return x[:, None, :] * y[None, :, :]


@triton.jit
def inner(P: tl.tensor, Q: tl.tensor) -> tl.tensor:
    """Σ P_ij Q_ij."""
    return tl.sum(tl.sum(P * Q, axis=0), axis=0)


@triton.jit
def diagonal(SIZE: tl.constexpr) -> tl.tensor:
    index = tl.arange(0, SIZE)
    return index[:, None, None] == index[None, :, None]


@triton.jit
def own_memory(start: tl.tensor, NUMBERS: tl.constexpr, RUNS: tl.constexpr) -> tl.tensor:
    """The addresses of this program's share of an array that has so many numbers for each run of each program."""
    program = tl.program_id(2).to(tl.int64) * tl.num_programs(1) + tl.program_id(1)
    program = program * tl.num_programs(0) + tl.program_id(0)
    return start + program * (NUMBERS * RUNS) + tl.arange(0, RUNS)


@triton.jit
def put(slot: tl.tensor, M: tl.tensor) -> None:
    """Leave a matrix in the program's own memory. `slot` has an address for each run, and those are consecutive."""
    tl.debug_barrier()  # the threads may read each other's entries, before and after
    tl.store(matrix_at(slot, M.shape[0], M.shape[0], M.shape[2]), M)
    tl.debug_barrier()


@triton.jit
def get(slot: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    return tl.load(matrix_at(slot, SIZE, SIZE, slot.shape[0]))


@triton.jit
def get_transposed(slot: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    index = tl.arange(0, SIZE)
    first_row = slot[None, None, :] + index[None, :, None] * (SIZE * slot.shape[0])
    return tl.load(tl.max_contiguous(first_row + index[:, None, None] * slot.shape[0], [1, 1, 1]))


@triton.jit
def plus_product(M: tl.tensor, left: tl.tensor, right: tl.tensor, order: tl.tensor) -> tl.tensor:
    """M + P Q, for the matrices in the slots `left` and `right`. The registers could not hold all three."""
    SIZE: tl.constexpr = M.shape[0]
    RUNS: tl.constexpr = M.shape[2]
    index = tl.arange(0, SIZE)[:, None]
    column = left[None, :] + index * (SIZE * RUNS)
    row = right[None, :] + index * RUNS
    for k in range(order):
        M += outer(tl.load(column + k * RUNS), tl.load(row + k * (SIZE * RUNS)))
    return M


@triton.jit
def plus_sum_over_runs(sums: tl.tensor, weights: tl.tensor, values: tl.tensor) -> tl.tensor:
    """sums_ij + Σ weights_i values_j, over the runs. Across lanes that is a matrix product, through shared memory."""
    if values.shape[1] == 1:
        sums += weights * values.reshape(1, values.shape[0])
    else:
        # The default precision would round float32 to TF32.
        sums = tl.dot(weights, tl.trans(values), sums, input_precision="ieee", out_dtype=sums.dtype)
    return sums


@triton.jit
def store_sums(start: tl.tensor, sums: tl.tensor) -> None:
    """Store what `plus_sum_over_runs` has gathered, row by row."""
    rows = start + tl.arange(0, sums.shape[0])[:, None] * sums.shape[1]
    tl.store(rows + tl.arange(0, sums.shape[1])[None, :], sums)


@triton.jit
def read_out(y: tl.tensor, x: tl.tensor, readout: tl.tensor, outputs: tl.tensor, live: tl.tensor) -> None:
    """Store readout · x from each live run's address `y` on. `readout` is (outputs, SIZE)."""
    for i in range(outputs):
        row = shared_vector(readout + i * x.shape[0], x.shape[0], x.shape[1])
        tl.store(y + i, tl.sum(row * x, axis=0), live)
