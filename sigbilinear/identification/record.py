"""The models found so far, and the choice among them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.fitting.trial import Recipe
from sigbilinear.identification.validation import EXACT, Scored

_STAGES = "linear", "fading memory", "reduced", "refined", "feedback"
_SAMPLED_MUST_GAIN = 0.9  # a continuous system takes any dt, so a sampled one has to be clearly better


@dataclass(frozen=True, eq=False)
class Entry:
    """A scored model, the stage that it is reported under, where it came from, and how it was fitted if it was."""

    stage: str
    scored: Scored
    detail: str = ""
    recipe: Recipe | None = None

    @property
    def model(self) -> Candidate:
        return self.scored.candidate

    @property
    def error(self) -> float:
        return self.scored.error


def best(entries: Iterable[Entry]) -> Entry:
    return min(entries, key=lambda entry: entry.error)


def lowest_error(entries: Iterable[Entry]) -> float:
    return min((entry.error for entry in entries), default=math.inf)


def simplest(entries: list[Entry]) -> Entry:
    """The smallest model that the held-out data cannot tell from the best. A linear one counts as smaller."""
    leader = best(entries)
    good = [entry for entry in entries if entry is leader or entry.scored.matches(leader.scored)]
    return min(good, key=lambda entry: (not entry.model.is_linear, entry.model.size, entry.error))


def choice(entries: list[Entry]) -> Entry:
    """The simplest good model, and one in continuous time if that is nearly as good."""
    sampled = simplest(entries)
    limit = sampled.error / _SAMPLED_MUST_GAIN + EXACT
    if sampled.model.is_linear:  # no nonlinear model has earned its place, in either form
        entries = [entry for entry in entries if entry.model.is_linear]
    continuous = [entry for entry in entries if not entry.model.sampled and entry.error <= limit]
    return simplest(continuous) if continuous else sampled


def by_stage(entries: list[Entry]) -> dict[str, Entry]:
    """For each stage that was reached, in their order, its simplest good model."""
    groups = {stage: [entry for entry in entries if entry.stage == stage] for stage in _STAGES}
    return {stage: simplest(group) for stage, group in groups.items() if group}
