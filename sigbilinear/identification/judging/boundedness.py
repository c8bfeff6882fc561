"""Whether a model stays bounded under every input within the recorded range.

The drift is affine in u, so the inputs that matter most are the corners of the range, held or switching. But a mix of
stable drifts can be unstable, so levels between the corners are held too. A fit pays a price for modes that grow at
these levels, and a model that escapes must win by a clear margin. Demanding more would be too much: some plants have
no small bounded model that is any good. So all that is demanded is that a model withstands input like the recorded one.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.quasirandom import SobolEngine

from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.judging.stability import growth_rates

_MOST_CORNERS = 32  # all those of five inputs; with more inputs, a sample
_STEPS = 1500, 30_000  # of a test: the fewest and the most
_PIECE = 5000  # steps that are run at once, which bounds the memory of a long test
_SWITCHING_RUNS = 8  # each with its own time between switches

# How far an output may go from the middle of its range, in half widths. A module raises an error at 21.
_REACH_ON_DATA = 5.0
_REACH_AT_CORNERS = 15.0
_LINEAR_ALLOWANCE = 3.0  # times the linear model's reach: a plant may itself run far, as an integrator does

_SHUFFLED_RUNS = 4
_STRETCH = 500  # rows of the recordings that stay together when they are shuffled
_HELD_STEPS = 20  # an input that keeps a level for so long, or for the plant's time constant, has held it
_HELD_INPUTS = 4  # the first so many are looked at
ENLARGED = 1.25  # times the recorded input
_ENLARGED_FOR_GATES = 2.0  # signals that multiply the states can make a run escape all at once

# Rates of growth, times the plant's memory. The plant's own slowest mode has about −3.
_CLEAR = 0.3  # a fit aims at modes that fade so fast, to stay clear of growth
_NEARLY_PRICED = 0.5  # a mode so near to paying the price is shown to the optimiser, which then does not step into it
_UNSEEN = 0.01  # growth by this share over the longest recording counts as none

_ROOM = 1.25  # times the range, in the price: new data often goes a little beyond the recorded
_PRICE_AT_MEAN = 4.0  # a mode that stops fading at the mean input costs about a third of the squared error
_MOST_PRICED = 64  # modes


@dataclass(frozen=True)
class Price:
    """The `cost` of a model's growing modes, as a share of its squared error.

    For a small change dA of the matrices it changes as Σ max(0, values + gradients · dA)² does, with values (k,) and
    gradients (k, letters, r, r).
    """

    cost: float
    values: Tensor
    gradients: Tensor


def corners_of(data: Dataset) -> tuple[Tensor, bool]:
    """The corners (k, m) of the inputs' range, and whether those are all of them."""
    low, high = data.u[:-1].aminmax(dim=0)
    moves = high > low
    count = 2 ** int(moves.sum())
    if count <= _MOST_CORNERS:
        place = (moves.cumsum(0) - 1).clamp(min=0)
        is_high = (torch.arange(count).unsqueeze(1) >> place) % 2 == 1
    else:
        drawn = torch.from_numpy(np.random.default_rng(0).random((_MOST_CORNERS // 2, len(low))) < 0.5)
        is_high = torch.cat([drawn, ~drawn])
    return torch.where(is_high, high, low), count <= _MOST_CORNERS


def _with_levels_between(corners: Tensor, seed: int) -> Tensor:
    """The corners, and as many levels that are spread evenly over the range between them."""
    low, high = corners.aminmax(dim=0)
    shares = SobolEngine(len(low), scramble=True, seed=seed).draw(len(corners), dtype=corners.dtype)
    return torch.cat([corners, low + shares * (high - low)])


def _held_levels(data: Dataset, steps: int) -> Tensor:
    """The mean input, and rows of u at the highest and lowest level that each input stayed beyond for so many steps."""
    u = data.u[:-1]
    windows = u[:, :_HELD_INPUTS].unfold(0, min(steps, len(u)), 1)
    levels = [torch.zeros_like(u[:1])]
    for sign in 1, -1:
        least, places = (sign * windows).min(dim=-1)
        furthest, first = least.max(dim=0)
        rows = first + places.gather(0, first.unsqueeze(0)).squeeze(0)
        levels.append(u[rows[furthest > 0]])
    return torch.cat(levels).unique(dim=0)


class Boundedness:
    """The price and the tests, for a plant with this `linear` model that remembers for so many steps."""

    def __init__(self, data: Dataset, linear: Candidate, memory: int) -> None:
        self.corners, self.has_all_corners = corners_of(data)
        self._priced_levels = _with_levels_between(_ROOM * self.corners, seed=0)
        self._tested_levels = _with_levels_between(self.corners, seed=1)  # other ones, which no fit has learnt to avoid
        self._data = data
        self._linear = linear
        self._memory = memory
        self._mean_input = torch.zeros_like(self.corners[:1])
        # A plant that is never seen to forget may be an integrator, whose mode must be free not to fade.
        self._clear = _CLEAR if 2 * memory < data.longest else 0.0
        # A run shows what a model does only if it outlasts the plant's memory.
        self._steps = int(np.clip(min(2 * memory, data.longest), *_STEPS))
        low, high = data.y.nan_to_num().aminmax(dim=0)
        self._middle = (low + high) / 2
        self._half_width = ((high - low) / 2).clamp(min=1)

    def _growth(self, model: Candidate, levels: Tensor, above: float) -> tuple[Tensor, Tensor]:
        """The rates, times the memory, that are `above` this under the held inputs (k, m); and their gradients."""
        letters = pad(levels, (1, 0), value=1.0)
        rates, gradients = growth_rates(model.A.double(), model.sampled, letters, above / self._memory)
        return self._memory * rates, self._memory * gradients

    def price(self, model: Candidate, weight: float) -> Price:
        """For a model without feedback. Growth within the range costs `weight` times a logarithm.

        So the price keeps a model bounded where the data leaves that open, and gives way where the data insists.
        """
        clear = 0.0 if model.is_linear else self._clear
        rates, gradients = self._growth(model, self._mean_input, -clear - _NEARLY_PRICED)
        values = math.sqrt(_PRICE_AT_MEAN) * (rates + clear)
        gradients = math.sqrt(_PRICE_AT_MEAN) * gradients
        cost = float(values.clamp(min=0).square().sum())
        if not model.is_linear:
            rates, in_range = self._growth(model, self._priced_levels, -clear - _NEARLY_PRICED)
            squares = float((rates + clear).clamp(min=0).square().sum())
            cost += weight * math.log1p(squares / _CLEAR**2)
            root_of_slope = math.sqrt(weight / (_CLEAR**2 + squares))
            values = torch.cat([values, root_of_slope * (rates + clear)])
            gradients = torch.cat([gradients, root_of_slope * in_range])
        dearest = values.argsort(descending=True)[:_MOST_PRICED]
        return Price(cost, values[dearest], gradients[dearest])

    def _grows_at(self, model: Candidate, levels: Tensor) -> bool:
        if model.order == 1:
            return False
        rates, _ = self._growth(model, levels, _UNSEEN * self._memory / self._data.longest)
        return len(rates) > 0

    def _reach(self, model: Candidate, u: Tensor) -> float:
        """How far the outputs go under u (B, L, m), from the middle of their range and in half widths."""
        state = model.moments[0]
        reach = 0.0
        for piece in u.split(_PIECE, dim=1):
            y, state = model.run(piece, torch.ones_like(piece[..., 0]), state, model.C)
            distances = (y - self._middle).abs() / self._half_width
            reach = max(reach, float(distances.max().nan_to_num(math.inf, math.inf)))
        return reach

    def _stays_as_near_as_linear(self, model: Candidate, u: Tensor) -> bool:
        reach = self._reach(model, u)
        if reach <= _REACH_ON_DATA:
            return True
        return math.isfinite(reach) and reach <= _LINEAR_ALLOWANCE * self._reach(self._linear, u)

    @cached_property
    def _shuffled(self) -> Tensor:
        return self._data.u[self._data.shuffled_rows(_SHUFFLED_RUNS, self._steps, _STRETCH, np.random.default_rng(0))]

    @cached_property
    def _held(self) -> Tensor:
        levels = _held_levels(self._data, min(_HELD_STEPS, 1 + self._memory // 3))
        return levels.unsqueeze(1).expand(-1, min(_STEPS[0], self._data.longest), -1)

    def withstands_the_data(self, model: Candidate) -> bool:
        """Whether it stays near the recorded outputs at the levels that u held, and on u shuffled and enlarged."""
        if not model.signals and self._grows_at(model, self._mean_input):
            return False
        if model.is_linear:
            return True
        has_gates = any(model.coupled[1 + model.inputs :])
        enlarged = (_ENLARGED_FOR_GATES if has_gates else ENLARGED) * self._shuffled
        return self._stays_as_near_as_linear(model, self._held) and self._stays_as_near_as_linear(model, enlarged)

    def _switching(self, steps: int) -> Tensor:
        """Runs (B, steps, m) in which each input jumps at random between its ends: at every step, or less often."""
        low, high = self.corners.aminmax(dim=0)
        holds = np.geomspace(1, max(_SWITCHING_RUNS, min(8 * self._memory, steps // 4)), _SWITCHING_RUNS)
        is_high = np.random.default_rng(0).random((steps, len(low))) < 0.5
        return torch.where(torch.from_numpy(is_high[(np.arange(steps) / holds[:, None]).astype(int)]), high, low)

    def escapes(self, model: Candidate, effort: float = 0.0) -> bool:
        """Whether it runs away under held or switching inputs. More `effort` pays for longer runs."""
        if model.is_linear:
            return False
        # Without feedback, the eigenvalues settle what held inputs do for all time.
        if not model.signals and self._grows_at(model, self._tested_levels):
            return True
        levels = self._tested_levels if model.signals else self.corners
        runs = _SWITCHING_RUNS + (len(levels) if model.signals else 0)
        steps = int(np.clip(effort / (runs * model.step_effort(runs)), self._steps, _STEPS[1]))
        if self._reach(model, self._switching(steps)) > _REACH_AT_CORNERS:
            return True
        held = levels.unsqueeze(1).expand(-1, steps, -1)
        return self._reach(model, held if model.signals else held[:, : self._steps]) > _REACH_AT_CORNERS
