"""For data too short to choose one model by: a search on each fold, and one small system for the mean of their choices.

A choice made on a few held-out rows is partly luck. The folds' choices err in different ways, and between them they
have seen all the data.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from statistics import geometric_mean

import torch
from torch import Tensor

from sigbilinear.identification import budget, lines, record, teaching
from sigbilinear.identification.data import splitting
from sigbilinear.identification.judging.validation import Validation, overall
from sigbilinear.identification.record import Entry
from sigbilinear.identification.search import Search

_CYCLES, _CYCLE_GROWTH = 6, 2  # through the folds; each multiplies their effort by this, and is followed by a student
_LESSON_ROWS = 10_000
_RIVAL = 1.3  # times a fold's lowest error: the models within it may be members
_UNDERFITTED = 1.8  # times the members' lowest error on all the data: one above it is left out
_EARNED = 0.9  # nonlinear models must cut the held-out error of linear ones to this share, over all the folds
_CLOSE = 0.2  # a student this near to its teachers, against their error, adds 2% to it
_AS_CLOSE = 1.1  # times the least distance, where no student is close
_FLATTERED = 1.25  # a single model's held-out error has been used to choose it, so a student may be this far behind
_TERMS, _LEARNING = 5, 0.9  # of a student's fitting, each twice as long as the last, while they cut its error so


@dataclass(frozen=True)
class Average:
    """The student with its estimated error, each stage's error over all the folds, and their mean `record.luck`."""

    student: Entry
    stages: dict[str, Entry]
    luck: float


def advance(steps: Iterator[None], effort: float, done: Callable[[], bool] = lambda: False) -> bool:
    """Take steps for about this effort. Says whether there may be more."""
    end = budget.spent() + effort
    return done() or any(budget.spent() >= end or done() for _ in steps)


def _pooled(entries: list[Entry], spread: Tensor | None = None) -> Tensor:
    """The RMSE (p,) over the folds' held-out rows, joined with the teachers' `spread` on new input."""
    squares = torch.stack([entry.scored.rmse for entry in entries]).square().mean(dim=0)
    return (squares if spread is None else squares + spread**2).sqrt()


def _picks(entries: list[Entry], count: int) -> list[Entry]:
    """The simplest good model, and the best few of different sizes."""
    by_size = {entry.model.size: entry for entry in sorted(entries, key=lambda entry: -entry.error)}
    ranked = sorted(by_size.values(), key=lambda entry: entry.error)[:count]
    return [record.simplest(entries), *(entry for entry in ranked if entry.error <= _RIVAL * ranked[0].error)]


def _members(searches: list[Search], folds: list[list[Entry]], count: int) -> list[list[Entry]]:
    """The picks of each fold that has any left, once those that fit the whole data far worse than others are out."""
    picks = [_picks(entries, count) for entries in folds]
    distinct = dict.fromkeys(entry for entries in picks for entry in entries)
    whole = {entry: math.hypot(*(search.validation(entry.model).error for search in searches)) for entry in distinct}
    first, second, *_ = sorted(min(whole[entry] for entry in entries) for entries in picks)
    limit = max(_UNDERFITTED * first, second)  # one fold alone would have nothing to disagree with
    return list(filter(None, ([entry for entry in entries if whole[entry] <= limit] for entries in picks)))


def _stages(searches: list[Search], spread: Tensor) -> dict[str, Entry]:
    """Each stage that every fold reached, with its error estimated as the teachers' is."""
    found, stages = [record.by_stage(search.entries) for search in searches], {}
    for stage, entry in found[0].items():
        if all(stage in each for each in found):
            stages[stage] = entry.with_rmse(_pooled([each[stage] for each in found], spread))
    return stages


def _student(entries: list[Entry], close: float) -> Entry:
    """The smallest model that is close to its teachers, or as close as any, and in continuous time if one is."""
    limit = max(close, _AS_CLOSE * record.lowest_error(entries))
    good = [entry for entry in entries if entry.error <= limit]
    return min(good, key=lambda entry: (not entry.model.is_linear, entry.model.sampled, entry.model.size, entry.error))


def _students(school: Search, close: float, effort: float) -> Iterator[Entry]:
    """The best that the school has at first, and after each term that changes it."""
    steps, best = lines.steps(school), _student(school.entries, close)
    yield best
    for term in range(_TERMS):
        going = advance(
            steps, effort * 2 ** (term - 1), lambda: school.surveyed and record.lowest_error(school.entries) <= close
        )
        before, best = best, _student(school.entries, close)
        if best is not before:
            yield best
        if not going or best.error <= close or (term > 1 and best.error > _LEARNING * before.error):
            return


def _taught(searches: list[Search], folds: list[list[Entry]], rivals: list[Entry], effort: float) -> Iterator[Average]:
    """Ever better students of the mean of the folds' members. They must keep up with `rivals`, one from each search."""
    main = searches[0]
    members, options = [entry for entries in folds for entry in entries], main.options
    models, is_linear = [member.model for member in members], all(member.model.is_linear for member in members)
    lessons = teaching.lessons(models, main.data, _LESSON_ROWS, main.dynamics.memory, main.random)
    rmse, stages = _pooled([entries[0] for entries in folds], lessons.spread), _stages(searches, lessons.spread)
    limit = min(
        _FLATTERED * overall(_pooled(rivals, lessons.spread)), math.inf if is_linear else stages["linear"].error
    )
    school = Search(lessons.data, replace(options, teachers=False, nonlinear=not is_linear), main.random)
    for entry in dict.fromkeys(options.eligible(members) + rivals):
        if options.sampled in (None, entry.model.sampled):
            school.admit(Entry(entry.stage, school.validation(entry.model)))
    exam, noise = Validation(lessons.exam), torch.stack([model.noise for model in models]).median(dim=0).values
    luck = geometric_mean(record.luck(search.linear() if is_linear else search.entries) for search in searches)
    detail = f"for the mean of {len(set(members))} models from {len(folds)} of {len(searches)} folds"
    for best in _students(school, _CLOSE * overall(rmse), effort):
        model = replace(best.model, noise=noise)
        scored = exam(replace(model, noise=exam.best_trust(model) * noise))
        student = Entry("linear" if is_linear else "averaged", scored, detail).with_rmse(rmse.hypot(scored.rmse))
        if student.error <= limit:
            limit = student.error
            yield Average(student, stages | {student.stage: student}, luck)


def _averages(searches: list[Search], count: int, effort: float, followed: bool) -> Iterator[Average]:
    """Nonlinear models teach if they earn it. Linear ones do if not, or while no student has `followed` those."""
    linear, others = [search.linear() for search in searches], [search.entries for search in searches]
    errors = [overall(_pooled(list(map(record.simplest, folds)))) for folds in (linear, others)]
    if errors[1] >= _EARNED * errors[0]:
        yield from _taught(searches, _members(searches, linear, count), list(map(record.simplest, linear)), effort)
        return
    singles = [record.choice(searches[0].options.eligible(entries)) for entries in others]
    if not followed:  # first, since it is quick, and the budget may end before a nonlinear student has been found
        yield from _taught(searches, _members(searches, linear, count), singles, effort)
    yield from _taught(searches, _members(searches, others, count), singles, effort)


def averages(main: Search, steps: Iterator[None], effort: float) -> Iterator[Average]:
    """Ever better averages. `steps` continue the `main` search, and each other fold first gets this effort."""
    searches = {main: steps}
    # Members only teach, so they may be of any kind, and the sampled form is the quickest to fit.
    options = replace(main.options, sampled=main.data.uniform, feedback=main.options.feedback or main.options.teachers)
    for fold in splitting.other_folds(main.data):
        search = Search(fold, options, main.random)
        searches[search] = lines.steps(search)
        advance(searches[search], effort)
    followed = False
    for cycle in range(_CYCLES if len(searches) > 1 else 0):
        for average in _averages(list(searches), 1 + cycle, effort, followed):
            followed = average.student.stage != "linear"
            yield average
        going = [cycle + 1 < _CYCLES and advance(each, (_CYCLE_GROWTH - 1) * effort) for each in searches.values()]
        if not any(going) and cycle:
            return
        effort *= _CYCLE_GROWTH
