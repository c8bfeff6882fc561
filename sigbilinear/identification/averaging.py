"""For data too short to choose one model by: a search on each fold, and one small system for the mean of their choices.

A choice made on a few held-out rows is partly luck. The folds' choices err in different ways, and between them they
have seen all the data.
"""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sigbilinear.identification import budget, record, teaching
from sigbilinear.identification.data import splitting
from sigbilinear.identification.record import Entry
from sigbilinear.identification.search import Search, log
from sigbilinear.identification.validation import overall

_CYCLES = 4  # through the folds; each is followed by a student, and is twice as long as all before it
_LESSON_ROWS = 10_000
_RIVAL = 1.3  # times a fold's lowest error: the models within it may be members
_UNDERFITTED = 1.5  # times the members' median error on all the data
_CLOSE = 0.15  # a student this near to its teachers, against their error, adds 1% to it
_FLATTERED = 1.25  # a single model's held-out error has been used to choose it, so a student may be this far behind
_TERMS = 3  # of a student's fitting, each with half a fold's effort


@dataclass(frozen=True)
class Average:
    """The student with its estimated error, each stage's error over all the folds, and the folds' searches."""

    student: Entry
    stages: dict[str, Entry]
    searches: list[Search]


@dataclass(frozen=True)
class _Teachers:
    """`rmse` joins their error on held-out rows with their disagreement on new input."""

    members: list[Entry]
    lessons: teaching.Lessons
    rmse: Tensor


def advance(steps: Iterator[None], effort: float, done: Callable[[], bool] = lambda: False) -> bool:
    """Take steps for about this effort. Says whether there may be more."""
    end = budget.spent() + effort
    return done() or any(budget.spent() >= end or done() for _ in steps)


def _pooled(entries: list[Entry]) -> Tensor:
    return torch.stack([entry.scored.rmse for entry in entries]).square().mean(dim=0).sqrt()


def _with_rmse(entry: Entry, rmse: Tensor) -> Entry:
    return replace(entry, scored=replace(entry.scored, rmse=rmse))


def _members(entries: list[Entry], count: int) -> list[Entry]:
    """The simplest good model, and the best few of different sizes."""
    by_size = {entry.model.size: entry for entry in sorted(entries, key=lambda entry: -entry.error)}
    ranked = sorted(by_size.values(), key=lambda entry: entry.error)[:count]
    return [record.simplest(entries), *(entry for entry in ranked if entry.error <= _RIVAL * ranked[0].error)]


def _teachers(searches: list[Search], picks: list[list[Entry]], random: np.random.Generator) -> _Teachers:
    main, members = searches[0], [entry for entries in picks for entry in entries]
    if os.environ.get("RF"):
        again = {e: replace(e, scored=replace(e.scored, candidate=s.fitter.refitted(e.scored, e.recipe))) if e.recipe else e for s, es in zip(searches, picks) for e in set(es)}
        members = [again[e] for e in members]
    errors = {member: math.hypot(*(search.validation(member.model).error for search in searches)) for member in set(members)}
    limit = _UNDERFITTED * float(np.median([errors[member] for member in members]))
    log("members", [(m.model.order, m.model.signals, round(m.error, 3), round(errors[m], 2)) for m in members])
    members = [member for member in members if errors[member] <= limit]
    found = teaching.lessons([member.model for member in members], main.data, _LESSON_ROWS, main.dynamics.memory, 1.0, random)
    return _Teachers(members, found, torch.hypot(_pooled([entries[0] for entries in picks]), found.spread))


def _stages(searches: list[Search], spread: Tensor) -> dict[str, Entry]:
    """Each stage that every fold reached, with its error estimated as the teachers' is."""
    found = [record.by_stage(search.entries) for search in searches]
    shared = [stage for stage in found[0] if all(stage in each for each in found)]
    return {stage: _with_rmse(found[0][stage], torch.hypot(_pooled([each[stage] for each in found]), spread)) for stage in shared}


def _student(entries: list[Entry], close: float) -> Entry:
    """The smallest model that is close to its teachers, or as close as any, and in continuous time if one is."""
    limit = max(close, 1.1 * record.lowest_error(entries))
    good = [entry for entry in entries if entry.error <= limit]
    return min(good, key=lambda entry: (not entry.model.is_linear, entry.model.sampled, entry.model.size, entry.error))


def _averages(searches: list[Search], count: int, effort: float, random: np.random.Generator) -> Iterator[Average]:
    """Ever better students of the mean of `count` and one models from each search."""
    main = searches[0]
    linear = _teachers(searches, [_members(search.linear(), count) for search in searches], random)
    teachers = _teachers(searches, [_members(search.entries, count) for search in searches], random)
    log("linear", overall(linear.rmse), overall(linear.lessons.spread), "any", overall(teachers.rmse), overall(teachers.lessons.spread))
    if (overall(teachers.rmse) >= overall(linear.rmse) and not os.environ.get("NL")) or all(member.model.is_linear for member in teachers.members):
        teachers = linear
    main.debug = teachers.members
    spread, close = teachers.lessons.spread, _CLOSE * overall(teachers.rmse)
    stages = _stages(searches, spread) | {"linear": _with_rmse(record.simplest(main.linear()), linear.rmse)}
    singles = [record.choice(main.options.eligible(search.entries)) for search in searches]
    limit = _FLATTERED * overall(torch.hypot(_pooled(singles), spread))
    school = Search(teachers.lessons.data, replace(main.options, teachers=False, nonlinear=teachers is not linear), random)
    for entry in dict.fromkeys(main.options.eligible(teachers.members) + ([] if teachers is linear else singles)):
        if main.options.sampled in (None, entry.model.sampled):
            school.admit(Entry(entry.stage, school.validation(entry.model)))
    noise = torch.stack([member.model.noise for member in teachers.members]).median(dim=0).values
    steps, going = school.steps(), True
    detail = f"the mean of {len(set(teachers.members))} models from {len(searches)} folds"
    for term in range(_TERMS + 1):
        going = not term or advance(steps, effort / 2, lambda: school.surveyed and record.lowest_error(school.entries) <= close)
        best = _student(school.entries, close)
        scored = replace(best.scored, candidate=replace(best.model, noise=noise), rmse=torch.hypot(teachers.rmse, best.scored.rmse))
        student = Entry("linear" if teachers is linear else "averaged", scored, detail)
        log("student", best.model.order, best.model.signals, best.error, "close", close, student.error, "limit", limit)
        if student.error <= limit and (teachers is linear or student.error <= stages["linear"].error):
            yield Average(student, stages | {student.stage: student}, searches)
        if not going or (term and best.error <= close):
            return


def averages(main: Search, steps: Iterator[None], effort: float, random: np.random.Generator) -> Iterator[Average]:
    """Ever better averages. The other folds first get the `effort` that the `main` search has had."""
    searches = {main: steps}
    # Members only teach, so they may be of any kind, and the sampled form is the quickest to fit.
    options = replace(main.options, sampled=main.data.uniform, feedback=main.options.feedback or main.options.teachers)
    for fold in splitting.other_folds(main.data):
        search = Search(fold, options, random)
        searches[search] = search.steps()
        advance(searches[search], effort)
        log("fold", record.lowest_error(search.entries))
    for cycle in range(_CYCLES if len(searches) > 1 else 0):
        if cycle and not any([advance(steps, 2 * effort / 3) for steps in searches.values()]):
            return
        yield from _averages(list(searches), int(os.environ.get("EA", 1)) + cycle, effort, random)
        effort *= 3
