"""The student: the smallest system of the allowed form that follows the committee. It may simply be a member."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch

from sigbilinear.identification import lessons, race, recipes, settings
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.committee import Committee
from sigbilinear.identification.entry import Field
from sigbilinear.identification.free_runs import FreeRuns
from sigbilinear.identification.judging.validation import EXACT, Scored, best, overall
from sigbilinear.identification.member import Member
from sigbilinear.identification.race import Place
from sigbilinear.identification.recipes import Recipe


@dataclass(frozen=True)
class Student:
    """Models that could be returned, the best first, each with its distance (p,) from the median of the `teachers`.

    `fold` is where they were judged.
    """

    choices: list[Scored]
    teachers: list[Candidate]
    fold: FreeRuns


def _simplicity(scored: Scored) -> tuple[bool, bool, int]:
    """Lower is simpler. A system in continuous time takes any dt, which is worth more than a few parameters."""
    return not scored.candidate.is_linear, scored.candidate.sampled, scored.candidate.size


def _ranked(models: list[Scored], error: float) -> list[Scored]:
    """The simplest first, of those that add about as little to the committee's `error` as any. Then the nearest."""
    limit = settings.FOLLOWS * math.hypot(error, best(models).error) + EXACT
    good = [each for each in models if math.hypot(error, each.error) <= limit]
    return sorted(good, key=_simplicity) + sorted(
        (each for each in models if each not in good), key=lambda each: each.error
    )


def _shares(students: dict[Place, Member], error: float) -> dict[Place, float]:
    """Once one follows the committee, only those that are simpler go on."""
    reached = {place: member.best for place, member in students.items() if member.best}
    followers = [each for each in reached.values() if math.hypot(error, each.error) <= settings.FOLLOWS * error + EXACT]
    bar = min(map(_simplicity, followers), default=None)
    going = [place for place, each in reached.items() if bar is None or _simplicity(each) < bar]
    losses = {place: students[place].loss for place in going if not students[place].is_finished}
    ranking = enumerate(sorted(losses, key=losses.__getitem__), start=1)
    return {place: race.weight(losses[place] - min(losses.values()), rank) for rank, place in ranking}


def _lesson_rows(committee: Committee, rows: int, effort: float) -> int:
    each_row = sum(seat.scored.candidate.step_effort(8) for seat in committee.seats) + 3e-7
    least, most = settings.LESSON_ROWS
    return int(max(least, min(most * rows, settings.LESSON_SHARE * effort / each_row, 400_000)))


def _entrants(field: Field, leaders: Committee, recipe: Recipe) -> list[Scored]:
    """The recipe's members on the committee, or else its first."""
    seated = [seat.scored for seat in leaders.seats if seat.recipe == recipe]
    return seated or [member.best for member in field.race.team(recipe).values() if member.best][:1]


def taught(field: Field, leaders: Committee, effort: float, budget: Budget) -> Student:
    """Each allowed recipe's member that is nearest to the committee goes on, in a race on lessons for this `effort`."""
    real, members = cast(FreeRuns, field.first.fold), [seat.scored.candidate for seat in leaders.seats]
    if leaders.is_one_of(field.allowed):
        only = leaders.seats[0].scored
        others = [each for recipe in field.allowed for each in _entrants(field, leaders, recipe) if each is not only]
        behind = (replace(each, rmse=(each.rmse**2 - only.rmse**2).clamp(min=0).sqrt()) for each in (only, *others))
        return Student(sorted(behind, key=lambda each: each.error), members, real)
    error, random = overall(leaders.rmse), np.random.default_rng(field.task.seed)
    rows = _lesson_rows(leaders, len(field.data.dt), effort)
    found = lessons.lessons(members, error, field.data, rows, real.dynamics.memory, random)
    fold = FreeRuns(found.data, real.max_order, torch.stack([each.noise for each in members]).median(dim=0).values)
    fold.learn(real.linear)
    students: dict[Place, Member] = {}
    for recipe in field.allowed:
        if entrants := _entrants(field, leaders, recipe):
            start = best(each.with_errors(fold.scored(each.candidate)) for each in entrants)
            student = Member(replace(recipe, starts=recipes.as_known, polishes=True), fold, [start], random.spawn(1)[0])
            student.step()
            students[recipe, 0] = student
    with budget.until_interrupted():
        race.rounds(students, lambda: _shares(students, error), lambda: 0.0, budget, field.task.n_jobs)
    models = [each for member in students.values() for each in (*member.starts, *member.found, member.best) if each]
    return Student(_ranked(list(dict.fromkeys(models)), error), found.teachers, fold)
