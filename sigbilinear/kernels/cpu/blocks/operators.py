"""Launches the blocks' CPU kernels."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from torch import Tensor

from sigbilinear.kernels.cpu import launch
from sigbilinear.kernels.cpu.blocks import exact, series, sweeps
from sigbilinear.kernels.cpu.simd import LANES
from sigbilinear.kernels.cpu.taylor import MAX_TERMS
from sigbilinear.kernels.cpu.threads import run_blocks, worker_count

_TYPICAL_TERMS = 10
_FEW_BLOCKS = 12


@cache
def _reach(dtype: Any) -> np.ndarray:
    return np.array(series.reach_of_terms(float(np.finfo(dtype).eps)), dtype)


@lru_cache(16)
def _groups(batch: int, blocks: int, is_exact: bool) -> np.ndarray:
    """Each group's first item, the distance to its next, and their number.

    In an exact step, a group's fastest block sets the terms for all. Neighbouring blocks lie together in memory, and
    among many blocks their speeds are alike. Among few they are not, and groups are better made of one block of 8 runs.
    """
    by_block = batch - batch % LANES if is_exact and blocks <= _FEW_BLOCKS else 0
    groups = [(run * blocks + block, blocks, LANES) for run in range(0, by_block, LANES) for block in range(blocks)]
    groups += [(item, 1, min(LANES, batch * blocks - item)) for item in range(by_block * blocks, batch * blocks, LANES)]
    groups.sort(key=lambda group: (group[1], group[0] % blocks))  # those with the same weights follow each other
    return np.array(groups, np.int64).reshape(-1, 3)


def _by_item(values: np.ndarray) -> np.ndarray:
    """(L, B, H, channels) as (L, items, channels)."""
    length, batch, blocks, channels = values.shape
    return values.reshape(length, batch * blocks, channels)


def _stream(tensor: Tensor) -> np.ndarray:
    return _by_item(tensor.contiguous().numpy(force=True))


def _kernel_data(
    u: Tensor, dt: Tensor, state: Tensor, reset: Tensor | None, weights: np.ndarray, is_exact: bool
) -> tuple:
    steps = _stream(dt.unsqueeze(-1))
    marks = steps[:0] if reset is None else _stream(reset.unsqueeze(-1).expand_as(dt).to(dt.dtype).unsqueeze(-1))
    return _stream(u), steps, _stream(state.unsqueeze(0)), marks, weights, _groups(len(state), len(weights), is_exact)


def _working_memory(weights: np.ndarray, n: int, is_exact: bool, *more: int) -> tuple:
    """The kernels' `scratch`, `exactly` and `likes`."""
    _, rows, letters = weights.shape
    terms, *scratch = launch.scratch(
        weights.dtype, (MAX_TERMS + 1) * n, rows * letters, rows + letters, n, letters, *more
    )
    exactly = (terms, _reach(weights.dtype), np.empty(3 * (2 * n + 2) ** 2)) if is_exact else None
    return tuple(scratch), exactly, ((0,) * n, (0,) * (letters - 1))


def _cost(dt: Tensor, n: int) -> float:
    return dt.numel() * (200.0 + 2 * _TYPICAL_TERMS * n * n)


def _forward(
    u: Tensor, dt: Tensor, state: Tensor, reset: Tensor | None, weights: np.ndarray, is_exact: bool
) -> tuple[Tensor, Tensor]:
    data, n = _kernel_data(u, dt, state, reset, weights, is_exact), state.shape[2]
    y, last = np.empty((len(u), *state.shape), weights.dtype), np.empty(state.shape, weights.dtype)
    results, groups, cost = (_by_item(y), _by_item(last[None])), len(data[5]), _cost(dt, n)
    memory = [_working_memory(weights, n, is_exact) for _ in range(worker_count(groups, cost))]
    run_blocks(lambda worker, *span: sweeps.forward(data, results, *memory[worker], *span), groups, cost)
    return launch.tensor(y), launch.tensor(last)


def _backward(
    incoming: tuple, u: Tensor, dt: Tensor, state: Tensor, reset: Tensor | None, weights: np.ndarray, is_exact: bool
) -> tuple[list[Tensor], np.ndarray]:
    """The gradients in u, dt and the state, and that in the table of weights, with its columns first."""
    data, n = _kernel_data(u, dt, state, reset, weights, is_exact), state.shape[2]
    grad_u, grad_dt, grad_state = (np.empty(part.shape, weights.dtype) for part in (u, dt, state))
    grads = _stream(incoming[0]), _stream(incoming[1].unsqueeze(0))
    grads_of_items = _by_item(grad_u), _by_item(grad_dt[..., None]), _by_item(grad_state[None])
    groups, cost = len(data[5]), 4 * _cost(dt, n)
    history = (len(u) + (exact.MAX_SUBSTEPS if is_exact else 1)) * n, len(u) * weights.shape[2]
    sizes = weights.shape[1], weights[0].size, *history
    memory = [_working_memory(weights, n, is_exact, *sizes) for _ in range(worker_count(groups, cost))]
    sums = {}  # one for each range of groups, so that the total does not depend on which thread took which

    def work(worker: int, begin: int, end: int) -> None:
        sums[begin] = np.zeros_like(weights)
        sweeps.backward(data, (*grads, *grads_of_items, sums[begin]), *memory[worker], begin, end)

    run_blocks(work, groups, cost)
    total = np.sum([sums[begin] for begin in sorted(sums)], axis=0).swapaxes(1, 2)
    return [launch.tensor(part) for part in (grad_u, grad_dt, grad_state)], total


def _exact_table(*system: Tensor) -> np.ndarray:
    skew, damping, drive = (part.numpy(force=True) for part in system)
    (blocks, letters, pairs), n = skew.shape, damping.shape[1]
    weights = np.zeros((blocks, pairs + 2 * n, letters), skew.dtype)
    columns = weights.swapaxes(1, 2)
    columns[..., :pairs], columns[:, 0, pairs:-n], columns[..., -n:] = skew, damping, drive
    return weights


def _cayley_table(*system: Tensor) -> np.ndarray:
    skew, damping, drive, reading = (part.numpy(force=True) for part in system)
    (blocks, letters, pairs), n = skew.shape, damping.shape[2]
    weights = np.zeros((blocks, pairs + 3 * n, letters), skew.dtype)
    columns = weights.swapaxes(1, 2)
    columns[..., :pairs], columns[:, 1:, pairs : -2 * n], columns[..., -2 * n : -n] = skew, damping[:, 1:], drive
    columns[:, 0, -n:], columns[:, 1:, -n:] = damping[:, 0], reading
    return weights


def _tensors(*parts: np.ndarray) -> list[Tensor]:
    return [launch.tensor(part.copy()) for part in parts]


def blocks(
    u: Tensor, dt: Tensor, state: Tensor, skew: Tensor, damping: Tensor, drive: Tensor, reset: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    return _forward(u, dt, state, reset, _exact_table(skew, damping, drive), True)


def blocks_backward(grad_y: Tensor, grad_last: Tensor, u: Tensor, dt: Tensor, state: Tensor, *rest: Any) -> tuple:
    system, reset, n = rest[:3], (*rest, None)[3], state.shape[2]
    grads, total = _backward((grad_y, grad_last), u, dt, state, reset, _exact_table(*system), True)
    return *grads, *_tensors(total[..., : -2 * n], total[:, 0, -2 * n : -n], total[..., -n:])


def cayley_blocks(u: Tensor, dt: Tensor, state: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return _forward(u, dt, state, rest[-1], _cayley_table(*rest[:-1]), False)


def cayley_blocks_backward(
    grad_y: Tensor, grad_last: Tensor, u: Tensor, dt: Tensor, state: Tensor, *rest: Any
) -> tuple:
    grads, total = _backward((grad_y, grad_last), u, dt, state, rest[-1], _cayley_table(*rest[:-1]), False)
    n = state.shape[2]
    damping = np.concatenate([total[:, :1, -n:], total[:, 1:, -3 * n : -2 * n]], axis=1)
    return *grads, *_tensors(total[..., : -3 * n], damping, total[..., -2 * n : -n], total[:, 1:, -n:])
