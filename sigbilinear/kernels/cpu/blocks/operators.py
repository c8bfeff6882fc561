"""Launches the blocks' CPU kernels."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from torch import Tensor

from sigbilinear.kernels.cpu import launch
from sigbilinear.kernels.cpu.blocks import series, sweeps
from sigbilinear.kernels.cpu.simd import LANES
from sigbilinear.kernels.cpu.taylor import MAX_TERMS
from sigbilinear.kernels.cpu.threads import run_blocks, worker_count

_TYPICAL_TERMS = 10
_FEW_BLOCKS = 12


@cache
def _reach(dtype: Any) -> np.ndarray:
    return np.array(series.reach_of_terms(float(np.finfo(dtype).eps)), dtype)


@lru_cache(16)
def _groups(batch: int, blocks: int) -> np.ndarray:
    """Each group's first item, the distance to its next, and their number.

    A group's fastest block sets the terms for all. Neighbouring blocks lie together in memory, and among many blocks
    their speeds are alike. Among few they are not, and whole groups are better made of one block of eight runs.
    """
    by_block = batch - batch % LANES if blocks <= _FEW_BLOCKS else 0
    groups = [(run * blocks + block, blocks, LANES) for run in range(0, by_block, LANES) for block in range(blocks)]
    groups += [(item, 1, min(LANES, batch * blocks - item)) for item in range(by_block * blocks, batch * blocks, LANES)]
    return np.array(groups, np.int64).reshape(-1, 3)


def _by_item(values: np.ndarray) -> np.ndarray:
    """(L, B, H, channels) as (L, items, channels)."""
    length, batch, blocks, channels = values.shape
    return values.reshape(length, batch * blocks, channels)


def _stream(tensor: Tensor) -> np.ndarray:
    return _by_item(tensor.contiguous().numpy(force=True))


def _kernel_data(u: Tensor, dt: Tensor, state: Tensor, skew: Tensor, damping: Tensor, drive: Tensor) -> tuple:
    """(u, dt, state, weights, reach, groups). A block's weights are its packed generators, one in each column."""
    (blocks, letters, pairs), n = skew.shape, state.shape[2]
    S = skew.numpy(force=True)
    weights = np.zeros((blocks, pairs + 2 * n, letters), S.dtype)
    weights[:, :pairs] = S.swapaxes(1, 2)
    weights[:, pairs:-n, 0] = damping.numpy(force=True)
    weights[:, -n:] = drive.numpy(force=True).swapaxes(1, 2)
    streams = _stream(u), _stream(dt.unsqueeze(-1)), _stream(state.unsqueeze(0))
    return *streams, weights, _reach(S.dtype), _groups(len(state), blocks)


def _working_memory(weights: np.ndarray, n: int, *more: int) -> tuple:
    """The kernels' `scratch`, `work` and `likes`."""
    _, entries, letters = weights.shape
    sizes = entries * letters, entries, (MAX_TERMS + 1) * n, n, *more
    return launch.scratch(weights.dtype, *sizes), np.empty(3 * (2 * n + 2) ** 2), ((0,) * n, (0,) * (letters - 1))


def _cost(dt: Tensor, n: int) -> float:
    return dt.numel() * (200.0 + 2 * _TYPICAL_TERMS * n * n)


def blocks(u: Tensor, dt: Tensor, state: Tensor, *system: Tensor) -> tuple[Tensor, Tensor]:
    data = _kernel_data(u, dt, state, *system)
    weights, n = data[3], state.shape[2]
    y, last = np.empty((len(u), *state.shape), weights.dtype), np.empty(state.shape, weights.dtype)
    results, groups, cost = (_by_item(y), _by_item(last[None])), len(data[5]), _cost(dt, n)
    memory = [_working_memory(weights, n, weights.shape[2]) for _ in range(worker_count(groups, cost))]
    run_blocks(lambda worker, *span: sweeps.forward(data, results, *memory[worker], *span), groups, cost)
    return launch.tensor(y), launch.tensor(last)


def blocks_backward(
    grad_y: Tensor, grad_last: Tensor, u: Tensor, dt: Tensor, state: Tensor, *system: Tensor
) -> tuple[Tensor, ...]:
    data = _kernel_data(u, dt, state, *system)
    weights, n, pairs = data[3], state.shape[2], system[0].shape[2]
    grad_u, grad_dt, grad_state = (np.empty(part.shape, weights.dtype) for part in (u, dt, state))
    grads = _stream(grad_y), _stream(grad_last.unsqueeze(0))
    grads_of_items = _by_item(grad_u), _by_item(grad_dt[..., None]), _by_item(grad_state[None])
    groups, cost = len(data[5]), _cost(dt, n)
    history = (len(u) + sweeps.MAX_SUBSTEPS) * n, len(u) * weights.shape[2]
    sizes = weights.shape[1], weights[0].size, *history
    memory = [_working_memory(weights, n, *sizes) for _ in range(worker_count(groups, 4 * cost))]
    sums = {}  # one for each range of groups, so that the total does not depend on which thread took which

    def work(worker: int, begin: int, end: int) -> None:
        sums[begin] = np.zeros_like(weights)
        sweeps.backward(data, (*grads, *grads_of_items, sums[begin]), *memory[worker], begin, end)

    run_blocks(work, groups, 4 * cost)
    total = np.sum([sums[begin] for begin in sorted(sums)], axis=0).swapaxes(1, 2)
    of_system = total[..., :pairs], total[:, 0, pairs:-n], total[..., -n:]
    return tuple(launch.tensor(part) for part in (grad_u, grad_dt, grad_state, *(part.copy() for part in of_system)))
