"""The course of `identify` and of `refine`: recipes on folds, a race, a committee, and one student."""

from functools import partial

from sigbilinear.identification import committee, entry, student
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.outcome import closed_loop, finishing
from sigbilinear.identification.task import Found, Task


def course(data: Dataset, task: Task, warnings: list[str], budget: Budget) -> Found:
    # A small table of recipes, each to be fitted on each fold. A first linear model is found whatever the budget.
    field = entry.entered(data, task, warnings)

    # The recipes that lead out of fold get more work, and grow by it.
    field.race.run(budget, task.n_jobs, reserve=partial(student.share, field))

    # Each fold's leaders are the committee.
    leaders = committee.chosen(field)
    if task.closed_loop:
        return closed_loop.concluded(field, leaders, budget)

    # The student is the smallest system of the allowed form that follows the committee.
    students = student.taught(field, leaders, budget)
    return finishing.finished(field, leaders, students, budget)
