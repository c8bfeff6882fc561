"""The Triton kernel for the free run of feedback systems. A program takes a tile of runs through all steps."""

import triton
import triton.language as tl

from sigbilinear.kernels.cuda.device.exponential import generator
from sigbilinear.kernels.cuda.device.tiles import (
    kernel,
    load_vector,
    read_out,
    shared_matrix,
    shared_vector,
    store_vector,
    times,
)


@triton.jit
def _field(
    x: tl.tensor,
    transposed: tl.tensor,
    v: tl.tensor,
    live: tl.tensor,
    table: tl.tensor,
    K: tl.tensor,
    known: tl.tensor,
    signals: tl.tensor,
    rectifying: tl.tensor,
) -> tl.tensor:
    """(M + Σ z_j A_{known+j}) x, where M is the part of (1, u), which is at the addresses v."""
    SIZE: tl.constexpr = x.shape[0]
    RUNS: tl.constexpr = x.shape[1]
    slope = times(x, transposed)
    for j in range(signals):
        row = K + j * (SIZE + known)
        a = tl.sum(shared_vector(row, SIZE, RUNS) * x, axis=0)
        for i in range(known):
            a += tl.load(row + SIZE + i) * tl.load(v + i, live, other=0.0)
        root = tl.sqrt(1 + a * a)
        z = tl.where(j < signals - rectifying, a / root, a * (a / (root + 1)))
        slope += z[None, :] * times(x, shared_matrix(table + (known + j) * (SIZE + 1) * SIZE, SIZE, RUNS))
    return slope


@kernel
def feedback_kernel(
    v: tl.tensor,  # (runs, length, known): (1, u)
    lengths: tl.tensor,  # (runs, length), of each step's substeps
    counts: tl.tensor,  # (runs, length), int32
    state: tl.tensor,  # (runs, order)
    readout: tl.tensor,  # (outputs, SIZE)
    table: tl.tensor,  # (known + signals, SIZE + 1, SIZE), as for `generator`
    K: tl.tensor,  # (signals, SIZE + known)
    y: tl.tensor,  # (runs, length, outputs), written
    last: tl.tensor,  # (runs, order), written
    runs: tl.int64,
    length: tl.int64,
    known: tl.int32,
    signals: tl.int32,
    rectifying: tl.int32,
    order: tl.int32,
    outputs: tl.int32,
    euler: tl.int32,
    SIZE: tl.constexpr,
    RUNS: tl.constexpr,
) -> None:
    run = tl.program_id(0).to(tl.int64) * RUNS + tl.arange(0, RUNS)
    live = run < runs
    x = load_vector(state + run * order, order, live, SIZE)
    for k in range(length):
        position = run * length + k
        inputs = v + position * known
        h = tl.load(lengths + position, live, other=0.0)[None, :]
        count = tl.load(counts + position, live, other=0)
        transposed = generator(inputs, live, table, known, SIZE, RUNS)[0]
        for done in range(tl.max(count, axis=0)):
            # The four stages of the classical Runge–Kutta method. Euler's method is the first alone.
            ahead = x
            total = tl.zeros_like(x)
            for stage in range(tl.where(euler != 0, 1, 4)):
                slope = _field(ahead, transposed, inputs, live, table, K, known, signals, rectifying)
                total += tl.where(stage == 1 or stage == 2, 2 * slope, slope)
                ahead = x + tl.where(stage == 2, h, h / 2) * slope
            x = tl.where((done < count)[None, :], x + tl.where(euler != 0, h, h / 6) * total, x)
        read_out(y + position * outputs, x, readout, outputs, live)
    store_vector(last + run * order, x, order, live)
