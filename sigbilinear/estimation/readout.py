"""The closed-form fit of a readout: features are streamed into least squares, on one process or several.

Parts of the data are held out in turn. They choose the ridge and give the error, and the fit is then made on all.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from sigbilinear.arguments import checks, runs
from sigbilinear.estimation import regression
from sigbilinear.estimation.regression import LeastSquares, Spectrum
from sigbilinear.progress import progress_bar

Features = Callable[[Tensor, Tensor, Tensor | None], tuple[Tensor, Tensor]]  # (u, dt, state) -> (features, state)

_FEWEST_PARTS, _MOST_PARTS = 5, 20
_PARTS_TIMES_RUNS = 1000  # a fit to few runs is far worse without a fifth of them, so few runs make many parts
_ENOUGH_RUNS = 100  # held out in all; more would hardly sharpen the error
_MOST_ALGEBRA = 5e9  # folds × features³, since each fold takes a decomposition
_FINEST_CUTOFF = 1e-11


@dataclass(frozen=True)
class Ranks:
    """The processes that share a fit; just this one unless `active`."""

    active: bool
    group: dist.ProcessGroup | None
    device: torch.device

    @property
    def rank(self) -> int:
        return dist.get_rank(self.group) if self.active else 0

    def gathered(self, own: Tensor) -> Tensor:
        """Every process's tensor, stacked along a new first axis."""
        if not self.active:
            return own.unsqueeze(0)
        parts = [torch.empty_like(own) for _ in range(dist.get_world_size(self.group))]
        dist.all_gather(parts, own.contiguous(), group=self.group)
        return torch.stack(parts)

    def any(self, holds: bool) -> bool:
        """Whether it holds in any process."""
        return bool(self.gathered(torch.tensor(float(holds), device=self.device)).any())


@dataclass(frozen=True)
class Problem:
    """A readout to fit.

    Attributes:
        fades: whether the features forget old input.
        means: (outputs,), those of y.
        has_gaps: whether any value of y is NaN.
        weight: the tensor that will hold the readout.
    """

    features: Features
    fades: bool
    batches: list[runs.Batch]
    means: Tensor
    has_gaps: bool
    weight: Tensor
    ranks: Ranks
    progress: bool

    @property
    def rounding(self) -> float:
        """The relative rounding of the model's runs, which are never coarser than single precision."""
        return min(torch.finfo(self.weight.dtype).eps, torch.finfo(torch.float32).eps)

    @property
    def cutoff(self) -> float:
        """Directions weaker than the weight's rounding would only add large coefficients that cancel."""
        return max(_FINEST_CUTOFF, 2 * self.rounding)


@dataclass(frozen=True)
class _Folds:
    """Each row belongs to one of `count` folds, which are held out in turn, or to a last part that never is.

    A fold is one run in every `parts`. Runs are numbered across the processes, so sharding does not change the folds.
    Where memory fades, the parts of a run are like separate runs. So of fewer than five, or of a single run of any
    kind, a fold is a fifth of each. That is never the first fifth, which alone shows the start.
    """

    count: int
    parts: int
    by_runs: bool
    first_run: int

    @classmethod
    def of(cls, problem: Problem) -> "_Folds":
        ranks, (outputs, features) = problem.ranks, problem.weight.shape
        own = torch.tensor(sum(len(batch.u) for batch in problem.batches), device=ranks.device)
        shards = ranks.gathered(own).tolist()
        total = sum(shards)
        # Outputs that were measured in different rows each take a decomposition of their own.
        affordable = max(1, int(_MOST_ALGEBRA / features**3 / (outputs if problem.has_gaps else 1)))
        if total < (_FEWEST_PARTS if problem.fades else 2):
            return cls(min(_FEWEST_PARTS - 1, affordable), _FEWEST_PARTS, False, 0)
        parts = min(total, max(_FEWEST_PARTS, min(_MOST_PARTS, _PARTS_TIMES_RUNS // total, affordable)))
        count = min(parts, affordable, math.ceil(parts * _ENOUGH_RUNS / total))
        return cls(count, parts, True, sum(shards[: ranks.rank]))

    def of_rows(self, group: list[runs.Batch], first_run: int, start: int, block: runs.Batch) -> Tensor:
        """The part of each row of the block, (B, L)."""
        count, steps = block.dt.shape
        if self.by_runs:
            run = self.first_run + first_run + torch.arange(count, device=block.dt.device)
            return (run % self.parts).clamp(max=self.count).unsqueeze(1).expand(count, steps)
        lengths = torch.cat([batch.dt.count_nonzero(dim=1) for batch in group]).to(block.dt.device)
        step = torch.arange(start, start + steps, device=block.dt.device)
        part = step * self.parts // lengths.clamp(min=1).unsqueeze(1)
        return (self.parts - 1 - part).clamp(0, self.count)


@dataclass(frozen=True)
class Validation:
    """For each output, on the held-out rows: the best ridge, its RMS error, that of a constant, and their number."""

    ridge: Tensor
    error: Tensor
    constant_error: Tensor
    rows: Tensor


def _statistics(problem: Problem, folds: _Folds, qr: bool) -> list[LeastSquares]:
    """Those of each part of the rows. The outputs are centred, so that a large offset costs no digits."""
    outputs, size = problem.weight.shape
    batches, ranks = problem.batches, problem.ranks
    parts = [LeastSquares(size, outputs, qr, ranks.device) for _ in range(folds.count + 1)]
    width, steps = runs.block_shape(batches, size + outputs)
    total = sum(len(batch.u) for batch in batches)
    with progress_bar("fit (QR)" if qr else "fit", total, problem.progress, unit="run", unit_scale=True) as bar:
        for number, group in enumerate(runs.groups(batches, width)):
            state, length = None, runs.longest(group)
            for start in range(0, length, steps):
                block = runs.padded(group, ranks.device, start, start + steps)
                x, state = problem.features(block.u, block.dt, state)
                x, y = x.flatten(0, 1), (block.y - problem.means).flatten(0, 1)
                places = folds.of_rows(group, number * width, start, block).flatten()
                for place in places.bincount().nonzero().flatten().tolist():
                    rows = (places == place).nonzero().squeeze(1)
                    parts[place].add(x.index_select(0, rows), y[rows])
                bar.update(block.dt.numel() / length)
    if ranks.active:
        for part in parts:
            part.merge_ranks(ranks.group)
    if not all(part.is_finite() for part in parts):
        raise ValueError("The features overflow float64 on this data. Scale u and dt towards 1, or lower the depth.")
    return parts


def _merged(parts: list[LeastSquares]) -> LeastSquares:
    whole = copy.deepcopy(parts[0])
    for part in parts[1:]:
        whole.merge(part)
    return whole


def _held_out_in_turn(folds: list[LeastSquares], rest: LeastSquares) -> Iterator[tuple[LeastSquares, LeastSquares]]:
    """Each fold, with all the others and the `rest`. By halving, k folds take k log k merges and not k²."""
    if len(folds) == 1:
        yield folds[0], rest
        return
    first, second = folds[: len(folds) // 2], folds[len(folds) // 2 :]
    yield from _held_out_in_turn(first, _merged([rest, *second]))
    yield from _held_out_in_turn(second, _merged([rest, *first]))


def _validated(problem: Problem, parts: list[LeastSquares], ridges: Tensor) -> Validation:
    """Cross-validation. An output of which nothing can be held out gets the first ridge, and an error of NaN."""
    # An infinite ridge leaves the constant alone, which shows what predicting nothing is worth.
    tried = torch.cat([ridges, ridges.new_tensor([math.inf])])
    squares = ridges.new_zeros(len(tried), len(problem.means))
    rows = torch.zeros_like(squares[0])
    for held_out, rest in _held_out_in_turn(parts[:-1], parts[-1]):
        if min(rest.counts()) > 0 and max(held_out.counts()) > 0:
            squares += regression.errors_by_ridge(rest.spectra(), held_out, tried, problem.cutoff, problem.rounding)
            rows += rows.new_tensor(held_out.counts())
    lowest, best = squares[:-1].min(dim=0)
    return Validation(ridges[best], (lowest / rows).sqrt(), (squares[-1] / rows).sqrt(), rows)


def _warn_if_undetermined(spectra: list[Spectrum], resolution: float, size: int, rows: int) -> None:
    rank = min(spectrum.rank(resolution) for spectrum in spectra)
    if rank < size:
        checks.warn(
            f"The data determine only {rank} of the {size} coefficients of an output ({rows:,} rows), so the fit is "
            "regularised: it takes the smallest readout that fits. Constant, zero or duplicate input channels and too "
            'few runs do this. Use richer inputs or a lower depth, or leave ridge at "auto".'
        )


def fitted_readout(problem: Problem, ridge: float | None) -> tuple[Tensor, Validation]:
    """The least-squares readout in float64, and how it did on held-out rows. A `ridge` of None is chosen on them."""
    size = problem.weight.shape[1]
    folds = _Folds.of(problem)
    ridges = problem.means.new_tensor(regression.RIDGES if ridge is None else [ridge])
    for qr in False, True:
        parts = _statistics(problem, folds, qr)
        whole = _merged(parts)
        spectra = whole.spectra()
        validation = _validated(problem, parts, ridges)
        # A chosen ridge that a Gram matrix only just resolves may have won because the lower ones were blurred.
        lowest = float(validation.ridge.min()) / 10 if ridge is None else ridge
        if not problem.ranks.any(any(spectrum.needs_qr(lowest) for spectrum in spectra)):
            break
    if ridge == 0:
        _warn_if_undetermined(spectra, problem.cutoff if qr else regression.GRAM_RESOLUTION, size, min(whole.counts()))
    C = regression.readout(spectra, validation.ridge, problem.cutoff)
    C[:, 0] += problem.means
    return C, validation
