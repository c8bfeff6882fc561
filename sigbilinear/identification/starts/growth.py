"""Larger models with the same outputs: spare states and feedback signals for a fit to put to use."""

import cmath
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Dataset

_FASTEST = 2.0  # a new state's rate in continuous time
_FIRST_IS_FAST = 0.4  # this often: a state that follows at once can hold a nonlinearity at the input or the output
_BIAS, _SLOPES = 0.6, (0.4, 1.5)  # of a new signal's argument, in standard deviations of the data
_CHAINED = 0.3  # the weight of new states in the drive of newer ones, since long chains of products have heavy tails


def _random_pole(poles: tuple[complex, ...], random: np.random.Generator) -> complex:
    """A pole of the plant, the sum or difference of two, or a real one. The strongest are drawn most often."""
    first, second = (poles[int(len(poles) * random.random() ** 2)] for _ in range(2))
    options = first, first + second, first + second.conjugate(), -2 * abs(first), first.real / 3, -_FASTEST
    pole = complex(options[random.integers(len(options))])
    return complex(max(pole.real * random.uniform(0.7, 1.3), -_FASTEST), pole.imag)


def with_couplings(model: Candidate, data: Dataset) -> Candidate:
    """The model with its inputs free to multiply its states, but for those that will come out of a delay line."""
    free = [not late for late in data.late or (False,) * model.inputs]
    return replace(model, coupled=(True, *free, *model.coupled[1 + model.inputs :]))


def with_states(
    model: Candidate, order: int, poles: tuple[complex, ...], data: Dataset, random: np.random.Generator
) -> Candidate:
    """The model with `order` states. The new ones filter random mixtures of its terms, and nothing reads them."""
    old = at = model.order
    if order <= old:
        return model
    model = model.whitened().padded(order - old)
    A = model.A
    times = torch.cat([data.correlation_times, data.correlation_times.mean().expand(model.signals)])
    allowed = torch.tensor(model.coupled[1:])[:, None, None] | (torch.arange(order) == 0)
    while at < order:
        pole = complex(-_FASTEST) if at == old and random.random() < _FIRST_IS_FAST else _random_pole(poles, random)
        size = 2 if pole.imag and at + 1 < order else 1
        pole = pole if size == 2 else complex(pole.real)
        value, new = cmath.exp(pole) - 1 if model.sampled else pole, slice(at, at + size)
        A[0, new, new] = A.new_tensor([[value.real, value.imag], [-value.imag, value.real]])[:size, :size]
        rate, terms = min(1.0, -pole.real), int(allowed[..., :at].sum())
        gain = (rate * (1 / times).clamp(min=rate) / terms).sqrt()  # for a state of about unit size
        drive = torch.from_numpy(random.standard_normal((len(times), size, at))) * allowed[..., :at]
        A[1:, new, :at] = gain[:, None, None] * drive
        A[1:, new, old:at] *= _CHAINED
        at += size
    model.moments.diagonal()[old:] = 1
    return model


def with_signals(model: Candidate, count: int, coupled: bool, random: np.random.Generator) -> Candidate:
    """The model with more feedback signals, about half of each kind, that have no effect yet.

    Each looks along a random direction, which leans to the outputs and their rates: friction and springs live there.
    """
    model = model.whitened()
    r, m = model.order, model.inputs
    seen = torch.cat([model.C, model.C @ model.A[0]])[:, 1:]
    seen = seen / seen.norm(dim=1, keepdim=True).clamp(min=1e-12)
    axes = torch.block_diag(seen, torch.eye(m, dtype=seen.dtype))
    directions = torch.from_numpy(random.standard_normal((count, r - 1 + m))) / (r - 1 + m) ** 0.5
    leaning = torch.from_numpy(random.random((count, 1)))
    directions = directions * leaning + axes[random.integers(len(axes), size=count)] * (1 - leaning)
    directions *= torch.from_numpy(random.uniform(*_SLOPES, (count, 1))) / directions.norm(dim=1, keepdim=True)
    new = torch.cat([torch.from_numpy(random.normal(0, _BIAS, (count, 1))), directions], dim=1)
    rectifying, place = (count + int(random.integers(2))) // 2, model.signals - model.rectifying
    K = torch.cat([model.K[:place], new, model.K[place:]]) if model.signals else new
    place += 1 + m
    A = torch.cat([model.A[:place], model.A.new_zeros(count, r, r), model.A[place:]])
    letters = (*model.coupled[:place], *[coupled] * count, *model.coupled[place:])
    return replace(model, A=A, K=K, coupled=letters, rectifying=model.rectifying + rectifying)


def _logarithm(change: Tensor) -> Tensor:
    """Of the steps Z = I + change, (..., r, r), by three terms of log Z = 2 artanh S with S = (Z − I)(Z + I)⁻¹.

    They keep the steady state and the slow poles, and give a finite pole for one that forgets at once.
    """
    identity = torch.eye(change.shape[-1], dtype=change.dtype)
    S = change @ torch.linalg.pinv(2 * identity + change)
    square = S @ S
    logarithm = 2 * (identity + square / 3 + square @ square / 5) @ S
    return pad(logarithm[..., 1:, :], (0, 0, 1, 0))  # the constant state stays exactly so


def in_continuous_time(model: Candidate) -> Candidate:
    """A sampled model without feedback, with about the same steps for inputs within a standard deviation."""
    drift, inputs = model.A[:1], model.A[1:]
    slopes = (_logarithm(drift + inputs) - _logarithm(drift - inputs)) / 2
    A = torch.cat([_logarithm(drift), slopes])
    A[:, :, 1:] *= A.new_tensor(model.coupled)[:, None, None]
    return replace(model, A=A, sampled=False)


def with_squares(model: Candidate) -> Candidate:
    """A continuous model without feedback, with the products of its states as further states, which nothing reads.

    They obey a bilinear system too: (x ⊗ x)' = (A ⊗ I + I ⊗ A)(x ⊗ x). Those with the constant state are x itself.
    """
    model = model.whitened()
    r = model.order
    first, second = torch.triu_indices(r, r)
    place = torch.zeros(r, r, dtype=torch.long)  # of each product among the new states
    place[first, second] = place[second, first] = torch.arange(len(first))
    larger = model.padded(len(first) - r)
    A = torch.zeros_like(larger.A)
    for i, j in (first, second), (second, first):
        A.scatter_add_(2, place[j].expand(len(A), -1, -1), model.A[:, i])
    larger.moments.diagonal()[r:] = 1
    return replace(larger, A=A, start=model.start[first] * model.start[second])


def mean_of(models: list[Candidate], start: Tensor, moments: Tensor) -> Candidate:
    """The models, of one form, side by side with the mean of their outputs. They share the constant state."""
    m, order = models[0].inputs, 1 + sum(model.order - 1 for model in models)
    known, C = start.new_zeros(1 + m, order, order), start.new_zeros(len(models[0].C), order)
    signals, at = [], 1
    for model in models:
        own = pad(torch.arange(at, at + model.order - 1), (1, 0))
        place = torch.eye(order, dtype=start.dtype)[own]
        A, at = place.T @ model.A @ place, at + model.order - 1
        known, C = known + A[: 1 + m], C + model.C @ place / len(models)
        for j, row in enumerate(model.K):
            K = torch.cat([row[: model.order] @ place, row[model.order :]])
            signals.append((j >= model.signals - model.rectifying, A[1 + m + j], K, model.coupled[1 + m + j]))
    coupled = tuple(any(model.coupled[letter] for model in models) for letter in range(1 + m))
    mean = Candidate(known, C, start, moments, models[0].noise, models[0].sampled, coupled)
    mean = replace(mean, max_step=min(model.max_step for model in models))
    if not signals:
        return mean
    rectifies, effects, rows, gates = zip(*sorted(signals, key=lambda signal: signal[0]), strict=True)
    A = torch.cat([known, torch.stack(effects)])
    return replace(mean, A=A, K=torch.stack(rows), coupled=coupled + gates, rectifying=sum(rectifies))
