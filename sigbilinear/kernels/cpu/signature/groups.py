"""A *group* is what the lanes hold: as many runs as there are lanes, or along time one run. Here it comes and goes.

Numba would compile a routine anew for each literal that it is passed, so `0 * n` stands for a plain zero.
"""

from typing import NamedTuple

from sigbilinear.kernels.cpu import streams
from sigbilinear.kernels.cpu.across_lanes import first_lanes, total
from sigbilinear.kernels.cpu.jit import bare_helper, bare_routine
from sigbilinear.kernels.cpu.signature import stretches
from sigbilinear.kernels.cpu.signature.horner import series_at
from sigbilinear.kernels.cpu.signature.stretches import STEPS, Stretch
from sigbilinear.kernels.cpu.simd import (
    Array,
    Pointer,
    fma,
    full,
    lanes,
    load,
    store,
    times,
    vector_at,
)
from sigbilinear.kernels.cpu.streams import Stream

# The increments are the differences of a path's points, or dt · u, or (dt, dt · u).
POINTS, RATES, TIME_AND_RATES = range(3)


class Problem(NamedTuple):
    """A path's signatures lack the empty word, and all others have it."""

    kind: int
    values: Array  # (B, L, channels): the points, or u
    dt: Array  # (B, L, 1)
    state: Array  # (B, 1, words), or with no words to start from nothing
    readout: Array  # flat, and empty if there is none
    along_time: bool


class Group(NamedTuple):
    kind: int
    values: Stream
    dt: Stream
    length: int
    along_time: bool


@bare_helper
def part(array: Array, problem: Problem, group: int) -> Stream:
    width = 1 if problem.along_time else lanes(array)
    return streams.stream(array, group * width, min(width, len(problem.values) - group * width), width)


@bare_helper
def group_of(problem: Problem, number: int) -> Group:
    values, dt = part(problem.values, problem, number), part(problem.dt, problem, number)
    return Group(problem.kind, values, dt, problem.values.shape[1] - (problem.kind == POINTS), problem.along_time)


@bare_helper
def steps_in_a_stretch(group: Group) -> int:
    return STEPS * lanes(group.values.data) if group.along_time else STEPS


@bare_helper
def stretch_of(group: Group, number: int) -> Stretch:
    first = number * steps_in_a_stretch(group)
    return Stretch(first, group.length - first, group.along_time)


@bare_routine
def load_increments(w: Pointer, rows: Pointer, group: Group, stretch: Stretch) -> None:
    values, is_path = group.values, group.kind == POINTS
    stretches.read_rows(rows, values, stretch, int(is_path))
    lengths, rates = vector_at(rows, (STEPS + 1) * values.channels), series_at(w, int(group.kind == TIME_AND_RATES))
    if is_path:
        for c in range(values.channels):
            for t in range(STEPS):
                point = vector_at(rows, t * values.step + c)
                store(rates, c * STEPS + t, fma(full(w, -1.0), load(point, 0), load(point, values.step)))
    else:
        stretches.read_rows(lengths, group.dt, stretch, 0 * stretch.left)
        for t in range(STEPS):  # without time, the first rate then takes its place
            store(w, t, load(lengths, t * group.dt.step))
        for c in range(values.channels):
            for t in range(STEPS):
                value = times(load(lengths, t * group.dt.step), load(rows, t * values.step + c))
                store(rates, c * STEPS + t, fma(value, full(w, 0.0), value))  # infinity becomes NaN, as in a system
    if stretch.left < steps_in_a_stretch(group):
        for t in range(0 if stretch.along_time else stretch.left, STEPS):
            runs = stretches.lanes_with_step(values, stretch, t)
            for c in range(values.channels + (group.kind == TIME_AND_RATES)):
                store(w, c * STEPS + t, first_lanes(load(w, c * STEPS + t), runs))


@bare_routine
def start_from(S: Pointer, given: Stream, size: int, empty_word: float) -> None:
    """Set S to the given words, which are the last ones. Without any it is zero, but for the empty word."""
    streams.clear(S, size - given.channels)
    store(S, 0, first_lanes(full(S, empty_word), given.runs))
    stretches.gather(
        vector_at(S, size - given.channels), 1 + 0 * size, given.data, given.stride, given.runs, given.channels
    )


@bare_helper
def finish_in(target: Stream, S: Pointer, size: int) -> None:
    own = vector_at(S, size - target.channels)
    stretches.scatter(own, 1 + 0 * size, target.data, target.stride, target.runs, target.channels)


@bare_routine
def add_lanes(S: Pointer, size: int, copies: int) -> None:
    """Put each vector's total in so many lanes, and zero in the others."""
    for i in range(size):
        store(S, i, first_lanes(total(load(S, i)), copies))
