"""Who enters the race, and on which data: the folds, the recipes that suit the task, and the inputs' dead times."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import torch

from sigbilinear.identification import settings
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.closed_loop import loss as closed_loop
from sigbilinear.identification.closed_loop.bias import Bias, bias_of_free_runs
from sigbilinear.identification.data import control, delays, splitting
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.judging import stability
from sigbilinear.identification.judging.validation import Scored, best, simplest
from sigbilinear.identification.race import recipes
from sigbilinear.identification.race.fold import Fold
from sigbilinear.identification.race.free_runs import FreeRuns
from sigbilinear.identification.race.race import Race
from sigbilinear.identification.race.recipes import Recipe
from sigbilinear.identification.starts import delay_lines
from sigbilinear.identification.starts.memo import Memo
from sigbilinear.identification.task import Task


@dataclass(frozen=True)
class Field:
    """The race is run on `data`, which is the `recorded` data with its inputs later by their `delays`.

    Attributes:
        given: the model that is refined, scored on the first fold.
        warnings: those that have been given.
        bias: whether a controller biases free runs. If that is shown, `task` is one in a closed loop.
    """

    task: Task
    recorded: Dataset
    data: Dataset
    delays: tuple[int, ...]
    loop: control.Loop
    race: Race
    given: Scored | None
    warnings: list[str]
    bias: Bias

    @property
    def first_fold(self) -> FreeRuns:
        """With what its linear models showed of the plant. A race in a closed loop has none of this kind."""
        return cast(FreeRuns, self.race.first.fold)


def _versions(given: Candidate, data: Dataset, closed_loop: bool) -> list[Candidate]:
    """The given system, and the same with its modes damped, if they grow so that its free runs cannot be fitted."""
    A = (
        given.A
        if given.signals or closed_loop
        else stability.damped(given.A, given.sampled, stability.slowest_rate(data))
    )
    return [given] if A is given.A else [given, replace(given, A=A)]


def has_use_for_lessons(data: Dataset, task: Task) -> bool:
    """Whether a bilinear system could overfit the recordings, and there is room for many more rows of lessons."""
    parameters = task.max_order**2 * (1 + data.u.shape[1])
    could_overfit = int(data.y.isfinite().sum()) < settings.AMPLE * parameters
    return could_overfit and 4 * len(data.y) <= settings.LESSON_ROWS[1] and not task.closed_loop


def _recipes(data: Dataset, task: Task) -> list[Recipe]:
    """The first is the linear one."""
    if task.given is not None:
        table = recipes.for_refining(_versions(task.given, data, task.closed_loop), task.feedback)
        return closed_loop.for_refining(table) if task.closed_loop else table
    table = [*closed_loop.TABLE] if task.closed_loop else [recipes.LINEAR, *recipes.TABLE]
    if task.sampled is not None or not data.uniform:
        table = recipes.in_one_form(table, bool(task.sampled))
    unusable = set() if task.feedback or has_use_for_lessons(data, task) else {"feedback"}
    unusable |= {"refined", "feedback"} if data.poor or task.max_order == 1 else set()
    return [each for each in table if each.stage not in unusable]


def _race(data: Dataset, task: Task, max_order: int) -> Race:
    loss = closed_loop.OneStep if task.closed_loop else FreeRuns
    parts = [data] if data.poor else splitting.folds(data)
    # In a closed loop the leader alone is returned, and its criterion compares models of one fold only.
    folds: list[Fold] = [loss(part, max_order) for part in parts[: 1 if task.closed_loop else None]]
    table = _recipes(data, task)
    allowed = [each for each in table if task.feedback or each.stage != "feedback"] if task.given is None else table[1:]
    return Race(table, allowed, folds, task.seed)


def _with_dead_times(data: Dataset, task: Task) -> tuple[Dataset, tuple[int, ...], Race]:
    """The inputs are shifted if that gives a better first model, or as good a one that is smaller."""
    none, found, plain = (0,) * data.u.shape[1], delays.dead_times(data), _race(data, task, task.max_order)
    shifted = delays.shifted(data, found)
    if not any(found) or not (data.poor or splitting.folds(shifted)) or shifted.y.isnan().all(dim=0).any():
        return data, none, plain
    ours, theirs = (each.first for each in (_race(shifted, task, task.max_order), plain))
    model = simplest(ours.found)
    model = replace(model, rmse=delay_lines.lined(model, found, task.room, data, theirs.fold.data).rmse)
    if model.candidate.order == 1 or simplest([*theirs.found, model]) is not model:
        return data, none, plain
    needed = sum(delay_lines.line_lengths(found, data.y.shape[1]))
    order = int(min(task.max_order, max(model.candidate.order, task.room - needed)))
    return shifted, found, _race(shifted, replace(task, sampled=task.sampled is not False), order)


def _a_row_later(data: Dataset, task: Task, loop: control.Loop) -> tuple[Dataset, tuple[int, ...], Race]:
    """For a log whose u answers the y of its own row."""
    order, later = min(task.max_order, task.room - data.y.shape[1]), (1,) * data.u.shape[1]
    if not data.uniform or task.sampled is False or order < 2:
        raise ValueError(
            f"Input {list(loop.same_row)} of u was set from the y of its own row, so it acts from the next row on. "
            "Only a sampled system with a state more for each output can hold that delay. Pair each y with the u "
            "of the row before it, as in u[:-1] and y[1:]."
        )
    shifted = delays.shifted(data, later)
    return shifted, later, _race(shifted, replace(task, sampled=True), int(order))


def _given(race: Race, task: Task) -> Scored:
    fold = race.first.fold
    with suppress(torch.linalg.LinAlgError):
        starts = next(race.recipes[1].starts(fold, [], race.recipes[1].sampled, Memo()))
        if best(starts).error < math.inf:
            return starts[0]
    if task.closed_loop:
        raise ValueError(
            "No filter keeps the system near this data, so it cannot be refined. Check that its outputs show each of "
            "its unstable modes, or call identify."
        )
    raise ValueError(
        "The system overflows on this data, so it cannot be refined. Start from a stable one, or if a controller "
        "set u, pass closed_loop=True."
    )


def _bias(recorded: Dataset, task: Task, loop: control.Loop) -> Bias:
    """Raises if the data shows a controller, and not the plant."""
    more = "Record more and larger changes of the set point, or add a test signal to u."
    if loop.unexcited and (task.closed_loop or loop.closed):
        raise ValueError(
            f"Input {list(loop.unexcited)} of u follows from the outputs exactly, so nothing but a controller moves "
            f"it, and a model would be that controller's inverse. {more}"
        )
    if task.closed_loop or not loop.closed:
        return Bias.NONE
    inputs = recorded.u.shape[1]
    bias = bias_of_free_runs(delays.shifted(recorded, (1,) * inputs) if loop.same_row else recorded)
    if bias is Bias.UNDETERMINED:
        raise ValueError(
            f"Input {list(loop.closed)} of u follows the outputs, as under a controller, and the data does not show "
            f"the plant apart from it: a model's gain could even have the wrong sign. {more} With closed_loop=True "
            "you get a model all the same, and its standard errors."
        )
    return bias


def entered(recorded: Dataset, task: Task, warnings: list[str]) -> Field:
    loop = control.loop_of(recorded)
    bias = _bias(recorded, task, loop)
    if bias is Bias.SHOWN:
        task = replace(task, closed_loop=True)
    if task.given is None and not task.closed_loop:
        data, found, race = _with_dead_times(recorded, task)
    elif task.given is None and loop.same_row:
        data, found, race = _a_row_later(recorded, task, loop)
    else:
        data, found, race = recorded, (0,) * recorded.u.shape[1], _race(recorded, task, task.max_order)
    given = None if task.given is None else _given(race, task)
    return Field(task, recorded, data, found, loop, race, given, warnings, bias)
