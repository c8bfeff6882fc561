"""Distillation: where feedback systems lead but none may be returned, a system without feedback learns from them.

A bilinear system needs many parameters to do what a few signals do, and so overfits the recordings. The teachers'
predictions have no noise and can be as long as it needs.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from sigbilinear.identification import committee, lessons, settings
from sigbilinear.identification.averaging import simplicity
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.committee import Committee
from sigbilinear.identification.entry import Field
from sigbilinear.identification.judging.validation import EXACT, Scored, escape_margin, overall
from sigbilinear.identification.race import recipes
from sigbilinear.identification.race.race import Race


def is_needed(field: Field) -> bool:
    """Whether a model that may not be returned is clearly ahead of all those that may."""
    return committee.returnable(field)[0].expected > committee.entrants(field)[0].expected + settings.TEACHERS_LEAD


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
    effort = settings.LESSON_SHARE * settings.TEACHING * budget.spent
    taught_on = lessons.lessons(
        models, error, field.data, effort, real.dynamics.memory, np.random.default_rng(field.task.seed)
    )
    fold = real.on(taught_on, noise=torch.stack([each.noise for each in models]).median(dim=0).values)

    # A recipe that has not yet grown shares its model with the linear one, and is no entrant. It may still learn.
    own = {recipe: race.team(recipe).get(0) for recipe in race.ranking() if recipe in race.allowed}
    own |= {each.recipe: each.scored for each in reversed(committee.returnable(field))}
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
