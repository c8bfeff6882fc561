"""Distillation: one system learns the median of a committee that no system of the allowed form can hold.

The teachers' predictions have no noise and can be as long as the student needs, so it cannot overfit them.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from sigbilinear.identification import committee, lessons, settings
from sigbilinear.identification.averaging import simplicity
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.committee import Committee
from sigbilinear.identification.entry import Field, has_use_for_lessons
from sigbilinear.identification.judging.validation import EXACT, Scored, escape_margin, overall
from sigbilinear.identification.race import recipes
from sigbilinear.identification.race.race import Race


def share(field: Field) -> float:
    """Of the budget, that a student needs. It is zero if the leaders can be averaged instead."""
    ranked = committee.entrants(field)
    if ranked[0].scored.candidate.is_linear or not has_use_for_lessons(field.data, field.task):
        return 0.0
    allowed = next(each for each in ranked if each.recipe in field.race.allowed)
    if allowed.expected > ranked[0].expected + settings.TEACHERS_LEAD:
        return settings.TO_CHANGE_FORM
    # A student would lose a precise model's last digits. And what is refined must stay the user's system.
    if ranked[0].scored.is_at_noise_floor or field.task.given is not None:
        return 0.0
    return settings.TO_FOLLOW if len(committee.teachers(ranked)) >= settings.MANY_TEACHERS else 0.0


def _best(students: list[Scored], error: float) -> Scored:
    """The simplest of those that add about as little to the teachers' `error` as any."""
    losses = {each: math.log(math.hypot(error, each.error)) + escape_margin(error) * each.escapes for each in students}
    following = [each for each in students if losses[each] <= min(losses.values()) + settings.FOLLOWS]
    return min(following, key=lambda each: simplicity(each.candidate))


def taught(field: Field, teachers: Committee, budget: Budget) -> Scored:
    """The allowed recipes race again, on lessons, from their own best models. Gives the student, and its error."""
    race, real = field.race, field.first_fold
    models = [each.scored.candidate for each in teachers.members]
    error = max(EXACT, overall(teachers.rmse))
    effort = settings.LESSON_SHARE * share(field) * budget.spent
    taught_on = lessons.lessons(
        models, error, field.data, effort, real.dynamics.memory, np.random.default_rng(field.task.seed)
    )
    fold = real.on(taught_on, noise=torch.stack([each.noise for each in models]).median(dim=0).values)

    # A recipe that has not yet grown shares its model with the linear one, and is no entrant. It may still learn.
    own = {recipe: race.team(recipe).get(0) for recipe in race.ranking() if recipe in race.allowed}
    own |= committee.best_of_each_recipe(field)
    starts = {
        recipe: replace(model.with_errors(fold.scored(model.candidate)), escapes=model.escapes)
        for recipe, model in own.items()
        if model is not None
    }
    table = recipes.for_lessons(race.recipes[0], starts)
    students = Race(table, table, [fold], field.task.seed, goal=error * math.sqrt(math.expm1(settings.FOLLOWS)))
    students.run(budget, field.task.n_jobs)

    found = list(starts.values())
    for member in students.members.values():
        found += filter(None, [*member.found, member.best])
    best = _best([each for each in found if each.candidate.order <= fold.max_order], error)
    return replace(best, rmse=teachers.rmse.hypot(best.rmse))
