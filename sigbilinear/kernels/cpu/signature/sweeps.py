"""The signature on the CPU, forwards and backwards: stretch by stretch, and within a stretch word by word.

A *group* is what the lanes hold: as many runs as there are lanes, or along time one run.
"""

from typing import NamedTuple

from sigbilinear.kernels.cpu import streams
from sigbilinear.kernels.cpu.jit import bare_helper, bare_kernel, bare_routine
from sigbilinear.kernels.cpu.signature import horner, stretches, tiles
from sigbilinear.kernels.cpu.signature.horner import Work, series_at
from sigbilinear.kernels.cpu.signature.stretches import STEPS, Stretch
from sigbilinear.kernels.cpu.signature.tiles import Outlet
from sigbilinear.kernels.cpu.signature.tours import Tour, Visit
from sigbilinear.kernels.cpu.simd import (
    Array,
    Pointer,
    carved,
    first_lanes,
    fma,
    full,
    lanes,
    load,
    pointer,
    skip,
    store,
    times,
    total,
    vector_at,
)
from sigbilinear.kernels.cpu.streams import Stream
from sigbilinear.kernels.cpu.teams import shared_out

# The increments are the differences of a path's points, or dt · u, or (dt, dt · u).
POINTS, RATES, TIME_AND_RATES = range(3)
# Under a periodic input the lanes' partial sums would outgrow their total, so after so many stretches they are added.
_STRETCHES_APART = 8
_COLUMNS = len(Visit._fields)


class Problem(NamedTuple):
    """A path's signatures lack the empty word, and all others have it."""

    kind: int
    values: Array  # (B, L, channels): the points, or u
    dt: Array  # (B, L, 1)
    state: Array  # (B, 1, words), or with no words to start from nothing
    readout: Array  # flat, and empty if there is none
    along_time: bool


class Room(NamedTuple):
    """A thread's scratch, as addresses or as their sizes in vectors. The first four are those of `horner.Work`."""

    S: Pointer
    w: Pointer
    terms: Pointer
    tiles: Pointer
    rows: Pointer  # of a stretch of the inputs, as they lie in memory
    outputs: Pointer


class BackwardRoom(NamedTuple):
    adjoint: Pointer
    by_w: Pointer
    by_terms: Pointer
    lower_terms: Pointer  # for the sweeps that leave out the top level, whose terms are laid out otherwise
    history: Pointer  # the lower levels at the start of each stretch of a span
    checkpoints: Pointer  # the same at the start of each span


class Gradients(NamedTuple):
    y: Array
    last: Array
    w: Array  # (B, L, letters); for a path, the gradient in its points
    state: Array
    readout: Array  # (pieces, entries, lanes): sums, which each piece of the work adds to


class _Group(NamedTuple):
    kind: int
    values: Stream
    dt: Stream
    length: int
    along_time: bool


@bare_helper
def _part(array: Array, problem: Problem, group: int) -> Stream:
    width = 1 if problem.along_time else lanes(array)
    return streams.stream(array, group * width, min(width, len(problem.values) - group * width), width)


@bare_helper
def _group(problem: Problem, number: int) -> _Group:
    values, dt = _part(problem.values, problem, number), _part(problem.dt, problem, number)
    return _Group(problem.kind, values, dt, problem.values.shape[1] - (problem.kind == POINTS), problem.along_time)


@bare_helper
def _steps_in_a_stretch(group: _Group) -> int:
    return STEPS * lanes(group.values.data) if group.along_time else STEPS


@bare_helper
def _stretch(group: _Group, number: int) -> Stretch:
    first = number * _steps_in_a_stretch(group)
    return Stretch(first, group.length - first, group.along_time)


@bare_helper
def _visit(visits: Pointer, number: int) -> Visit:
    row = skip(visits, _COLUMNS * number)
    return Visit(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7], row[8], row[9])


@bare_routine
def _load_increments(w: Pointer, rows: Pointer, group: _Group, stretch: Stretch) -> None:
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
    if stretch.left < _steps_in_a_stretch(group):
        for t in range(0 if stretch.along_time else stretch.left, STEPS):
            runs = stretches.lanes_with_step(values, stretch, t)
            for c in range(values.channels + (group.kind == TIME_AND_RATES)):
                store(w, c * STEPS + t, first_lanes(load(w, c * STEPS + t), runs))


@bare_routine
def _start(S: Pointer, given: Stream, size: int, empty_word: float) -> None:
    """Set S to the given words, which are the last ones. Without any it is zero, but for the empty word."""
    streams.clear(S, size - given.channels)
    store(S, 0, first_lanes(full(S, empty_word), given.runs))
    stretches.gather(
        vector_at(S, size - given.channels), 1 + 0 * size, given.data, given.stride, given.runs, given.channels
    )


@bare_helper
def _finish(target: Stream, S: Pointer, size: int) -> None:
    own = vector_at(S, size - target.channels)
    stretches.scatter(own, 1 + 0 * size, target.data, target.stride, target.runs, target.channels)


@bare_routine
def _add_lanes(S: Pointer, size: int, copies: int) -> None:
    """Put each vector's total in so many lanes, and zero in the others."""
    for i in range(size):
        store(S, i, first_lanes(total(load(S, i)), copies))


@bare_routine
def _advance(tour: Tour, room: Room, group: _Group, number: int, outlet: Outlet) -> None:
    """Take `room.S` through the stretch of this number."""
    stretch, visits = _stretch(group, number), pointer(tour.visits)
    work, is_streaming = Work(room.S, room.w, room.terms, room.tiles), outlet.kind != tiles.NOWHERE
    _load_increments(room.w, room.rows, group, stretch)
    row = 0
    while row < len(tour.visits):
        visit = _visit(visits, row)
        row += 1
        if visit.height == 1 and not is_streaming:  # the next visits are the children's
            for child in range(visit.children):
                horner.advance_with_leaves(visit, child, _visit(visits, row + child), work, group.along_time)
            row += visit.children
            continue
        horner.advance(visit, work, is_streaming, group.along_time)
        if is_streaming and visit.children and visit.tiled_before + visit.children == visit.tiled:
            first = visit.first_child - visit.tiled_before
            tiles.drain(series_at(room.tiles, visit.tile), first, visit.tiled + 0, outlet, stretch)
    if group.along_time and (number + 1) % _STRETCHES_APART == 0:
        _add_lanes(room.S, tour.size, group.values.runs)


@bare_helper
def _outlet_kind(problem: Problem, y: Array) -> int:
    return tiles.READOUT if len(problem.readout) else tiles.VALUES if y.shape[2] else tiles.NOWHERE


@bare_routine
def _forward(arguments: tuple, worker: int, piece: int, begin: int, end: int) -> None:
    """Run the groups numbered from `begin` to `end`."""
    problem, tour, y, last, scratch = arguments
    room, kind = Room(*carved(scratch, worker)), _outlet_kind(problem, y)
    for number in range(begin, end):
        group, outputs = _group(problem, number), _part(y, problem, number)
        outlet = Outlet(kind, outputs, room.outputs, pointer(problem.readout), tour.size, int(problem.kind == POINTS))
        _start(room.S, _part(problem.state, problem, number), tour.size, 1.0)
        for k in range(-(-group.length // _steps_in_a_stretch(group))):
            _advance(tour, room, group, k, outlet)
            if kind == tiles.READOUT:
                stretches.write(outputs, room.outputs, _stretch(group, k), 0 * k, outputs.channels)
                streams.clear(room.outputs, outputs.channels * STEPS)
        if problem.along_time:
            _add_lanes(room.S, last.shape[2] and tour.size, group.values.runs)
        _finish(_part(last, problem, number), room.S, tour.size)


@bare_routine
def _pull_back(tour: Tour, S: Pointer, room: Room, grads: BackwardRoom, stretch: Stretch, outlet: Outlet) -> None:
    """Take the adjoint back through the stretch that starts from S, which is spoilt, and set the gradient in w."""
    visits, count, is_streaming = pointer(tour.visits), len(tour.visits), outlet.kind != tiles.NOWHERE
    work, by_work = Work(S, room.w, room.terms, room.tiles), Work(grads.adjoint, grads.by_w, grads.by_terms, room.tiles)
    streams.clear(grads.by_w, tour.letters * STEPS)
    for row in range(count):
        visit = _visit(visits, row)
        if visit.height:
            horner.advance(visit, work, False, stretch.along_time)
        if is_streaming and visit.children and visit.tiled_before == 0:
            tiles.fill(series_at(room.tiles, visit.tile), visit.first_child + 0, visit.tiled + 0, outlet, stretch)
        # The words from this one up to the next one's parent have now heard from all their descendants.
        finished, next_parent = row, _visit(visits, row + 1).parent if row + 1 < count else -1
        while finished != next_parent:
            visit = _visit(visits, finished)
            horner.pull_back(visit, work, by_work, room.rows, is_streaming, stretch.along_time)
            finished = visit.parent


@bare_helper
def _to_points(by_points: Stream, length: int) -> None:
    """Each point but the first holds the gradient in the increment that ends there. Give it its own."""
    channels = by_points.channels
    for run in range(by_points.runs):
        own = skip(by_points.data, run * by_points.stride)
        for i in range(channels):
            own[i] = 0
        for i in range(length * channels):
            own[i] -= own[i + channels]


@bare_routine
def _backward(arguments: tuple, worker: int, piece: int, begin: int, end: int) -> None:
    """Run forwards, keeping the levels below the top one, and then backwards. `below` is their tour.

    Undoing the steps with exp(−w) would need no memory, but loses the early states to cancellation on long paths.
    History is kept for `span` stretches at a time; with none, only the readout's gradient is computed.
    """
    problem, tour, below, grads, scratch, more, span = arguments
    room, back = Room(*carved(scratch, worker)), BackwardRoom(*carved(more, worker))
    C, by_readout = pointer(problem.readout), pointer(grads.readout[piece])
    lower_room = Room(room.S, room.w, back.lower_terms, room.tiles, room.rows, room.outputs)
    has_readout, is_path, lower = len(problem.readout) > 0, int(problem.kind == POINTS), tour.lower
    for number in range(begin, end):
        group, by_y, by_w = _group(problem, number), _part(grads.y, problem, number), _part(grads.w, problem, number)
        count = -(-group.length // _steps_in_a_stretch(group))
        outlet = Outlet(tiles.READOUT_GRADIENT + 0 * number, by_y, room.outputs, by_readout, tour.size, is_path)
        nowhere = Outlet(tiles.NOWHERE + 0 * number, by_y, room.outputs, C, tour.size, is_path)
        _start(room.S, _part(problem.state, problem, number), tour.size, 1.0)
        for k in range(count):
            if span:
                streams.copy(vector_at(back.history, k % span * lower), room.S, lower)
                if k % span == 0:
                    streams.copy(vector_at(back.checkpoints, k // span * lower), room.S, lower)
            if has_readout:
                stretches.read(room.outputs, by_y, _stretch(group, k), 0 * k, by_y.channels)
                _advance(tour, room, group, k, outlet)
            elif k + 1 < count:
                _advance(below, lower_room, group, k, nowhere)
        if not span:
            continue

        outlet = Outlet(_outlet_kind(problem, grads.y), by_y, room.outputs, C, tour.size, is_path)
        _start(back.adjoint, _part(grads.last, problem, number), tour.size, 0.0)
        if problem.along_time:
            _add_lanes(back.adjoint, tour.size, lanes(C))
        for k in range(count - 1, -1, -1):
            if k + 1 < count and (k + 1) % span == 0:  # the history is that of the next span
                streams.copy(room.S, vector_at(back.checkpoints, k // span * lower), lower)
                for j in range(span):
                    streams.copy(vector_at(back.history, j * lower), room.S, lower)
                    _advance(below, lower_room, group, k + 1 - span + j, nowhere)
            stretch = _stretch(group, k)
            _load_increments(room.w, room.rows, group, stretch)
            if has_readout:
                stretches.read(room.outputs, by_y, stretch, 0 * k, by_y.channels)
            _pull_back(tour, vector_at(back.history, k % span * lower), room, back, stretch, outlet)
            # The letters are the last channels, and a path's increment goes to the point at its end.
            stretches.write(by_w, back.by_w, stretch, (1 + is_path) * by_w.channels - tour.letters, tour.letters)
        if is_path:
            _to_points(by_w, group.length)
        _finish(_part(grads.state, problem, number), back.adjoint, tour.size)


_shared_forward = shared_out(_forward)
_shared_backward = shared_out(_backward)


@bare_kernel
def forward(problem: tuple, tour: tuple, y: Array, last: Array, scratch: tuple, team: tuple) -> None:
    """Tuples come unnamed, which Numba is quicker to recognise."""
    _shared_forward((Problem(*problem), Tour(*tour), y, last, scratch), team)


@bare_kernel
def backward(problem: tuple, tours: tuple, grads: tuple, scratch: tuple, more: tuple, span: int, team: tuple) -> None:
    _shared_backward(
        (Problem(*problem), Tour(*tours[0]), Tour(*tours[1]), Gradients(*grads), scratch, more, span), team
    )
