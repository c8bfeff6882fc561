"""`feedback` and its backward pass on CPU tensors."""

import math

import numpy as np
from torch import Tensor

from sigbilinear.kernels.cpu import launch
from sigbilinear.kernels.cpu.feedback import sweeps
from sigbilinear.kernels.cpu.processor import lane_count
from sigbilinear.kernels.cpu.threads import run_blocks, worker_count
from sigbilinear.kernels.signals import MOST_SUBSTEPS


def _vectors(count: int, like: np.ndarray) -> int:
    return -(-count // lane_count(like.itemsize))


def _system(A: Tensor, K: Tensor, rectifying: int, max_step: float, euler: bool) -> sweeps.System:
    matrices, weights = A.numpy(force=True), K.numpy(force=True)
    letters, order, _ = matrices.shape
    lanes = lane_count(matrices.itemsize)
    signals, n = len(weights), lanes * _vectors(order, matrices)
    first, known = lanes * _vectors(max(1, signals), matrices), letters - signals
    table, offsets = launch.scratch(matrices.dtype, order * (first + letters * n) // lanes, known * first // lanes)
    table, offsets = table.reshape(order, -1), offsets.reshape(known, first)
    table[:, :signals], offsets[:, :signals] = weights[:, :order].T, weights[:, order:].T
    table[:, first:].reshape(order, letters, n)[..., :order] = matrices.transpose(2, 0, 1)
    coupled = 1 + np.flatnonzero(matrices[:, :, 1:].any(axis=(1, 2))).max(initial=0)
    kinds = np.zeros((2, first), matrices.dtype)
    kinds[0, : signals - rectifying] = kinds[1, signals - rectifying : signals] = 1
    return sweeps.System(table, offsets, int(first + coupled * n), signals, kinds, max_step, euler)


def _work(system: sweeps.System) -> sweeps.Work:
    order, width = system.table.shape
    products, letters, n = (_vectors(count, system.table) for count in (width, sum(system.offsets.shape), order))
    return sweeps.Work(*launch.scratch(system.table.dtype, products, letters, 4 * n, 4 * n, n))


def _readout(readout: Tensor | None, like: np.ndarray) -> np.ndarray:
    return np.zeros((0, 0), like.dtype) if readout is None else launch.array(readout)


def _cost(system: sweeps.System, dt: Tensor) -> float:
    return dt.numel() * (1000.0 + len(system.table) * system.coupled) * (1 if system.euler else 4)


def feedback(
    u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, A: Tensor, K: Tensor, *options: float
) -> tuple[Tensor, Tensor]:
    system = _system(A, K, *options)  # type: ignore[arg-type]
    inputs, steps, last = launch.array(u), launch.array(dt), state.numpy(force=True).copy(order="C")
    y, _ = launch.empty_results(inputs, state.shape[1], readout)
    C, cost = _readout(readout, inputs), _cost(system, dt)
    work = [_work(system) for _ in range(worker_count(len(u), cost))]
    run_blocks(lambda i, *runs: sweeps.forward(system, work[i], inputs, steps, C, y, last, *runs), len(u), cost)
    return launch.tensor(y), launch.tensor(last)


def feedback_backward(
    grad_y: Tensor,
    grad_last: Tensor,
    u: Tensor,
    dt: Tensor,
    state: Tensor,
    readout: Tensor | None,
    A: Tensor,
    K: Tensor,
    *options: float,
    coupled: int | None = None,
) -> tuple[Tensor, ...]:
    """With `coupled`, the matrices of A from that one on get the gradient of their first column only."""
    system = _system(A, K, *options)  # type: ignore[arg-type]
    inputs, steps = launch.array(u), launch.array(dt)
    (order, width), first, dtype = system.table.shape, system.offsets.shape[1], inputs.dtype
    C, cost = _readout(readout, inputs), 4 * _cost(system, dt)
    problem = inputs, steps, launch.array(state), C, launch.array(grad_y)
    results = np.zeros_like(inputs), np.zeros_like(steps), grad_last.numpy(force=True).copy(order="C")
    longest = 0.0 if system.euler else np.abs(steps[np.isfinite(steps)]).max(initial=0) / system.max_step
    substeps = 1 + math.ceil(min(longest, MOST_SUBSTEPS))
    sums = [
        sweeps.Gradients(
            width if coupled is None else first + coupled * lane_count(dtype.itemsize) * _vectors(order, inputs),
            *(np.zeros_like(part) for part in (system.table, system.offsets, C)),
            *launch.scratch(dtype, _vectors(width, inputs), *[_vectors(order, inputs)] * 3),
        )
        for _ in range(worker_count(len(u), cost))
    ]

    def sweep(worker: int, *runs: int) -> None:
        states, inner = np.empty((u.shape[1] + 1, order), dtype), np.empty((substeps, order), dtype)
        sweeps.backward(system, _work(system), sums[worker], problem, results, states, inner, *runs)

    run_blocks(sweep, len(u), cost, fixed=True)
    table, offsets, grad_C = (np.sum([each[i] for each in sums], axis=0) for i in (1, 2, 3))
    grad_A = table[:, first:].reshape(order, len(A), -1)[..., :order].transpose(1, 2, 0)
    grad_K = np.concatenate([table[:, : len(K)], offsets[:, : len(K)]]).T
    grad_C = grad_C.reshape(0) if readout is None else grad_C
    return tuple(launch.tensor(part.copy(order="C")) for part in (*results, grad_C, grad_A, grad_K))
