"""Poles of the best linear model, by a subspace method (PO-MOESP). They set the memory of every later model."""

import numpy as np
import torch
from torch import Tensor

from sigbilinear.identification import budget
from sigbilinear.identification.data.dataset import Dataset, unbroken

_MAX_WINDOWS = 8000
_MAX_COLUMNS = 400
_HORIZONS = 24, 48  # steps of past and of future, the least and the most that are asked for
_ROWS_PER_COLUMN = 4


def observability(data: Dataset, stride: int, max_order: int) -> Tensor | None:
    """Columns (horizon·p, ·) that span the free responses, strongest first. None if the data is too short or too wide.

    They are the directions of the future outputs that the past explains once the future inputs are accounted for.
    The data is averaged over `stride` steps.
    """
    inputs, outputs = data.u.shape[1], data.y.shape[1]
    joined = data.table[: len(data.table) // stride * stride].reshape(-1, stride, inputs + outputs).mean(axis=1)
    wanted = min(max(_HORIZONS[0], 2 * max_order // outputs), _HORIZONS[1])
    horizon = min(wanted, _MAX_COLUMNS // (2 * (inputs + outputs)))
    while True:
        if horizon < 2:
            return None
        first, columns = unbroken(joined, 2 * horizon, _MAX_WINDOWS), 2 * horizon * (inputs + outputs)
        if len(first) >= _ROWS_PER_COLUMN * columns:
            break
        horizon = horizon * 3 // 4
    budget.spend_on_algebra(len(first) * columns * (2 * columns + 100), 50)
    past, future = torch.from_numpy(joined[first[:, None] + np.arange(2 * horizon)]).split(horizon, dim=1)
    parts = [
        torch.ones_like(past[:, 0, :1]),
        future[..., :inputs].flatten(1),
        past.flatten(1),
        future[..., inputs:].flatten(1),
    ]
    table = torch.cat(parts, dim=1)
    # A faint ridge keeps slow inputs, whose columns are nearly equal, from adding arbitrary directions.
    R = torch.linalg.qr(torch.cat([table, 1e-9 * torch.eye(table.shape[1], dtype=table.dtype)]), mode="r").R
    begin, end = 1 + horizon * inputs, table.shape[1] - horizon * outputs
    return torch.linalg.svd(R[begin:end, end:].T, full_matrices=False).U


def poles_of(basis: Tensor, order: int, outputs: int, stride: int) -> np.ndarray:
    """The continuous-time poles, per median step, of the model with `order` states."""
    shift = torch.linalg.lstsq(basis[:-outputs, :order], basis[outputs:, :order], driver="gelsd").solution
    z = torch.linalg.eigvals(shift).numpy()
    z = z[z.imag >= 0]
    return (np.log(np.abs(z).clip(min=1e-9)) + 1j * np.abs(np.angle(z))) / stride
