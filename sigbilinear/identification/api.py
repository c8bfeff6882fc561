"""`identify` and `refine`: arguments in, a module in the user's units out."""

import copy
import math
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch

from sigbilinear.arguments import checks, dataframes, runs
from sigbilinear.arguments.checks import ArrayLike, Steps
from sigbilinear.arguments.matrices import require_finite
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.course import course
from sigbilinear.identification.data import preparation
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.outcome import precision, result
from sigbilinear.identification.race.workers import plain_cpu
from sigbilinear.identification.task import Task
from sigbilinear.layers.feedback import FeedbackSystem
from sigbilinear.layers.hooks import refresh_weights
from sigbilinear.layers.identified import Identified, IdentifiedFeedbackSystem, IdentifiedSystem
from sigbilinear.layers.system import BilinearSystem

Result = IdentifiedSystem | IdentifiedFeedbackSystem
_DEFAULT_ORDER = 40


@contextmanager
def _interruptible(budget: Budget) -> Iterator[None]:
    """A first Ctrl-C ends the budget, and waits if what is under way cannot be left out. A second one is raised."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return

    def note(*_: object) -> None:
        budget.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if budget.can_stop:
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _budget(time_budget: float, effort: float | None, progress: bool) -> Budget:
    seconds = checks.positive_number("time_budget", time_budget, or_zero=True)
    return Budget(seconds, None if effort is None else checks.positive_number("effort", effort, or_zero=True), progress)


def _workers(n_jobs: int | None) -> int | None:
    if n_jobs is not None and checks.whole_number("n_jobs", n_jobs, least=-(2**31)) == 0:
        raise ValueError("n_jobs must not be 0. Pass the number of workers, or -1 for one on each core.")
    return n_jobs and int(n_jobs)


def _found(
    batches: list[runs.Batch],
    shared_start: bool | None,
    screen: bool,
    budget: Budget,
    task_for: Callable[[Dataset], Task],
) -> Result:
    with plain_cpu(), budget.running(), budget.bar, _interruptible(budget):
        data, warnings = preparation.prepare(batches, shared_start, screen)
        for warning in warnings:
            checks.warn(warning)
        found = course(data, task_for(data), warnings, budget)
    with plain_cpu(inference=False):
        system = result.in_user_units(found, data)
    for warning in found.warnings:
        checks.warn(warning)
    if budget.shown:
        budget.bar.write(str(found.report), file=sys.stderr)
    return system


def identify(
    u: ArrayLike,
    y: ArrayLike,
    dt: Steps,
    max_order: int | None = None,
    time_budget: float = 300.0,
    seed: int = 0,
    *,
    feedback: bool = False,
    closed_loop: bool = False,
    effort: float | None = None,
    sampled: bool | None = None,
    shared_start: bool | None = None,
    screen: bool = True,
    progress: bool = True,
    n_jobs: int | None = None,
) -> Result:
    """A small system that simulates the recorded plant, in the recordings' units.

    Linear and nonlinear models of growing size are fitted, and judged by free runs over held-out parts of the data.
    The simplest system that follows the best of them is returned. Its `report` says how far to trust it and whether it
    is bounded, and its `simulate` gives a band for a given input.
    Ctrl-C returns the best so far. The search runs on the CPU. The result has u's dtype and device, but is in float64
    if a narrower dtype would not hold its reported error.

    Args:
        u: (L, inputs), (runs, L, inputs) or a list of recordings. Row k is held over step k.
        y: likewise, measured at the end of each step. NaN, or a mask, means not measured.
        dt: a number or a duration, step lengths that broadcast to (..., L), or a list with either for each recording.
        max_order: the most states, of which the first is the constant 1. By default 40, and those of any dead time.
        time_budget: seconds. The search ends earlier if it stops gaining; a first linear fit is always finished.
        seed: for the random starts.
        feedback: whether the result may be a `FeedbackSystem`. Otherwise it is a `BilinearSystem`.
        closed_loop: whether u was set from the measured y. The system and its disturbance are then fitted together, to
            the error of a forecast of one step, and the system may be unstable. That is also done without this option,
            where the data shows a controller that biases a fit to free runs.
        effort: a budget of work in place of `time_budget`, such as an earlier `report.effort`. With the same data
            and options, it gives the same model bit for bit, for any `n_jobs`.
        sampled: True for a system that takes this dt only, False for one in continuous time, None to validate both.
        shared_start: whether all recordings start from one state. By default it is judged from their first outputs.
        screen: whether wild, held and stuck outputs are left out with a warning, and wild inputs and angles that wrap
            are refused. False takes the data as it is.
        progress: show a progress bar and the report on standard error.
        n_jobs: worker processes, as in joblib: -1 is one for each core, and None is one, or what
            `joblib.parallel_config` says. Each uses one thread.
    """
    room = math.inf if max_order is None else checks.whole_number("max_order", max_order)
    form = None if sampled is None else bool(sampled)
    options = bool(feedback), bool(closed_loop), checks.whole_number("seed", seed, least=0), _workers(n_jobs)
    budget, batches = _budget(time_budget, effort, progress), runs.read_batches(u, y, dt)

    def task_for(data: Dataset) -> Task:
        if sampled and not data.uniform:
            raise ValueError("sampled=True needs steps of one length, and those of dt differ. Leave sampled unset.")
        return Task(max_order or _DEFAULT_ORDER, room, form, *options)

    system = _found(batches, shared_start, screen, budget, task_for)
    system.input_names = dataframes.first_names(u)
    system.output_names = dataframes.first_names(y)
    precisions = [part.dtype for part in (batches[0].u, batches[0].y) if part.dtype in (torch.float32, torch.float64)]
    wanted = precisions[0] if precisions else torch.get_default_dtype()
    return precision.delivered(system, batches, wanted, runs.device_of(u))


def refine(
    system: BilinearSystem | FeedbackSystem,
    u: ArrayLike,
    y: ArrayLike,
    dt: Steps,
    time_budget: float = 60.0,
    seed: int = 0,
    *,
    feedback: bool = False,
    closed_loop: bool = False,
    effort: float | None = None,
    shared_start: bool | None = None,
    screen: bool = True,
    progress: bool = True,
    n_jobs: int | None = None,
) -> Result:
    """A copy of the system, fitted further to the error of its free run. The arguments are `identify`'s.

    With `feedback`, signals may be added to it. The recordings' starting states need not be known. The result is in new
    state coordinates, has one more state if the system's first was not constant, and is never worse on the held-out
    data than the system given. With `closed_loop` it is fitted and judged as `identify` does then.
    """
    if not isinstance(system, BilinearSystem | FeedbackSystem):
        raise TypeError(
            f"system must be a BilinearSystem or a FeedbackSystem; got {type(system).__name__}. Reduce a model first."
        )
    refresh_weights(system)
    require_finite({f"The system's {name}": value.detach() for name, value in system.named_parameters()})
    options = bool(feedback), bool(closed_loop), checks.whole_number("seed", seed, least=0), _workers(n_jobs)
    u = dataframes.each_in_order("u", u, system.input_names)
    y = dataframes.each_in_order("y", y, system.output_names)
    budget, batches = _budget(time_budget, effort, progress), runs.read_batches(u, y, dt, system.inputs, system.outputs)
    for batch in batches:
        system._require_own_steps(batch.dt)

    def task_for(data: Dataset) -> Task:
        given = result.as_candidate(system, data)
        return Task(max(2, given.order), given.order, given.sampled, *options, given)

    refined = _found(batches, shared_start, screen, budget, task_for)
    refined.input_names = system.input_names or dataframes.first_names(u)
    refined.output_names = system.output_names or dataframes.first_names(y)
    assert refined.domain is not None and refined.report is not None
    if not system._holds_for_ever() and refined.report.chosen.name == "given":
        # The search tests its own results on long runs. The given system has been seen on these runs and no longer.
        refined.domain = replace(refined.domain, horizon=refined.domain.duration)
    if isinstance(system, Identified):
        refined.time_name, refined.table_options = system.time_name, copy.copy(system.table_options)
    return precision.delivered(refined, batches, system.A.dtype, system.A.device)
