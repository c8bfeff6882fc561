"""The closed-form fit of a readout: features are streamed into least squares, on one process or several."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from sigbilinear.arguments import checks, runs
from sigbilinear.estimation import regression
from sigbilinear.estimation.regression import LeastSquares
from sigbilinear.progress import progress_bar

Features = Callable[[Tensor, Tensor, Tensor | None], tuple[Tensor, Tensor]]  # (u, dt, state) -> (features, state)

_HELD_OUT = 5  # one run in five, or the last fifth of each of a few
_FINEST_CUTOFF = 1e-11


@dataclass(frozen=True)
class Ranks:
    """The processes that share a fit; just this one unless `active`."""

    active: bool
    group: dist.ProcessGroup | None
    device: torch.device

    def largest(self, value: float) -> float:
        if not self.active:
            return value
        shared = torch.tensor(float(value), dtype=torch.float64, device=self.device)
        dist.all_reduce(shared, dist.ReduceOp.MAX, group=self.group)
        return float(shared)


def _held_out(group: list[runs.Batch], first_run: int, total: int, start: int, block: runs.Batch) -> Tensor:
    """Which rows of the block validate the ridge, (B, L)."""
    count, steps = block.dt.shape
    if total >= _HELD_OUT:
        run = torch.arange(first_run, first_run + count, device=block.dt.device)
        return (run % _HELD_OUT == _HELD_OUT - 1).unsqueeze(1).expand(count, steps)
    lengths = torch.cat([batch.dt.count_nonzero(dim=1) for batch in group]).to(block.dt.device)
    step = torch.arange(start, start + steps, device=block.dt.device)
    return step * _HELD_OUT >= lengths.unsqueeze(1) * (_HELD_OUT - 1)


def _statistics(
    features: Features,
    batches: list[runs.Batch],
    shape: tuple[int, int],
    qr: bool,
    validate: bool,
    ranks: Ranks,
    show: bool,
) -> list[LeastSquares]:
    """The statistics of the training rows and, with `validate`, of the held-out ones."""
    outputs, size = shape
    parts = [LeastSquares(size, outputs, qr, ranks.device) for _ in range(1 + validate)]
    width, steps = runs.block_shape(batches, size)
    total = sum(len(batch.u) for batch in batches)
    with progress_bar("fit (QR)" if qr else "fit", total, show, unit="run", unit_scale=True) as bar:
        for number, group in enumerate(runs.groups(batches, width)):
            state, length = None, runs.longest(group)
            for start in range(0, length, steps):
                block = runs.padded(group, ranks.device, start, start + steps)
                x, state = features(block.u, block.dt, state)
                targets = [block.y]
                if validate:
                    held = _held_out(group, number * width, total, start, block).unsqueeze(-1)
                    targets = [block.y.masked_fill(held, math.nan), block.y.masked_fill(~held, math.nan)]
                for part, y in zip(parts, targets, strict=True):
                    part.add(x.flatten(0, 1), y.flatten(0, 1))
                bar.update(block.dt.numel() / length)
    if ranks.active:
        for part in parts:
            part.merge_ranks(ranks.group)
    if not all(part.is_finite() for part in parts):
        raise ValueError("The features overflow float64 on this data. Scale u and dt towards 1, or lower the depth.")
    for part, where in zip(parts, ("", ' in the rows that ridge="auto" holds out'), strict=False):
        if 0 in part.counts():
            raise ValueError(
                f"y has no measured value of output {part.counts().index(0)}{where}: there are no steps of positive "
                "length there, or it is NaN at all of them."
            )
    return parts


def fitted_readout(
    features: Features, batches: list[runs.Batch], like: Tensor, ridge: float | None, ranks: Ranks, show: bool
) -> Tensor:
    """The least-squares readout in float64, for a weight shaped and typed `like`. A `ridge` of None is validated."""
    outputs, size = like.shape
    # Directions weaker than the weight's rounding would only add large coefficients that cancel.
    cutoff = max(_FINEST_CUTOFF, 2 * min(torch.finfo(like.dtype).eps, torch.finfo(torch.float32).eps))
    for qr in False, True:
        train, *held_out = _statistics(features, batches, (outputs, size), qr, ridge is None, ranks, show)
        spectra = train.spectra()
        if not ranks.largest(any(spectrum.needs_qr(ridge or 0.0) for spectrum in spectra)):
            break
    if ridge is None:
        ridges = regression.validated_ridge(spectra, held_out[0], cutoff)
        train.merge(held_out[0])
        spectra = train.spectra()
    else:
        ridges = spectra[0].values.new_full((outputs,), ridge)
    rank = min(spectrum.rank(cutoff if qr else regression.GRAM_RESOLUTION) for spectrum in spectra)
    if rank < size and not ridge:
        checks.warn(
            f"The data determine only {rank} of the {size} coefficients of an output ({min(train.counts()):,} rows), "
            "so the fit is regularised: it takes the smallest readout that fits. Constant, zero or duplicate input "
            'channels and too few runs do this. Use richer inputs or a lower depth, or set ridge (a number or "auto").'
        )
    return regression.readout(spectra, ridges, cutoff)
