"""Judging a model as it will be used: a free run over held-out rows, from a state inferred from a short window."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification import settings
from sigbilinear.identification.budget import Exhausted, Meter
from sigbilinear.identification.candidate import STIFFEST, Candidate
from sigbilinear.identification.data.dataset import Dataset

EXACT = 1e-7  # an error below this is rounding
_STARTS = 4  # runs begin at so many places, since one inferred state can be lucky
_MOST_ROWS = 40_000
_BLOCKS = 8  # of held-out rows, whose errors are taken for independent
_TRUSTS = 10.0, 0.3, 3.0, 30.0, 0.1  # factors on how far a measurement is trusted, far apart in case few are tried
_TRUST_GAIN = 0.97  # to which one of them must bring the error
_TOLERANCES = 0.02, 0.2  # the least and the most by which a model can be behind and count as no worse


def overall(rmse: Tensor) -> float:
    """The outputs' errors as one number; infinite if the model blew up."""
    return float(rmse.square().mean().sqrt().nan_to_num(math.inf, math.inf))


def escape_margin(error: float) -> float:
    """Of the loss. A small error owes little to chance, so there a smaller gain is clear."""
    return max(settings.GAIN, settings.ESCAPE_MARGIN * min(1.0, error / settings.PRECISE))


@dataclass(frozen=True, eq=False)
class Scored:
    """A candidate with its held-out RMSE (p,), and the sum of its squared errors in each block of held-out rows.

    Attributes:
        origin: in words, where it came from.
        horizon, ridge, sample: those of the `Method` by which it was last fitted. The first two are zero if it was not.
        criterion: what it is ranked by, if not by its error.
        escapes: whether it was seen to run away under some input within the recorded range.
    """

    candidate: Candidate
    rmse: Tensor
    blocks: Tensor
    origin: str = ""
    horizon: int = 0
    ridge: float = 0.0
    sample: int = 1
    criterion: float | None = None
    escapes: bool = False

    def with_errors(self, other: "Scored") -> "Scored":
        """Its history with another's model and errors."""
        return replace(other, origin=self.origin, horizon=self.horizon, ridge=self.ridge, sample=self.sample)

    @property
    def misfit(self) -> float:
        """The logarithm of its error, or its criterion."""
        return math.log(max(EXACT, self.error)) if self.criterion is None else self.criterion

    @property
    def margin(self) -> float:
        """By which it must fit better than others, if it escapes."""
        return self.escapes * escape_margin(self.error)

    @property
    def loss(self) -> float:
        """What models are chosen by."""
        return self.misfit + self.margin

    @property
    def has_not_overfitted(self) -> bool:
        return self.error < settings.OVERFITS * overall(self.candidate.noise)

    @property
    def is_at_noise_floor(self) -> bool:
        return self.error < settings.PRECISE and self.has_not_overfitted

    @cached_property
    def error(self) -> float:
        return overall(self.rmse)

    def matches(self, best: "Scored") -> bool:
        """Whether it is behind `best` by less than the standard error of the ratio of their errors."""
        ours, theirs = (blocks / blocks.sum().clamp(min=1e-300) for blocks in (self.blocks, best.blocks))
        chance = float((ours - theirs).norm().nan_to_num()) / 2
        return self.error <= best.error * (1 + min(_TOLERANCES[1], max(_TOLERANCES[0], chance))) + EXACT


def best(models: Iterable[Scored]) -> Scored:
    return min(models, key=lambda scored: scored.loss)


def simplest(models: list[Scored]) -> Scored:
    """The smallest model that the held-out data cannot tell from the best."""
    leader = best(models)
    if leader.criterion is not None:  # which has a price on size
        return leader
    good = [scored for scored in models if scored is leader or scored.matches(leader)]
    return min(good, key=lambda scored: (scored.candidate.size, scored.error))


class Validation:
    """The held-out part of a data set, as a batch of runs. Each goes unscored for its window and `lead` more rows."""

    def __init__(self, data: Dataset, lead: int = 0) -> None:
        self._window = 0 if data.shared_start else data.window
        judged = (data.held < data.lengths).nonzero().flatten()
        held, lengths = data.held[judged].unsqueeze(1), data.lengths[judged].unsqueeze(1)
        count = 1 if data.shared_start or data.in_sample else -(-_STARTS // len(judged))
        count = max(1, min(count, _MOST_ROWS // 4 // int((lengths - held).sum())))  # long runs average their luck out
        begin = torch.zeros_like(held) if data.shared_start else (held - self._window - lead).clamp(min=0)
        begin = begin + torch.arange(count) * (lengths - self._window - begin).clamp(min=0) // count
        first, lengths = (data.starts[judged].unsqueeze(1) + begin).flatten(), (lengths - begin).flatten()
        if not (data.shared_start or data.in_sample):
            lengths = lengths.clamp(max=_MOST_ROWS // _STARTS)
        every = max(1, min(len(first) // _STARTS, len(first) * int(lengths.max()) // _MOST_ROWS))
        self.runs = data.stretches(first[::every], lengths[::every], data.y)
        rows = data.rows(first[::every], lengths[::every])
        measured = (~self.runs.y.isnan()).any(dim=-1).cumsum(dim=1)
        # Where outputs are missing, a window grows to hold as many, though to no more than a third of its run's.
        early = pad(measured, (1, -1)) < (measured[:, -1:] // 3).clamp(min=1).clamp(max=self._window)
        early[:, : self._window] = True
        self._window = int(early.sum(dim=1).max())
        self._shown = self.runs.y.masked_fill(~early.unsqueeze(-1), math.nan)[:, : self._window]
        unscored = early | (torch.arange(rows.shape[1]) < early.sum(dim=1, keepdim=True) + lead)
        self._scored = (data.is_held[rows] & ~unscored).unsqueeze(-1) & ~self.runs.y.isnan()
        rank = rows.unique(return_inverse=True)[1].flatten()
        self._block = rank * _BLOCKS // (int(rank.max()) + 1)

    def outputs(self, candidate: Candidate) -> Tensor:
        u, dt = self.runs.u, self.runs.dt
        window = slice(None), slice(self._window)
        states = candidate.inferred(u[window], dt[window], self._shown) if self._window else candidate.start
        return candidate.run(u, dt, states, candidate.C)[0]

    def of_outputs(self, candidate: Candidate, outputs: Tensor) -> Scored:
        squares = torch.where(self._scored, outputs - self.runs.y, 0.0).square().nan_to_num(math.inf, math.inf)
        blocks = squares.new_zeros(_BLOCKS).index_add_(0, self._block, squares.sum(dim=-1).flatten())
        return Scored(candidate, (squares.sum(dim=(0, 1)) / self._scored.sum(dim=(0, 1)).clamp(min=1)).sqrt(), blocks)

    def __call__(self, candidate: Candidate) -> Scored:
        if not (candidate.stiffness <= STIFFEST and candidate.moments.isfinite().all()):
            return self.of_outputs(candidate, torch.full_like(self.runs.y, math.inf))
        return self.of_outputs(candidate, self.outputs(candidate))

    def of_start(self, candidate: Candidate, worthwhile: float = math.inf) -> Scored:
        """For a model whose `noise` is only a guess: the better of that and, if `worthwhile`, its own error."""
        first = self(candidate)
        if not self._window or not first.error < worthwhile:
            return first
        again = self(replace(candidate, noise=first.rmse.clamp(min=EXACT / 100)))
        return min(first, again, key=lambda scored: scored.error)

    def best_trust(self, candidate: Candidate, effort: float) -> float:
        """The factor on the model's `noise` that does best, if any that this effort pays for is clearly better than 1.

        Each takes the search for a state, which is dear for a large feedback system.
        """
        errors = {1.0: math.inf}
        with Meter(limit=effort).running(), suppress(Exhausted):
            for trust in (1.0, *_TRUSTS) if self._window else ():
                errors[trust] = self(replace(candidate, noise=trust * candidate.noise)).error
        errors[1.0] *= _TRUST_GAIN
        return min(errors, key=errors.__getitem__)
