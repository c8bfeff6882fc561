"""The course of `identify` and of `refine`: recipes on folds, a race, a committee, and one system."""

from functools import partial

from sigbilinear.identification import averaging, committee, entry, refitting, teaching
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.entry import Field
from sigbilinear.identification.outcome import closed_loop, finishing
from sigbilinear.identification.task import Found, Task


def _last_share(field: Field) -> float:
    """Of the budget, that the work after the race will need."""
    return teaching.share(field) or refitting.share(field)


def course(data: Dataset, task: Task, warnings: list[str], budget: Budget) -> Found:
    # A small table of recipes, each to be fitted on each fold. A first linear model is found whatever the budget.
    field = entry.entered(data, task, warnings)

    # The recipes that lead out of fold get more work, and grow by it.
    field.race.run(budget, task.n_jobs, reserve=partial(_last_share, field))

    # The leading members are the committee.
    must_teach = teaching.share(field) > 0
    leaders = committee.chosen(field, must_teach)
    if field.task.closed_loop:
        return closed_loop.concluded(field, leaders, budget)

    if must_teach:
        chosen = teaching.taught(field, leaders, budget)
    else:
        chosen = averaging.simplest_following(field, leaders, refitting.refitted(field, leaders, budget))
    return finishing.finished(field, leaders, chosen, budget)
