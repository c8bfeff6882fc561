"""Predictors to fit from. A plant may be unstable, but its predictor must not be."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import torch
from torch.nn.functional import pad

from sigbilinear.identification import budget
from sigbilinear.identification.candidate import FIRST_NOISE, Candidate
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.prediction.predictor import Predictor, steady_gain
from sigbilinear.identification.starts import arx
from sigbilinear.reduction.square_root import balanced

_LAGS = 1, 2, 4, 8, 16, 32
_SINGULAR = 1e-3  # of a step's largest singular value: the gain cannot act through what is smaller
_SHARES = 0.9, 0.0  # of the gain: a load starts with the first that is stable
_DOUBT = 1e-6  # of each state, beside the inputs' effect


def _akaike(found: arx.Arx) -> float:
    variances = found.errors.diagonal().clamp(min=1e-12)
    return float(variances.log().sum()) + 2 * found.system.C.numel() / found.rows


def _reductions(whole: arx.Arx, lags: int, orders: list[int]) -> Iterator[Predictor]:
    """Balanced as a predictor, whose inputs are u and y. That forgets within `lags` steps, whatever the plant does."""
    A, C = whole.system.A, whole.system.C
    budget.spend_on_algebra((100 + lags) * C.shape[1] ** 3, 60 + 3 * lags)
    flow = torch.eye(C.shape[1], dtype=C.dtype) + A[0]
    closed, rows = flow - flow @ C.T @ C, [C]
    for _ in range(lags):
        rows.append(rows[-1] @ closed)
    before = whole.moments - C.T @ whole.errors @ C  # of the state that has not seen its row's y
    seen = torch.cat(rows)
    found = balanced(whole.system, before, seen.T @ seen, True, True)
    moments, coupled = found.projection @ whole.moments @ found.projection.T, (True, *[False] * (len(A) - 1))
    for order in sorted({min(order, len(found.values) + 1) for order in orders} - {1}):
        small, noise = found.truncated(order), torch.full_like(C[:, 0], FIRST_NOISE)
        model = Candidate(small.A, small.C, small.s0, moments[:order, :order], noise, True, coupled)
        step = torch.eye(order - 1, dtype=C.dtype) + small.A[0, 1:, 1:]
        gains = torch.linalg.pinv(step, rtol=_SINGULAR) @ (found.projection @ flow @ C.T)[1:order]
        yield replace(Predictor.free_running(model), gains=pad(gains, (0, 0, 1, 0)))


def linear(data: Dataset, orders: list[int]) -> Iterator[Predictor]:
    """Sampled ones of these orders, from the best ARX model and the next longer. Feedback does not bias a long one."""
    fits = {lags: found for lags in _LAGS if (found := arx.arx(data, lags))}
    best = min(fits, key=lambda lags: _akaike(fits[lags]), default=0)
    for lags in sorted({best, 2 * best} & fits.keys()):
        yield from _reductions(fits[lags], lags, orders)


def under_load(data: Dataset, orders: list[int], pole: float) -> Iterator[Predictor]:
    """The same with a load of this pole, from the data without what that adds. It takes no state of the system then."""
    earlier = torch.arange(len(data.y)) - pad(data.places > 0, (0, 1)).long()
    for start in linear(replace(data, u=data.u - pole * data.u[earlier], y=data.y - pole * data.y[earlier]), orders):
        options = (replace(start, gains=(1 - share) * start.gains).with_pole(pole, share) for share in _SHARES)
        yield from islice((each for each in options if each.radius < 1), 1)


def stabilised(model: Candidate) -> Predictor:
    """With the gains that suit noise on its inputs, as large as they are, and little on its outputs."""
    free = Predictor.free_running(model)
    if model.order == 1:
        return free
    if not math.isfinite(free.radius):
        raise torch.linalg.LinAlgError("The system overflows in one step.")
    B, C = (model.A[1:, 1:] @ model.moments[0]).T.numpy(), model.C[:, 1:].numpy()
    doubt = _DOUBT * np.eye(len(B)) / max(float(np.square(C).sum()), 1e-100)
    gains = steady_gain(free.error_step.numpy(), C, B @ B.T + doubt, FIRST_NOISE**2 * np.eye(len(C)))
    return replace(free, gains=pad(torch.from_numpy(gains), (0, 0, 1, 0)))


def delayed(predictor: Predictor) -> Predictor:
    """For a sampled system whose inputs come a row earlier. Its state is a step ahead, with the outputs behind it."""
    model, (p, r) = predictor.model, predictor.model.C.shape
    later, identity = model.padded(p), torch.eye(p, dtype=model.A.dtype)
    later.A[0, r:] = torch.cat([model.C, -identity], dim=1)
    lift, G = torch.cat([torch.eye(r, dtype=identity.dtype), model.C]), predictor.gains[:r]
    later = replace(later, C=pad(identity, (r, 0)), start=lift @ model.start, moments=lift @ model.moments @ lift.T)
    gains = [G[:1], Predictor.free_running(model).error_step @ G[1:], model.C @ G, predictor.gains[r:]]
    return replace(predictor, model=later, gains=torch.cat(gains))
