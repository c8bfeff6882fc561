"""A system's matrices, laid out as the series kernels read them."""

import math
from functools import cache
from typing import Any

import numpy as np

from sigbilinear.kernels.cpu import launch
from sigbilinear.kernels.cpu.jit import kernel
from sigbilinear.kernels.cpu.rollout.series import Operator
from sigbilinear.kernels.cpu.simd import LANES

_MAX_ORDER_ON_LANES = 96  # above it, a matrix for each lane no longer fits the second-level cache
_NO_PATTERN = np.zeros(0, np.int64)


def dense(A: np.ndarray, batch: int, euler: bool) -> Operator:
    letters, order, _ = A.shape
    width = 1 if batch <= LANES // 2 or (order > _MAX_ORDER_ON_LANES and not euler) else LANES
    size = order if width == LANES else -(-order // LANES)
    padded = size * LANES // width
    (values,) = launch.scratch(A.dtype, -(-letters * padded * padded // LANES))
    values[: letters * padded * padded].reshape(letters, padded, padded)[:, :order, :order] = A.transpose(0, 2, 1)
    bound = np.zeros((letters, letters), A.dtype)
    if not euler:
        _set_frobenius_factor(bound, values[: letters * padded * padded].reshape(letters, -1))
    return Operator(values, _NO_PATTERN, bound, 0, letters, size, width, 0, _eps(A.dtype), euler)


@kernel
def _set_frobenius_factor(R: np.ndarray, A: np.ndarray) -> None:
    """Set R so that ‖R w‖ = ‖Σ w_i A_i‖, by Gram–Schmidt. Terms that cancel, as for an offset, then cost nothing."""
    Q = np.empty(A.shape)
    for i in range(len(A)):
        for e in range(A.shape[1]):
            Q[i, e] = A[i, e]
        for j in range(i + 1):
            product = 0.0
            for e in range(A.shape[1]):
                product += Q[j, e] * Q[i, e]
            if j < i:
                R[j, i] = product
                for e in range(A.shape[1]):
                    Q[i, e] -= product * Q[j, e]
            elif product > 0:
                R[i, i] = length = math.sqrt(product)
                for e in range(A.shape[1]):
                    Q[i, e] /= length


def sparse(
    values: np.ndarray, index: np.ndarray, shape: tuple[int, int], rate: float, degree: int, euler: bool
) -> Operator:
    letters, order = shape
    by_row = np.argsort(index[1], kind="stable")
    letter, row, column = index[:, by_row]
    pattern = np.concatenate([np.stack([column, letter], axis=1).ravel(), np.searchsorted(row, np.arange(order + 1))])
    bound = np.zeros((letters, letters), values.dtype)
    bound[0, 0] = rate
    return Operator(
        values[by_row], pattern, bound, len(values), letters, order, LANES, degree, _eps(values.dtype), euler
    )


@cache
def _eps(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)
