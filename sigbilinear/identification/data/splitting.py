"""Folds: the data with each of a few parts held out in turn. The rows after such a part count as a new recording."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification import settings
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.data.excitation import moving_inputs

_MOST_PARTS = 10
_BLOCKS = 1, 2, 4  # that a fold holds out of each recording


def _holding(data: Dataset, held: Tensor) -> Dataset:
    """With the rows (N,) that are marked held out."""
    piece = ((data.places == 0) | (held.roll(1) & ~held)).cumsum(0) - 1
    fitted = piece[~held].bincount(minlength=int(piece[-1]) + 1)
    return replace(data, lengths=piece.bincount(), fitted=fitted, held=fitted)


def _turns(parts: int) -> list[int]:
    """Which of so many parts are held out, evenly spread, counted back from the last."""
    count = min(parts, settings.FOLDS)
    return [k * parts // count for k in range(count)]


def _by_recordings(data: Dataset, parts: int) -> list[Dataset]:
    """Whole recordings, of small and large output alike. The first fold holds out neither extreme."""
    sizes = torch.segment_reduce(data.y[:-1].nan_to_num().square().sum(dim=1), "mean", lengths=data.lengths)
    parts = min(len(sizes), parts)
    part = (parts // 2 - sizes.argsort(stable=True).argsort()).repeat_interleave(data.lengths) % parts
    return [_holding(data, part == turn) for turn in _turns(parts)]


def _by_time(data: Dataset, parts: int, blocks: int) -> list[Dataset]:
    """Stretches with equal shares of each recording's measurements. The first fold holds out the last."""
    before = pad((~data.y[:-1].isnan()).any(dim=1).cumsum(0), (1, 0))
    first, end = (before[rows].repeat_interleave(data.lengths) for rows in (data.starts, data.starts + data.lengths))
    part = (end - before[1:]) * parts * blocks // (end - first).clamp(min=1) % parts
    return [_holding(replace(data, shared_start=False), part == turn) for turn in _turns(parts)]


def _is_measured(fold: Dataset) -> bool:
    scored = fold.is_held[:-1] & (fold.shared_start | (fold.places >= fold.window))
    return all(bool((~fold.y[:-1][rows].isnan()).any(dim=0).all()) for rows in (fold.is_fitted[:-1], scored))


def _moves(fold: Dataset) -> bool:
    return all(moving_inputs(fold, rows).any() for rows in (fold.is_fitted, fold.is_held))


def _is_excited(fold: Dataset) -> bool:
    """Whether the fitted rows keep a fair share of the variance of each input, and of each combination of them."""
    fitted, whole = (torch.atleast_2d(u.T.cov(correction=0)) for u in (fold.u[fold.is_fitted], fold.u[:-1]))
    return bool(torch.linalg.eigvalsh(fitted - settings.EXCITED * whole)[0] > -1e-3)


def _options(data: Dataset) -> Iterator[list[Dataset]]:
    """Ways to fold, the most like use first, each with those of its folds that can judge a model."""
    parts = min(_MOST_PARTS, max(settings.FOLDS, len(data.y) // settings.HELD_ROWS))
    count = len(data.lengths)
    whole = list(filter(_is_measured, _by_recordings(data, parts))) if count > 1 else []
    if data.shared_start or (count >= settings.FOLDS and 2 * data.longest < data.lengths.sum()):
        yield whole
    for blocks in _BLOCKS:
        yield [fold for fold in _by_time(data, parts, blocks) if _is_measured(fold) and _moves(fold)]
    yield whole


def folds(data: Dataset) -> list[Dataset]:
    """The first way to fold in which every fold can learn and judge, or else the nearest. Empty if there is none."""
    nearest: tuple[int, int, list[Dataset]] = 0, 0, []
    for option in _options(data):
        excited = list(filter(_is_excited, option))
        if len(excited) == settings.FOLDS or (data.shared_start and excited and excited[0].shared_start):
            return excited
        nearest = max(nearest, (len(excited), len(option), excited or option), key=lambda each: each[:2])
    return nearest[2]


def everywhere(data: Dataset) -> Dataset:
    """The data with every row judged, in pieces no longer than those that folds hold out."""
    if data.shared_start or data.poor:
        return data
    piece = (data.places % min(settings.HELD_ROWS, -(-len(data.places) // settings.FOLDS)) == 0).cumsum(0) - 1
    lengths = piece.bincount()
    return replace(data, lengths=lengths, fitted=lengths, held=torch.zeros_like(lengths))
