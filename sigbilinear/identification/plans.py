"""The two ways from a data set to a model: by free runs, and for a closed loop by forecasts of one step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from sigbilinear.identification import advice, budget, result
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.closed_loop import conclusion
from sigbilinear.identification.closed_loop import course as loop_course
from sigbilinear.identification.course import Course
from sigbilinear.identification.data import control, delays
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.judging import stability
from sigbilinear.identification.prediction import disturbances
from sigbilinear.identification.result import Found
from sigbilinear.identification.search import Options


@dataclass(frozen=True)
class Task:
    """To identify a model of at most `room` states in all, or to refine the one that is `given`."""

    options: Options
    room: float
    add_signals: bool
    random: np.random.Generator
    given: Candidate | None = None


@dataclass(frozen=True)
class Plan:
    """It has a first model already. `work` may be cut short at any time.

    `conclude` takes all the doubts so far, and the effort that was allowed, or None if the work was interrupted.
    """

    doubts: list[str]
    work: Callable[[], None]
    conclude: Callable[[list[str], float | None], Found]


def _refining(course: Course, data: Dataset, given: Candidate, add_signals: bool) -> Callable[[], None]:
    A = given.A if given.signals else stability.damped(given.A, given.sampled, stability.slowest_rate(data))
    root = course.enter(result.with_moments(given, data), result.with_moments(replace(given, A=A), data))
    if not math.isfinite(root.error):
        raise ValueError(
            "The system overflows on this data, so it cannot be refined. Start from a stable one, or if a controller "
            "set u, pass closed_loop=True."
        )
    return lambda: course.refine(root, add_signals)


def by_free_runs(data: Dataset, task: Task) -> Plan:
    course, doubts = Course(data, task.options, task.room, task.random), []
    if closed := control.loop_of(data).closed:
        doubts.append(
            f"Input {list(closed)} of u follows the outputs, as under a controller. A fit to free runs can then get "
            "the gain wrong, even its sign. If u was set from the measured outputs, pass closed_loop=True."
        )

    def conclude(doubts: list[str], effort: float | None) -> Found:
        searched, outcome = budget.spent(), course.outcome()
        useless, rmse = advice.uselessness(outcome, data), outcome.luck * outcome.chosen.scored.rmse
        report = advice.report_of(outcome, data, task.options.feedback, doubts + useless, effort)
        with budget.for_free():
            model = outcome.model.whitened()
            return Found(model, disturbances.fitted(model, data, rmse, searched), report, useless)

    work = course.identify if task.given is None else _refining(course, data, task.given, task.add_signals)
    return Plan(doubts, work, conclude)


def in_closed_loop(data: Dataset, task: Task) -> Plan:
    loop, options, fitted = control.loop_of(data), task.options, data
    if task.given is not None:  # it has what delay it needs
        loop = replace(loop, same_row=())
    if loop.same_row:
        room = min(options.max_order, task.room - data.y.shape[1])
        if not data.uniform or options.sampled is False or room < 2:
            raise ValueError(
                f"Input {list(loop.same_row)} of u was set from the y of its own row, so it acts from the next row on. "
                "Only a sampled system with a state more for each output can hold that delay. Pair each y with the u "
                "of the row before it, as in u[:-1] and y[1:]."
            )
        fitted = delays.shifted(data, (1,) * data.u.shape[1])
        options = replace(options, max_order=int(room), sampled=True)
    try:
        course = loop_course.Course(fitted, options, task.random, task.given)
    except torch.linalg.LinAlgError:
        course = None
    if course is None or not math.isfinite(course.choice().criterion):
        raise ValueError(
            "No filter keeps the system near this data, so it cannot be refined. Check that its outputs show each of "
            "its unstable modes, or call identify."
        )
    return Plan([], lambda: course.run(task.add_signals), lambda *rest: conclusion.concluded(course, data, loop, *rest))
