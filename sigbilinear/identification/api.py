"""`identify` and `refine`: arguments in, a module in the user's units out."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch.nn.functional import pad

from sigbilinear import checks, regression, runs
from sigbilinear.checks import ArrayLike, Steps
from sigbilinear.identification import preparation
from sigbilinear.identification.candidates import Candidate
from sigbilinear.identification.dataset import Dataset
from sigbilinear.identification.record import Clock
from sigbilinear.identification.result import in_user_units
from sigbilinear.identification.search import Search
from sigbilinear.kernels import ops
from sigbilinear.layers.identified import IdentifiedSystem
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction.realisation import Realisation, check_model


@contextmanager
def _on_the_cpu() -> Iterator[None]:
    """Plain CPU tensors, whatever the caller's mode. A device context slows every call, so it is set only if needed."""
    device = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False), device:
        yield


@contextmanager
def _first_interrupt_deferred() -> Iterator[list[bool]]:
    """Note a first Ctrl-C in the list and carry on, since there is no model to return yet. A second one is raised."""
    interrupts: list[bool] = []
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield interrupts
        return

    def note(*_: object) -> None:
        interrupts.append(True)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _compile_kernels() -> None:
    """The first call on a machine compiles them, which should not use up the budget."""
    regression.add_gram(*torch.zeros(2, 1, 1, dtype=torch.float64))
    for dtype in torch.float64, torch.float32:
        u = torch.zeros(1, 1, 1, dtype=dtype)
        args = u, u[0], u[0], u[0], u.repeat(2, 1, 1), False
        ops.rollout(*args)
    ops.rollout_backward(u, u[0], *args, False, True)


def _searched(
    data: Dataset,
    max_order: int,
    budget: float,
    generator: torch.Generator,
    progress: bool,
    work: Callable[[Search], None],
) -> IdentifiedSystem:
    with _first_interrupt_deferred() as interrupts:
        _compile_kernels()
        clock = Clock(0.0 if interrupts else budget, progress)
        search = Search(data, max_order, clock, generator)
    with clock.bar:
        try:
            if interrupts:
                raise KeyboardInterrupt
            work(search)
            chosen, report = search.record.choice(interrupted=False)
        except KeyboardInterrupt:
            clock.budget = 0.0
            if search.record.is_empty():
                work(search)  # with no time left, this only enters the first model
            chosen, report = search.record.choice(interrupted=True)
    system = in_user_units(chosen, data.y.new_tensor(report.chosen.rmse) / data.scaling.y_scale, search.data)
    system.report = report
    if progress:
        clock.bar.write(str(report), file=sys.stderr)
    return system


def identify(
    u: ArrayLike,
    y: ArrayLike,
    dt: Steps,
    max_order: int = 40,
    time_budget: float = 300.0,
    seed: int = 0,
    *,
    sampled: bool | None = None,
    shared_start: bool | None = None,
    progress: bool = True,
) -> IdentifiedSystem:
    """A small bilinear system that simulates the recorded plant, in the recordings' units.

    Part of the data is held out. A linear model, a fading-memory signature, its balanced truncations and their
    refinements by gradient descent are all judged on it, and the best that stays bounded is returned; its `report` has
    each stage's error. Ctrl-C returns the best so far. The search runs on the CPU; the result has u's dtype and device.

    Args:
        u: (L, inputs), (runs, L, inputs) or a list of recordings. Row k is held over step k.
        y: likewise, measured at the end of each step. NaN means not measured.
        dt: a number, step lengths that broadcast to (..., L), or a list with either for each recording.
        max_order: the most states, of which the first is the constant 1.
        time_budget: seconds. The search ends earlier if it stops gaining; the linear fit is always finished.
        seed: for the split and the random starts. Where the budget cuts a stage short, results also depend on timing.
        sampled: True for a system that takes this dt only, False for one in continuous time, None to validate both.
        shared_start: whether all recordings start from one state. By default it is judged from their first outputs.
        progress: show a progress bar and the report on standard error.
    """
    max_order, budget = (
        checks.whole_number("max_order", max_order),
        checks.positive_number("time_budget", time_budget, True),
    )
    generator = torch.Generator().manual_seed(checks.whole_number("seed", seed, least=0))
    batches = runs.read_batches(u, y, dt)
    with _on_the_cpu():
        data = preparation.prepare(batches, shared_start, generator)
        if sampled and not data.uniform:
            raise ValueError("sampled=True needs steps of one length, and those of dt differ. Leave sampled unset.")
        system = _searched(data, max_order, budget, generator, progress, lambda search: search.identify(sampled))
        precisions = [
            part.dtype for part in (batches[0].u, batches[0].y) if part.dtype in (torch.float32, torch.float64)
        ]
        first = u[0] if isinstance(u, list | tuple) else u
        device = first.device if isinstance(first, torch.Tensor) else "cpu"
        return system.to(precisions[0] if precisions else torch.get_default_dtype()).to(device)


def _as_candidate(system: BilinearSystem, data: Dataset) -> Candidate:
    """The system in unit scale, with a constant first state of 1, which is added if it has none."""
    A, C, s0 = (part.detach().cpu().double() for part in (system.A, system.C, system.s0))
    if not Realisation(A, C, s0).has_constant_state:
        A, C, s0 = pad(A, (1, 0, 1, 0)), pad(C, (1, 0)), pad(s0, (1, 0), value=1.0)
    A, C = data.scaling.from_user(A, C * s0[0])
    return Candidate(A, C, (s0 / s0[0]).unsqueeze(0), system.sample_time is not None)


def refine(
    system: BilinearSystem,
    u: ArrayLike,
    y: ArrayLike,
    dt: Steps,
    time_budget: float = 60.0,
    seed: int = 0,
    *,
    shared_start: bool | None = None,
    progress: bool = True,
) -> IdentifiedSystem:
    """A copy of the system, improved by gradient descent on its simulation error. The arguments are `identify`'s.

    The recordings' starting states need not be known. The result is in new state coordinates, has one more state if
    the system's first was not constant, and is never worse on the held-out data than the system given.
    """
    if not isinstance(system, BilinearSystem):
        raise TypeError(f"system must be a BilinearSystem; got {type(system).__name__}. Reduce a model first.")
    check_model(system)
    budget = checks.positive_number("time_budget", time_budget, or_zero=True)
    generator = torch.Generator().manual_seed(checks.whole_number("seed", seed, least=0))
    batches = runs.read_batches(u, y, dt, system.inputs, system.outputs)
    for batch in batches:
        BilinearSystem._inspect(system, batch.u, batch.dt, None)
    with _on_the_cpu():
        data = preparation.prepare(batches, shared_start, generator)
        start = _as_candidate(system, data)
        refined = _searched(data, max(2, start.order), budget, generator, progress, lambda search: search.refine(start))
        return refined.to(system.A.dtype).to(system.A.device)
