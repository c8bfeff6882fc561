"""A system's matrices, laid out as the series kernels read them."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch

from sigbilinear.kernels.cpu import launch
from sigbilinear.kernels.cpu.jit import kernel
from sigbilinear.kernels.cpu.processor import lane_count
from sigbilinear.kernels.cpu.rollout.panels import FUSED_LETTERS, panel_height
from sigbilinear.kernels.cpu.rollout.series import Operator

_MAX_ORDER_ON_LANES = 96  # above it, a matrix for each lane no longer fits the second-level cache
_STEPS_WORTH_AN_SVD = 20_000  # of all runs together: it then takes a few percent of their time
_NO_PATTERN = np.zeros(0, np.int64)


def dense(A: np.ndarray, batch: int, length: int, euler: bool) -> Operator:
    letters, order, _ = A.shape
    lanes = lane_count(A.itemsize)
    width = 1 if batch <= lanes // 2 or (order > _MAX_ORDER_ON_LANES and not euler) else lanes
    height = panel_height(order) if width == lanes and not euler else 0
    columns = order + -order % max(height, 1)
    size = -(-order // lanes) if width == 1 else columns
    padded = size * lanes // width
    (values,) = launch.scratch(A.dtype, -(-letters * columns * padded // lanes))
    values[: letters * columns * padded].reshape(letters, columns, padded)[:, :order, :order] = A.transpose(0, 2, 1)
    bound = np.zeros((letters, letters), A.dtype)
    if not euler:
        basis = np.empty((letters, columns * padded))
        _set_frobenius_factor(bound, basis, values[: basis.size].reshape(basis.shape))
        if batch * length >= _STEPS_WORTH_AN_SVD and np.isfinite(basis).all():
            bound *= _spectral_share(basis.reshape(-1, padded))
    panels = values
    if height:
        by_panel = values[: letters * size * size].reshape(letters, size, -1, height).transpose(0, 2, 1, 3)
        panels = np.zeros(max(letters, FUSED_LETTERS) * size * size, A.dtype)
        panels[: by_panel.size] = by_panel.ravel()
    return Operator(
        values, panels, _NO_PATTERN, bound, 0, letters, size, columns, width, height, 0, _eps(A.dtype), euler
    )


def _spectral_share(stacked: np.ndarray) -> float:
    """A bound on ‖M‖₂ / ‖M‖_F for every M = Σ c_j Q_j, given the orthonormal Q_j one above the other.

    ‖M‖₂ ≤ ‖c‖ ‖stacked‖₂, and ‖c‖ = ‖M‖_F. At high orders this saves terms, and most of a long step's sub-steps.
    """
    return min(1.0, float(torch.linalg.svdvals(torch.from_numpy(stacked))[0]))


@kernel
def _set_frobenius_factor(R: np.ndarray, Q: np.ndarray, A: np.ndarray) -> None:
    """A = Rᵀ Q by Gram–Schmidt, so that ‖R w‖ = ‖Σ w_i A_i‖_F. Terms that cancel, as for an offset, cost nothing."""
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
    values = values[by_row]
    lanes = lane_count(values.itemsize)
    return Operator(
        values, values, pattern, bound, len(values), letters, order, order, lanes, 0, degree, _eps(values.dtype), euler
    )


@cache
def _eps(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)
