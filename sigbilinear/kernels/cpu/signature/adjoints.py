"""The backward pass of `sweeps`.

Numba would compile a routine anew for each literal that it is passed, so `0 * n` stands for a plain zero.
"""

from typing import NamedTuple

from sigbilinear.kernels.cpu import streams
from sigbilinear.kernels.cpu.jit import bare_helper, bare_kernel, bare_routine
from sigbilinear.kernels.cpu.signature import horner, stretches, tiles
from sigbilinear.kernels.cpu.signature.groups import (
    POINTS,
    Problem,
    add_lanes,
    finish_in,
    group_of,
    load_increments,
    part,
    start_from,
    steps_in_a_stretch,
    stretch_of,
)
from sigbilinear.kernels.cpu.signature.horner import Work, series_at
from sigbilinear.kernels.cpu.signature.stretches import STEPS, Stretch
from sigbilinear.kernels.cpu.signature.sweeps import Room, advance, outlet_kind, visit_at
from sigbilinear.kernels.cpu.signature.tiles import Outlet
from sigbilinear.kernels.cpu.signature.tours import Tour
from sigbilinear.kernels.cpu.simd import (
    Array,
    Pointer,
    carved,
    lanes,
    pointer,
    skip,
    vector_at,
)
from sigbilinear.kernels.cpu.streams import Stream
from sigbilinear.kernels.cpu.teams import shared_out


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


@bare_routine
def _pull_back(tour: Tour, S: Pointer, room: Room, grads: BackwardRoom, stretch: Stretch, outlet: Outlet) -> None:
    """Take the adjoint back through the stretch that starts from S, which is spoilt, and set the gradient in w."""
    visits, count, is_streaming = pointer(tour.visits), len(tour.visits), outlet.kind != tiles.NOWHERE
    work, by_work = Work(S, room.w, room.terms, room.tiles), Work(grads.adjoint, grads.by_w, grads.by_terms, room.tiles)
    streams.clear(grads.by_w, tour.letters * STEPS)
    for row in range(count):
        visit = visit_at(visits, row)
        if visit.height:
            horner.advance(visit, work, False, stretch.along_time)
        if is_streaming and visit.children and visit.tiled_before == 0:
            tiles.fill(series_at(room.tiles, visit.tile), visit.first_child + 0, visit.tiled + 0, outlet, stretch)
        # The words from this one up to the next one's parent have now heard from all their descendants.
        finished, next_parent = row, visit_at(visits, row + 1).parent if row + 1 < count else -1
        while finished != next_parent:
            visit = visit_at(visits, finished)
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


@shared_out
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
        group, by_y, by_w = group_of(problem, number), part(grads.y, problem, number), part(grads.w, problem, number)
        count = -(-group.length // steps_in_a_stretch(group))
        outlet = Outlet(tiles.READOUT_GRADIENT + 0 * number, by_y, room.outputs, by_readout, tour.size, is_path)
        nowhere = Outlet(tiles.NOWHERE + 0 * number, by_y, room.outputs, C, tour.size, is_path)
        start_from(room.S, part(problem.state, problem, number), tour.size, 1.0)
        for k in range(count):
            if span:
                streams.copy(vector_at(back.history, k % span * lower), room.S, lower)
                if k % span == 0:
                    streams.copy(vector_at(back.checkpoints, k // span * lower), room.S, lower)
            if has_readout:
                stretches.read(room.outputs, by_y, stretch_of(group, k), 0 * k, by_y.channels)
                advance(tour, room, group, k, outlet)
            elif k + 1 < count:
                advance(below, lower_room, group, k, nowhere)
        if not span:
            continue

        outlet = Outlet(outlet_kind(problem, grads.y), by_y, room.outputs, C, tour.size, is_path)
        start_from(back.adjoint, part(grads.last, problem, number), tour.size, 0.0)
        if problem.along_time:
            add_lanes(back.adjoint, tour.size, lanes(C))
        for k in range(count - 1, -1, -1):
            if k + 1 < count and (k + 1) % span == 0:  # the history is that of the next span
                streams.copy(room.S, vector_at(back.checkpoints, k // span * lower), lower)
                for j in range(span):
                    streams.copy(vector_at(back.history, j * lower), room.S, lower)
                    advance(below, lower_room, group, k + 1 - span + j, nowhere)
            stretch = stretch_of(group, k)
            load_increments(room.w, room.rows, group, stretch)
            if has_readout:
                stretches.read(room.outputs, by_y, stretch, 0 * k, by_y.channels)
            _pull_back(tour, vector_at(back.history, k % span * lower), room, back, stretch, outlet)
            # The letters are the last channels, and a path's increment goes to the point at its end.
            stretches.write(by_w, back.by_w, stretch, (1 + is_path) * by_w.channels - tour.letters, tour.letters)
        if is_path:
            _to_points(by_w, group.length)
        finish_in(part(grads.state, problem, number), back.adjoint, tour.size)


@bare_kernel
def backward(problem: tuple, tours: tuple, grads: tuple, scratch: tuple, more: tuple, span: int, team: tuple) -> None:
    _backward((Problem(*problem), Tour(*tours[0]), Tour(*tours[1]), Gradients(*grads), scratch, more, span), team)
