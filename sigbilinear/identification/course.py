"""The whole course of `identify` and of `refine`: what is searched, in which order, and what is returned."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sigbilinear.identification import averaging, budget, record
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data import delays
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.fitting import coordinates
from sigbilinear.identification.record import Entry
from sigbilinear.identification.search import Options, Search, log
from sigbilinear.identification.starts import delay_lines
from sigbilinear.identification.validation import EXACT, Validation

_FIRST_EFFORT = float(os.environ.get("FE", 1.5))  # of the nonlinear lines, before they are first asked whether they still gain
_SHORT = float(os.environ.get("SH", 100))  # independent errors in the held-out part, below which the data is short
_CHANCE = 2.0  # over the root of their number: the logarithm of a gain that much searching finds by luck
_TRUSTS = 0.1, 0.3, 3.0, 10.0  # times the error of the fit: how far a measurement may be trusted in inferring a state
_TRUST_GAIN = 0.97
_LONG_PROBE, _PROBE_SHARE = 250_000, 0.2  # steps at most, and share of the effort that is left


@dataclass(frozen=True)
class Outcome:
    """The model for the data as it was recorded, its entry, the best entry of each stage, and what else was learnt.

    Attributes:
        rival: a larger model that validated better, but within chance.
        gaining: whether the search was cut while its error still fell.
        grows: whether the model runs away if an input is held at the end of its range.
    """

    model: Candidate
    chosen: Entry
    stages: dict[str, Entry]
    delays: tuple[int, ...]
    averaged: bool
    rival: Entry | None
    gaining: bool
    grows: bool


class Course:
    """Building it enters the first models. Its work can then be stopped at any time; `outcome` is what it has found.

    `room` is the most states in all, of which delay lines may take what the model leaves.
    """

    def __init__(self, data: Dataset, options: Options, room: float, random: np.random.Generator) -> None:
        self.search, self._data, self._room, self._random = Search(data, options, random), data, room, random
        self._delays = (0,) * data.u.shape[1]
        self._average: averaging.Average | None = None
        self._given: Entry | None = None
        self._ended = False

    def _delayed(self, model: Candidate, found: tuple[int, ...], error: Entry) -> tuple[Candidate, Entry]:
        """The model with its delay lines, and its entry with the error that they add if they are not exact."""
        states = int(min(sum(delay_lines.line_lengths(found, len(model.C))), self._room - model.order))
        whole = delay_lines.with_delays(model, found, states, self._data)
        if whole.sampled and states == sum(delay_lines.line_lengths(found, len(model.C))):
            return whole, error
        validation = Validation(self._data, lead=2 * max(found))
        rmse = validation(whole).rmse.maximum(error.scored.rmse)
        return whole, replace(error, scored=replace(error.scored, rmse=rmse))

    def _try_delays(self) -> None:
        """Go on with shifted inputs if that gives a better linear model, or as good a one that is smaller."""
        plain, found = self.search, delays.dead_times(self._data)
        log("delays", found)
        if not any(found) or (shifted := delays.shifted(self._data, found)).train.isnan().all(dim=0).any():
            return
        search = Search(shifted, replace(plain.options, sampled=plain.options.sampled is not False), self._random)
        search.survey()
        ours = record.simplest(search.linear())
        entry = self._delayed(ours.model, found, ours)[1]
        log("delayed", ours.error, entry.error, ours.model.order, "plain", record.simplest(plain.linear()).error, record.simplest(plain.linear()).model.order)
        if record.simplest([*plain.linear(), entry]) is entry:
            needed = sum(delay_lines.line_lengths(found, self._data.y.shape[1]))
            order = int(min(search.options.max_order, max(ours.model.order, self._room - needed)))
            search.options = replace(search.options, max_order=order)
            search.entries = [entry for entry in search.entries if entry.model.order <= order]
            self.search, self._delays = search, found

    def identify(self) -> None:
        """Search in ever longer stints. Once one gains no more than chance would on short data, turn to averaging."""
        self.search.survey()
        surveying = budget.spent()
        self._try_delays()
        search, effort, steps = self.search, _FIRST_EFFORT, self.search.steps()
        before, going = record.best(search.entries), averaging.advance(steps, effort)
        while True:
            after = record.best(search.entries)
            count = search.validation.independent_errors(after.model)
            log("doubling", before.error, after.error, "independent", count)
            short = count < _SHORT and not self._data.in_sample and after.error > 10 * EXACT
            if not going or (short and before.error <= after.error * math.exp(_CHANCE / math.sqrt(count))):
                break
            before, going, effort = after, averaging.advance(steps, effort), 2 * effort
        for average in averaging.averages(search, steps, surveying + effort, self._random) if short else ():
            self._average = average
        self._ended = True

    def enter(self, given: Candidate, damped: Candidate) -> Entry:
        """Enter the model that is to be refined. Gives the entry to fit from: `damped` is the same made stable."""
        self._given = Entry("given", self.search.validation.of_start(given))
        root = Entry("refined", self.search.validation.of_start(damped), "with its unstable modes damped")
        self.search.entries += [self._given] if self._given.error <= root.error else [self._given, root]
        return root

    def refine(self, root: Entry, add_signals: bool) -> None:
        for _ in self.search.steps_from(root, add_signals):
            pass
        self._ended = True

    def _choice(self, entries: list[Entry]) -> Entry:
        if self._given is None:
            return record.choice(entries)
        return record.simplest([entry for entry in entries if entry.stage != "linear" and entry.error <= self._given.error])

    def _best_trusted(self, model: Candidate) -> float:
        """The factor on the model's `noise` that validates best, if any is clearly better than 1."""
        searches = [self.search] if self._average is None else self._average.searches

        def error(trust: float) -> float:
            errors = (search.validation(replace(model, noise=trust * model.noise)).error for search in searches)
            return math.hypot(*errors) * (_TRUST_GAIN if trust == 1 else 1)

        return 1.0 if self._data.shared_start or self._data.in_sample else min(1.0, *_TRUSTS, key=error)

    def outcome(self) -> Outcome:
        """The choice: probed at length, and fitted to the held-out rows too, as far as the budget allows."""
        search = self.search
        entries = search.options.eligible(search.entries)
        chosen = self._choice(entries) if self._average is None else self._average.student
        model, trust, grows = chosen.model, 1.0, False
        with suppress(budget.Exhausted):
            while chosen is not self._given and not search.probe.lasts(model, _PROBE_SHARE * budget.left(), _LONG_PROBE):
                self._average, entries = None, [entry for entry in entries if entry is not chosen]
                chosen = self._choice(entries)
                model = chosen.model
            grows = not search.probe.holds_extremes(model)
            trust = self._best_trusted(model)
            if self._average is None and chosen.recipe is not None and not self._data.in_sample:
                model = search.fitter.refitted(chosen.scored, chosen.recipe)
        with budget.for_free():
            model = replace(model, noise=trust * model.noise)
            model = replace(model, start=coordinates.mean_start(model, delays.shifted(self._data, self._delays)))
            if any(self._delays):
                model, chosen = self._delayed(model, self._delays, chosen)
        if self._average is not None:
            return Outcome(model, chosen, self._average.stages | {chosen.stage: chosen}, self._delays, True, None, False, grows)
        stages = ({"given": self._given} if self._given else {}) | record.by_stage(search.entries + search.reported)
        leader = record.best(entry for entry in entries if self._given is None or entry.stage != "linear")
        rival = leader if leader.error < chosen.error and leader.model.size > chosen.model.size else None
        gaining = not self._ended and search.gained_lately()
        return Outcome(model, chosen, stages | {chosen.stage: chosen}, self._delays, False, rival, gaining, grows)
