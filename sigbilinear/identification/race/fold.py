"""What the course needs of a loss on one fold. `free_runs` and `closed_loop` each have one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.judging.validation import Scored
from sigbilinear.identification.starts.memo import Memo


@dataclass(frozen=True)
class Method:
    """How one model is fitted.

    Attributes:
        horizon, ridge, sample: for Levenberg–Marquardt: a segment's rows, the first ridge, and a factor on all rows.
        descends: whether descent is used, by default if the model is large. If True, gradients reach back less far.
        rate: for descent, a factor on the step size.
        price: the most weight that Levenberg–Marquardt gives to growth within the inputs' range.
    """

    horizon: int = 0
    ridge: float = 0.0
    sample: int = 1
    descends: bool | None = None
    rate: float = 1.0
    price: float = 1.0


class Optimiser(Protocol):
    has_all_data: bool
    settled: bool
    ridge: float

    def step(self, gaining: bool) -> Candidate | None:
        """A little work, and now and then a model to check. `gaining` says whether the last such model was better."""


class Fold(Protocol):
    data: Dataset
    max_order: int

    @property
    def poles(self) -> tuple[complex, ...]:
        """The plant's, strongest first."""

    @property
    def horizons(self) -> list[int]:
        """Lengths of segments to fit on, ascending."""

    def linear_starts(self, sampled: bool, origins: set[str], memo: Memo) -> Iterator[list[Scored]]:
        """In small batches, of which the first has the cheapest. If there are `origins`, others may be left out."""

    def learn(self, model: Scored) -> None:
        """Take the plant's poles and memory from a linear model."""

    def scored(self, model: Candidate) -> Scored: ...

    def of_start(self, model: Candidate) -> Scored:
        """The same for a model of which only the matrices are known."""

    def admitted(self, scored: Scored) -> Scored | None:
        """The model, marked if it escapes within the inputs' range; or None if it could not be returned."""

    def optimiser(self, start: Candidate, method: Method, random: np.random.Generator) -> Optimiser: ...
