"""What is held out: a part that resembles use, and for short data each other part in turn."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.data.excitation import moving_inputs

FOLDS = 4
_HELD_ROWS, _LEAST_SHARE = 10_000, 0.1  # of long data, as small a share is held out as gives so many rows
_LONGER_SHARES = 0.4, 0.55  # for inputs that stand still at the end


def _with_held(data: Dataset, held: Tensor) -> Dataset:
    return replace(data, fitted=held, held=held)


def _by_runs(data: Dataset, share: float, fold: int = 0) -> Dataset:
    """Whole recordings held out, of small and large output alike. Fold 0 holds neither extreme."""
    sizes = torch.segment_reduce(data.y[:-1].nan_to_num().square().sum(dim=1), "mean", lengths=data.lengths)
    every = min(len(sizes), round(1 / share))
    return _with_held(
        data, data.lengths.index_fill(0, sizes.argsort(stable=True)[(every // 2 + fold) % every :: every], 0)
    )


def _by_time(data: Dataset, share: float) -> Dataset:
    """The last `share` of each recording's measurements held out."""
    counts = [(~part.isnan()).any(dim=1).cumsum(0) for part in data.y[:-1].split(data.lengths.tolist())]
    return _with_held(data, torch.stack([(count <= (1 - share) * count[-1]).sum() for count in counts]))


def _holds_runs(data: Dataset) -> bool:
    return bool(((data.held == 0) | (data.held == data.lengths)).all())


def _is_measured(data: Dataset) -> bool:
    scored = data.is_held[:-1] & (data.shared_start | (data.places >= data.window))
    return all(bool((~data.y[:-1][rows].isnan()).any(dim=0).all()) for rows in (data.is_fitted[:-1], scored))


def _is_telling(data: Dataset) -> bool:
    """Whether both parts have measurements, and in one recording also an input that moves."""
    moves = all(moving_inputs(data, rows).any() for rows in (data.is_fitted, data.is_held))
    return _is_measured(data) and (moves or (_holds_runs(data) and len(data.lengths) > 1))


def split(data: Dataset) -> Dataset:
    """Other recordings held out if there are enough, else a later time. The data as it is if no part would tell."""
    share = min(1 / FOLDS, max(_LEAST_SHARE, _HELD_ROWS / len(data.y)))

    def options() -> Iterator[Dataset]:
        if len(data.lengths) >= FOLDS and 2 * data.longest < data.lengths.sum():
            yield _by_runs(data, share)
        yield from (_by_time(data, each) for each in (share, *_LONGER_SHARES))
        yield _by_runs(data, share)

    return next(filter(_is_telling, options()), data)


def other_folds(data: Dataset) -> list[Dataset]:
    """A split data set with each other part held out in turn. The rows after such a part count as a new recording."""
    if _holds_runs(data):
        folds = [_by_runs(data, 1 / FOLDS, fold) for fold in range(1, min(FOLDS, len(data.lengths)))]
    else:
        folds = []
        for k in reversed(range(0 if data.shared_start else FOLDS - 1)):
            begin, end = (data.held * j // (FOLDS - 1) for j in (k, k + 1))
            lengths, held = (torch.stack([part, data.lengths - end], dim=1).flatten() for part in (end, begin))
            folds.append(_with_held(replace(data, lengths=lengths[lengths > 0]), held[lengths > 0]))
    return [fold for fold in folds if _is_telling(fold)]
