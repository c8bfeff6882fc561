"""The programs of `kernels.logarithm` on the CPU, with a signature in each lane."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from sigbilinear.kernels import logarithm
from sigbilinear.kernels.cpu import launch, streams, teams
from sigbilinear.kernels.cpu.jit import bare_helper, bare_kernel, bare_routine
from sigbilinear.kernels.cpu.processor import lane_count
from sigbilinear.kernels.cpu.signature.stretches import gather, scatter
from sigbilinear.kernels.cpu.simd import Array, Pointer, carved, fma, full, lanes, load, pointer, store, vector_at
from sigbilinear.kernels.cpu.teams import shared_out

_COST_OF_A_PRODUCT = 24  # in the operations that `teams` counts


class _Program(NamedTuple):
    """All stages end to end. Sum i has the products from `bounds[i]` to `bounds[i + 1]`."""

    constants: Array
    factors: Array
    bounds: Array
    inputs: int
    slots: int


@lru_cache(16)
def _flat(*options: Any) -> tuple[_Program, int]:
    """The program, and the number of its results."""
    program = logarithm.program(*options)
    counts = np.concatenate([np.bincount(stage.sums, minlength=stage.size) for stage in program.stages])
    factors = np.concatenate([np.stack([stage.left, stage.right], axis=1) for stage in program.stages])
    slots = program.inputs + len(program.constants) + len(counts)
    bounds = np.concatenate([[0], counts.cumsum()])
    return _Program(program.constants, factors.astype(np.int32), bounds, program.inputs, slots), program.stages[-1].size


@bare_routine
def _evaluate(program: _Program, slots: Pointer, sums: int) -> None:
    """The first so many sums, from the inputs in their slots."""
    for i in range(len(program.constants)):
        store(slots, program.inputs + i, full(slots, program.constants[i]))
    results = vector_at(slots, program.inputs + len(program.constants))
    factors, bounds = pointer(program.factors), pointer(program.bounds)
    for i in range(sums):
        value = full(slots, 0.0)
        for k in range(bounds[i], bounds[i + 1]):
            value = fma(load(slots, factors[2 * k]), load(slots, factors[2 * k + 1]), value)
        store(results, i, value)


@bare_helper
def _rows(array: Array, batch: int, group: int) -> streams.Stream:
    return streams.stream(array, group * lanes(array), min(lanes(array), batch - group * lanes(array)), lanes(array))


@shared_out
@bare_routine
def _forward(arguments: tuple, worker: int, piece: int, begin: int, end: int) -> None:
    program, x, y, scratch = arguments
    (slots,), one = carved(scratch, worker), x.shape[1]
    for group in range(begin, end):
        source, target = _rows(x, len(x), group), _rows(y, len(x), group)
        gather(slots, one, source.data, source.stride, source.runs, source.channels)
        _evaluate(program, slots, len(program.bounds) - 1)
        results = vector_at(slots, program.slots - target.channels)
        scatter(results, one, target.data, target.stride, target.runs, target.channels)


@shared_out
@bare_routine
def _backward(arguments: tuple, worker: int, piece: int, begin: int, end: int) -> None:
    program, x, by_y, by_x, scratch = arguments
    (slots, adjoints), one = carved(scratch, worker), x.shape[1]
    factors, bounds, sums = pointer(program.factors), pointer(program.bounds), len(program.bounds) - 1
    for group in range(begin, end):
        source, incoming, target = _rows(x, len(x), group), _rows(by_y, len(x), group), _rows(by_x, len(x), group)
        gather(slots, one, source.data, source.stride, source.runs, source.channels)
        _evaluate(program, slots, sums - incoming.channels)
        before = program.slots - incoming.channels
        streams.clear(adjoints, before)
        gather(vector_at(adjoints, before), one, incoming.data, incoming.stride, incoming.runs, incoming.channels)
        for i in range(sums - 1, -1, -1):
            weight = load(adjoints, program.slots - sums + i)
            for k in range(bounds[i], bounds[i + 1]):
                left, right = factors[2 * k], factors[2 * k + 1]
                store(adjoints, left, fma(weight, load(slots, right), load(adjoints, left)))
                store(adjoints, right, fma(weight, load(slots, left), load(adjoints, right)))
        scatter(adjoints, one, target.data, target.stride, target.runs, target.channels)


@bare_kernel
def forward(program: tuple, x: Array, y: Array, scratch: tuple, team: tuple) -> None:
    _forward((_Program(*program), x, y, scratch), team)


@bare_kernel
def backward(program: tuple, x: Array, by_y: Array, by_x: Array, scratch: tuple, team: tuple) -> None:
    _backward((_Program(*program), x, by_y, by_x, scratch), team)


def _room_and_team(program: _Program, x: np.ndarray, copies: int) -> tuple[tuple, tuple]:
    """For a kernel that needs so many copies of the slots, and about as many times the work."""
    groups = -(-len(x) // lane_count(x.itemsize))
    own = teams.team(groups, copies * _COST_OF_A_PRODUCT * groups * (len(program.factors) + program.slots))
    return launch.room(x.dtype, (program.slots,) * copies, own.workers), tuple(own)


def signature_logarithm(signatures: Tensor, *options: Any) -> Tensor:
    program, results = _flat(*options)
    x = launch.array(signatures)[:, None]
    y = np.empty((len(x), 1, results), x.dtype)
    forward(tuple(program), x, y, *_room_and_team(program, x, 1))
    return launch.states(y)


def signature_logarithm_backward(grad: Tensor, signatures: Tensor, *options: Any) -> Tensor:
    program, _ = _flat(*options)
    x = launch.array(signatures)[:, None]
    by_x = np.empty(x.shape, x.dtype)
    backward(tuple(program), x, launch.stream(grad, 1), by_x, *_room_and_team(program, x, 2))
    return launch.states(by_x)
