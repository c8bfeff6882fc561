"""Launches the CPU kernels of dense and sparse bilinear systems."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sigbilinear.kernels import reference, scaling
from sigbilinear.kernels.cpu import launch
from sigbilinear.kernels.cpu.processor import lane_count
from sigbilinear.kernels.cpu.rollout import packing, sweeps
from sigbilinear.kernels.cpu.rollout.panels import FUSED_LETTERS
from sigbilinear.kernels.cpu.rollout.series import MAX_SUBSTEPS, Operator
from sigbilinear.kernels.cpu.taylor import MAX_TERMS, SUBSTEP_NORM
from sigbilinear.kernels.cpu.threads import run_blocks, worker_count

_SPARSE_SUBSTEP_VECTORS = 2**21  # memory for the sub-steps of one sparse step
_STIFF_STRETCH = 128  # steps that go the slow way together with a stiff one


class _TooStiff(Exception):
    """A step needs more sub-steps than the limit."""


@cache
def _pair_weights(count: int, dtype: Any) -> np.ndarray:
    return np.array([[1 / ((i + j + 1) * math.comb(i + j, i)) for i in range(count)] for j in range(count)], dtype)


def _padded_order(op: Operator) -> int:
    return op.size * lane_count(op.values.itemsize) // op.width


def _scratch_sizes(op: Operator) -> tuple[int, int, int, int]:
    """Vectors in the state, the increments, M and the terms."""
    formed = 0 if op.euler else op.size * op.columns
    entries = op.entries or max(formed, op.letters * op.size)
    return op.size, max(op.letters, FUSED_LETTERS), entries, (3 if op.euler else MAX_TERMS + op.degree + 3) * op.size


def _cost(op: Operator, u: Tensor) -> float:
    return u.shape[0] * u.shape[1] * (200.0 + (4 * op.entries or len(op.values)) * (1 if op.euler else 4))


def _check(finished: bool) -> None:
    if not finished:
        raise _TooStiff


def _forward(
    op: Operator, limit: int, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None
) -> tuple[Tensor, Tensor]:
    order = state.shape[1]
    data = launch.kernel_data(u, dt, state, readout, _padded_order(op) - order)
    y, last = launch.empty_results(data[0], order, readout)

    def work(worker: int, begin: int, end: int) -> None:
        scratch = launch.scratch(y.dtype, *_scratch_sizes(op))
        _check(sweeps.forward(data, (y, last), tuple(op), scratch, limit, begin, end))

    run_blocks(work, -(-len(y) // op.width), _cost(op, u))
    return launch.tensor(y), launch.states(last)


def _backward(
    op: Operator,
    transposed: Operator,
    limit: int,
    readout: Tensor | None,
    need_inputs: bool,
    need_A: bool,
    *tensors: Tensor,
) -> launch.Gradients:
    order, letters, size = tensors[-1].shape[1], op.letters, op.size
    padded = _padded_order(op)
    # Strides that are odd multiples of a cache line keep the pending rows out of one another's cache sets.
    left, right = (sweeps.PENDING * need_A * (4 * (rows // 4) + 6) for rows in (letters * size, size))

    def piece(grad_y: Tensor, grad_last: Tensor, u: Tensor, dt: Tensor, state: Tensor) -> launch.Gradients:
        batch, length, _ = u.shape
        data = launch.kernel_data(u, dt, state, readout, padded - order)
        dtype, groups, cost = data[0].dtype, -(-batch // op.width), 4 * _cost(op, u)
        grads = launch.gradient_data(grad_y, grad_last, letters * need_inputs)
        sums = len(data[3]) // padded * size, need_A * op.columns * letters * size
        sizes = *sums, left, right, (length + limit) * size, *_scratch_sizes(op) * 2, size, size
        scratch = [launch.scratch(dtype, *sizes) for _ in range(worker_count(groups, cost))]
        systems, weights = (tuple(op), tuple(transposed)), _pair_weights(MAX_TERMS + op.degree + 1, dtype)

        def work(worker: int, begin: int, end: int) -> None:
            _check(sweeps.backward(data, grads, systems, weights, scratch[worker], limit, begin, end))

        run_blocks(work, groups, cost, fixed=True)
        grad_C, grad_A = (launch.summed([arrays[k] for arrays in scratch], op.width) for k in range(2))
        if readout is not None:
            grad_C = grad_C.reshape(-1, padded)[:, :order].copy()
        if need_A:
            grad_A = grad_A.reshape(op.columns, letters, padded).transpose(1, 2, 0)[:, :order, :order].copy()
        elif not op.entries:
            grad_A = np.zeros((letters, order, order), dtype)
        grad_w = grads[2] if need_inputs else np.zeros((batch, length, letters), dtype)
        return launch.tensor(grad_w), launch.states(grads[3]), launch.tensor(grad_C), launch.tensor(grad_A)

    def final(u: Tensor, dt: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return _forward(op, limit, u, dt, state, state.new_zeros(0, order))

    steps = launch.history_steps(size, tensors[2].shape[1], op.values.itemsize)
    return launch.backward_in_pieces(final, piece, steps, *tensors)


def _in_float64(function: Callable[..., Any], *args: Any) -> Any:
    """Squaring doubles the error each time, so the stiff route works in float64."""
    dtype = next(arg.dtype for arg in args if isinstance(arg, Tensor))
    return tuple(
        part.to(dtype) for part in function(*(arg.double() if isinstance(arg, Tensor) else arg for arg in args))
    )


def _finer_stretch(dt: Tensor) -> int:
    """The length of the stretches into which steps (B, L) with a stiff one are cut; zero if they all go the slow way.

    A pause among short steps is closed in on, so that they stay in the kernel.
    """
    if dt.shape[1] > _STIFF_STRETCH:
        return _STIFF_STRETCH
    longest = dt.abs().amax(dim=0)
    return -(-dt.shape[1] // 8) if longest.max() > 8 * longest.median() else 0


class _Rollout(NamedTuple):
    """Runs the kernels, and the twin's scaling and squaring on the stretches of time that are too stiff for them."""

    operator: Callable[[bool], Operator]  # given whether it is transposed
    matrices: Callable[[], Tensor]
    limit: int
    may_rescale: bool = False

    def forward(self, readout: Tensor | None, u: Tensor, dt: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        op = self.operator(False)
        with suppress(_TooStiff):
            return _forward(op, self.limit, u, dt, state, readout)
        if (units := self._better_units(u, dt)) is not None:
            start, C, A = scaling.in_units(units, state, readout, self.matrices())
            rescaled = _dense(u, A, euler=False, may_rescale=False)
            return scaling.from_units(units, readout, *rescaled.forward(C, u, dt, start))
        if not (stretch := _finer_stretch(dt)):
            return _in_float64(reference.rollout, u, dt, state, readout, self.matrices(), op.euler)
        outputs = []
        for piece in zip(u.split(stretch, 1), dt.split(stretch, 1), strict=True):
            y, state = self.forward(readout, *piece, state)
            outputs.append(y)
        return torch.cat(outputs, dim=1), state

    def backward(self, readout: Tensor | None, need_inputs: bool, need_A: bool, *tensors: Tensor) -> launch.Gradients:
        op, (_, _, u, dt, state) = self.operator(False), tensors
        with suppress(_TooStiff):
            return _backward(op, self.operator(True), self.limit, readout, need_inputs, need_A, *tensors)
        if (units := self._better_units(u, dt)) is not None:
            return self._backward_in_units(units, readout, need_inputs, need_A, *tensors)
        if not (stretch := _finer_stretch(dt)):
            grads = _in_float64(reference.backward, reference.rollout, *tensors, readout, self.matrices(), op.euler)
            return grads[0], grads[1], grads[2], u.new_zeros(0) if op.entries else grads[3]
        final = partial(self.forward, state.new_zeros(0, state.shape[1]))
        return launch.backward_in_pieces(final, partial(self.backward, readout, need_inputs, need_A), stretch, *tensors)

    def _better_units(self, u: Tensor, dt: Tensor) -> Tensor | None:
        """A step may look stiff only for its units. They are sought once it does, so that other runs pay nothing."""
        return scaling.balancing_units(self.matrices(), reference.increments(u, dt)) if self.may_rescale else None

    def _backward_in_units(
        self, units: Tensor, readout: Tensor | None, need_inputs: bool, need_A: bool, *tensors: Tensor
    ) -> launch.Gradients:
        grad_y, grad_last, u, dt, state = tensors
        start, C, A = scaling.in_units(units, state, readout, self.matrices())
        incoming = scaling.from_units(units, readout, grad_y, grad_last)  # a diagonal map is its own transpose
        rescaled = _dense(u, A, euler=False, may_rescale=False)
        grad_w, grad_start, grad_C, grad_A = rescaled.backward(C, need_inputs, need_A, *incoming, u, dt, start)
        grad_readout = grad_C if readout is None else grad_C * units
        return grad_w, grad_start / units, grad_readout, grad_A * (units / units.unsqueeze(1))


def _dense(u: Tensor, A: Tensor, euler: bool, may_rescale: bool = True) -> _Rollout:
    def operator(transposed: bool) -> Operator:
        matrices = A.numpy(force=True)
        if transposed:  # it follows the other's sub-steps, so its own bound need not be tight
            return packing.dense(matrices.transpose(0, 2, 1), len(u), 0, euler)
        return packing.dense(matrices, len(u), u.shape[1], euler)

    return _Rollout(operator, lambda: A, 1 if euler else MAX_SUBSTEPS, may_rescale)


def _sparse(u: Tensor, dt: Tensor, state: Tensor, values: Tensor, index: Tensor, *series: Any) -> _Rollout:
    (rate, _, _), letters, order = series, u.shape[2] + 1, state.shape[1]

    def operator(transposed: bool) -> Operator:
        axes = [0, 2, 1] if transposed else [0, 1, 2]
        return packing.sparse(launch.array(values), launch.array(index)[axes], (letters, order), *series)

    def matrices() -> Tensor:
        return values.new_zeros(letters, order, order).index_put_(tuple(index), values, accumulate=True)

    steps = np.abs(launch.stream(dt, 2))
    needed = rate * float(np.max(steps, initial=0.0, where=np.isfinite(steps))) / SUBSTEP_NORM
    return _Rollout(operator, matrices, int(min(needed + 2, max(MAX_SUBSTEPS, _SPARSE_SUBSTEP_VECTORS // order))))


def rollout(
    u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, A: Tensor, euler: bool
) -> tuple[Tensor, Tensor]:
    return _dense(u, A, euler).forward(readout, u, dt, state)


def rollout_backward(
    grad_y: Tensor, grad_last: Tensor, u: Tensor, dt: Tensor, state: Tensor, *rest: Any
) -> launch.Gradients:
    readout, A, euler, need_inputs, need_matrices = rest
    return _dense(u, A, euler).backward(readout, need_inputs, need_matrices, grad_y, grad_last, u, dt, state)


def sparse_rollout(u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, *system: Any) -> tuple[Tensor, Tensor]:
    return _sparse(u, dt, state, *system).forward(readout, u, dt, state)


def sparse_rollout_backward(
    grad_y: Tensor, grad_last: Tensor, u: Tensor, dt: Tensor, state: Tensor, *rest: Any
) -> launch.Gradients:
    readout, *system, need_inputs, _ = rest
    return _sparse(u, dt, state, *system).backward(readout, need_inputs, False, grad_y, grad_last, u, dt, state)
