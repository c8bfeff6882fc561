"""The student: the smallest system of the allowed form that follows the committee. It may simply be a member."""

import math
from dataclasses import dataclass, replace
from statistics import median
from typing import cast

import numpy as np
import torch

from sigbilinear.identification import committee, lessons, race, recipes, settings
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.committee import Committee
from sigbilinear.identification.data.splitting import everywhere
from sigbilinear.identification.entry import Field
from sigbilinear.identification.free_runs import FreeRuns
from sigbilinear.identification.judging.stability import Probe
from sigbilinear.identification.judging.validation import EXACT, Scored, Validation, overall
from sigbilinear.identification.member import Member
from sigbilinear.identification.race import Place
from sigbilinear.identification.recipes import Recipe


@dataclass(frozen=True)
class Student:
    """Models that could be returned, the best first, each with its distance (p,) from the committee's median.

    `fold` is where they were judged.
    """

    choices: list[Scored]
    fold: FreeRuns


def _kind(scored: Scored) -> tuple[bool, bool]:
    """Lower is simpler. A linear model has no surprises beyond the data, and one in continuous time takes any dt."""
    return not scored.candidate.is_linear, scored.candidate.sampled


def _simplicity(scored: Scored) -> tuple[bool, bool, int]:
    return *_kind(scored), scored.candidate.size


def _ranked(models: list[Scored], leaders: Committee, field: Field, probe: Probe) -> list[Scored]:
    """The simplest first, of those that add about as little to the committee's loss as any. Then by what they add.

    Lessons are not the plant, so a model also counts as behind by as much as it is on the recordings, beyond luck.
    """
    error, recordings = max(EXACT, overall(leaders.rmse)), Validation(everywhere(field.data))
    usual = median(recordings(seat.scored.candidate).loss for seat in leaders.seats) + field.race.luck
    added = {each: math.log(math.hypot(error, each.error) / error) for each in models}
    lowest = math.inf
    for each in sorted(models, key=added.__getitem__):
        if added[each] <= lowest + settings.GAIN:
            added[each] = max(added[each], recordings(each.candidate).loss - usual)
            lowest = min(lowest, added[each])
    # A tame model, or one of a simpler kind, is worth a loss that may be luck. A smaller one is worth less.
    near = [each for each in models if added[each] <= lowest + settings.GAIN]
    near = [each for each in near if probe.is_tame(each.candidate)] or near
    alike = [each for each in near if _kind(each) == min(map(_kind, near))]
    good = [each for each in alike if added[each] <= min(map(added.__getitem__, alike)) + settings.FOLLOWS]
    return sorted(good, key=_simplicity) + sorted((each for each in models if each not in good), key=added.__getitem__)


def _runners_up(field: Field, leaders: Committee) -> list[Scored]:
    """The allowed members that are not on the committee, as far from it as their errors out of fold say."""
    regrets, seated, found = field.race.regrets(), {seat.recipe for seat in leaders.seats}, []
    for recipe in (recipe for recipe in regrets if recipe in field.race.allowed and recipe not in seated):
        behind = min(10.0, max(field.race.luck, regrets[recipe] - min(regrets.get(each, 0.0) for each in seated)))
        distance = leaders.rmse * math.sqrt(math.expm1(2 * behind))
        found += [replace(each, rmse=distance) for each in _entrants(field, leaders, recipe)]
    return found


def _shares(students: dict[Place, Member], error: float) -> dict[Place, float]:
    """The two nearest go on, unless one is far behind. Once one follows the committee, only simpler ones count."""
    reached = {place: member.best for place, member in students.items() if member.best}
    followers = [
        each for each in reached.values() if math.hypot(error, each.error) <= math.exp(settings.FOLLOWS) * error + EXACT
    ]
    bar = min(map(_simplicity, followers), default=None)
    going = [place for place, each in reached.items() if bar is None or _simplicity(each) < bar]
    losses = {place: students[place].loss for place in going if not students[place].is_finished}
    nearest = sorted(losses, key=losses.__getitem__)[:2]
    return {place: 1.0 for place in nearest if losses[place] <= losses[nearest[0]] + settings.MOST_REGRET}


def _lesson_rows(leaders: Committee, rows: int, effort: float) -> int:
    each_row = sum(seat.scored.candidate.step_effort(8) for seat in leaders.seats) + 3e-7
    least, most = settings.LESSON_ROWS
    return int(max(least, min(most, 20 * rows, settings.LESSON_SHARE * effort / each_row)))


def _entrants(field: Field, leaders: Committee, recipe: Recipe) -> list[Scored]:
    """The recipe's members on the committee, or else its first."""
    seated = [seat.scored for seat in leaders.seats if seat.recipe == recipe]
    return seated or [member.best for member in field.race.team(recipe).values() if member.best][:1]


def share(field: Field, budget: Budget) -> float:
    """Of the budget, that the student will need. It needs most if all that is allowed has stalled far behind."""
    leaders, allowed = committee.leading(field), field.race.allowed
    if field.task.closed_loop or leaders.is_one_of(allowed):
        return 0.0
    if any(seat.recipe in allowed for seat in leaders.seats):
        return settings.TEACHING[0] / max(1.0, budget.spent / settings.TAUGHT_IN) ** 0.5
    nearest = field.race.nearest_allowed()
    teachers = field.race.team(leaders.seats[0].recipe).values()
    lacks_folds = len(teachers) < len(field.race.folds) - 1 and any(member.overfits for member in teachers)
    is_early = nearest.stage == "linear" or field.race.lacks_work(nearest) or lacks_folds
    return settings.TEACHING[0 if is_early else 1]


def taught(field: Field, leaders: Committee, budget: Budget) -> Student:
    """The allowed members that are nearest to the committee go on, in a race on lessons."""
    real, members = cast(FreeRuns, field.race.first.fold), [seat.scored.candidate for seat in leaders.seats]
    if leaders.is_one_of(field.race.allowed):
        only = replace(leaders.seats[0].scored, rmse=0 * leaders.rmse)
        return Student([only, *_runners_up(field, leaders)], real)
    error, random = overall(leaders.rmse), np.random.default_rng(field.task.seed)
    rows = _lesson_rows(leaders, len(field.data.dt), budget.spent * share(field, budget) / (1 - share(field, budget)))
    found = lessons.lessons(members, error, field.data, rows, real.dynamics.memory, random)
    fold = FreeRuns(found.data, real.max_order, torch.stack([each.noise for each in members]).median(dim=0).values)
    fold.linear, fold.dynamics, fold.probe = real.linear, real.dynamics, real.probe
    students: dict[Place, Member] = {}
    ranking = [recipe for recipe in field.race.regrets() if recipe in field.race.allowed] or field.race.allowed
    for recipe in dict.fromkeys([*ranking[: settings.SEATS], *(each for each in ranking if each.stage == "linear")]):
        starts = (each.with_errors(fold.scored(each.candidate)) for each in _entrants(field, leaders, recipe))
        for k, start in enumerate(sorted(starts, key=lambda each: each.loss)[: 1 if recipe.is_first else 2]):
            students[recipe, k] = Member(recipes.for_lessons(recipe), fold, [start], random.spawn(1)[0])
            students[recipe, k].step()
    may_feed_back = any(recipe.stage == "feedback" for recipe in field.race.allowed)
    if field.given is None and (mean := lessons.side_by_side(found, fold.max_order, may_feed_back)):
        start = replace(fold.scored(mean), origin="the mean of members")
        students[recipes.MEAN, 0] = Member(recipes.MEAN, fold, [start], random)
        students[recipes.MEAN, 0].step()
    with budget.until_interrupted():
        race.rounds(students, lambda: _shares(students, error), lambda: 0.0, budget, field.task.n_jobs)
    models = [each for member in students.values() for each in (*member.starts, *member.found, member.best) if each]
    models = [*dict.fromkeys(models), *_runners_up(field, leaders)]
    return Student(_ranked(models, leaders, field, fold.probe), fold)
