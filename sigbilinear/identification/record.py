"""The models found so far, and the choice among them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.fitting.trial import Recipe
from sigbilinear.identification.judging.validation import EXACT, Scored

_STAGES = "linear", "fading memory", "reduced", "refined", "feedback"
_ORDER_PRICE = 0.4  # a start of twice the order must cut the error by a quarter
_CONTENDS = 3.0  # times the lowest error: a model beyond this could only be chosen on rows in which nothing happens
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

    def with_rmse(self, rmse: Tensor) -> "Entry":
        return replace(self, scored=replace(self.scored, rmse=rmse))


def best(entries: Iterable[Entry]) -> Entry:
    return min(entries, key=lambda entry: entry.error)


def lowest_error(entries: Iterable[Entry]) -> float:
    return min((entry.error for entry in entries), default=math.inf)


def simplest(entries: list[Entry]) -> Entry:
    """The smallest model that the held-out data cannot tell from the best. A linear one counts as smaller."""
    leader = best(entries)
    good = [entry for entry in entries if entry is leader or entry.scored.matches(leader.scored)]
    return min(good, key=lambda entry: (not entry.model.is_linear, entry.model.size, entry.error))


def by_promise(entries: list[Entry]) -> list[Entry]:
    """The best start of each order, small and good ones first: a linear model spends states on what is nonlinear."""
    by_order = {entry.model.order: entry for entry in sorted(entries, key=lambda entry: -entry.error)}
    return sorted(by_order.values(), key=lambda entry: entry.error * entry.model.order**_ORDER_PRICE)


def choice(entries: list[Entry]) -> Entry:
    """The simplest good model, and one in continuous time if that is nearly as good."""
    sampled = simplest(entries)
    limit = sampled.error / _SAMPLED_MUST_GAIN + EXACT
    if sampled.model.is_linear:  # no nonlinear model has earned its place, in either form
        entries = [entry for entry in entries if entry.model.is_linear]
    continuous = [entry for entry in entries if not entry.model.sampled and entry.error <= limit]
    return simplest(continuous) if continuous else sampled


def luck(entries: list[Entry]) -> float:
    """The factor by which the best of these models owes its held-out error to having been chosen there.

    Each half of the held-out rows scores the model that the other half would choose.
    """
    leader = best(entries)
    if not EXACT < leader.error < math.inf:
        return 1.0
    rivals = [entry.scored.blocks for entry in entries if entry.error <= _CONTENDS * leader.error]
    first, second = torch.stack(rivals).unflatten(1, (2, -1)).sum(dim=2).T
    return max(1.0, math.sqrt((first[second.argmin()] + second[first.argmin()]) / leader.scored.blocks.sum()))


def by_stage(entries: list[Entry]) -> dict[str, Entry]:
    """For each stage that was reached, in their order, its simplest good model."""
    groups = {stage: [entry for entry in entries if entry.stage == stage] for stage in _STAGES}
    return {stage: simplest(group) for stage, group in groups.items() if group}
