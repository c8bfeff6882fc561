"""ARX models, y_k = Σ a_j y_{k−j} + Σ b_j u_{k−j} + c, as small state-space systems.

They minimise the error one step ahead. So a slow disturbance does not pull their gains as it pulls those of a free run.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sigbilinear.estimation import regression
from sigbilinear.identification import budget
from sigbilinear.identification.candidate import FIRST_NOISE, Candidate
from sigbilinear.identification.data.dataset import Dataset, unbroken
from sigbilinear.identification.judging import stability
from sigbilinear.reduction.realisation import Realisation
from sigbilinear.reduction.square_root import balanced

LAGS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48
_MOST_COLUMNS = 300  # beyond the first lag
_MOST_ENTRIES = 800_000  # of the regression
_ROWS_PER_COLUMN = 3
_FAINT = 1e-13  # a ridge that only keeps nearly equal columns apart


def _shift_system(coefficients: Tensor, inputs: int, lags: int) -> tuple[Tensor, Tensor]:
    """(A, C) for the state (1, y_k, …, y_{k−lags+1}, u_k, …, u_{k−lags+2}), whose coefficients are followed by u's."""
    outputs, order = len(coefficients), coefficients.shape[1] - inputs
    A, past_u = coefficients.new_zeros(1 + inputs, order, order), 1 + lags * outputs
    A[0, 1 : 1 + outputs], A[1:, 1 : 1 + outputs, 0] = coefficients[:, :order], coefficients[:, order:].T
    A[0, 1:past_u, 1:past_u].diagonal(-outputs).fill_(1)
    A[0, past_u:, past_u:].diagonal(-inputs).fill_(1)
    A[1:, past_u:, 0].diagonal().fill_(1)
    A[0, 1:, 1:].diagonal().sub_(1)
    return A, torch.eye(order, dtype=A.dtype)[1 : 1 + outputs]


def _observability(A: Tensor, C: Tensor, horizon: int) -> Tensor:
    flow, gramian = torch.eye(A.shape[1], dtype=A.dtype) + A[0], C.T @ C
    for _ in range(horizon.bit_length()):
        gramian, flow = gramian + flow.T @ gramian @ flow, flow @ flow
        if gramian.trace() > horizon**3:  # it grows faster than a double integrator
            break
    return gramian


class Arx(NamedTuple):
    """A `_shift_system`, the mean of x xᵀ on the `rows` that it was fitted to, and the covariance of its errors."""

    system: Realisation
    moments: Tensor
    errors: Tensor
    rows: int


def arx(data: Dataset, lags: int) -> Arx | None:
    """None if the data is too short for so many lags."""
    inputs, outputs = data.u.shape[1], data.y.shape[1]
    columns = 1 + lags * (inputs + outputs)
    first = unbroken(data.table, lags + 1, max(_MOST_ENTRIES // columns, 2 * _ROWS_PER_COLUMN * columns))
    if len(first) == 0 or (lags > 1 and (columns > _MOST_COLUMNS or len(first) < _ROWS_PER_COLUMN * columns)):
        return None
    budget.spend_on_algebra(len(first) * columns * (columns + 100) + 50 * (columns - inputs) ** 3, 100)
    u, y = torch.from_numpy(data.table[first[:, None] + np.arange(lags, -1, -1)]).split([inputs, outputs], dim=-1)
    rows = torch.cat(
        [torch.ones_like(y[:, 0, :1]), y[:, 1:].flatten(1), u[:, 1:-1].flatten(1), u[:, 0], y[:, 0]], dim=1
    )
    gram = rows.new_zeros(rows.shape[1], rows.shape[1])
    regression.add_gram(gram, rows)
    gram = regression.symmetric(gram) / len(rows)
    normal = gram[:columns, :columns] + _FAINT * columns * torch.eye(columns, dtype=gram.dtype)
    weights = torch.linalg.solve(normal, gram[:columns, columns:])
    A, C = _shift_system(weights.T, inputs, lags)
    errors, order = gram[columns:, columns:] - gram[columns:, :columns] @ weights, A.shape[1]
    return Arx(Realisation(A, C, rows[0, :order], 1.0), gram[:order, :order], errors, len(rows))


def arx_models(data: Dataset, lags: int, orders: list[int]) -> list[Candidate]:
    """The model with so many lags, balanced on the recorded states and cut to each order. None if the data is short."""
    if (whole := arx(data, lags)) is None:
        return []
    inputs, outputs, A, C, P = data.u.shape[1], data.y.shape[1], whole.system.A, whole.system.C, whole.moments
    found = balanced(whole.system, P, _observability(A, C, data.longest), True, True)
    moments, models = found.projection @ P @ found.projection.T, []
    for order in sorted({min(order, len(found.values) + 1, 1 + lags * outputs) for order in orders}):
        small, noise = found.truncated(order), torch.full_like(C[:, 0], FIRST_NOISE)
        A = stability.damped(small.A, True, stability.slowest_rate(data))
        models.append(Candidate(A, small.C, small.s0, moments[:order, :order], noise, True, (True, *[False] * inputs)))
    return models
