"""The usual loss: on one fold, models are fitted to the error of their free runs, and judged by it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from sigbilinear.identification import settings
from sigbilinear.identification.candidate import STIFFEST, Candidate, moments_of
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.fitting.descent import Descent
from sigbilinear.identification.fitting.shooting import Shooting
from sigbilinear.identification.judging.boundedness import Boundedness
from sigbilinear.identification.judging.validation import Scored, Validation, overall
from sigbilinear.identification.race.fold import Method, Optimiser
from sigbilinear.identification.starts import linear
from sigbilinear.identification.starts.memo import Memo

_SHORTEST, _ENOUGH = 32, 1000  # rows of a segment: the least, and as many as a plant with a short memory needs
_LONGEST_WORK = 500_000  # rows of a segment times the linear model's parameters
_ROWS_PER_PARAMETER, _LEAST_SEGMENTS = 40, 8
_REACH, _WIDE_REACH = 1024, 256  # the most steps that a gradient of descent reaches back
_SAMPLE = 20_000  # rows on which a given model's states are measured


@dataclass
class FreeRuns:
    """A `Fold`. If it has a `noise` (p,), models trust measurements so far, whatever their own errors."""

    data: Dataset
    max_order: int
    noise: Tensor | None = None

    def __post_init__(self) -> None:
        self.validation = Validation(self.data)

    def on(self, data: Dataset, noise: Tensor | None = None) -> "FreeRuns":
        """The same with other rows fitted and judged. What it knows of the plant stays."""
        fold = FreeRuns(data, self.max_order, noise)
        fold.linear = self.linear
        fold.dynamics = self.dynamics
        fold.boundedness = self.boundedness
        return fold

    def linear_starts(self, sampled: bool, origins: set[str], memo: Memo) -> Iterator[list[Scored]]:
        return linear.starts(self.data, self.validation, self.max_order, sampled, origins, memo)

    def learn(self, model: Scored) -> None:
        if model is getattr(self, "linear", None):
            return
        self.linear = model
        self.dynamics = linear.dynamics_of(model, self.data)
        self.boundedness = Boundedness(self.data, model.candidate, self.dynamics.memory)

    @property
    def poles(self) -> tuple[complex, ...]:
        return self.dynamics.poles

    @property
    def horizons(self) -> list[int]:
        """Those shorter than the plant's memory keep a drift from pulling the fit."""
        longest, memory = self.data.longest, self.dynamics.memory
        if self.data.shared_start or self.data.poor:
            return [longest]
        top = min(longest, max(_ENOUGH, min(4 * memory, _LONGEST_WORK // self.linear.candidate.size)))
        return [horizon for horizon in (top // 64, top // 16, top // 4) if _SHORTEST <= horizon < 2 * memory] + [top]

    def scored(self, model: Candidate) -> Scored:
        return self.validation(model if self.noise is None else replace(model, noise=self.noise))

    def of_start(self, model: Candidate) -> Scored:
        if model.stiffness <= STIFFEST:
            runs = self.data.segments(self.data.longest, _SAMPLE)
            model = replace(model, moments=moments_of(model.run(runs.u, runs.dt, model.start, None)[0], runs.dt))
        return self.validation.of_start(model)

    def admitted(self, scored: Scored) -> Scored | None:
        """It must withstand the data, and not owe its fit to the error of its Runge–Kutta steps."""
        model = scored.candidate
        if not self.boundedness.withstands_the_data(model):
            return None
        if model.signals and not model.sampled:
            finer = self.validation(replace(model, max_step=model.max_step / 2))
            if not finer.matches(scored):
                return None
        return replace(scored, escapes=self.boundedness.escapes(model))

    def _is_large(self, model: Candidate) -> bool:
        long = self.data.fitted_rows > settings.LONG_DATA
        if not (model.signals or model.is_linear) and (long or not model.sampled):
            is_precise = overall(model.noise) < settings.PRECISE
            return model.size > (settings.MOST_PARAMETERS if is_precise else settings.MOST_BILINEAR)
        return model.size > settings.MOST_PARAMETERS * (1 if long else 2)

    def optimiser(self, start: Candidate, method: Method, random: np.random.Generator) -> Optimiser:
        if self._is_large(start) if method.descends is None else method.descends:
            reach = _WIDE_REACH if method.descends else _REACH
            return Descent(start, self.data, self.dynamics.memory, self.boundedness, method.rate, reach)
        needed = _ROWS_PER_PARAMETER * start.size // len(start.C), _LEAST_SEGMENTS * method.horizon
        rows = method.sample * max(settings.LONG_DATA, *needed)
        return Shooting(start, self.data, method.horizon, rows, method.ridge, self.boundedness, method.price, random)
