"""Linear models by ARX and by a subspace method, and what the best of them says about the plant."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch

from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.judging import stability
from sigbilinear.identification.judging.validation import Scored, Validation
from sigbilinear.identification.starts import arx, closed_form, designs, growth, subspace, truncation
from sigbilinear.identification.starts.memo import Memo

_ARX, _SUBSPACE = "from ARX({})", "from the subspace method at stride {}"
_FIRST_LAGS = 1, 2, 4, 16  # noise on the output biases the short ones
_ORDER_GROWTH = 1.4
_ROWS = 10_000  # that the subspace method's filter banks are fitted to
_WORTHWHILE = 1.3  # times the lowest error so far
_NOTHING_LINEAR = 0.8  # a linear model's error, against the output's spread


def mean_model(data: Dataset, sampled: bool) -> Candidate:
    one, inputs = data.y.new_ones(1, 1), data.u.shape[1]
    mean = data.train.nanmean(dim=0).unsqueeze(1)
    return Candidate(
        one.new_zeros(1 + inputs, 1, 1), mean, one[0], one, one[0].repeat(len(mean)), sampled, (True, *[False] * inputs)
    )


def starts(
    data: Dataset, validation: Validation, max_order: int, sampled: bool, origins: set[str], memo: Memo
) -> Iterator[list[Scored]]:
    """Scored models, `sampled` or in continuous time, in small batches. The first has the cheapest.

    If there are `origins`, the later batches have only models of those.
    """
    lowest, errors, orders = math.inf, {}, truncation.orders_up_to(max_order, _ORDER_GROWTH)

    def scored(models: list[Candidate], origin: str) -> list[Scored]:
        models = [model if model.sampled == sampled else growth.in_continuous_time(model) for model in models]
        return [replace(validation.of_start(model, _WORTHWHILE * lowest), origin=origin) for model in models]

    def of_arx(lags: int, orders: list[int], cut: slice = slice(None)) -> list[Scored]:
        return memo(("ARX", lags, *orders), lambda: scored(arx.arx_models(data, lags, orders)[cut], _ARX.format(lags)))

    def wanted(origin: str, options: tuple[int, ...]) -> list[int]:
        return [option for option in options if not origins or origin.format(option) in origins]

    mean = memo("mean", lambda: replace(validation(mean_model(data, sampled)), origin="the outputs' mean"))
    yield [mean, *(each for lags in _FIRST_LAGS for each in of_arx(lags, [max_order]))]
    for lags in wanted(_ARX, arx.LAGS):
        found = of_arx(lags, [max_order])
        errors[lags] = min((each.error for each in found), default=math.inf)
        lowest = min(lowest, errors[lags])
        yield [] if lags in _FIRST_LAGS else found
    for lags in sorted(errors, key=errors.__getitem__)[:2]:
        yield of_arx(lags, orders, slice(-1))
    pieces, strides = truncation.pieces_of(data, _ROWS), wanted(_SUBSPACE, closed_form.STRIDES)
    best = None
    for best in closed_form.linear_fits(data, pieces, strides, max_order, sampled, memo):  # noqa: B007
        yield []
    if best is not None:
        fit, origin = best[0], _SUBSPACE.format(best[1])
        yield memo("subspace", lambda: scored(closed_form.truncations(fit, data, pieces, orders), origin))


@dataclass(frozen=True)
class Dynamics:
    """In steps: the plant's poles, strongest first, and how long it remembers."""

    poles: tuple[complex, ...]
    memory: int


def _strongest_poles(linear: Candidate) -> list[complex]:
    """The poles by the share of the output that each carries."""
    linear = linear.whitened()
    values, vectors = torch.linalg.eig(linear.A[0, 1:, 1:])
    share = (linear.C[:, 1:].to(vectors) @ vectors).norm(dim=0) * torch.linalg.pinv(vectors).norm(dim=1)
    poles = stability.continuous_poles(values, linear.sampled)
    return [complex(poles[i]) for i in share.argsort(descending=True) if values[i].imag >= 0]


def _poles_of_even_plant(data: Dataset) -> list[complex]:
    """Where no linear model helps, the output may be quadratic in one, and its own poles are then twice that one's."""
    basis, outputs = subspace.observability(data, 1, 3), data.y.shape[1]
    if basis is None or len(basis) - outputs < 3:
        return []
    halves = (subspace.poles_of(basis, 3, outputs, 1) / 2).tolist()
    return sorted(halves, key=lambda pole: (not 0 < pole.imag < 1.5, abs(pole.real)))


def dynamics_of(linear: Scored, data: Dataset) -> Dynamics:
    model, slowest = linear.candidate, stability.slowest_rate(data)
    if linear.error > _NOTHING_LINEAR and (poles := designs.stable(_poles_of_even_plant(data), slowest)):
        return Dynamics(poles, min(data.longest, 1 + int(3 / min(-pole.real for pole in poles))))
    if model.order == 1:
        return Dynamics((designs.INSTANT,), 1)
    return Dynamics(designs.stable(_strongest_poles(model), slowest), stability.memory(model, data.longest))
