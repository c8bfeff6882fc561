"""The search on one split of the data: the models validated there, and how one more is fitted and admitted."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sigbilinear.identification import budget, record, teaching
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.fitting.trial import Fitter, Recipe
from sigbilinear.identification.judging.stability import Probe
from sigbilinear.identification.judging.validation import EXACT, Validation
from sigbilinear.identification.record import Entry
from sigbilinear.identification.starts.linear import LinearStarts, dynamics_of

GAIN = 0.97  # to which an error must fall, for that to count as progress
HOPELESS = 1.3  # times its parent's error: such a model is not worth probing
TEACHES = 0.85  # times a bilinear model's error: a feedback system so much better may teach it
_OUTDATED = 0.7  # times its teacher's error: a system so much better takes over
_LESSON_VALUES = 1_200_000  # of inputs and outputs, at most
_LESSON_SHARES = 4, 20  # lessons have at least the first times as many rows as the data, and at most the second
_MUCH, _LITTLE = 0.9, 0.12  # of a parent's error; and the share of that gain which the later half of a fit brings
_POLISHED, _LINEAR_RIDGE = 5, 0.25  # linear starts that are fitted, and from which ridge
_MOST_POLISHED = 200  # parameters, on long data: more cost much and gain little on their closed form
_SHORTEST, _ENOUGH = 32, 1000  # rows of a segment: the least, and as many as a plant with a short memory needs
_LONGEST_WORK = 500_000  # rows of a segment times the linear model's parameters

Steps = Generator[None, None, Entry | None]


@dataclass(frozen=True)
class Options:
    """`sampled` is None to consider both forms. Without `feedback`, a feedback system is at most one of `teachers`."""

    max_order: int
    sampled: bool | None
    feedback: bool
    teachers: bool = True
    nonlinear: bool = True

    def eligible(self, entries: list[Entry]) -> list[Entry]:
        return [entry for entry in entries if self.feedback or not entry.model.signals]


def _flattens(path: list[tuple[float, float]], first: float) -> bool:
    """Whether a fit, as (work, error), has gained much but little of it lately: a larger model will now gain faster."""
    work, last = path[-1]
    halfway = min((error for spent, error in path if 2 * spent <= work), default=first)
    return EXACT < last < _MUCH * first and math.log(halfway / last) < _LITTLE * math.log(first / last)


class Search:
    """`entries` has every bounded model that was validated, and `reported` those that are only shown.

    Building a search enters the first linear models. Its generators pause often, so that work can be shared.
    """

    def __init__(self, data: Dataset, options: Options, random: np.random.Generator) -> None:
        self.data, self.options, self.validation, self.random = data, options, Validation(data), random
        sampled = data.uniform and options.sampled is not False
        self._starts = LinearStarts(data, self.validation, options.max_order, sampled)
        self.entries = [Entry("linear", *start) for start in self._starts.first()]
        self.reported: list[Entry] = []
        self.surveyed = self._polishing = False
        self._history: list[tuple[float, float]] = []
        self._taught: tuple[Entry, Fitter] | None = None
        self._learn_dynamics()

    def linear(self, sampled: bool | None = None) -> list[Entry]:
        return [entry for entry in self.entries if entry.stage == "linear" and sampled in (None, entry.model.sampled)]

    def gained_lately(self) -> bool:
        """Whether the later half of the work lowered the error of the models that may be returned."""
        early = min((error for spent, error in self._history if 2 * spent <= budget.spent()), default=math.inf)
        return record.lowest_error(self.options.eligible(self.entries)) < GAIN * early

    def _learn_dynamics(self) -> None:
        linear = record.simplest(self.linear()).scored
        self.dynamics, self._linear_size = dynamics_of(linear, self.data), linear.candidate.size
        self.probe = Probe(self.data, linear.candidate, self.dynamics.memory)
        self.fitter = Fitter(self.data, self.validation, self.dynamics.memory, self.probe, self.random)

    def survey(self) -> None:
        """Enter the other linear starts."""
        if not self.surveyed:
            for start in self._starts.others():
                self.entries.append(Entry("linear", *start))
            self._learn_dynamics()
            self.surveyed = True

    def linear_steps(self) -> Iterator[None]:
        """Survey, and fit the most promising start."""
        self.survey()
        yield
        if not self._polishing:
            self._polishing = True
            yield from self.polished(self.promising()[:1], self.horizons())
            self._learn_dynamics()

    def horizons(self) -> list[int]:
        """Lengths of segments, ascending. Those shorter than the plant's memory keep a drift from pulling the fit."""
        longest, memory = self.data.longest, self.dynamics.memory
        if self.data.shared_start or self.data.in_sample:
            return [longest]
        top = min(longest, max(_ENOUGH, min(4 * memory, _LONGEST_WORK // self._linear_size)))
        return [horizon for horizon in (top // 64, top // 16, top // 4) if _SHORTEST <= horizon < 2 * memory] + [top]

    def is_worth_polishing(self, entry: Entry) -> bool:
        cheap = entry.model.size <= _MOST_POLISHED or not self.fitter.has_long_data
        return cheap and entry.model.order > 1 and EXACT < entry.error < math.inf

    def promising(self) -> list[Entry]:
        return list(filter(self.is_worth_polishing, record.by_promise(self.linear())))[:_POLISHED]

    def polished(self, starts: list[Entry], horizons: list[int]) -> Iterator[None]:
        """Fit linear models on growing horizons."""
        for entry in starts:
            for horizon in horizons:
                entry = (yield from self.trial("linear", entry.model, Recipe(horizon, _LINEAR_RIDGE), entry)) or entry

    def admit(self, entry: Entry) -> bool:
        """Enter a model, if it stays bounded and does not owe its fit to the error of its Runge–Kutta steps."""
        model = entry.model
        if not (math.isfinite(entry.error) and self.probe.passes(model)):
            return False
        finer = replace(model, max_step=model.max_step / 2)
        if model.signals and not model.sampled and not self.validation(finer).matches(entry.scored):
            return False
        self.entries.append(entry)
        self._history += [(budget.spent(), each.error) for each in self.options.eligible([entry])]
        return True

    @property
    def _lesson_rows(self) -> int:
        channels = self.data.u.shape[1] + self.data.y.shape[1]
        return min(_LESSON_VALUES // channels, _LESSON_SHARES[1] * len(self.data.dt))

    @property
    def wants_teachers(self) -> bool:
        """Lessons are of use where they are many more than the recorded rows."""
        return self.options.teachers and _LESSON_SHARES[0] * self.data.fitted_rows <= self._lesson_rows

    def _fitter_for(self, start: Candidate, error: float, taught: bool) -> Fitter:
        """On the data, or for a bilinear model that is to be `taught` on the lessons of a better feedback system."""
        teacher, is_pupil = record.best(self.entries), not (start.signals or start.is_linear or self.options.feedback)
        if not (taught and is_pupil and teacher.model.signals and teacher.error <= TEACHES * error):
            return self.fitter
        if self._taught is None or teacher.error < _OUTDATED * self._taught[0].error:
            rows, memory = self._lesson_rows, self.dynamics.memory
            # A large pupil learns its lessons by heart, so they must not replay the input that it is judged on.
            found = teaching.lessons([teacher.model], self.data.fitted_part, rows, memory, self.random)
            self._taught = teacher, replace(self.fitter, data=found.data.whole)
        return self._taught[1]

    def trial(self, stage: str, start: Candidate, recipe: Recipe, parent: Entry, taught: bool = False) -> Steps:
        """Fit a start, and give the best model on the way that was admitted."""
        fitter, best = self._fitter_for(start, parent.error, taught), None
        can_grow = not start.is_linear and (start.signals > 0 or start.order < self.options.max_order)
        work, before, path = 0.0, budget.spent(), []
        for result in fitter.rounds(start, recipe):
            if result is not None and result[0].error < (best.error if best else HOPELESS * parent.error):
                entry = Entry(stage, result[0], "", result[1])
                entry = entry if fitter is self.fitter else Entry(stage, result[0], "taught by a feedback system")
                best = entry if self.admit(entry) else best
            work += budget.spent() - before
            yield
            before = budget.spent()
            if result is not None and best is not None:
                path.append((work, min(parent.error, best.error)))
                if can_grow and _flattens(path, parent.error):
                    break
        return best
