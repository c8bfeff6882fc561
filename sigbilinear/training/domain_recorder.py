"""Keeping a model's domain in step with its training."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch.strategies import Strategy
from torch import Tensor, nn

from sigbilinear import devices
from sigbilinear.estimation.domain import Domain, Ranges
from sigbilinear.estimation.survey import Survey
from sigbilinear.layers.base import BilinearModule
from sigbilinear.training import scaling
from sigbilinear.training.calling import Batch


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

    def __init__(self, model: BilinearModule, strategy: Strategy, data: object) -> None:
        """`data` is the Trainer's data module, which may know its columns' names."""
        self.model, self.strategy = model, strategy
        self.has_seen_an_epoch = False
        self._earlier = model.domain or Domain()
        self._survey: Survey | None = None
        names: dict[str, Any] = {}
        for field in "input_names", "output_names":
            own, given = getattr(self._earlier, field), tuple(getattr(data, field, None) or ())
            if any(name in own and own.index(name) != place for place, name in enumerate(given)):
                raise ValueError(
                    f"The model's {field} are {own}, and the data's {given}. Put the columns in that order."
                )
            names[field] = own or given
        self._earlier = replace(self._earlier, **names)

    def _gathered(self, own: Tensor) -> Tensor:
        stacked = own.new_zeros(getattr(self.strategy, "world_size", 1), *own.shape)
        stacked[getattr(self.strategy, "global_rank", 0)] = own
        return scaling.summed(stacked, self.strategy)

    def add(self, batch: Batch, elapsed: Tensor | None, predicts_y: bool) -> None:
        """Take in a training batch. Later epochs repeat the data, so only a longer run than any before counts then.

        Args:
            elapsed: how long each row's run has lasted, where a state is carried.
            predicts_y: whether the model's outputs are in the units of y, so that its statistics say something of them.
        """
        durations = batch.dt.sum(-1) if elapsed is None else elapsed
        if self.has_seen_an_epoch and self._survey is not None:
            longest = self.strategy.reduce(durations.max(), reduce_op="max")
            if float(longest) <= 1.001 * float(self._survey.times[1]):
                return
        u, y, dt = (devices.float64(part.detach()) for part in (batch.u, batch.y, batch.dt))
        # A run with no measurement teaches nothing. A process that has no run of its own is given such a one.
        is_measured = ~y.isnan().all(dim=-1).all(dim=-1)
        dt = dt * is_measured.unsqueeze(-1)
        rows = dt.numel() // dt.shape[-1], dt.shape[-1]
        y = y.reshape(*rows, -1) if predicts_y else y.new_zeros(*rows, 0)
        survey = Survey.of_block(u.reshape(*rows, self.model.inputs), y, dt.reshape(rows))
        if elapsed is not None:
            survey.times[1] = (devices.float64(elapsed) * is_measured).max()
        survey = survey.of_all_processes(self._gathered)
        self._survey = survey if self._survey is None else self._survey.joined(survey)
        if self._survey.times[0] > 0:
            domain = self._extended(self._survey.domain())
            if batch.per_run or not predicts_y:  # the targets do not show how far the outputs go on the way
                domain = replace(domain, output_range=())
            self.model.domain = domain if predicts_y else replace(domain, output_names=())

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

    def set_error(self, totals: Tensor) -> None:
        """From each output's sum of squared errors in a validation and its count, (2, outputs)."""
        if self._survey is not None and self.model.domain is not None:
            errors = torch.sqrt(totals[0] / totals[1])
            known = tuple(errors.tolist()) if errors.isfinite().all() else ()
            self.model.domain = replace(self.model.domain, output_error=known)
