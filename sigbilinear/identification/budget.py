"""Work, counted in units of effort. This is the only place that reads the clock.

The search is one fixed sequence of operations, each of which is paid for before it is done, by a formula in its sizes.
A budget only decides where that sequence is cut. A time budget is turned into an effort at the moment it runs out, so
that the same effort cuts at the same place again. One unit is about a second on one desktop core.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from numba.core import event

from sigbilinear.progress import progress_bar

_SEARCH_SHARE = 0.85  # of a time budget; the rest is for finishing
_FINISHING_SHARE = 0.12  # of the effort spent on the search
_LEAST_FINISHING = 0.02
_CALL = 2e-4  # the effort of any operation, however small
_DECIMALS = 3

_current: ContextVar["Budget | None"] = ContextVar("budget", default=None)


class Exhausted(Exception):
    """The next operation cannot be paid for."""


class Budget:
    """`effort` if it is given, and otherwise `seconds`, not counting those in which kernels are compiled."""

    def __init__(self, seconds: float, effort: float | None, show: bool) -> None:
        self.spent, self.interrupted, self.binding, self.shown = 0.0, False, False, show
        self._seconds, self._limit, self._timed = seconds, effort, effort is None
        self._begun, self._compiling = time.monotonic(), event.TimingListener()
        total, unit = (seconds, "s") if effort is None else (effort, "units")
        layout = "{desc} {bar} {n:.0f}/{total:.0f} " + unit + "{postfix}"
        self.bar = progress_bar("identify", total, show, bar_format=layout)

    @contextmanager
    def in_force(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            with self.bar, event.install_listener("numba:compile", self._compiling):
                yield
        finally:
            _current.reset(token)

    def _elapsed(self) -> float:
        return time.monotonic() - self._begun - (self._compiling.duration if self._compiling.done else 0.0)

    def _rounded(self) -> float:
        return (math.floor(self.spent * 10**_DECIMALS) + 1) / 10**_DECIMALS

    def spend(self, effort: float) -> None:
        """Until the budget is `binding`, which it is once there is a model to return, work is only counted."""
        elapsed = self._elapsed()
        if self.binding:
            if self._limit is None and elapsed * (1 + effort / max(self.spent, _CALL)) > _SEARCH_SHARE * self._seconds:
                self._limit = self._rounded()
            if self.interrupted or (self._limit is not None and self.spent + effort > self._limit):
                raise Exhausted
        self.spent += effort
        self.bar.update(min(self.bar.total, elapsed if self._timed else self.spent) - self.bar.n)

    def left(self) -> float:
        return 0.0 if self._limit is None else self._limit - self.spent

    def finish(self) -> float:
        """End the search, allow the work of finishing, and give the effort that repeats the search."""
        effort = self._rounded() if self._limit is None else self._limit
        self._limit = self.spent + max(_LEAST_FINISHING, _FINISHING_SHARE * self.spent)
        return effort


def spend(effort: float) -> None:
    """Pay for an operation from the budget in force, if there is one."""
    if (budget := _current.get()) is not None:
        budget.spend(_CALL + effort)


def spend_on_algebra(operations: float, calls: int = 1) -> None:
    """Pay for dense matrix products or factorisations of so many multiplications, in so many calls."""
    spend(1e-10 * operations + 1e-5 * calls)


def spent() -> float:
    budget = _current.get()
    return 0.0 if budget is None else budget.spent


def left() -> float:
    """The effort that remains for finishing."""
    budget = _current.get()
    return math.inf if budget is None else budget.left()


@contextmanager
def for_free() -> Iterator[None]:
    """For the little that must be done whatever the budget."""
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)
