"""Moving a stretch of steps in and out of the lanes.

Each lane has `STEPS` steps at a time. Either the lanes are runs, or they are chunks of one run that follow each other
*along time*. In scratch memory, step t of channel c is vector c · STEPS + t. Where a lane has no step, that is zero.
"""

from typing import NamedTuple

from sigbilinear.kernels.cpu.across_lanes import first_lanes
from sigbilinear.kernels.cpu.jit import bare_helper, bare_routine
from sigbilinear.kernels.cpu.simd import (
    Pointer,
    full,
    lanes,
    load,
    load_runs,
    prefetch,
    skip,
    store,
    store_runs,
    vector_at,
)
from sigbilinear.kernels.cpu.streams import Stream
from sigbilinear.kernels.cpu.tuples import SQUARE, load_rows, store_rows

STEPS = 8  # a vector for each of them fits the registers, with room for the operands
_LIKE_SQUARE = (0,) * SQUARE


class Stretch(NamedTuple):
    first: int  # its first step
    left: int  # the steps from there to the end of the run
    along_time: bool


@bare_routine
def gather(x: Pointer, gap: int, data: Pointer, stride: int, runs: int, count: int) -> None:
    """Lane j of vector i · gap = data[j · stride + i], for i < count. The lanes from `runs` on get zero."""
    whole = count - count % SQUARE if runs else 0
    for first in range(0, whole, SQUARE):
        a, b, c, d = load_rows(skip(data, first), stride, runs, _LIKE_SQUARE)
        store(x, first * gap, first_lanes(a, runs))
        store(x, (first + 1) * gap, first_lanes(b, runs))
        store(x, (first + 2) * gap, first_lanes(c, runs))
        store(x, (first + 3) * gap, first_lanes(d, runs))
    for i in range(whole, count):
        store(x, i * gap, first_lanes(load_runs(skip(data, i), stride, runs), runs) if runs else full(x, 0.0))


@bare_routine
def scatter(x: Pointer, gap: int, data: Pointer, stride: int, runs: int, count: int) -> None:
    """The inverse of `gather`, for at least one run."""
    whole = count - count % SQUARE
    for first in range(0, whole, SQUARE):
        own = vector_at(x, first * gap)
        store_rows(
            skip(data, first), stride, runs, (load(own, 0), load(own, gap), load(own, 2 * gap), load(own, 3 * gap))
        )
    for i in range(whole, count):
        store_runs(skip(data, i), stride, runs, load(x, i * gap))


@bare_helper
def lanes_with_step(array: Stream, stretch: Stretch, t: int) -> int:
    if stretch.along_time:
        return min(lanes(array.data), (stretch.left - t + STEPS - 1) // STEPS)
    return array.runs if t < stretch.left else 0


@bare_helper
def _rows(array: Stream, stretch: Stretch, t: int) -> tuple[Pointer, int, int]:
    """Where the first lane's step t is, the distance to the next lane's, and how many lanes have such a step."""
    stride = STEPS * array.step if stretch.along_time else array.stride
    return skip(array.data, (stretch.first + t) * array.step), stride, lanes_with_step(array, stretch, t)


@bare_routine
def read_rows(x: Pointer, source: Stream, stretch: Stretch, more: int) -> None:
    """Each lane's rows and so many `more`, as they lie in memory. Where a lane has no step, anything may be left.

    This is quicker than `read` where rows are short, since it transposes whole squares.
    """
    steps = min(STEPS, stretch.left)
    data, stride, _ = _rows(source, stretch, 0 * steps)
    whole = lanes_with_step(source, stretch, steps - 1)
    gather(x, 1 + 0 * steps, data, stride, whole, (steps + more - 1) * source.step + source.channels)
    if whole < lanes_with_step(source, stretch, 0 * steps):  # the run ends within the next lane
        for i in range((stretch.left % STEPS + more - 1) * source.step + source.channels):
            x[i * lanes(x) + whole] = data[whole * stride + i]


@bare_routine
def read(x: Pointer, source: Stream, stretch: Stretch, channel: int, count: int) -> None:
    """`count` channels from this one on."""
    for t in range(STEPS):
        data, stride, runs = _rows(source, stretch, t)
        gather(vector_at(x, t), STEPS + 0 * t, skip(data, channel), stride, runs, count)


@bare_routine
def write(target: Stream, x: Pointer, stretch: Stretch, channel: int, count: int) -> None:
    for t in range(min(STEPS, stretch.left)):
        data, stride, runs = _rows(target, stretch, t)
        for lane in range(runs):
            for i in range(0, count, 16):
                prefetch(skip(data, target.step + lane * stride + channel + i))
        scatter(vector_at(x, t), STEPS + 0 * t, skip(data, channel), stride, runs, count)
