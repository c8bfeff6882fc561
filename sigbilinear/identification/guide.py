"""Extra training data from a polynomial NARX model, for plants with nonlinear feedback.

A bilinear system expands such a plant in powers of the input, and a recording holds too few large excursions to settle
the high ones. A NARX model has the feedback built in and needs few coefficients. Where it validates about as well, it
labels new and larger inputs, and the bilinear system trains on those beside the measurements.
"""

import itertools
import math
import time
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sigbilinear import regression
from sigbilinear.identification import candidates
from sigbilinear.identification.dataset import Dataset

_DEGREE, _MAX_TERMS, _ROWS = 3, 250, 30_000
_LAGS = 2, 4, 8, 16
_LARGEST_GAIN, _WEIGHT = 1.5, 0.05
_NEW_ROWS, _RUN = 400_000, 2000


@dataclass(frozen=True)
class Guide:
    """`terms` (T, degree, 2) are the (lag, column) of each factor in a table [1 u y]."""

    terms: Tensor
    coefficients: Tensor
    rmse: Tensor | None = None

    @property
    def error(self) -> float:
        return math.inf if self.rmse is None else candidates.overall(self.rmse)

    def run(self, u: Tensor) -> Tensor:
        """The outputs (B, L, p) from rest."""
        from sigbilinear.kernels.cpu.narx import free_run

        table = _table(u, u.new_zeros(*u.shape[:2], len(self.coefficients)))
        free_run(
            table.numpy(), self.terms.numpy(), self.coefficients.contiguous().numpy(), int(self.terms[..., 0].max())
        )
        return table[..., -len(self.coefficients) :]


def _table(u: Tensor, y: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(u[..., :1]), u, y], dim=-1)


def _terms(inputs: int, outputs: int, lags: int, nonlinear_lags: int, with_inputs: bool) -> Tensor | None:
    """The constant, every lagged value, and the products of the most recent ones. None if those are too many."""

    def factors(count: int, with_inputs: bool) -> list[tuple[int, int]]:
        past = [(lag, 1 + inputs + o) for lag in range(1, count + 1) for o in range(outputs)]
        return past + [(lag, 1 + i) for lag in range(count) for i in range(inputs)] * with_inputs

    linear, recent = factors(lags, True), factors(nonlinear_lags, with_inputs)
    if len(linear) + math.comb(len(recent) + _DEGREE, _DEGREE) > _MAX_TERMS:
        return None
    products = (itertools.combinations_with_replacement(recent, degree) for degree in range(2, _DEGREE + 1))
    terms = [(), *((factor,) for factor in linear), *itertools.chain(*products)]
    return torch.tensor([[*term, *[(0, 0)] * (_DEGREE - len(term))] for term in terms])


def _fitted(terms: Tensor, data: Dataset) -> Guide:
    """By least squares on the one-step error, and scored on a free run."""
    table, rows = _table(data.u, data.train), torch.arange(_LAGS[-1], len(data.dt) - 1, 1 + len(data.dt) // _ROWS)
    x = table.T[terms[..., 1:], rows - terms[..., :1]].prod(dim=1).T
    whole = ~x.isnan().any(dim=1)
    problem = regression.LeastSquares(len(terms), data.y.shape[1], False, x.device)
    problem.add(x[whole], data.train[rows[whole]])
    if min(problem.counts()) < 10 * len(terms):
        return Guide(terms, x.new_zeros(data.y.shape[1], len(terms)))
    guide = Guide(terms, regression.readout(problem.spectra(), torch.zeros_like(data.y[0]), regression.GRAM_RESOLUTION))
    errors = [(guide.run(block.u) - block.held)[~block.held.isnan().any(dim=-1)] for block in data.blocks()]
    return replace(guide, rmse=torch.cat(errors).square().mean(dim=0).sqrt())


def best_guide(data: Dataset, deadline: float) -> Guide | None:
    """The NARX model that validates best, the smaller of two that are alike. None unless the steps are equal."""
    best = None
    for recent, with_inputs, lags in itertools.product((1, 2, 3), (False, True), _LAGS) if data.uniform else ():
        terms = _terms(data.u.shape[1], data.y.shape[1], lags, recent, with_inputs)
        if terms is not None and time.monotonic() < deadline:
            guide = _fitted(terms, data)
            if best is None or guide.error * 0.95 ** (1 if len(terms) < len(best.terms) else -1) < best.error:
                best = guide
    return best


def with_guidance(data: Dataset, guide: Guide, generator: torch.Generator) -> Dataset:
    """The data, then lightly weighted runs that the guide labelled: stretches of the training input, scaled up."""
    length = max(_RUN, 8 * data.warmup)
    count = max(8, _NEW_ROWS // length)
    gain = 1 + (_LARGEST_GAIN - 1) * torch.rand(count, 1, 1, generator=generator, dtype=data.u.dtype)
    u = gain * data.u[data.shuffled_rows(count, length, max(20, data.warmup // 4), generator)]
    y = guide.run(u)
    kept = y.abs().amax(dim=(1, 2)) < 2 * _LARGEST_GAIN * data.y.nan_to_num().abs().max()
    u, y = u[kept].flatten(0, 1), y[kept].flatten(0, 1)
    repeats = max(1, round(len(u) / len(data.dt)))  # measurements fill half of each minibatch

    def joined(measured: Tensor, new: Tensor) -> Tensor:
        return torch.cat([*[measured[:-1]] * repeats, new, measured[-1:]])

    ones = torch.ones_like(u[:, 0])
    return replace(
        data,
        u=joined(data.u, u),
        dt=joined(data.dt, ones),
        y=joined(data.y, y),
        fold=joined(data.fold, -ones.long()),
        weight=joined(torch.ones_like(data.dt), _WEIGHT * ones),
        lengths=torch.cat([data.lengths.repeat(repeats), torch.full((int(kept.sum()),), length)]),
    )
