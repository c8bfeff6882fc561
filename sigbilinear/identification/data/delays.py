"""Each input's dead time, and the data with the inputs shifted by it."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sigbilinear.identification import budget
from sigbilinear.identification.data.dataset import Dataset, unbroken

_SHORTEST, _LONGEST = 8, 1000  # steps; a shorter delay is left to the model's own states
_MOST_ROWS, _MOST_CHANNELS = 20_000, 12
_OWN_LAGS, _TAPS = 8, 3  # of the outputs and of each input, in the ARX models that are compared
_PLAIN = [(0, 0), (0, _TAPS), (0, 2 * _SHORTEST)]  # first lag and taps of the models without a delay
_BACK = 0, 1, 2, 3, 4, 6, 8, 12, 16, 24  # steps before the strongest lag at which a response may begin


def _basis(columns: Tensor) -> Tensor:
    budget.spend_on_algebra(4 * len(columns) * columns.shape[1] * (columns.shape[1] + 30), 5)
    values, vectors = torch.linalg.eigh(columns.T @ columns)
    kept = values > 1e-13 * values[-1]
    return columns @ (vectors[:, kept] / values[kept].sqrt())


def _lagged(signal: Tensor, rows: Tensor, first: int, count: int) -> Tensor:
    return signal[(rows.unsqueeze(1) - torch.arange(first, first + count)).clamp(min=0)].flatten(1)


def _strongest_lag(u: Tensor, rows: Tensor, basis: Tensor, residual: Tensor, longest: int) -> int:
    """The lag at which u (N,) explains most of the residual, once the basis has had its say."""
    size = 2 * len(u)
    budget.spend_on_algebra(1000 * size * (basis.shape[1] + residual.shape[1]), 10)

    def correlations(signal: Tensor, columns: Tensor) -> Tensor:
        spread = columns.new_zeros(len(signal), columns.shape[1]).index_copy_(0, rows, columns)
        spectrum = torch.fft.rfft(spread, size, dim=0) * torch.fft.rfft(signal, size).conj().unsqueeze(1)
        return torch.fft.irfft(spectrum, size, dim=0)[: longest + 1]

    energy = correlations(u**2, torch.ones_like(basis[:, :1])).squeeze(1)
    new = (energy - correlations(u, basis).square().sum(dim=1)).clamp(min=1e-9 * len(rows))
    return int((correlations(u, residual / residual.norm(dim=0).clamp(min=1e-30)).square().sum(dim=1) / new).argmax())


def dead_times(data: Dataset) -> tuple[int, ...]:
    """For each input, the steps before an ARX model first needs it, by the Bayesian information criterion."""
    inputs, outputs = data.u.shape[1], data.y.shape[1]
    table, delays = data.table[:_MOST_ROWS], [0] * inputs
    rows, longest = (
        torch.from_numpy(unbroken(table, _OWN_LAGS + 1, _MOST_ROWS)) + _OWN_LAGS,
        (int(data.lengths.median()) - data.lead) // 4,
    )
    few = len(rows) < 5 * (_OWN_LAGS * outputs + _TAPS * inputs + _BACK[-1])
    if few or longest < _SHORTEST or inputs + outputs > _MOST_CHANNELS or not data.uniform or data.shared_start:
        return tuple(delays)
    u, y = torch.from_numpy(np.nan_to_num(table)).split([inputs, outputs], dim=1)
    own, target = torch.cat([torch.ones_like(y[rows, :1]), _lagged(y, rows, 1, _OWN_LAGS)], dim=1), y[rows]

    def criterion(columns: Tensor) -> float:
        basis = _basis(columns)
        squares = (target - basis @ (basis.T @ target)).square().sum(dim=0) + 1e-14 * len(rows)
        return len(rows) * float(squares.log().sum()) + outputs * columns.shape[1] * math.log(len(rows))

    for i in [*range(inputs)] * min(2, inputs):  # a second pass, since each input's lag hides behind the others'
        others = torch.cat([own, *(_lagged(u[:, j], rows, delays[j], _TAPS) for j in range(inputs) if j != i)], dim=1)
        basis = _basis(others)
        peak = _strongest_lag(u[:, i], rows, basis, target - basis @ (basis.T @ target), min(longest, _LONGEST))
        spans = [(peak - back, back + _TAPS) for back in _BACK if peak - back >= _SHORTEST]
        scores = {
            span: criterion(torch.cat([others, _lagged(u[:, i], rows, *span)], dim=1))
            for span in spans and _PLAIN + spans
        }
        # The strongest of many lags explains something by luck.
        delays[i] = min(scores, key=lambda span: scores[span] + 2 * math.log(longest) * bool(span[0]), default=(0, 0))[
            0
        ]
    return tuple(delays)


def shifted(data: Dataset, delays: tuple[int, ...]) -> Dataset:
    """The data with each input as the plant gets it. Before a recording, an input is taken to be at its first value.

    The outputs which that guess decides are dropped, unless the input stays there for a while, as in a step test.
    """
    rows, longest = torch.arange(len(data.places)), max(delays)
    u, y = data.u.clone(), data.y.clone()
    for i, delay in enumerate(delays):
        u[:-1, i] = data.u[rows - data.places.clamp(max=delay), i]
    if not data.poor:
        y[:-1][data.places < longest] = math.nan
    return replace(data, u=u, y=y, late=tuple(delay > min(delays) for delay in delays))
