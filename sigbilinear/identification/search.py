"""The search on one split of the data: linear models first, then lines of ever larger nonlinear ones.

A line is a generator that pauses after each round of fitting. The lines share the work by their results, so the search
can be stopped anywhere, and has spent most on what validates best.
"""

import math
import os
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sigbilinear.identification import budget, record, teaching
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.fitting.trial import FIRST_RIDGE, Fitter, Recipe
from sigbilinear.identification.record import Entry
from sigbilinear.identification.stability import Probe
from sigbilinear.identification.starts import closed_form, growth
from sigbilinear.identification.starts.designs import Design
from sigbilinear.identification.starts.linear import LinearStarts, dynamics_of
from sigbilinear.identification.validation import EXACT, Validation

_GAIN = 0.97  # to which a larger model must cut its parent's error, to be grown in its turn
_MUCH, _LITTLE = 0.9, float(os.environ.get("LT", 0.12))
_MISSES, _IDLE_CHAINS = 2, 4  # in a row, that end a chain of growing models and a line of such chains
_HOPELESS = 1.3  # times its parent's error: such a model is not worth probing
_POLISHED, _LINEAR_RIDGE = 5, 0.25  # linear starts that are fitted, and from which ridge
_MOST_POLISHED = 200  # parameters, on long data: more cost much and gain little on their closed form
_LONGEST_WORK = 500_000  # rows of a segment times parameters
_HORIZONS = 32, 1000  # the shortest that is tried, and the longest that a plant with a short memory needs
_GREED, _MOST_NEGLECT = 3, 20.0  # a line's share of the work falls with this power of its error, but only so far
_NEARLY_WHOLE = 64  # states: a signature is reported as balanced to so many
_OUTDATED = 0.7
_TEACHES = 0.6  # times a bilinear model's error: a feedback system so much better teaches it
_LESSON_ROWS, _LESSON_GAIN = 200_000, float(os.environ.get("LG", 1.25))
LOG = os.environ.get("LOG")

Steps = Generator[None, None, Entry | None]


def log(*a):
    if LOG:
        print(f"{budget.spent():7.2f} {budget._current.get()._elapsed():7.2f}", *a, flush=True)


@dataclass(frozen=True)
class Options:
    """`sampled` is None to consider both forms. Without `feedback`, a feedback system only ever teaches."""

    max_order: int
    sampled: bool | None
    feedback: bool
    teachers: bool = not os.environ.get("NT")
    nonlinear: bool = True

    def eligible(self, entries: list[Entry]) -> list[Entry]:
        return [entry for entry in entries if self.feedback or not entry.model.signals]


@dataclass(eq=False)
class _Line:
    steps: Iterator[None]
    handicap: float
    teaches: bool = False
    spent: float = 0.0
    error: float = math.inf


def _flattens(path: list[tuple[float, float]], first: float) -> bool:
    """Whether a fit has gained much, but little of that in the later half of its work: a larger model will gain faster."""
    (work, last), halfway = path[-1], min((error for spent, error in path if 2 * spent <= path[-1][0]), default=first)
    return last < _MUCH * first and math.log(halfway / last + EXACT) < _LITTLE * math.log(first / last)


class Search:
    """`entries` has every bounded model that was validated. Building a search enters the first linear ones."""

    def __init__(self, data: Dataset, options: Options, random: np.random.Generator) -> None:
        self.data, self.options, self.validation, self._random = data, options, Validation(data), random
        self._starts = LinearStarts(data, self.validation, options.max_order, data.uniform and options.sampled is not False)
        self.entries = [Entry("linear", *start) for start in self._starts.first()]
        self._line: _Line | None = None
        self._taught: tuple[Entry, Fitter] | None = None
        self.reported: list[Entry] = []
        self.surveyed, self._history = False, [(0.0, entry) for entry in self.entries]
        self._learn_dynamics()

    def gained_lately(self) -> bool:
        """Whether the later half of the work lowered the error of the models that may be returned."""
        errors = [(spent, entry.error) for spent, entry in self._history if self.options.eligible([entry])]
        early = min((error for spent, error in errors if 2 * spent <= budget.spent()), default=math.inf)
        return min((error for _, error in errors), default=0.0) < _GAIN * early

    def linear(self, sampled: bool | None = None) -> list[Entry]:
        return [entry for entry in self.entries if entry.stage == "linear" and sampled in (None, entry.model.sampled)]

    def _learn_dynamics(self) -> None:
        linear = record.simplest(self.linear()).scored
        self.dynamics, self._linear_size = dynamics_of(linear, self.data), linear.candidate.size
        self.probe = Probe(self.data, linear.candidate, self.dynamics.memory)
        self.fitter = Fitter(self.data, self.validation, self.dynamics.memory, self.probe, self._random)

    def _survey(self) -> Iterator[None]:
        if self.surveyed:
            return
        for start in self._starts.others():
            self.entries.append(Entry("linear", *start))
        self._learn_dynamics()
        self.surveyed = True
        log("starts", {e.model.order: round(e.error, 4) for e in self._promising()})
        yield
        yield from self._polished(self._promising()[:1])
        self._learn_dynamics()

    def survey(self) -> None:
        """Enter the other linear starts, and fit the most promising one."""
        for _ in self._survey():
            pass

    def admit(self, entry: Entry) -> bool:
        """Enter a model, if it stays bounded and does not owe its fit to the error of its Runge–Kutta steps."""
        model = entry.model
        if not (math.isfinite(entry.error) and self.probe.passes(model)):
            return False
        if model.signals and not model.sampled:
            self.probe.why = "r"
            if not self.validation(replace(model, max_step=model.max_step / 2)).matches(entry.scored):
                return False
        self.entries.append(entry)
        self._history.append((budget.spent(), entry))
        if self._line is not None:
            self._line.error = min(self._line.error, entry.error)
        return True

    def _fitter_for(self, start: Candidate, error: float) -> Fitter:
        teacher = record.best(self.entries)
        if start.signals or start.is_linear or not teacher.model.signals or teacher.error > _TEACHES * error or not self.options.teachers or self.options.feedback:
            return self.fitter
        if self._taught is None or teacher.error < _OUTDATED * self._taught[0].error:
            rows = min(_LESSON_ROWS, 20 * len(self.data.dt))
            found = teaching.lessons([teacher.model], self.data, rows, self.dynamics.memory, _LESSON_GAIN, self._random)
            self._taught = teacher, replace(self.fitter, data=found.data.whole)
        return self._taught[1]

    def _trial(self, stage: str, start: Candidate, recipe: Recipe, parent: Entry) -> Steps:
        """Fit a start, and give the best model on the way that was admitted."""
        fitter, best, trace = self._fitter_for(start, parent.error), None, []
        taught, work, path = fitter is not self.fitter, 0.0, []
        eager, before = not start.is_linear and (start.signals or start.order < self.options.max_order), budget.spent()
        for scored, used in fitter.rounds(start, recipe):
            entry = Entry(stage, scored, "taught by a feedback system" if taught else "", None if taught else used)
            trace.append(f"{scored.error:.3g}")
            if scored.error < (best.error if best else _HOPELESS * parent.error):
                if self.admit(entry):
                    best = entry
                else:
                    trace[-1] += self.probe.why
            if LOG == "2":
                log("   ", stage, start.order, start.signals, trace[-1], f"{float(scored.candidate.noise.square().mean().sqrt()):.3g}")
            work += budget.spent() - before
            path.append((work, min(parent.error, best.error) if best else parent.error))
            yield
            before = budget.spent()
            if eager and best and _flattens(path, parent.error):
                break
            if best and self._fitter_for(start, best.error) is not fitter and best.error < _GAIN * parent.error:
                break
        if trace:
            log(stage, "T" * taught, "s" if start.sampled else "c", start.order, start.signals, sum(start.coupled) - 1, "P", start.size, "H", recipe.horizon, *trace[-14:], f"train {float(scored.candidate.noise.square().mean().sqrt()):.3g}")
        return best

    def _horizons(self) -> list[int]:
        """Ascending. Segments shorter than the plant's memory keep a drift from pulling the fit."""
        longest, memory, size = self.data.longest, self.dynamics.memory, self._linear_size
        top = longest if self.data.shared_start or self.data.in_sample else min(longest, max(_HORIZONS[1], min(4 * memory, _LONGEST_WORK // size)))
        shorter = [] if self.data.shared_start or self.data.in_sample else [top // 64, top // 16, top // 4]
        return [horizon for horizon in shorter if _HORIZONS[0] <= horizon < 2 * memory] + [top]

    def _promising(self) -> list[Entry]:
        """The best linear start of each order, small and good ones first."""
        by_order = {entry.model.order: entry for entry in sorted(self.linear(), key=lambda entry: -entry.error)}
        options = [entry for order, entry in by_order.items() if order > 1 and EXACT < entry.error < math.inf]
        options = [entry for entry in options if entry.model.size <= _MOST_POLISHED or self.data.fitted_rows < 6000]
        return sorted(options, key=lambda entry: entry.error * entry.model.order**0.3)[:_POLISHED]

    def _polished(self, starts: list[Entry]) -> Iterator[None]:
        for entry in starts:
            for horizon in self._horizons():
                entry = (yield from self._trial("linear", entry.model, Recipe(horizon, _LINEAR_RIDGE), entry)) or entry

    def _chains(self, stage: str, roots: list[Entry], grown: Callable[[Candidate], Candidate]) -> Iterator[None]:
        """Grow a model for as long as that gains, then begin again: first from the first root, then from any."""
        idle, lowest, horizons = 0, math.inf, self._horizons()
        parent = roots[0]
        horizon = parent.recipe.horizon if parent.recipe else horizons[-1]
        while idle < _IDLE_CHAINS:
            misses = 0
            while misses < _MISSES:
                fresh = parent.model.is_linear or parent.recipe is None or not parent.recipe.ridge
                first = min(100.0, max(2.0, float(os.environ.get("FR", 40000)) / self.data.fitted_rows))
                ridge = first if fresh else min(first, 256 * parent.recipe.ridge)
                child = yield from self._trial(stage, grown(parent.model), Recipe(horizon, ridge), parent)
                if child and child.error < _GAIN * parent.error:
                    parent, misses = child, 0
                else:
                    parent = child if child and child.error < 0.99 * parent.error else parent
                    misses, horizon = misses + 1, min(horizons[-1], 4 * horizon)
                yield
            idle, lowest = 0 if parent.error < _GAIN * lowest else idle + 1, min(lowest, parent.error)
            parent, horizon = roots[self._random.integers(len(roots))], horizons[self._random.integers(len(horizons))]

    def _wider(self, model: Candidate) -> Candidate:
        order = max(model.order + 2, math.ceil(model.order * self._random.uniform(*(eval(os.environ.get("GR", "2,3.5")) if self.data.fitted_rows > 6000 else (1.3, 2.2)))))
        model = growth.with_couplings(model, self.data)
        return growth.with_states(model, min(self.options.max_order, order), self.dynamics.poles, self.data, self._random)

    def _with_feedback(self, coupled: bool, model: Candidate) -> Candidate:
        least, random = 1 if coupled else 3, self._random
        order = max(3, model.order + int(random.integers(3 + model.order // 4)))
        model = growth.with_couplings(model, self.data) if coupled else model
        model = growth.with_states(model, min(self.options.max_order, 3), self.dynamics.poles, self.data, random)
        model = growth.with_signals(model, int(random.integers(least, 2 * least + 1 + model.signals // 2)), coupled, random)
        return growth.with_states(model, min(self.options.max_order, order), self.dynamics.poles, self.data, random)

    def _from_signature(self, sampled: bool) -> Iterator[None]:
        """The paper's route: a fading-memory signature, its balanced truncations, and chains from those."""
        data, pieces = self.data, closed_form.pieces_of(self.data)
        fit = yield from closed_form.fading_fit(Design(self.dynamics.poles, sampled, data.shared_start), data, pieces)
        if fit is None or any(data.late):
            return
        orders, roots = closed_form.orders_up_to(self.options.max_order, 1.5), []
        detail = f"from a signature of depth {fit.design.depth} with {len(fit.system.s0)} features"
        models = closed_form.truncations(fit, data, pieces, [*orders, max(_NEARLY_WHOLE, orders[-1])])
        self.reported += [Entry("fading memory", self.validation.of_start(model), detail[5:]) for model in models[-1:]]
        for model in (model for model in models if model.order <= self.options.max_order):
            roots.append(Entry("reduced", self.validation.of_start(model), detail))
            self.admit(roots[-1])
            yield
        log("reduced", sampled, detail, fit.error, {x.model.order: round(x.error, 4) for x in roots})
        roots = sorted((root for root in roots if math.isfinite(root.error)), key=lambda root: root.error * root.model.order**0.5)

        def grown(model: Candidate) -> Candidate:
            is_root = any(model is root.model for root in roots)
            return model if is_root and self._random.random() < 0.7 else self._wider(model)

        if roots:
            yield from self._chains("refined", roots[:3], grown)

    def _forms(self) -> Generator[None, None, dict[bool, float]]:
        """Whether each form to try is sampled, and its handicap."""
        linear = record.simplest(self.linear())
        if self.options.sampled is not None or not self.data.uniform:
            return {linear.model.sampled: 1.0}
        short, start = self.dynamics.short_steps, growth.in_continuous_time(linear.model)
        self.admit(Entry("linear", self.validation(start), linear.detail))
        if start.order > 1 and linear.error > EXACT and start.size < (_MOST_POLISHED if self.data.fitted_rows > 6000 else 1000):
            horizon = linear.recipe.horizon if linear.recipe else self._horizons()[-1]
            yield from self._trial("linear", start, Recipe(horizon, _LINEAR_RIDGE), linear)
        if record.lowest_error(self.linear(False)) > _HOPELESS * linear.error:
            return {True: 1.0}
        return {True: 2.0, False: 1.0} if short else {True: 1.0, False: 3.0}

    def _roots(self, sampled: bool) -> list[Entry]:
        """The linear model to grow from, and then the best of the orders around its own."""
        first, entries = record.simplest(self.linear(sampled)), sorted(self.linear(sampled), key=lambda entry: -entry.error)
        by_order = {entry.model.order: entry for entry in entries if math.isfinite(entry.error)}
        return [first, *(entry for order, entry in by_order.items() if first.model.order // 2 < order <= first.model.order + 1)]

    def _feedback_lines(self, roots: list[Entry], handicap: float) -> list[_Line]:
        if not (self.options.feedback or (self.options.teachers and not self.fitter.descends(roots[0].model, True))):
            return []
        chains = (self._chains("feedback", roots, partial(self._with_feedback, coupled)) for coupled in (False, True))
        return [_Line(steps, handicap, not self.options.feedback) for steps in chains]

    def _shared(self, lines: list[_Line], linear_error: float) -> Iterator[None]:
        def due(line: _Line) -> float:
            if line.teaches:  # a teacher that is far ahead of its pupil can wait
                behind = max(1.0, _TEACHES / 2 * leading / max(EXACT, teaching)) ** _GREED * (min(line.error, linear_error) / min(teaching, linear_error)) ** _GREED
                return 3 * line.spent * line.handicap * min(_MOST_NEGLECT, behind)
            return line.spent * line.handicap * min(_MOST_NEGLECT, (min(line.error, linear_error) / leading) ** _GREED)

        everyone = list(lines)
        while True:
            leading = min(linear_error, *(line.error for line in everyone if not line.teaches))
            teaching = min(line.error for line in everyone)
            if leading <= EXACT or all(line.teaches for line in lines):
                return
            line = self._line = min(lines, key=due)
            before = budget.spent()
            if next(line.steps, line) is line:
                lines.remove(line)
            line.spent += budget.spent() - before
            yield

    def steps(self) -> Iterator[None]:
        yield from self._survey()
        lines = [_Line(self._polished(self._promising()[1:]), 2.0)]
        linear_only = self.data.in_sample or self.options.max_order == 1 or not self.options.nonlinear
        if linear_only:
            yield from lines.pop().steps
        forms = yield from self._forms()
        log("poles", np.round(self.dynamics.poles[:3], 4).tolist(), "memory", self.dynamics.memory, forms)
        if linear_only:
            return
        for sampled, handicap in forms.items():
            roots, bilinear = self._roots(sampled), handicap * (2 if self.options.feedback else 1)
            lines.append(_Line(self._chains("refined", roots, self._wider), bilinear))
            if not os.environ.get("NS"):
                lines.append(_Line(self._from_signature(sampled), 3 * bilinear))
            if sampled or len(forms) == 1:
                lines += self._feedback_lines(roots, 1.0)
            elif self.options.feedback:
                lines += self._feedback_lines(roots, 4.0)
        yield from self._shared(lines, record.lowest_error(self.entries))

    def steps_from(self, given: Entry, add_signals: bool) -> Iterator[None]:
        """Fit a given model at its order, and with more feedback signals if those are allowed."""
        self.survey()
        stage = "feedback" if given.model.signals else "refined"
        lines = [_Line(self._chains(stage, [given], lambda model: model), 1.0)]
        lines += self._feedback_lines([given], 1.0) if add_signals else []
        yield from self._shared(lines, given.error)
