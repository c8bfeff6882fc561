"""Launches the blocks' CPU kernels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sigbilinear.kernels.cpu import launch
from sigbilinear.kernels.cpu.blocks import plans


def _arrays(u: Tensor, dt: Tensor, state: Tensor, reset: Tensor | None, weights: np.ndarray) -> list[Any]:
    """Those of `sweeps.Problem`. They must outlive the kernel, which gets only their addresses."""
    if not u.dtype == dt.dtype == state.dtype == torch.from_numpy(weights).dtype:
        raise TypeError(
            f"The tensors must have one dtype; got {u.dtype}, {dt.dtype}, {state.dtype} and {weights.dtype}."
        )
    marks = None if reset is None else launch.array(reset.unsqueeze(-1).expand_as(dt).to(dt.dtype))
    return [launch.array(u), launch.array(dt), launch.array(state), marks, weights]


def _addresses(*arrays: np.ndarray | None) -> tuple[int, ...]:
    return tuple(0 if array is None else array.ctypes.data for array in arrays)


def _plan(u: Tensor, state: Tensor, weights: np.ndarray, is_exact: bool) -> plans.Plan:
    return plans.plan(len(u), len(state), weights.shape, state.shape[2], weights.dtype, is_exact)


def _forward(
    u: Tensor, dt: Tensor, state: Tensor, reset: Tensor | None, weights: np.ndarray, is_exact: bool
) -> tuple[Tensor, Tensor]:
    problem = _arrays(u, dt, state, reset, weights)
    y, last = np.empty((len(u), *state.shape), weights.dtype), np.empty(state.shape, weights.dtype)
    _plan(u, state, weights, is_exact).forward(_addresses(*problem), _addresses(y, last))
    return launch.tensor(y), launch.tensor(last)


def _backward(
    incoming: tuple, u: Tensor, dt: Tensor, state: Tensor, reset: Tensor | None, weights: np.ndarray, is_exact: bool
) -> tuple[list[Tensor], np.ndarray]:
    """The gradients in u, dt and the state, and that in the table of weights, with its columns first."""
    problem, given = _arrays(u, dt, state, reset, weights), [launch.array(grad) for grad in incoming]
    grads = [np.empty(part.shape, weights.dtype) for part in (u, dt, state)]
    by_weights = _plan(u, state, weights, is_exact).backward(_addresses(*problem), _addresses(*given, *grads))
    return [launch.tensor(part) for part in grads], by_weights.swapaxes(1, 2)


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
