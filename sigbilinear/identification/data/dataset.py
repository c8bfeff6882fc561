"""Recordings in unit scale, with the part that is held out, and batches of segments cut from them."""

import math
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

_MOST_PADDING = 3  # a segment is at most so many times as long as the mean recording
_PAUSE = 8  # median steps: what y did within a longer step cannot be interpolated
_DRAWS, _MATCHED_INPUTS = 24, 8
_GOLDEN = 0.6180339887498949  # its multiples spread evenly over [0, 1)


@dataclass(frozen=True)
class Scaling:
    """u = u_mean + u_scale·ũ and likewise y; time is counted in units of `step`, the median step."""

    u_mean: Tensor
    u_scale: Tensor
    y_mean: Tensor
    y_scale: Tensor
    step: float

    def _mixing(self, letters: int) -> Tensor:
        """The matrix that takes (1, u, z) to the same in unit scale."""
        inputs, mixing = slice(1, 1 + len(self.u_mean)), torch.eye(letters, dtype=self.u_mean.dtype)
        mixing[inputs, inputs] /= self.u_scale
        mixing[inputs, 0] = -self.u_mean / self.u_scale
        return mixing

    def to_user(self, A: Tensor, C: Tensor) -> tuple[Tensor, Tensor]:
        """The matrices, in the user's units, of a system whose first state is the constant 1."""
        C = C * self.y_scale.unsqueeze(1)
        C[:, 0] += self.y_mean
        return torch.einsum("ij,irs->jrs", self._mixing(len(A)), A) / self.step, C

    def from_user(self, A: Tensor, C: Tensor) -> tuple[Tensor, Tensor]:
        C = C.clone()
        C[:, 0] -= self.y_mean
        return torch.einsum("ij,irs->jrs", self._mixing(len(A)).inverse(), A) * self.step, C / self.y_scale.unsqueeze(1)


@dataclass(frozen=True)
class Segments:
    """Stretches of recordings as a padded batch. `first` (B,) are their first rows; `opens` marks a recording's."""

    first: Tensor
    opens: Tensor
    u: Tensor
    dt: Tensor
    y: Tensor


@dataclass(frozen=True, eq=False)
class Dataset:
    """All recordings end to end, with one row of padding after the last.

    Attributes:
        u, dt, y: (N + 1, m), (N + 1,) and (N + 1, p).
        fitted, held: for each recording, the rows before `fitted` are fitted, and those from `held` on are judged.
        shared_start: every recording starts from the same state.
        uniform: all steps are equal.
        window: the rows from which a state is inferred.
        poor: nothing can be held out, so only a linear model is fitted.
        lead: rows of rest that were put before each recording.
        late: which inputs were shifted by more than the others.
    """

    u: Tensor
    dt: Tensor
    y: Tensor
    lengths: Tensor
    fitted: Tensor
    held: Tensor
    scaling: Scaling
    shared_start: bool
    uniform: bool
    window: int
    poor: bool = False
    lead: int = 0
    late: tuple[bool, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        """What is cached stays behind when the data goes to a worker."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def starts(self) -> Tensor:
        return self.lengths.cumsum(0) - self.lengths

    @cached_property
    def longest(self) -> int:
        return int(self.lengths.max())

    @cached_property
    def places(self) -> Tensor:
        """(N,): each row's number within its recording."""
        return torch.arange(len(self.dt) - 1) - self.starts.repeat_interleave(self.lengths)

    @cached_property
    def is_fitted(self) -> Tensor:
        return pad(self.places < self.fitted.repeat_interleave(self.lengths), (0, 1))

    @cached_property
    def is_held(self) -> Tensor:
        return pad(self.places >= self.held.repeat_interleave(self.lengths), (0, 1))

    @cached_property
    def train(self) -> Tensor:
        return self.y.masked_fill(~self.is_fitted.unsqueeze(1), math.nan)

    @cached_property
    def fitted_rows(self) -> int:
        return int(self.fitted.sum())

    @property
    def in_sample(self) -> bool:
        """Whether models are judged on rows that they were fitted to."""
        return bool((self.held < self.fitted).any())

    @cached_property
    def correlation_times(self) -> Tensor:
        """For each input, about the number of steps over which it keeps its value."""
        return 2 / self.u[:-1].diff(dim=0).square().mean(dim=0).clamp(min=1e-12)

    def rows(self, first: Tensor, lengths: Tensor) -> Tensor:
        """Row numbers (B, L) of the stretches that begin at `first`, padded with the number of the padding row."""
        offsets = torch.arange(int(lengths.max()))
        return torch.where(offsets < lengths.unsqueeze(1), first.unsqueeze(1) + offsets, len(self.dt) - 1)

    def stretches(self, first: Tensor, lengths: Tensor, y: Tensor) -> Segments:
        rows = self.rows(first, lengths)
        return Segments(first, self.places[first] == 0, self.u[rows], self.dt[rows], y[rows])

    def cuts(self, horizon: int) -> tuple[Tensor, Tensor]:
        """First rows and lengths of each recording's fitted part, cut into equal pieces of at most `horizon` rows."""
        horizon = min(horizon, _MOST_PADDING * self.fitted_rows // int(self.fitted.count_nonzero()))
        counts = -(-self.fitted // horizon)
        run = torch.arange(len(counts)).repeat_interleave(counts)
        piece = torch.arange(len(run)) - (counts.cumsum(0) - counts)[run]
        begin, end = ((piece + k) * self.fitted[run] // counts[run] for k in (0, 1))
        return self.starts[run] + begin, end - begin

    def segments(self, horizon: int, rows: float = math.inf) -> Segments:
        """Those of the `cuts` that hold a measurement: all, or an even sample with about so many rows."""
        first, lengths = self.cuts(horizon)
        measured = pad((~self.train.isnan()).any(dim=1).cumsum(0), (1, 0))
        kept = measured[first + lengths] > measured[first]
        first, lengths = first[kept], lengths[kept]
        order = spread_out(len(first))
        chosen = order[lengths[order].cumsum(0) - lengths[order] < rows].sort().values
        return self.stretches(first[chosen], lengths[chosen], self.train)

    def shuffled_rows(self, lanes: int, length: int, stretch: int, random: np.random.Generator) -> Tensor:
        """Row numbers (lanes, length) that string random stretches together: new input like the recorded input.

        Of a few draws, the stretch is taken that joins the last most smoothly.
        """
        draws = torch.from_numpy(random.integers(len(self.places), size=(-(-length // stretch), lanes, _DRAWS)))
        ends = (self.starts + self.lengths).repeat_interleave(self.lengths)[draws]
        draws = (draws - (draws + stretch - ends).clamp(min=0).minimum(self.places[draws])) % len(self.places)
        firsts, u = [draws[0, :, :1]], self.u[:, :_MATCHED_INPUTS]
        for options in draws[1:]:
            last = (firsts[-1] + stretch - 1) % len(self.places)
            gaps = u[options] - u[last] - (u[last] - u[last - 1]), u[options + 1] - u[options] - (u[last] - u[last - 1])
            firsts.append(options.gather(1, torch.cat(gaps, dim=-1).norm(dim=-1).argmin(dim=1, keepdim=True)))
        return ((torch.stack(firsts, dim=1) + torch.arange(stretch)) % len(self.places)).flatten(1)[:, :length]

    @cached_property
    def table(self) -> np.ndarray:
        """[u y] of the fitted rows at equal steps, with gaps in y bridged. NaN marks pauses and recordings' ends."""
        parts, gap = [], np.full((1, self.u.shape[1] + self.y.shape[1]), np.nan)
        columns = self.u.numpy(), self.dt.numpy(), self.y.numpy()
        for start, length in zip(self.starts.tolist(), self.fitted.tolist(), strict=True):
            u, dt, y = (column[start : start + length] for column in columns)
            time, known = dt.clip(max=_PAUSE).cumsum(), ~np.isnan(y)
            if known.any(axis=0).all():
                grid = np.arange(1, time[-1] + 1e-6)
                step = np.minimum(np.searchsorted(time, grid - 1e-6), length - 1)
                outputs = [np.interp(grid, time[seen], column[seen]) for column, seen in zip(y.T, known.T, strict=True)]
                parts += [np.where(dt[step, None] > _PAUSE, np.nan, np.column_stack([u[step], *outputs])), gap]
        return np.concatenate(parts or [gap])


def spread_out(count: int) -> Tensor:
    """The numbers below `count`, in an order whose every beginning is an even sample without a period."""
    return (torch.arange(count, dtype=torch.float64) * _GOLDEN % 1).argsort()


def unbroken(table: np.ndarray, length: int, most: int) -> np.ndarray:
    """The first rows of at most `most` evenly spread windows of this length that hold no NaN."""
    gaps = np.concatenate([[0], np.isnan(table[:, -1]).cumsum()])
    first = np.flatnonzero(gaps[length:] == gaps[:-length]) if len(gaps) > length else gaps[:0]
    return first[np.linspace(0, len(first) - 1, min(len(first), most)).astype(int)]
