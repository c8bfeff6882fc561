"""The precision of a result: the one that the user's data has, unless rounding to it would spoil the model.

Offsets in u or y, slow poles and large coefficients all cost digits, so no rule on dtypes settles it. The rounded model
is run on the recordings, beside the one in float64.
"""

import copy
import math
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks, runs
from sigbilinear.identification.race.workers import plain_cpu
from sigbilinear.layers.base import BilinearModule
from sigbilinear.layers.identified import Identified

Model = TypeVar("Model", bound=BilinearModule)

_MOST_ROWS = 50_000  # that are run
_TOLERATED = 0.3  # of the model's error; errors add in squares, so rounding of this size raises it by 4%
_NEGLIGIBLE = 1e-5  # of an output's spread: about what float32 costs a harmless model, however exact that is
_CPU = torch.device("cpu")


def _longest_runs(batches: list[runs.Batch]) -> runs.Batch:
    """Rounding builds up along a run, so these show the most of it."""
    batches = sorted(batches, key=lambda batch: -batch.u.shape[1])
    count = max(1, _MOST_ROWS // runs.longest(batches))
    return runs.padded(next(runs.groups(batches, count)), _CPU, 0, _MOST_ROWS)


def _outputs(model: BilinearModule, data: runs.Batch, dtype: torch.dtype) -> Tensor:
    """What the model's error was measured on, in this precision: a free run, or in a closed loop its forecasts."""
    assert model.domain is not None
    low, high = data.y.new_tensor(model.domain.output_range).T
    rounded = copy.deepcopy(model).to(_CPU, dtype)
    rounded.domain = None  # a run that rounding spoils must be measured, not refused
    if isinstance(rounded, Identified) and rounded.report is not None and rounded.report.closed_loop:
        # Values outside the range are those that screening left out.
        y = data.y.masked_fill((data.y < low) | (data.y > high), math.nan)
        return rounded.forecast(data.u.to(dtype), y, data.dt)[0].double()
    return rounded(data.u.to(dtype), data.dt).double()


def _rounding_error(model: BilinearModule, data: runs.Batch, dtype: torch.dtype) -> Tensor:
    """For each output, the RMS difference that this precision makes. It is infinite if the rounded model overflows."""
    exact = _outputs(model, data, torch.float64)
    counted = (data.dt > 0).unsqueeze(-1) & exact.isfinite()
    squares = (_outputs(model, data, dtype) - exact).square().nan_to_num(math.inf, math.inf)
    return (squares.where(counted, 0.0).sum(dim=(0, 1)) / counted.sum(dim=(0, 1)).clamp(min=1)).sqrt()


def _add_to_errors(model: BilinearModule, rounding: Tensor) -> None:
    """Let the domain and the report of a nearly exact model allow for the rounding, which is most of its error."""
    assert model.domain is not None
    if not model.domain.output_error:
        return
    errors = rounding.hypot(rounding.new_tensor(model.domain.output_error))
    model.domain = replace(model.domain, output_error=tuple(errors.tolist()))
    if isinstance(model, Identified) and model.report is not None:
        report = model.report
        error = math.sqrt(sum(share**2 for share in model.domain.relative_errors) / len(errors))
        chosen = replace(report.chosen, error=error, rmse=model.domain.output_error)
        stages = tuple(chosen if stage == report.chosen else stage for stage in report.stages)
        note = "Precision: the error in the table includes the rounding of the model, which float64 data would avoid."
        model.report = replace(report, stages=stages, chosen=chosen, notes=(*report.notes, note))


def _warn_of_wider(model: BilinearModule, wanted: torch.dtype, dtype: torch.dtype) -> None:
    warning = (
        f"The model is in {dtype}, since rounding to {wanted} would spoil its accuracy. That happens when a signal's "
        f"offset is far larger than its variation, or a pole is very slow. It still takes inputs in {wanted}."
    )
    checks.warn(warning)
    if isinstance(model, Identified) and model.report is not None:
        model.report = replace(model.report, notes=(*model.report.notes, f"Warning: {warning}"))


def _sufficient(model: BilinearModule, batches: list[runs.Batch], wanted: torch.dtype) -> tuple[torch.dtype, Tensor]:
    """The narrowest dtype from `wanted` on that holds the model's error, and the rounding that it then must admit."""
    assert model.domain is not None
    spreads = torch.tensor(model.domain.output_spread, dtype=torch.float64, device=_CPU)
    none = torch.zeros_like(spreads)
    errors = spreads.new_tensor(model.domain.output_error) if model.domain.output_error else none
    for dtype in dict.fromkeys([wanted, torch.promote_types(wanted, torch.float32)]):
        if dtype == torch.float64:
            break
        # An output that never moved has no accuracy to lose.
        rounding = _rounding_error(model, _longest_runs(batches), dtype).where(spreads > 0, 0.0)
        if (rounding <= _TOLERATED * errors).all():
            return dtype, none
        if (rounding <= torch.maximum(_TOLERATED * errors, _NEGLIGIBLE * spreads)).all():
            return dtype, rounding
    return torch.float64, none


def delivered(model: Model, batches: list[runs.Batch], wanted: torch.dtype, device: torch.device) -> Model:
    """The float64 model that was fitted to these recordings, moved to the device and to `wanted` or a wider dtype."""
    with plain_cpu(inference=False):
        dtype, rounding = _sufficient(model, batches, wanted)
        if rounding.any():
            _add_to_errors(model, rounding)
        if dtype != wanted:
            _warn_of_wider(model, wanted, dtype)
        if dtype == torch.float64:
            device = devices.for_float64(device)
        return model.to(dtype).to(device)
