"""The whole course of `identify` and of `refine`: what is searched, in which order, and what is returned."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch

from sigbilinear.identification import averaging, budget, lines, record
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data import delays
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.fitting import coordinates
from sigbilinear.identification.judging.validation import EXACT, Validation
from sigbilinear.identification.record import Entry
from sigbilinear.identification.search import GAIN, Options, Search
from sigbilinear.identification.starts import delay_lines

_STINT = 1.5  # the least effort of the nonlinear lines before they are asked if they still gain; twice with the survey
_SHORT = 60  # independent errors in the held-out part, below which the data is short
_CHANCE = 2.0  # over the root of their number: the logarithm of a gain that much searching finds by luck
_PROBE_SHARE = 0.2  # of the effort for finishing


@dataclass(frozen=True)
class Outcome:
    """The model for the data as it was recorded, its entry, the best entry of each stage, and what else was learnt.

    Attributes:
        luck: by this factor the entries' errors are too low, since they were chosen for them.
        rival: a larger model that validated better, but within chance.
        gaining: whether the search was cut while its error still fell.
        grows: whether the model runs away if an input is held at the end of its range.
    """

    model: Candidate
    chosen: Entry
    stages: dict[str, Entry]
    delays: tuple[int, ...]
    grows: bool
    luck: float
    averaged: bool = False
    rival: Entry | None = None
    gaining: bool = False


class Course:
    """Building it enters the first models. Its work can then be stopped at any time; `outcome` is what it has found.

    `room` is the most states in all, of which delay lines may take what the model leaves.
    """

    def __init__(self, data: Dataset, options: Options, room: float, random: np.random.Generator) -> None:
        self.search, self._data, self._room, self._random = Search(data, options, random), data, room, random
        self._delays = (0,) * data.u.shape[1]
        self._averages: list[averaging.Average] = []
        self._given: Entry | None = None
        self._ended = False

    def _delayed(self, model: Candidate, found: tuple[int, ...], entry: Entry) -> tuple[Candidate, Entry]:
        """The model with its delay lines, and its entry with the error that they add if they are not exact."""
        needed = sum(delay_lines.line_lengths(found, len(model.C)))
        whole = delay_lines.with_delays(model, found, int(min(needed, self._room - model.order)), self._data)
        if whole.sampled and whole.order == model.order + needed:
            return whole, entry
        return whole, entry.with_rmse(Validation(self._data, 2 * max(found))(whole).rmse.maximum(entry.scored.rmse))

    def _prefers(self, plain: Search, shifted: Search, found: tuple[int, ...]) -> bool:
        """Whether the shifted inputs give a better linear model, or as good a one that is smaller."""
        ours = record.simplest(shifted.linear())
        entry = self._delayed(ours.model, found, ours)[1]
        return ours.model.order > 1 and record.simplest([*plain.linear(), entry]) is entry

    def _try_delays(self) -> None:
        plain, none, found = self.search, self._delays, delays.dead_times(self._data)
        if not any(found) or (data := delays.shifted(self._data, found)).train.isnan().all(dim=0).any():
            return
        shifted = Search(data, replace(plain.options, sampled=plain.options.sampled is not False), self._random)
        if self._prefers(plain, shifted, found):  # in case the budget ends here
            self.search, self._delays = shifted, found
        shifted.survey()
        plain.survey()
        self.search, self._delays = (shifted, found) if self._prefers(plain, shifted, found) else (plain, none)
        if self.search is shifted:
            needed = sum(delay_lines.line_lengths(found, data.y.shape[1]))
            order = int(
                min(shifted.options.max_order, max(record.simplest(shifted.linear()).model.order, self._room - needed))
            )
            shifted.options = replace(shifted.options, max_order=order)
            shifted.entries = [entry for entry in shifted.entries if entry.model.order <= order]

    def identify(self) -> None:
        """Search in ever longer stints. Once one gains no more than chance would on short data, turn to averaging."""
        self._try_delays()
        search, begun = self.search, budget.spent()
        averaging.advance(search.linear_steps(), math.inf)
        surveying, steps = budget.spent() - begun, lines.steps(search)
        effort = first = max(_STINT, 2 * _STINT - surveying)
        before, going = record.best(search.entries), averaging.advance(steps, effort)
        while True:
            after = record.best(search.entries)
            count = search.validation.independent_errors(after.model)
            short = 0 < count < _SHORT and not self._data.poor and after.error > EXACT
            if not going or (short and before.error <= after.error * math.exp(_CHANCE / math.sqrt(count))):
                break
            before, going, effort = after, averaging.advance(steps, effort), 2 * effort
        for average in averaging.averages(search, steps, surveying + max(first, effort / 2)) if short else ():
            self._averages.append(average)
        self._ended = True

    def enter(self, given: Candidate, damped: Candidate) -> Entry:
        """Enter the model that is to be refined. Gives the entry to fit from: `damped` is the same made stable."""
        self._given = Entry("given", self.search.validation.of_start(given))
        root = Entry("refined", self.search.validation.of_start(damped), "with its unstable modes damped")
        self.search.entries += [self._given] if self._given.error <= root.error else [self._given, root]
        return root

    def refine(self, root: Entry, add_signals: bool) -> None:
        averaging.advance(lines.steps_from(self.search, root, add_signals), math.inf)
        self._ended = True

    def _choice(self, entries: list[Entry]) -> Entry:
        if self._averages:
            return self._averages[-1].student
        if self._given is None:
            return record.choice(entries)
        return record.simplest(
            [entry for entry in entries if entry.stage != "linear" and entry.error <= self._given.error]
        )

    def _finished(self, entries: list[Entry]) -> Iterator[tuple[Entry, Candidate, bool]]:
        """The choice, its model and whether that runs away at extremes, as each step of finishing leaves them."""
        search = self.search
        chosen = self._choice(entries)
        yield chosen, chosen.model, False
        while chosen is not self._given and not search.probe.lasts(chosen.model, _PROBE_SHARE * budget.left()):
            del self._averages[-1:]
            entries[:] = [entry for entry in entries if entry is not chosen]
            chosen = self._choice(entries)
            yield chosen, chosen.model, False
        model, grows = chosen.model, not search.probe.holds_extremes(chosen.model)
        yield chosen, model, grows
        if not (self._averages or self._data.in_sample):
            trust = search.validation.best_trust(model)
            yield chosen, replace(model, noise=trust * model.noise), grows
            if chosen.recipe is not None:
                model = search.fitter.refitted(chosen.scored, chosen.recipe)
                yield chosen, replace(model, noise=trust * model.noise), not search.probe.holds_extremes(model)

    def outcome(self) -> Outcome:
        """The choice: probed at length, and fitted to the held-out rows too, as far as the budget allows."""
        search, entries, steps = self.search, self.search.options.eligible(self.search.entries), []
        with suppress(budget.Exhausted, torch.linalg.LinAlgError):
            for step in self._finished(entries):
                steps.append(step)
        chosen, model, grows = steps[-1]
        with budget.for_free():
            model = replace(model, start=coordinates.mean_start(model, delays.shifted(self._data, self._delays)))
            if any(self._delays):
                model, chosen = self._delayed(model, self._delays, chosen)
        own = {chosen.stage: chosen}
        if self._averages:
            average = self._averages[-1]
            return Outcome(model, chosen, average.stages | own, self._delays, grows, average.luck, averaged=True)
        stages = ({"given": self._given} if self._given else {}) | record.by_stage(search.entries + search.reported)
        leader = record.best(entry for entry in entries if self._given is None or entry.stage != "linear")
        rival = leader if leader.error < GAIN * chosen.error and leader.model.size > chosen.model.size else None
        gaining = not self._ended and search.gained_lately()
        luck = 1.0 if self._data.in_sample else record.luck(entries)
        return Outcome(model, chosen, stages | own, self._delays, grows, luck, rival=rival, gaining=gaining)
