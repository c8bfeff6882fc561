"""Stochastic gradient descent on the free-run error, for models with too many parameters for Gauss–Newton."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sigbilinear.identification import budget, settings
from sigbilinear.identification.candidate import STIFFEST, Candidate, moments_of, steps_in
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.fitting import coordinates
from sigbilinear.identification.fitting.soap import Soap
from sigbilinear.identification.judging import stability
from sigbilinear.identification.judging.boundedness import Boundedness
from sigbilinear.kernels import ops
from sigbilinear.kernels.cpu.feedback.operators import feedback_backward

_LANES, _ROWS = 16, 4096  # of a minibatch: a multiple of the first, and about the second
_LEAST_REACH = 128  # steps that a gradient reaches back
_SAMPLE = 20_000  # rows on which the states are measured
_RATE, _WARM_UP = 0.12, 50  # the first step size, and the steps in which it is reached
_ROUND, _ROUND_SHARE = 100, 0.15  # a round's steps, at least, and as a share of those before it
_GROWTH_EVERY = 10  # steps between two looks at the modes that grow
_STEEPEST = 1e12  # a gradient whose square still fits float32
_BLOW_UP, _AFTER_BLOW_UP = 20.0, 0.7  # times the usual loss; and the share of the step size that is then kept


def _step_shapes(start: Candidate, data: Dataset, memory: int) -> Tensor:
    """Matrices D_i, (letters, n, n), such that a change D_i Θ of A_i moves the states by about Θ.

    A mode that forgets at rate ρ sums a steady push over 1/ρ steps, and one that follows an input with correlation
    time τ as a random walk. The rates are the inverse eigenvalues of the Gramian of the whole state.
    """
    drift = stability.damped(start.A, start.sampled, stability.slowest_rate(data))[0, 1:, 1:]
    identity = torch.eye(len(drift), dtype=drift.dtype)
    flow, gramian = identity + drift if start.sampled else torch.linalg.matrix_exp(drift), identity
    for _ in range(math.ceil(math.log2(4 * memory))):
        gramian, flow = gramian + flow.T @ gramian @ flow, flow @ flow
    times, vectors = torch.linalg.eigh(gramian.nan_to_num(0, 0, 0))
    rate = 1 / times.clamp(1, 4 * memory)
    kept = torch.cat([data.correlation_times, data.correlation_times.mean().expand(start.signals)])
    pushes = torch.cat([rate.unsqueeze(0), (rate * torch.maximum(rate, 1 / kept.unsqueeze(1))).sqrt()])
    return (vectors * pushes.unsqueeze(1)) @ vectors.T


class _Lanes:
    """Runs that walk through the recordings window by window, each carrying its state along.

    So slow modes and slow instabilities show in the error. Where a state is not known, its run goes unscored for as
    long as the plant remembers.
    """

    def __init__(self, model: Candidate, data: Dataset, memory: int, reach: int) -> None:
        self._data, self._memory = data, memory
        window = min(max(_LEAST_REACH, 4 * memory), reach, data.longest)
        self._first, self._lengths = data.cuts(window)
        count = min(len(self._first), _LANES * max(1, round(_ROWS / _LANES / window)))
        count = min(count, _ROWS // 2 // window) if model.signals else count  # their kernel has no use for many
        self._opens = data.places[self._first] == 0
        options = self._opens.nonzero().flatten() if data.shared_start else torch.arange(len(self._first))
        self._at = options[(torch.arange(count) * len(options)) // count]
        self.state, self._age = model.moments[0].float().repeat(count, 1), torch.zeros(count, 1)

    def next(self, start: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """u, dt, y, and which runs begin at `start`."""
        at, data = self._at, self._data
        rows, opens = data.rows(self._first[at], self._lengths[at]), self._opens[at]
        u, dt, y = (column[rows].float() for column in (data.u, data.dt, data.y))
        self.state[opens], self._age[opens] = start, 0
        if not data.shared_start:
            y[self._age + torch.arange(rows.shape[1]) < min(3 * self._memory, data.longest // 8)] = math.nan
        self._at, self._age = (at + 1) % len(self._first), self._age + self._lengths[at].unsqueeze(1)
        return u, dt, y, opens & data.shared_start


class Descent:
    """SOAP in float32. A round gives the mean of its later iterates; one that gains nothing halves the step size."""

    has_all_data, ridge, settled = True, 0.0, False

    def __init__(
        self, start: Candidate, data: Dataset, memory: int, boundedness: Boundedness, rate: float, reach: int
    ) -> None:
        self._data, self._memory, self._reach = data, memory, reach
        self._sample = data.segments(data.longest if data.shared_start else _SAMPLE // _LANES, _SAMPLE)
        self._safe = coordinates.natural(start, data, self._sample)[0]
        self._rate, self._steps, self._averaged = _RATE * rate, 0, 0
        self._boundedness = boundedness
        self._allowed = (torch.tensor(start.coupled)[:, None, None] | (torch.arange(start.order) == 0)).float()
        self._coupled = 1 + max(letter for letter, coupled in enumerate(start.coupled) if coupled)
        self._shapes = _step_shapes(self._safe, data, memory).float()
        self._restart()

    def _of_terms(self, rows: Tensor) -> Tensor:
        """(n, F): those entries of the rows (letters, n, r) that the model's terms allow."""
        return rows[self._safe.terms[:, 0], :, self._safe.terms[:, 1]].T

    def _restart(self) -> None:
        model = self._safe
        self._parts = [part.float().contiguous() for part in (model.A, model.C, model.offset_K, model.start[None])]
        A, C, K, start = self._parts
        self._optimisers = [Soap(part) for part in (self._of_terms(A[:, 1:]), C, K, start[:, 1:])]
        self._lanes, self._age, self._usual = _Lanes(model, self._data, self._memory, self._reach), 0, math.inf

    def _gradients(self) -> tuple[Tensor, ...] | None:
        """Of the root mean square error of a minibatch, in A, C, K and the start. None if the model blew up."""
        (A, C, K, start), model = self._parts, self._safe
        if replace(model, A=A).stiffness > STIFFEST:  # it could not be returned, and a step might take seconds
            return None
        u, dt, measured, shared = self._lanes.next(start[0])
        budget.spend((4 if model.signals else 1.5) * steps_in(dt) * model.step_effort(len(u)))
        budget.spend_on_algebra(len(model.terms) ** 2 * 2 * model.order + 200 * u.numel(), 60)
        options = (K, model.rectifying, model.max_step) if model.signals else ()
        args: tuple[Any, ...] = u, dt, self._lanes.state, C, A, *options, model.sampled
        y, self._lanes.state = (ops.feedback if model.signals else ops.rollout)(*args)
        errors, count = torch.where(measured.isnan(), 0.0, y - measured), max(1, int(measured.isfinite().sum()))
        loss = math.sqrt(float(errors.square().sum()) / count)
        if not loss <= min(1e3, _BLOW_UP * self._usual):
            return None
        if loss > 0:
            self._usual = loss if math.isinf(self._usual) else max(loss, 0.99 * self._usual)
        incoming = errors / max(loss * count, 1e-20), torch.zeros_like(self._lanes.state)
        if model.signals:
            *_, grad_state, grad_C, grad_A, grad_K = feedback_backward(*incoming, *args, coupled=self._coupled)
            grad_K[:, model.order] = 0
        else:
            (_, grad_state, grad_C, grad_A), grad_K = ops.rollout_backward(*incoming, *args, False, True), K
        gradients = grad_A, grad_C, grad_K, grad_state[shared].sum(0, keepdim=True)
        return gradients if all(part.norm() < _STEEPEST for part in gradients) else None

    def _against_growth(self, gradient: Tensor) -> Tensor:
        """The gradient of the price on growing modes, no larger than that of the error."""
        A = self._parts[0]
        if self._age % _GROWTH_EVERY == 1:
            price = self._boundedness.price(replace(self._safe, A=A), settings.DESCENT_RANGE_PRICE)
            slopes = price.gradients.flatten(1).float() / 2
            self._growth = price.values.float() / 2 - slopes @ A.flatten(), slopes
        offsets, slopes = self._growth
        push = (self._usual * (offsets + slopes @ A.flatten()).clamp(min=0) @ slopes).view_as(A) * self._allowed
        sizes = [(self._shapes @ part[:, 1:]).norm() for part in (gradient, push)]
        return (push * (sizes[0] / sizes[1].clamp(min=1e-20)).clamp(max=1)).nan_to_num(0, 0, 0)

    def _descend(self) -> bool:
        gradients, (A, C, K, start), model = self._gradients(), self._parts, self._safe
        if gradients is None:
            return False
        self._age += 1
        size = self._rate * min(1.0, self._age / _WARM_UP) / math.sqrt(model.order)
        grad_A = gradients[0] * self._allowed
        grad_A += 0 if model.signals else self._against_growth(grad_A)
        direction, shaped = torch.zeros_like(A[:, 1:]), self._of_terms(self._shapes @ grad_A[:, 1:])
        direction[model.terms[:, 0], :, model.terms[:, 1]] = self._optimisers[0].direction(shaped).T
        A[:, 1:] -= size * self._shapes @ direction
        C -= size * self._optimisers[1].direction(gradients[1])
        if model.signals:
            K -= size * self._optimisers[2].direction(gradients[2])
            K[:, 0] += K[:, model.order]  # the constant state does the work of b
            K[:, model.order] = 0
        if self._data.shared_start and gradients[3].any():
            start[:, 1:] -= size * self._optimisers[3].direction(gradients[3][:, 1:])
        return True

    def step(self, gaining: bool) -> Candidate | None:
        """One minibatch, and at the end of a round its model."""
        if self._averaged == 0:
            self._rate /= 1 if gaining else 2
            self._means = [part.double() for part in self._parts]
        if not self._descend():
            self._rate *= _AFTER_BLOW_UP
            self._restart()
        self._steps += 1
        self._averaged += 1
        for mean, part in zip(self._means, self._parts, strict=True):
            mean.lerp_(part.double(), 2 / (self._averaged + 1))
        if self._averaged < max(_ROUND, _ROUND_SHARE * self._steps):
            return None
        self._averaged = 0
        return self._mean_model()

    def _mean_model(self) -> Candidate:
        (A, C, K, start), model, sample = self._means, self._safe, self._sample
        if model.signals:
            model = replace(model, K=torch.cat([K[:, : model.order], K[:, model.order + 1 :]], dim=1))
        else:
            A = stability.damped(A, model.sampled, stability.slowest_rate(self._data))
        model = replace(model, A=A, C=C, start=start[0])
        if model.stiffness <= STIFFEST:
            states = model.run(sample.u, sample.dt, coordinates.starting_states(model, self._data, sample), None)[0]
            noise = (states @ C.T - sample.y).square().nanmean(dim=(0, 1)).sqrt().nan_to_num(1.0).clamp(1e-9, 1e3)
            if (moments := moments_of(states, sample.dt)).isfinite().all():
                model = replace(model, moments=moments, noise=noise)
                self._safe = model if noise.norm() < 2 * self._safe.noise.norm() else self._safe
        return model
