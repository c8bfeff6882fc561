"""Starts for a disturbance model: least squares of a free run's errors on their own past, and on the inputs'."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.prediction.predictor import Predictor

_MOST_COLUMNS, _MOST_ENTRIES = 200, 1_500_000
_ROWS_PER_COLUMN = 8
_HEAVIEST = 1e5  # a larger weight sits on the difference of two nearly equal outputs, and the filter would square it
_FAINT = 1e-9  # a ridge in unit scale, so that no weight goes to a column, or a difference of two, that is rounding


def _windows(table: Tensor, lags: int, most: int) -> Tensor:
    """(rows, lags + 1, channels), the latest first: at most so many windows of a table (B, L, channels) without NaN."""
    gaps = pad(table.isnan().any(dim=-1).cumsum(1), (1, 0))
    run, first = (gaps[:, lags + 1 :] == gaps[:, : -lags - 1]).nonzero().T
    kept = torch.linspace(0, len(run) - 1, min(len(run), most), dtype=torch.float64).long()
    return table[run[kept, None], first[kept, None] + torch.arange(lags, -1, -1)]


def autoregression(model: Candidate, errors: Tensor, u: Tensor, most: int, rate: float) -> Predictor:
    """For errors (B, L, p) with NaN, and u (B, L, m or 0). It fades at `rate` or faster.

    Of the `most` lags, it has as many as the Bayesian information criterion asks for.
    """
    p, m, table = errors.shape[-1], u.shape[-1], torch.cat([errors, u], dim=-1)
    most = min(most, _MOST_COLUMNS // (p + m))
    while most:
        columns = most * (p + m)
        windows = _windows(table, most, _MOST_ENTRIES // columns)
        if len(windows) >= _ROWS_PER_COLUMN * columns:
            break
        most //= 2
    else:
        return Predictor.free_running(model)
    constant = torch.ones_like(windows[:, 0, : min(1, m)])
    lagged = torch.cat([windows[:, 1:, :p], windows[:, :-1, p:]], dim=-1).flatten(1)
    rows = torch.cat([constant, lagged, windows[:, 0, :p]], dim=1)
    ridge = _FAINT * len(rows) ** 0.5 * torch.eye(rows.shape[1], dtype=rows.dtype)
    R = torch.linalg.qr(torch.cat([rows, ridge]), mode="r").R

    def criterion(lags: int) -> float:
        used = constant.shape[1] + lags * (p + m)
        return float(len(rows) * R[used:, -p:].square().sum(dim=0).log().sum()) + p * used * math.log(len(rows))

    lags = min(range(min(1, m), most + 1), key=criterion)
    used = constant.shape[1] + lags * (p + m)
    solution = torch.linalg.solve_triangular(R[:used, :used], R[:used, -p:], upper=True)
    own = pad(torch.arange(lags * (p + m)) % (p + m) < p, (constant.shape[1], 0))
    recurrence = solution[own].reshape(lags, p, p).mT.flatten(0, 1)
    found = Predictor(model, pad(recurrence, (0, 0, model.order, 0)), recurrence, recurrence[:, :0]).fading(rate)
    if not (found.recurrence.abs() <= _HEAVIEST).all():
        return Predictor.free_running(model)
    if not m:
        return found
    # The inputs' weights must suit the recurrence as it is now.
    rest = R[:used, -p:] - R[:used, :used][:, own] @ found.recurrence.reshape(lags, p, p).mT.flatten(0, 1)
    offset, weights = torch.linalg.lstsq(R[:used, :used][:, ~own], rest, driver="gels").solution.split([1, lags * m])
    drive = [pad(offset.T, (0, 0, 0, (lags - 1) * p)), weights.reshape(lags, m, p).mT.flatten(0, 1)]
    return replace(found, drive=torch.cat(drive, dim=1))
