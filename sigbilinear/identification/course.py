"""The course of `identify` and of `refine`: recipes on folds, a race, a committee, and one student."""

from functools import partial

from sigbilinear.identification import committee, entry, finishing, race, student
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.closed_loop import conclusion
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.task import Found, Task


def course(data: Dataset, task: Task, warnings: list[str], budget: Budget) -> Found:
    # Each recipe has a place on each fold. A first linear model is found whatever the budget.
    field = entry.entered(data, task, warnings)

    # The recipes that lead out of fold get more work, and grow by it.
    with budget.until_interrupted():
        race.rounds(field.race.members, field.race.shares, partial(student.share, field, budget), budget, task.n_jobs)

    # Those that remain near the leader are the committee.
    leaders = committee.seated(field)
    if task.closed_loop:
        return conclusion.concluded(field, leaders, budget)

    # The student is the smallest system of the allowed form that follows the committee.
    chosen = student.taught(field, leaders, budget)
    return finishing.finished(field, leaders, chosen, budget)
