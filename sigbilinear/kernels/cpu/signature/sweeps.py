"""The signature on the CPU: stretch by stretch, and within a stretch word by word."""

from typing import NamedTuple

from sigbilinear.kernels.cpu import streams
from sigbilinear.kernels.cpu.across_lanes import summed
from sigbilinear.kernels.cpu.jit import bare_helper, bare_kernel, bare_routine
from sigbilinear.kernels.cpu.signature import horner, stretches, tiles
from sigbilinear.kernels.cpu.signature.groups import (
    POINTS,
    Group,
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
from sigbilinear.kernels.cpu.signature.stretches import STEPS
from sigbilinear.kernels.cpu.signature.tiles import Outlet
from sigbilinear.kernels.cpu.signature.tours import Tour, Visit
from sigbilinear.kernels.cpu.simd import (
    Array,
    Pointer,
    carved,
    load,
    pointer,
    skip,
)
from sigbilinear.kernels.cpu.teams import shared_out

# Under a periodic input the lanes' partial sums would outgrow their total, so after so many stretches they are added.
_STRETCHES_APART = 8
_COLUMNS = len(Visit._fields)


class Room(NamedTuple):
    """A thread's scratch, as addresses or as their sizes in vectors. The first four are those of `horner.Work`."""

    S: Pointer
    w: Pointer
    terms: Pointer
    tiles: Pointer
    rows: Pointer  # of a stretch of the inputs, as they lie in memory
    outputs: Pointer


@bare_helper
def visit_at(visits: Pointer, number: int) -> Visit:
    row = skip(visits, _COLUMNS * number)
    return Visit(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7], row[8], row[9])


@bare_routine
def advance(tour: Tour, room: Room, group: Group, number: int, outlet: Outlet) -> None:
    """Take `room.S` through the stretch of this number."""
    stretch, visits = stretch_of(group, number), pointer(tour.visits)
    work, is_streaming = Work(room.S, room.w, room.terms, room.tiles), outlet.kind != tiles.NOWHERE
    load_increments(room.w, room.rows, group, stretch)
    row = 0
    while row < len(tour.visits):
        visit = visit_at(visits, row)
        row += 1
        if visit.height == 1 and not is_streaming:  # the next visits are the children's
            for child in range(visit.children):
                horner.advance_with_leaves(visit, child, visit_at(visits, row + child), work, group.along_time)
            row += visit.children
            continue
        horner.advance(visit, work, is_streaming, group.along_time)
        if is_streaming and visit.children and visit.tiled_before + visit.children == visit.tiled:
            first = visit.first_child - visit.tiled_before
            tiles.drain(series_at(room.tiles, visit.tile), first, visit.tiled + 0, outlet, stretch)
    if group.along_time and (number + 1) % _STRETCHES_APART == 0:
        add_lanes(room.S, tour.size, group.values.runs)


@bare_helper
def outlet_kind(problem: Problem, y: Array) -> int:
    return tiles.READOUT if len(problem.readout) else tiles.VALUES if y.shape[2] else tiles.NOWHERE


@shared_out
@bare_routine
def _forward(arguments: tuple, worker: int, piece: int, begin: int, end: int) -> None:
    """Run the groups numbered from `begin` to `end`."""
    problem, tour, y, last, scratch = arguments
    room, kind = Room(*carved(scratch, worker)), outlet_kind(problem, y)
    for number in range(begin, end):
        group, outputs = group_of(problem, number), part(y, problem, number)
        outlet = Outlet(kind, outputs, room.outputs, pointer(problem.readout), tour.size, int(problem.kind == POINTS))
        start_from(room.S, part(problem.state, problem, number), tour.size, 1.0)
        for k in range(-(-group.length // steps_in_a_stretch(group))):
            advance(tour, room, group, k, outlet)
            if kind == tiles.READOUT:
                stretches.write(outputs, room.outputs, stretch_of(group, k), 0 * k, outputs.channels)
                streams.clear(room.outputs, outputs.channels * STEPS)
        target = part(last, problem, number)
        if problem.along_time:
            for i in range(target.channels):
                target.data[i] = summed(load(room.S, tour.size - target.channels + i))
        else:
            finish_in(target, room.S, tour.size)


@bare_kernel
def forward(problem: tuple, tour: tuple, y: Array, last: Array, scratch: tuple, team: tuple) -> None:
    """Tuples come unnamed, which Numba is quicker to recognise."""
    _forward((Problem(*problem), Tour(*tour), y, last, scratch), team)
