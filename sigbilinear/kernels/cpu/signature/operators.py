"""Launches the signature's CPU kernels."""

from functools import cache

import numpy as np
from torch import Tensor

from sigbilinear.kernels.cpu import launch
from sigbilinear.kernels.cpu.signature import sweeps
from sigbilinear.kernels.cpu.simd import LANES
from sigbilinear.kernels.cpu.threads import run_blocks, worker_count


@cache
def _level_starts(letters: int, depth: int) -> np.ndarray:
    return np.cumsum([0] + [letters**level for level in range(depth + 1)], dtype=np.int64)


def signature(u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, depth: int) -> tuple[Tensor, Tensor]:
    batch, length, inputs = u.shape
    starts = _level_starts(inputs + 1, depth)
    data = launch.kernel_data(u, dt, state, readout)
    y, last = launch.empty_results(data[0], starts[-1], readout)

    def work(worker: int, begin: int, end: int) -> None:
        scratch = launch.scratch(y.dtype, starts[-1], starts[-2], inputs + 1)
        sweeps.forward(data, (y, last), starts, scratch, LANES, begin, end)

    run_blocks(work, -(-batch // LANES), 8.0 * batch * length * starts[-1])
    return launch.tensor(y), launch.states(last)


def signature_backward(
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
    letters = u.shape[2] + 1
    starts = _level_starts(letters, depth)
    size, lower = int(starts[-1]), int(starts[-2])
    kept = lower if need_inputs or need_state else 0

    def piece(grad_y: Tensor, grad_last: Tensor, u: Tensor, dt: Tensor, state: Tensor) -> launch.Gradients:
        batch, length, _ = u.shape
        data = launch.kernel_data(u, dt, state, readout)
        dtype, groups, cost = data[0].dtype, -(-batch // LANES), 24.0 * batch * length * size
        grads = launch.gradient_data(grad_y, grad_last, letters)
        sizes = len(data[3]), size, lower, letters, lower, letters, kept * max(length, 1)
        scratch = [launch.scratch(dtype, *sizes) for _ in range(worker_count(groups, cost))]
        run_blocks(lambda i, *span: sweeps.backward(data, grads, starts, scratch[i], LANES, *span), groups, cost, True)
        grad_C = launch.summed([arrays[0] for arrays in scratch], LANES)
        grad_C = grad_C.reshape((0,) if readout is None else readout.shape)
        return launch.tensor(grads[2]), launch.states(grads[3]), launch.tensor(grad_C), u.new_zeros(0)

    def final(u: Tensor, dt: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return signature(u, dt, state, state.new_zeros(0, size), depth)

    return launch.backward_in_pieces(final, piece, launch.history_steps(kept, u), grad_y, grad_last, u, dt, state)
