"""Filter banks and fading-memory signatures with a readout by least squares, and their balanced truncations."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from sigbilinear.estimation import regression
from sigbilinear.identification import budget
from sigbilinear.identification.candidate import Candidate, steps_in
from sigbilinear.identification.data.dataset import Dataset, Segments
from sigbilinear.identification.judging import stability
from sigbilinear.identification.judging.validation import overall
from sigbilinear.identification.starts import designs, subspace, truncation
from sigbilinear.identification.starts.designs import KINDS, Design
from sigbilinear.identification.starts.memo import Memo
from sigbilinear.kernels import ops
from sigbilinear.reduction.realisation import Realisation, of_words

STRIDES = 1, 4, 16, 64, 256
_LINEAR_ORDERS = 1, 2, 3, 4, 6, 8, 12, 16, 20, 24, 28, 32, 40, 48, 64
_FOLDS = 5  # one part in so many of each piece judges a design and its ridge
_MAX_FEATURES, _ROWS_PER_FEATURE = 500, 4
_GAIN = 0.97  # to which a larger design must cut the error
_PATIENCE = 3  # orders in a row that gain nothing
_TOO_COARSE = 1.5  # times the best error: a time scale that is so much worse is the last to be tried
_FAINT = 1e-6  # the prior on a piece's starting state, against the information in the piece


@dataclass(frozen=True)
class Fit:
    """A design's features with their readout, and its RMSE on a part of the fitted data that it had not seen."""

    design: Design
    system: Realisation
    rmse: Tensor

    @property
    def error(self) -> float:
        return overall(self.rmse)

    def beats(self, other: "Fit") -> bool:
        return self.error * _GAIN ** np.sign(len(other.system.s0) - len(self.system.s0)) < other.error


def _step_effort(system: Realisation, sampled: bool) -> float:
    return 2e-9 * system.A.values().numel() * (1 if sampled else 4 + 4 * system.rate)


def _without_free_response(x: Tensor, targets: list[Tensor], design: Design, pieces: Segments) -> Tensor:
    """Project out of x and the targets, in place, the free response that fits each piece's training rows.

    This fits an unknown initial state for each piece without adding columns. Gives the rows that the state's faint
    prior adds to the problem.
    """
    bank = designs.bank_of(design.poles, design.sampled)
    A, start = torch.from_numpy(bank.F).unsqueeze(0), torch.from_numpy(bank.g).expand(len(x), -1)
    free = ops.rollout(pieces.u[..., :0], pieces.dt, start, None, A, design.sampled)[0]
    seen = free * ~targets[0].isnan().any(dim=-1, keepdim=True)
    prior = _FAINT * seen.square().sum(dim=(1, 2), keepdim=True).clamp(min=1e-12) / len(bank.g)
    normal = seen.mT @ seen + prior * torch.eye(len(bank.g), dtype=x.dtype)
    weights = torch.linalg.solve(normal, torch.cat([seen.mT @ x, seen.mT @ targets[0].nan_to_num()], dim=-1))
    x.baddbmm_(free, weights[..., : x.shape[-1]], alpha=-1)
    for target in targets:
        target -= free @ weights[..., x.shape[-1] :]
    return (prior.sqrt() * weights).flatten(0, 1)


def fitted(design: Design, data: Dataset, pieces: Segments) -> Fit | None:
    """The design's readout by least squares, with the ridge that predicts best. None if too large or overflowing."""
    grammar, outputs = design.grammar(data.u.shape[1]), data.y.shape[1]
    if grammar.count() > min(
        _MAX_FEATURES, max(_MAX_FEATURES // 10, int(pieces.y.isfinite().sum()) // _ROWS_PER_FEATURE)
    ):
        return None
    words = grammar.system()
    system = of_words(words, data.y.new_zeros(outputs, words.size), 1.0 if design.sampled else None)
    budget.spend(steps_in(pieces.dt) * _step_effort(system, design.sampled))
    budget.spend_on_algebra(pieces.dt.numel() * words.size * (words.size / 2 + 150) + 20 * words.size**3, 500)
    x = system.run(pieces.u, pieces.dt, system.s0, None)[0]
    part = _FOLDS * torch.arange(x.shape[1]) // pieces.dt.count_nonzero(dim=1).unsqueeze(1)
    judged = (part == _FOLDS - 1 - torch.arange(len(x)).unsqueeze(1) % (_FOLDS - 1)).unsqueeze(-1)
    targets = [pieces.y.masked_fill(judged, math.nan), pieces.y.masked_fill(~judged, math.nan)]
    train, held = (regression.LeastSquares(words.size, outputs, False, data.y.device) for _ in range(2))
    if not data.shared_start:
        train.add(*_without_free_response(x, targets, design, pieces).split([words.size, outputs], dim=1))
    for rows, target in zip((train, held), targets, strict=True):
        rows.add(x.flatten(0, 1), target.flatten(0, 1))
    counts = torch.stack([(~target.isnan()).sum(dim=(0, 1)) for target in targets])
    if not (train.is_finite() and held.is_finite() and counts[0].all()):
        return None
    spectra, cutoff = train.spectra(), regression.GRAM_RESOLUTION / 10
    ridge = regression.validated_ridge(spectra, held, cutoff)
    rmse = (held.squared_error(regression.readout(spectra, ridge, cutoff)) / counts[1].clamp(min=1)).sqrt()
    train.merge(held)
    return Fit(design, replace(system, C=regression.readout(train.spectra(), ridge, cutoff)), rmse)


def linear_fit(data: Dataset, pieces: Segments, stride: int, max_order: int, sampled: bool, memo: Memo) -> Fit | None:
    """The best linear filter bank among those with the subspace method's poles at this time scale."""
    basis = memo(("basis", stride), partial(subspace.observability, data, stride, max_order))
    outputs, best, misses = data.y.shape[1], None, 0
    # The subspace method leaves feedthrough, and all that is faster than its stride, to these poles.
    fast = [designs.INSTANT, *(-2.0 / step for step in STRIDES if 1 < step <= stride)]
    for order in _LINEAR_ORDERS:
        if basis is None or order > min(max(1, max_order - 1), len(basis) - outputs) or misses == _PATIENCE:
            break
        poles = designs.stable([*subspace.poles_of(basis, order, outputs, stride), *fast], stability.slowest_rate(data))
        trial = memo((stride, order), partial(fitted, Design(poles, sampled, data.shared_start), data, pieces))
        if trial and (best is None or trial.beats(best)):
            best = trial
            misses = 0
        else:
            misses += 1
    return best


def linear_fits(
    data: Dataset, pieces: Segments, strides: Iterable[int], max_order: int, sampled: bool, memo: Memo
) -> Iterator[tuple[Fit, int]]:
    """The best linear fit so far and its stride, after each ever coarser time scale that was worth trying."""
    best = None
    for stride in strides:
        fit = linear_fit(data, pieces, stride, max_order, sampled, memo)
        if fit is None or (best is not None and fit.error > _TOO_COARSE * best[0].error):
            break
        if best is None or fit.beats(best[0]):
            best = fit, stride
        yield best


def fading_fits(base: Design, data: Dataset, pieces: Segments, memo: Memo) -> Iterator[Fit | None]:
    """The best design so far, after each trial at deepening and widening `base` while that gains."""
    families = [replace(base, depth=depth, kind=kind) for depth in (2, 3, 5) for kind in KINDS]
    alive: dict[Design, Fit | None] = dict.fromkeys(families)
    best = None
    for time_depth in 0, 1, 2, 4, 8:
        for family, last in list(alive.items()):
            design = replace(family, time_depth=time_depth + (family.kind == "static"))
            trial = memo(design, partial(fitted, design, data, pieces))
            alive[family] = trial
            if trial is None or (last is not None and time_depth > 1 and not trial.beats(last)):
                del alive[family]
            if trial is not None and (best is None or trial.beats(best)):
                best = trial
            yield best
        ranked = sorted(alive.items(), key=lambda item: item[1].error if item[1] else math.inf)
        alive = dict(ranked[: len(ranked) // 2 + 1])


def truncations(fit: Fit, data: Dataset, pieces: Segments, orders: list[int]) -> list[Candidate]:
    """The fit balanced on the data and cut to `orders`, up to its rank, with unstable modes damped."""
    # Inference mode cannot transpose a sparse tensor that was made outside it, as one from another process is.
    fit = replace(fit, system=replace(fit.system, A=fit.system.A.clone()))
    sampled, size = fit.design.sampled, len(fit.system.s0)
    budget.spend(
        0.02 + 3 * steps_in(pieces.dt) * (_step_effort(fit.system, sampled) + 5e-11 * size**2) + 3e-9 * size**3
    )
    coupled = (True, *[fit.design.depth > 1] * data.u.shape[1])
    return truncation.of_system(fit.system, coupled, fit.rmse.clamp(min=1e-9), data, pieces, orders)
