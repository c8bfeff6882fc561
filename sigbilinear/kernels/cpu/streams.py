"""Moving runs in and out of the lanes, and the readout.

A kernel advances a group of `width` runs at once and keeps entry i of run j at `x[i·width + j]`. With a vector's width,
each lane is a run; spare lanes repeat the last run's inputs from a state of zero. With `width = 1` one run's entries
lie along the lanes, padded with zeros to whole vectors.
"""

from typing import Any, NamedTuple

from sigbilinear.kernels.cpu.across_lanes import total
from sigbilinear.kernels.cpu.jit import bare_helper, bare_routine, summing_helper
from sigbilinear.kernels.cpu.simd import (
    Array,
    Pointer,
    add,
    fma,
    full,
    lanes,
    load,
    load_runs,
    pointer,
    skip,
    spread,
    store,
    store_runs,
    times,
)


class Stream(NamedTuple):
    """A group's part of an array (B, L, channels): channel c of step k of run j is data[j·stride + k·step + c]."""

    data: Pointer
    stride: int
    step: int
    channels: int
    runs: int
    width: int


@bare_helper
def stream(array: Array, first: int, runs: int, width: int) -> Stream:
    """Runs `first` to `first + runs` of a contiguous array. A batch or time axis of length one is broadcast."""
    batch, length, channels = array.shape
    stride = length * channels * (batch != 1)
    return Stream(skip(pointer(array), first * stride), stride, channels * (length != 1), channels, runs, width)


@bare_helper
def clear(x: Pointer, size: int) -> None:
    for i in range(size):
        store(x, i, full(x, 0.0))


@bare_helper
def copy(target: Pointer, source: Pointer, size: int) -> None:
    for i in range(size):
        store(target, i, load(source, i))


@bare_routine
def add_step(x: Pointer, source: Stream, k: int) -> None:
    """x += source[:, k]."""
    for j in range(source.runs):
        row = skip(source.data, j * source.stride + k * source.step)
        for i in range(source.channels):
            x[i * source.width + j] += row[i]


@bare_routine
def write_step(target: Stream, x: Pointer, k: int) -> None:
    """target[:, k] = x."""
    for j in range(target.runs):
        row = skip(target.data, j * target.stride + k * target.step)
        if target.width == 1:
            for i in range(target.channels):
                row[i] = x[i]
        else:
            for i in range(target.channels):
                row[i] = x[i * lanes(x) + j]


@bare_helper
def _read(source: Stream, k: int, channel: int) -> Any:
    return load_runs(skip(source.data, k * source.step + channel), source.stride, source.runs)


@bare_helper
def _write_sums(target: Stream, k: int, channel: int, sums: Any) -> None:
    """Write each run's sum, which for a single run is still spread along the lanes."""
    value = total(sums) if target.width == 1 else sums
    store_runs(skip(target.data, k * target.step + channel), target.stride, target.runs, value)


@bare_helper
def load_increments(w: Pointer, u: Stream, dt: Stream, k: int) -> None:
    """w = (dt, dt·u) of step k, one vector for each letter. Adding 0·w turns infinity into NaN."""
    h, zero = _read(dt, k, 0 * k), full(w, 0.0)
    store(w, 0, fma(h, zero, h))
    for a in range(u.channels):
        value = times(h, _read(u, k, a))
        store(w, a + 1, fma(value, zero, value))


@bare_helper
def store_increments(grad_w: Stream, dw: Pointer, k: int) -> None:
    for a in range(grad_w.channels):
        _write_sums(grad_w, k, a, load(dw, a))


@bare_routine
def read_out(y: Stream, C: Pointer, x: Pointer, size: int, k: int) -> None:
    """y[:, k] = C x, for C with a row for each output that spans `size` vectors of x."""
    for o in range(y.channels):
        a = b = c = d = full(x, 0.0)  # four sums in turn hide the latency of each
        if y.width == 1:
            for i in range(size):
                a = fma(load(C, o * size + i), load(x, i), a)
        else:
            row = skip(C, o * size)
            for quad in range(size >> 2):
                i = 4 * quad
                a, b = fma(spread(row, i), load(x, i), a), fma(spread(row, i + 1), load(x, i + 1), b)
                c, d = fma(spread(row, i + 2), load(x, i + 2), c), fma(spread(row, i + 3), load(x, i + 3), d)
            for i in range(size & ~3, size):
                a = fma(spread(row, i), load(x, i), a)
        _write_sums(y, k, o, add(add(a, b), add(c, d)))


@bare_routine
def add_readout_gradient(grad_C: Pointer, grad_y: Stream, x: Pointer, size: int, k: int) -> None:
    """grad_C += grad_y[:, k] xᵀ, lane by lane."""
    for o in range(grad_y.channels):
        g = _read(grad_y, k, o)
        for i in range(size):
            store(grad_C, o * size + i, fma(g, load(x, i), load(grad_C, o * size + i)))


@bare_routine
def add_output_gradient(adjoint: Pointer, grad_y: Stream, C: Pointer, size: int, k: int) -> None:
    """adjoint += Cᵀ grad_y[:, k]."""
    for o in range(grad_y.channels):
        g = _read(grad_y, k, o)
        for i in range(size):
            entry = load(C, o * size + i) if grad_y.width == 1 else spread(C, o * size + i)
            store(adjoint, i, fma(g, entry, load(adjoint, i)))


@bare_helper
def start_from(x: Pointer, states: Stream, size: int) -> None:
    clear(x, size)
    add_step(x, states, 0 * size)  # not a literal, which Numba would compile for separately


@bare_helper
def finish_in(states: Stream, x: Pointer) -> None:
    write_step(states, x, 0 * states.runs)


@bare_helper
def emit(y: Stream, C: Array, x: Pointer, size: int, k: int) -> None:
    """Write the outputs of step k: C x, or x itself if C is empty."""
    if len(C):
        read_out(y, pointer(C), x, size, k)
    elif y.channels:
        write_step(y, x, k)


@bare_helper
def absorb(adjoint: Pointer, grad_y: Stream, C: Array, size: int, k: int) -> None:
    """The transpose of `emit`."""
    if len(C):
        add_output_gradient(adjoint, grad_y, pointer(C), size, k)
    elif grad_y.channels:
        add_step(adjoint, grad_y, k)


@summing_helper
def rows_times_vector(out: Pointer, matrix: Pointer, x: Pointer, rows: int, columns: int, factor: float) -> None:
    """out = factor · matrix x, for a matrix stored row by row."""
    for i in range(rows):
        total = matrix[i * columns] * x[0]
        for k in range(1, columns):
            total += matrix[i * columns + k] * x[k]
        out[i] = factor * total
