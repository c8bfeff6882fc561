"""Whether a controller set the inputs from the outputs, judged by what it takes to predict each input.

The regressions minimise absolute errors, so that the few rows in which a set point jumps do not hide the controller.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sigbilinear.identification.data.dataset import Dataset, spread_out

_LAGS, _OWN_LAGS = 4, 3  # of y; u has so many times more, since y also tells of its distant past
_MOST_COLUMNS, _ROWS_PER_COLUMN = 64, 8
_MOST_ROWS, _MOST_WORK = 4000, 4e7  # and rows times inputs times the columns' square
_REWEIGHTINGS = 10
_ROUNDING = 1e-6  # of a signal's spread: a smaller error is none
_SMOOTH = 3e-3  # of its spread: an input that its own past predicts so well shows nothing
_CLEARLY, _CHANCE = 1.2, 4.0  # the factor by which y must cut the error; its logarithm for each column per row
_TIED, _LIKELIER = 3.0, 1.03  # the same for a row's own y and the median error, and for one order of u and y
_NORMAL, _JUMPS = 1.7, 3.3  # of `_peakedness`
_NOTHING = 0.02  # of the error without y


@dataclass(frozen=True)
class Loop:
    """What the data shows of a controller. Each lists inputs by number.

    Attributes:
        closed: those that follow the outputs.
        same_row: those of them that follow the outputs in their own row, and so can act on later rows only.
        unexcited: those that follow the outputs and nothing else.
    """

    closed: tuple[int, ...] = ()
    same_row: tuple[int, ...] = ()
    unexcited: tuple[int, ...] = ()


def _errors(columns: Tensor, target: Tensor) -> Tensor:
    """The sizes (N,) of the errors of a regression by least absolute deviations."""
    weights = torch.ones_like(target)
    for _ in range(_REWEIGHTINGS):
        weighted = columns * weights.unsqueeze(1)
        gram = weighted.T @ columns
        gram.diagonal().mul_(1 + 1e-13).add_(1e-100)
        errors = (target - columns @ torch.linalg.solve_ex(gram, target @ weighted).result).abs().nan_to_num(1, 1)
        weights = 1 / (errors + 0.01 * errors.median() + _ROUNDING)
    return errors + _ROUNDING


def _held(y: Tensor) -> Tensor:
    """Each output's last measured value. Bridging a gap would show the future."""
    rows = torch.arange(len(y)).unsqueeze(1) * ~y.isnan()
    return y.gather(0, rows.cummax(dim=0).values).nan_to_num()


def _peakedness(errors: Tensor) -> float:
    """1.25 for normal errors, and far more if a few rows hold them all."""
    return float(errors.square().mean().sqrt() / errors.mean())


def _comes_second(past: Tensor, u: Tensor, y: Tensor) -> bool:
    """Whether u (N,) given y (N,) and then y is the likelier order, for errors of Laplace's distribution."""

    def spread(first: Tensor, second: Tensor) -> float:
        return float(_errors(past, first).mean() * _errors(torch.column_stack([past, first]), second).mean())

    return _LIKELIER * spread(y, u) < spread(u, y)


def loop_of(data: Dataset) -> Loop:
    """With too few rows or too many channels to tell, it shows nothing."""
    inputs, outputs = data.u.shape[1], data.y.shape[1]
    lags = min(_LAGS, _MOST_COLUMNS // (_OWN_LAGS * inputs + outputs))
    width = 1 + lags * (_OWN_LAGS * inputs + outputs) + outputs
    rows = (data.places >= _OWN_LAGS * lags + data.lead).nonzero()
    if lags == 0 or len(rows) < _ROWS_PER_COLUMN * width:
        return Loop()
    count = int(min(_MOST_ROWS, max(_ROWS_PER_COLUMN * width, _MOST_WORK / inputs / width**2)))
    rows = rows[spread_out(len(rows))[:count]]
    u, y = data.u[rows - torch.arange(_OWN_LAGS * lags + 1)], _held(data.y)[rows - torch.arange(lags + 1)]
    own = torch.cat([torch.ones_like(y[:, 0, :1]), u[:, 1:].flatten(1)], dim=1)
    past, closed, same_row, unexcited = torch.cat([own, y[:, 1:].flatten(1)], dim=1), [], [], []
    least = max(_CLEARLY, math.exp(_CHANCE * lags * outputs / len(rows)))
    for i, target in enumerate(u[:, 0].T):
        if (alone := _errors(own, target)).mean() < _SMOOTH:
            continue
        earlier, now = _errors(past, target), _errors(torch.cat([past, y[:, 0]], dim=1), target)
        # A plant's direct effect also ties u to its row's y. But then the set point's jumps would show in that y.
        tied = earlier.median() > _TIED * now.median() and _peakedness(now) > _JUMPS
        if tied and any(_comes_second(past, target, column) for column in y[:, 0].T):
            same_row.append(i)
        if i in same_row or alone.mean() > least * earlier.mean():
            closed.append(i)
        if now.norm() < _NOTHING * alone.norm() and _peakedness(alone) < _NORMAL:
            unexcited.append(i)
    return Loop(tuple(closed), tuple(same_row), tuple(unexcited))
