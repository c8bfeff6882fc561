"""Keeping a system bounded on long runs, and checking that it is."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification import budget
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.reduction.stability import growing_modes

_HELD_INPUTS = 4  # the first so many are held at their extremes
_HELD_STEPS = 20  # an input that keeps a level for so long, or for the plant's time constant, has held it
_AMPLITUDE, _FAR = 1.25, 2.0  # times the recorded input: what every model must withstand, and what a tame one does
_BOUND = 5.0  # times the largest output of the data or of the linear model
_STEPS, _LANES, _STRETCH, _PIECE = 1500, 4, 500, 5000  # of a quick probe; and how a probe's input is made and run
_MOST_STEPS, _SIZES = 250_000, (1, 1, 0.3, 0)  # of the long probe, and of the input in each of its lanes
_SHUFFLING = 1e-7  # the effort of making one step of input
_CLEAR = 0.3  # over the plant's memory: the rate of fading that a fit aims at, so that it stays clear of growth
_UNSEEN = 0.01  # growth by this share over the longest recording counts as none
_FORGOTTEN = 0.05  # the share of a wrong starting state that is left after a model's memory


def continuous_poles(eigenvalues: Tensor, sampled: bool) -> Tensor:
    """The poles, per step, of a drift with these eigenvalues."""
    if not sampled:
        return eigenvalues
    return torch.complex((1 + eigenvalues).abs().clamp(min=1e-9).log(), (1 + eigenvalues).angle())


def slowest_rate(data: Dataset) -> float:
    """The least rate at which a mode must fade. The data cannot tell one this slow from an integrator."""
    return 1e-3 / data.longest


def damped(A: Tensor, sampled: bool, margin: float) -> Tensor:
    """A with each mode that grows at the mean input reflected, and each forgetting at least at the rate `margin`."""
    if A.shape[1] == 1 or not A.isfinite().all():
        return A
    budget.spend_on_algebra(200 * A.shape[1] ** 3, 15)
    values, vectors = torch.linalg.eig(A[0, 1:, 1:].double())
    growth = continuous_poles(values, sampled).real
    excess = (growth + growth.abs().clamp(min=margin)).clamp(min=0)
    if not excess.any():
        return A
    shift = (1 + values) * torch.expm1(-excess) if sampled else -excess
    A = A.clone()
    A[0, 1:, 1:] += ((vectors * shift) @ torch.linalg.pinv(vectors)).real.to(A.dtype)
    return A


def held_levels(data: Dataset, steps: int) -> Tensor:
    """Rows of u, (k, m), at the highest and the lowest level that each input stayed beyond for so many steps."""
    u = data.u[:-1]
    windows = u[:, :_HELD_INPUTS].unfold(0, min(steps, len(u)), 1)
    rows = []
    for sign in 1, -1:
        levels, places = (sign * windows).min(dim=-1)
        first = levels.argmax(dim=0)
        rows.append(first + places.gather(0, first.unsqueeze(0)).squeeze(0))
    return u[torch.cat(rows)].unique(dim=0)


def growth_rates(A: Tensor, sampled: bool, levels: Tensor, above: float) -> tuple[Tensor, Tensor]:
    """The rates (k,) over `above` at which modes grow under the held (1, u) of `levels`, and their gradients in A."""
    budget.spend_on_algebra(200 * len(levels) * A.shape[1] ** 3, 15)
    drifts = torch.einsum("li,irs->lrs", levels, A[:, 1:, 1:])
    rates, level, of_drift = growing_modes(drifts, 1.0 if sampled else None, above)
    return rates, pad(levels[level][..., None, None] * of_drift.unsqueeze(1), (1, 0, 1, 0))


def memory(linear: Candidate, limit: int) -> int:
    """The steps, at most `limit`, after which a linear model has forgotten a wrong starting state."""
    drift = linear.A[0, 1:, 1:]
    flow = torch.eye(len(drift), dtype=drift.dtype) + drift if linear.sampled else torch.linalg.matrix_exp(drift)
    response, spread = linear.C[:, 1:], linear.prior.directions[1:]
    steps, stride, last_large, first = 0, 1, 0, float((response @ spread).norm())
    while steps < limit:
        for _ in range(16):
            response, steps = response @ flow, steps + stride
            last_large = steps if not (response @ spread).norm() <= _FORGOTTEN * first else last_large
        flow, stride = flow @ flow, 2 * stride
    return min(limit, last_large + 1)


class Probe:
    """Tests whether a model stays near the data's range: on larger input like the recorded one, and at held levels.

    A plant may itself run away, as an integrator does. So what the `linear` model does is allowed too.
    """

    def __init__(self, data: Dataset, linear: Candidate, memory: int) -> None:
        self._data, self._linear, self._memory = data, linear, memory
        self._levels = held_levels(data, min(_HELD_STEPS, 1 + memory // 3))
        self.sees_forgetting = 2 * memory < data.longest
        self._clear = _CLEAR / memory if self.sees_forgetting else 0.0
        self._largest = max(1.0, float(data.y.nan_to_num().abs().max()))

    def _growth(self, model: Candidate, levels: Tensor, above: float) -> tuple[Tensor, Tensor]:
        levels = pad(levels[: 0 if model.is_linear else None], (0, 0, 1, 0))
        return growth_rates(model.A.double(), model.sampled, pad(levels, (1, 0), value=1.0), above)

    def excess_growth(self, model: Candidate) -> tuple[Tensor, Tensor]:
        """By how much a bilinear model's modes fade too slowly at held levels, over the memory; and the gradients."""
        clear = 0.0 if model.is_linear else self._clear
        rates, gradients = self._growth(model, self._levels, -clear)
        return self._memory * (rates + clear), self._memory * gradients

    def _stays_near(self, model: Candidate, pieces: Callable[[], Iterable[Tensor]]) -> bool:
        """Whether the outputs are bounded under inputs that come in pieces (B, L, m)."""

        def peak(model: Candidate) -> float:
            state, largest = model.moments[0], 0.0
            for u in pieces():
                y, state = model.run(u, torch.ones_like(u[..., 0]), state, model.C)
                largest = max(largest, float(y.abs().max().nan_to_num(math.inf, math.inf)))
            return largest

        ours = peak(model) / _BOUND
        return ours <= self._largest or (math.isfinite(ours) and ours <= peak(self._linear))

    def _holds(self, model: Candidate, levels: Tensor) -> bool:
        """Without feedback, eigenvalues settle this for all time."""
        if model.signals:
            return self._stays_near(model, lambda: [levels.unsqueeze(1).expand(-1, _STEPS, -1)])
        return model.order == 1 or not len(self._growth(model, levels, _UNSEEN / self._data.longest)[0])

    def _shuffled(self, steps: int) -> Iterator[Tensor]:
        random = np.random.default_rng(0)
        for done in range(0, steps, _PIECE):
            yield self._data.u[self._data.shuffled_rows(_LANES, min(_PIECE, steps - done), _STRETCH, random)]

    @cached_property
    def _inputs(self) -> list[Tensor]:
        return list(self._shuffled(_STEPS))

    def _withstands(self, model: Candidate, amplitude: float) -> bool:
        return model.is_linear or self._stays_near(model, lambda: (amplitude * u for u in self._inputs))

    def is_tame(self, model: Candidate) -> bool:
        """Whether it stays near the data's range on input far beyond the recorded one."""
        return self._withstands(model, _FAR)

    def passes(self, model: Candidate) -> bool:
        """Signals that multiply the states can make a run escape all at once, so a model with any must be tame."""
        has_gates = any(model.coupled[1 + model.inputs :])
        return self._holds(model, self._levels) and self._withstands(model, _FAR if has_gates else _AMPLITUDE)

    def lasts(self, model: Candidate, effort: float) -> bool:
        """Whether it stays bounded on input like the recorded one, and on smaller, for as long as this effort allows.

        If no recording shows the plant forget, as a battery does not, the data says nothing of longer runs.
        """
        steps = int(min(_MOST_STEPS, effort / (_LANES * (model.step_effort(_LANES) + _SHUFFLING))))
        steps = steps if self.sees_forgetting else min(steps, 1 + self._data.longest // 4)
        sizes = torch.tensor(_SIZES, dtype=model.A.dtype)[:, None, None]
        return model.is_linear or self._stays_near(model, lambda: (sizes * u for u in self._shuffled(steps)))

    def holds_extremes(self, model: Candidate) -> bool:
        return self._holds(model, held_levels(self._data, 1))
