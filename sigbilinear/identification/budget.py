"""Work, counted in units of effort. This is the only place that reads the clock.

Each operation is paid for by a formula in its sizes. One unit is about a second on one desktop core.
The course learns of its budget only by asking whether that reaches some effort. A time budget answers by the clock, and
never against an earlier answer. So the largest effort that it granted gives the same answers and model again.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from numba.core import event

from sigbilinear.identification import settings
from sigbilinear.progress import progress_bar

_CALL = 2e-4  # the effort of any operation, however small
_DECIMALS = 3

_meter: ContextVar["Meter | None"] = ContextVar("meter", default=None)


class Exhausted(Exception):
    """The next operation would pass the meter's limit."""


@dataclass
class Meter:
    """The effort that is spent while it is `running`, and the time in which kernels are compiled."""

    limit: float = math.inf
    spent: float = 0.0
    _compiler: event.TimingListener = field(default_factory=event.TimingListener)

    @contextmanager
    def running(self) -> Iterator["Meter"]:
        token = _meter.set(self)
        try:
            with event.install_listener("numba:compile", self._compiler):
                yield self
        finally:
            _meter.reset(token)

    @property
    def compiling(self) -> float:
        return self._compiler.duration if self._compiler.done else 0.0


def spend(effort: float) -> None:
    """Pay for an operation before it is done."""
    if (meter := _meter.get()) is None:
        return
    if not meter.spent + effort <= meter.limit:
        raise Exhausted
    meter.spent += _CALL + effort


def spend_on_algebra(operations: float, calls: int = 1) -> None:
    """Pay for dense matrix products or factorisations of so many multiplications, in so many calls."""
    spend(1e-10 * operations + 1e-5 * calls)


class Budget(Meter):
    """The course's own meter, with `effort` if that is given, and otherwise `seconds` beside those of compiling."""

    def __init__(self, seconds: float, effort: float | None, show: bool) -> None:
        super().__init__()
        self.interrupted, self.can_stop, self.shown = False, False, show
        self._seconds, self._timed = seconds, effort is None
        self.granted, self._refused = (0.0, math.inf) if effort is None else (effort, effort)
        self._begun, self._marks = time.monotonic(), [(0.0, 0.0)]
        total, unit = (seconds, "s") if effort is None else (effort, "units")
        layout = "{desc} {bar} {n:.0f}/{total:.0f} " + unit + "{postfix}"
        self.bar = progress_bar("identify", total, show, bar_format=layout)

    @contextmanager
    def until_interrupted(self) -> Iterator[None]:
        """Work that Ctrl-C may end at any point."""
        try:
            self.can_stop = True
            yield
        except KeyboardInterrupt:
            self.interrupted = True
        finally:
            self.can_stop = False

    def add(self, effort: float, compiling: float) -> None:
        """Count the work of a round, in which other processes compiled for so long."""
        self.spent += effort
        self._begun += compiling

    def _elapsed(self) -> float:
        return time.monotonic() - self._begun - self.compiling

    def _expected_time(self, effort: float) -> float:
        """At which the effort will be reached, at the pace of the later half of the work so far."""
        now = self._elapsed()
        spent, then = max(mark for mark in self._marks if 2 * mark[0] <= self.spent)
        self._marks.append((self.spent, now))
        return now + (effort - self.spent) * (now - then) / max(_CALL, self.spent - spent)

    def next_round(self, reserve: float) -> float:
        """Its effort, or 0 if only this share is left. Rounds shrink towards the end, so that little is left over."""
        least, most = settings.ROUND_LIMITS
        whole = min(most, max(least, settings.ROUND * self.spent))
        options = (whole / parts for parts in (1, 2, 4))
        return next((work for work in options if self.reaches((self.spent + work) / (1 - reserve))), 0.0)

    def reaches(self, effort: float) -> bool:
        effort = math.ceil(effort * 10**_DECIMALS) / 10**_DECIMALS
        in_time = self._expected_time(effort) <= (1 - settings.FINISHING) * self._seconds
        if self.granted < effort < self._refused:
            self.granted, self._refused = (effort, self._refused) if in_time else (self.granted, effort)
        self.bar.update(min(self.bar.total, self._elapsed() if self._timed else self.spent) - self.bar.n)
        return effort <= self.granted and not self.interrupted
