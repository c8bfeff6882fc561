"""How a problem of the blocks is shared among the lanes and the threads, and the launch of its sweeps."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from sigbilinear.kernels.cpu import launch
from sigbilinear.kernels.cpu.blocks import exact, series, sweeps
from sigbilinear.kernels.cpu.blocks.sweeps import Room, Shape
from sigbilinear.kernels.cpu.processor import lane_count
from sigbilinear.kernels.cpu.taylor import MAX_TERMS
from sigbilinear.kernels.cpu.teams import team

_TYPICAL_TERMS = 10  # of an exact step's series
_TERMS_FOR_CAYLEY = 3  # that take as long as a step of that kind
_COST_OF_GRADIENTS = 4
_FEW_BLOCKS_PER_LANE = 1.5


@cache
def _reach(dtype: Any) -> np.ndarray:
    return np.array(series.reach_of_terms(float(np.finfo(dtype).eps)), dtype)


@lru_cache(16)
def _groups(batch: int, blocks: int, itemsize: int, is_exact: bool) -> np.ndarray:
    """Each group's first item, the distance to its next, and their number.

    In an exact step, a group's fastest block sets the terms for all. Neighbouring blocks lie together in memory, and
    among many blocks their speeds are alike. Among few they are not, and a group is better one block of many runs.
    """
    lanes = lane_count(itemsize)
    by_block = batch - batch % lanes if is_exact and blocks <= _FEW_BLOCKS_PER_LANE * lanes else 0
    groups = [(run * blocks + block, blocks, lanes) for run in range(0, by_block, lanes) for block in range(blocks)]
    groups += [(item, 1, min(lanes, batch * blocks - item)) for item in range(by_block * blocks, batch * blocks, lanes)]
    groups.sort(key=lambda group: (group[1], group[0] % blocks))  # those with the same weights follow each other
    return np.array(groups, np.int64).reshape(-1, 3)


class Plan(NamedTuple):
    """What depends on a problem's sizes alone. The methods take addresses, for which the caller vouches."""

    shape: tuple[int, ...]
    dtype: np.dtype
    groups: np.ndarray
    cost: float
    room: tuple[int, ...]
    backward_room: tuple[int, ...]
    table: tuple[int, ...]
    likes: tuple[tuple[int, ...], ...]
    is_exact: bool

    def forward(self, problem: tuple[int, ...], results: tuple[int, ...]) -> None:
        own = team(len(self.groups), self.cost)
        scratch = launch.room(self.dtype, self.room, own.workers)
        exactly = self._exactly(own.workers)
        sweeps.forward(problem, results, self.shape, self.groups, scratch, exactly, self.likes, tuple(own))

    def backward(self, problem: tuple[int, ...], grads: tuple[int, ...]) -> np.ndarray:
        """Gives the gradient in the weights."""
        own = team(len(self.groups), _COST_OF_GRADIENTS * self.cost)
        scratch = launch.room(self.dtype, self.backward_room, own.workers)
        exactly = self._exactly(own.workers)
        sums = np.zeros((own.pieces, *self.table), self.dtype)
        sweeps.backward(problem, grads, sums, self.shape, self.groups, scratch, exactly, self.likes, tuple(own))
        return sums.sum(axis=0) if own.pieces > 1 else sums[0]

    def _exactly(self, workers: int) -> tuple | None:
        if not self.is_exact:
            return None
        n = len(self.likes[0])
        terms = launch.room(self.dtype, ((MAX_TERMS + 1) * n,), workers)
        return terms, _reach(self.dtype), np.empty((workers, 3 * (2 * n + 2) ** 2))


def plan(length: int, runs: int, table: tuple[int, ...], n: int, dtype: np.dtype, is_exact: bool) -> Plan:
    """For blocks of n states, whose weights have the shape `table`."""
    blocks, rows, letters = table
    room = Room(weights=rows * letters, M=rows + letters, x=n, inputs=letters, G=rows, sums=0, states=0, all_inputs=0)
    states = length + (exact.MAX_SUBSTEPS if is_exact else 1)
    backward_room = room._replace(sums=room.weights, states=states * n, all_inputs=length * letters)
    return Plan(
        tuple(Shape(length, runs * blocks, blocks, rows)),
        dtype,
        _groups(runs, blocks, dtype.itemsize, is_exact),
        length * runs * blocks * (200.0 + 2 * (_TYPICAL_TERMS if is_exact else _TERMS_FOR_CAYLEY) * n * n),
        tuple(room),
        tuple(backward_room),
        tuple(table),
        ((0,) * n, (0,) * (letters - 1)),
        is_exact,
    )
