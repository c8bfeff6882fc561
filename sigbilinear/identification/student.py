"""The student: the smallest system of the allowed form that follows the committee. It may simply be a member."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch

from sigbilinear.identification import committee, lessons, settings
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.committee import Committee, Entrant
from sigbilinear.identification.entry import Field
from sigbilinear.identification.judging.validation import EXACT, Scored, overall
from sigbilinear.identification.race import recipes
from sigbilinear.identification.race.free_runs import FreeRuns
from sigbilinear.identification.race.race import Race


@dataclass(frozen=True)
class Students:
    """Models that could be returned, the best first. The `rmse` of each is its distance from the committee's median.

    `fold` is where they were judged.
    """

    choices: list[Scored]
    fold: FreeRuns


def _needs_none(field: Field, leaders: list[Entrant]) -> bool:
    return field.task.closed_loop or (len(leaders) == 1 and leaders[0].recipe in field.race.allowed)


def share(field: Field) -> float:
    """Of the budget, that the student will need. It needs most if no leader has an allowed form."""
    leaders = committee.leading(committee.entrants(field))
    if _needs_none(field, leaders):
        return 0.0
    has_start = any(each.recipe in field.race.allowed for each in leaders)
    return settings.TO_FOLLOW if has_start else settings.TO_CHANGE_FORM


def _simplicity(scored: Scored) -> tuple[bool, bool, int]:
    """Lower is simpler. A linear model has no surprises beyond the data, and one in continuous time takes any dt."""
    model = scored.candidate
    return not model.is_linear, model.sampled, model.size


def _ranked(models: list[Scored], error: float, fold: FreeRuns) -> list[Scored]:
    """First those that add about as little to the committee's `error` as any, the tame and simple ones in front."""
    added = {each: math.log(math.hypot(error, each.error) / error) for each in models}
    nearest = sorted(added, key=added.__getitem__)
    # Staying bounded far beyond the data is worth a loss that may be chance.
    near = [each for each in nearest if added[each] <= added[nearest[0]] + settings.GAIN]
    near = [each for each in near if fold.probe.is_tame(each.candidate)] or near
    following = [each for each in near if added[each] <= added[near[0]] + settings.FOLLOWS]
    return list(dict.fromkeys([*sorted(following, key=_simplicity), *nearest]))


def _untaught(field: Field, only: Scored) -> Students:
    """For a committee of one. The others on its fold are as far from it as their errors say."""
    others = [each.scored for each in committee.entrants(field) if each.recipe in field.race.allowed]
    choices = [
        replace(each, rmse=(each.rmse**2 - only.rmse**2).clamp(min=0).sqrt().nan_to_num(0, math.inf))
        for each in dict.fromkeys([only, *others])
    ]
    return Students(choices, cast(FreeRuns, field.race.first.fold))


def taught(field: Field, leaders: Committee, budget: Budget) -> Students:
    """The allowed recipes race again, on lessons, from those of their members that are nearest to the committee."""
    race, teachers = field.race, [each.scored.candidate for each in leaders.members]
    if _needs_none(field, leaders.members):
        return _untaught(field, leaders.members[0].scored)
    real, error = cast(FreeRuns, race.first.fold), max(EXACT, overall(leaders.rmse))
    effort = settings.LESSON_SHARE * share(field) * budget.spent
    random = np.random.default_rng(field.task.seed)
    found = lessons.lessons(teachers, error, field.data, effort, real.dynamics.memory, random)
    fold = real.on_lessons(found.data, torch.stack([each.noise for each in teachers]).median(dim=0).values)

    starts: dict[recipes.Recipe, list[Scored]] = {}
    for recipe in (each for each in race.ranking() if each in race.allowed):
        seated = [each.scored for each in leaders.members if each.recipe == recipe]
        own = seated or list(filter(None, [race.team(recipe).get(0)]))
        starts[recipe] = [each.with_errors(fold.scored(each.candidate)) for each in own]
    models = [each for group in starts.values() for each in group]
    if field.given is None and (mean := lessons.side_by_side(found, fold.max_order, field.task.feedback)):
        models.append(replace(fold.scored(mean), origin="the mean of members"))

    table = recipes.for_lessons(race.recipes[0], starts)
    near_enough = error * math.sqrt(math.expm1(settings.FOLLOWS))
    students = Race(table, table if field.given is None else table[1:], [fold], field.task.seed, near_enough)
    students.run(budget, field.task.n_jobs)
    for member in (each for each in students.members.values() if each.recipe in students.allowed):
        models += filter(None, [*member.found, member.best])
    usable = [each for each in models if each.candidate.order <= fold.max_order]
    return Students(_ranked(usable or [cast(Scored, field.given)], error, fold), fold)
