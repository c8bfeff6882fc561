"""Keeping a model's domain in step with its training."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from lightning.pytorch.strategies import Strategy
from torch import Tensor, nn

from sigbilinear import devices
from sigbilinear.estimation.domain import Domain, Ranges
from sigbilinear.estimation.survey import Survey
from sigbilinear.layers.base import BilinearModule
from sigbilinear.training import scaling


@contextmanager
def unchecked(model: nn.Module) -> Iterator[None]:
    """Training and its scores go wherever the data do, so a model's own domain does not limit them."""
    if not isinstance(model, BilinearModule) or model.domain is None:
        yield
        return
    domain, model.domain = model.domain, None
    try:
        yield
    finally:
        model.domain = domain


def _spanning(earlier: Ranges, later: Ranges) -> Ranges:
    if not earlier or not later:
        return earlier or later
    return tuple((min(a[0], b[0]), max(a[1], b[1])) for a, b in zip(earlier, later, strict=True))


class DomainRecorder:
    """A model that was fitted before keeps its names, and its ranges and its duration can only grow."""

    def __init__(self, model: BilinearModule, strategy: Strategy) -> None:
        self.model, self.strategy = model, strategy
        self.has_seen_an_epoch = False
        self._earlier = model.domain or Domain()
        self._survey: Survey | None = None

    def _gathered(self, own: Tensor) -> Tensor:
        stacked = own.new_zeros(getattr(self.strategy, "world_size", 1), *own.shape)
        stacked[getattr(self.strategy, "global_rank", 0)] = own
        return scaling.summed(stacked, self.strategy)

    def add(self, u: Tensor, y: Tensor, dt: Tensor) -> None:
        """Take in a training batch. Later epochs repeat the data, so only a longer run than any before counts then."""
        if self.has_seen_an_epoch and self._survey is not None:
            longest = self.strategy.reduce(dt.sum(-1).max(), reduce_op="max")
            if float(longest) <= 1.001 * float(self._survey.times[1]):
                return
        u, y, dt = (devices.float64(part.detach()) for part in (u, y, dt))
        # A run with no measurement teaches nothing. A process that has no run of its own is given such a one.
        dt = dt * ~y.isnan().all(dim=-1).all(dim=-1, keepdim=True)
        length = dt.shape[-1]
        block = u.reshape(-1, length, self.model.inputs), y.reshape(-1, length, y.shape[-1]), dt.reshape(-1, length)
        survey = Survey.of_block(*block).of_all_processes(self._gathered)
        self._survey = survey if self._survey is None else self._survey.joined(survey)
        if self._survey.times[0] > 0:
            self.model.domain = self._extended(self._survey.domain())

    def _extended(self, seen: Domain) -> Domain:
        earlier = self._earlier
        duration = max(seen.duration or 0.0, earlier.duration or 0.0)
        return replace(
            seen,
            input_names=earlier.input_names,
            output_names=earlier.output_names,
            input_range=_spanning(earlier.input_range, seen.input_range),
            output_range=_spanning(earlier.output_range, seen.output_range),
            duration=duration,
            horizon=None if self.model._holds_for_ever() else max(seen.duration or 0.0, earlier.horizon or 0.0),
        )

    def set_error(self, totals: list[Tensor]) -> None:
        """From each validation batch's sums of squared errors and counts, (2, outputs)."""
        if self._survey is not None and self.model.domain is not None:
            nothing = self._survey.times.new_zeros(2, len(self._survey.moments[0]) - self.model.inputs)
            squares, counts = scaling.summed(sum(totals, nothing), self.strategy)
            errors = torch.sqrt(squares / counts)
            known = tuple(errors.tolist()) if errors.isfinite().all() else ()
            self.model.domain = replace(self.model.domain, output_error=known)
