"""Launches the signature's CPU kernels, for inputs with their step lengths and for paths."""

from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sigbilinear.kernels.cpu import launch
from sigbilinear.kernels.cpu.processor import lane_count
from sigbilinear.kernels.cpu.signature import adjoints, sweeps, tours
from sigbilinear.kernels.cpu.signature.adjoints import BackwardRoom
from sigbilinear.kernels.cpu.signature.groups import POINTS, RATES, TIME_AND_RATES
from sigbilinear.kernels.cpu.signature.stretches import STEPS
from sigbilinear.kernels.cpu.signature.sweeps import Room
from sigbilinear.kernels.cpu.signature.tours import Tour
from sigbilinear.kernels.cpu.teams import Team, team

# Costs of one stretch, in the operations that `teams` counts.
_COST_OF_A_WORD = 32
_COST_OF_A_VISIT = 200
_COST_OF_A_LETTER = 1000
# Factors of those.
_COST_ALONG_TIME = 1.4
_COST_OF_STREAMING = 3
_COST_OF_GRADIENTS = 4


class _Plan(NamedTuple):
    """How the runs are shared among the lanes and the threads, and the scratch that each thread needs."""

    along_time: bool
    stretches: int
    team: Team
    duration: float  # the cost of the busiest thread's share


def _shared(along_time: bool, groups: int, stretches: int, cost: float, few_pieces: bool) -> _Plan:
    """`cost` is that of one group."""
    own = team(groups, groups * cost, few_pieces)
    return _Plan(along_time, stretches, own, cost * -(-groups // own.workers))


@lru_cache(64)
def _plan(
    words: tuple, batch: int, length: int, outputs: int | None, itemsize: int, is_backward: bool, threads: int
) -> tuple[_Plan, Tour, tuple[int, ...]]:
    """The plan, the tour and the sizes of `Room`. Few long runs are each cut into chunks, which fill the lanes.

    Args:
        words: the arguments of `tours.tour`.
        outputs: those of the readout; 0 if the running values themselves are wanted, and None if they are not.
        threads: torch's, on which the plan depends.
    """
    tour, lanes = tours.tour(*words), lane_count(itemsize)
    of_words = _COST_OF_A_WORD * tour.size * (1 if outputs is None else _COST_OF_STREAMING)
    cost = of_words + _COST_OF_A_VISIT * len(tour.visits) + _COST_OF_A_LETTER * tour.letters
    cost *= _COST_OF_GRADIENTS if is_backward else 1
    few_pieces = is_backward and bool(outputs)  # each has its own sums for the readout
    steps, chunked = -(-length // STEPS), -(-length // (STEPS * lanes))
    by_runs = _shared(False, -(-batch // lanes), steps, cost * (1 + steps), few_pieces)
    by_time = _shared(True, batch, chunked, cost * (1 + _COST_ALONG_TIME * chunked), few_pieces)
    room = Room(
        S=tour.size,
        w=(tour.letters + 1) * STEPS,
        terms=tour.terms * STEPS,
        tiles=0 if outputs is None else tour.tiles * STEPS,
        rows=(tour.letters + 1) * (STEPS + 1),
        outputs=(outputs or 0) * STEPS,
    )
    return by_time if by_time.duration < by_runs.duration else by_runs, tour, tuple(room)


def _planned(given: tuple, words: tuple, y: np.ndarray, is_backward: bool) -> tuple[_Plan, Tour, tuple[int, ...]]:
    """`given` are the fields of `Problem` but its last. `y` has no channels if only the last state is wanted."""
    kind, values, _, _, readout = given
    batch, length, _ = values.shape
    outputs = y.shape[2] if len(readout) else 0 if y.shape[2] else None
    steps = length - (kind == POINTS)
    return _plan(words, batch, steps, outputs, values.itemsize, is_backward, torch.get_num_threads())


def _forward(given: tuple, words: tuple, y: np.ndarray, last: np.ndarray) -> None:
    plan, tour, sizes = _planned(given, words, y, False)
    room = launch.room(y.dtype, sizes, plan.team.workers)
    sweeps.forward((*given, plan.along_time), tuple(tour), y, last, room, tuple(plan.team))


def _backward(given: tuple, words: tuple, grads: tuple, beyond_readout: bool) -> np.ndarray:
    """Fill in `grads`, the fields of `Gradients` but its last, if they are wanted. Gives each piece's sums for that."""
    plan, tour, sizes = _planned(given, words, grads[0], True)
    below, room, readout = tours.tour(tour.letters, tour.depth - 1), Room(*sizes), given[-1]
    span = max(1, min(plan.stretches, launch.history_steps(tour.lower, plan.stretches, readout.itemsize)))
    kept = tour.lower if beyond_readout else 0
    more = BackwardRoom(room.S, room.w, room.terms, below.terms * STEPS, span * kept, -(-plan.stretches // span) * kept)
    rooms = [launch.room(readout.dtype, each, plan.team.workers) for each in (sizes, tuple(more))]
    sums = np.zeros((plan.team.pieces, len(readout), lane_count(readout.itemsize)), readout.dtype)
    problem, both = (*given, plan.along_time), (tuple(tour), tuple(below))
    adjoints.backward(problem, both, (*grads, sums), *rooms, span if beyond_readout else 0, tuple(plan.team))
    return sums


def _words_of_inputs(kind: int, u: Tensor, depth: int) -> tuple[int, int]:
    return u.shape[2] + (kind == TIME_AND_RATES), depth


def _of_inputs(
    kind: int, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, depth: int
) -> tuple[Tensor, Tensor]:
    data = launch.kernel_data(u, dt, state, readout)
    y, last = launch.empty_results(data[0], state.shape[1], readout)
    _forward((kind, *data), _words_of_inputs(kind, u, depth), y, last)
    return launch.tensor(y), launch.states(last)


def _of_inputs_backward(
    kind: int,
    grad_y: Tensor,
    grad_last: Tensor,
    u: Tensor,
    dt: Tensor,
    state: Tensor,
    readout: Tensor | None,
    depth: int,
    need_inputs: bool,
    need_state: bool,
) -> launch.Gradients:
    _, _, by_w, by_state = grads = launch.gradient_data(grad_y, grad_last, u.shape[2] + 1)
    given = kind, *launch.kernel_data(u, dt, state, readout)
    sums = _backward(given, _words_of_inputs(kind, u, depth), grads, need_inputs or need_state)
    by_readout = np.einsum("pil->i", sums).reshape((0,) if readout is None else readout.shape)
    return launch.tensor(by_w), launch.states(by_state), launch.tensor(by_readout), u.new_zeros(0)


signature = partial(_of_inputs, TIME_AND_RATES)
signature_backward = partial(_of_inputs_backward, TIME_AND_RATES)
time_free_signature = partial(_of_inputs, RATES)
time_free_signature_backward = partial(_of_inputs_backward, RATES)


@cache
def _nothing(dtype: np.dtype, *shape: int) -> np.ndarray:
    return np.empty(shape, dtype)


def _given_path(path: Tensor, initial: Tensor | None) -> tuple[tuple, np.ndarray]:
    """The problem's fields, and an array that stands for those which a path lacks."""
    points = launch.array(path)
    absent = _nothing(points.dtype, 1, 1, 0)
    state = absent if initial is None else launch.stream(initial, 1)
    return (POINTS, points, absent, state, _nothing(points.dtype, 0)), absent


def path_signature(path: Tensor, initial: Tensor | None, depth: int, stream: bool, lyndon_top: bool) -> Tensor:
    given, absent = _given_path(path, initial)
    batch, points, channels = given[1].shape
    words = channels, depth, lyndon_top
    size = tours.tour(*words).size - 1
    result = np.empty((batch, points - 1, size) if stream else (batch, size), absent.dtype)
    if stream:
        _forward(given, words, result, absent)
    else:
        _forward(given, words, absent, result[:, None])
    return launch.tensor(result)


def path_signature_backward(
    grad: Tensor, path: Tensor, initial: Tensor | None, depth: int, stream: bool, lyndon_top: bool
) -> tuple[Tensor, Tensor]:
    given, absent = _given_path(path, initial)
    incoming = (launch.stream(grad), absent) if stream else (absent, launch.stream(grad, 1))
    by_path = np.empty(path.shape, absent.dtype)
    by_initial = np.empty((len(by_path), 0 if initial is None else initial.shape[1]), absent.dtype)
    _backward(given, (path.shape[2], depth, lyndon_top), (*incoming, by_path, by_initial[:, None]), True)
    return launch.tensor(by_path), launch.tensor(by_initial)
