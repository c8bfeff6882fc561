"""One target for each run, such as a class label. It is kept as a measurement at the run's last step."""

import math
from typing import Any

import torch
from torch import Tensor

from sigbilinear.arguments import checks, runs


def last_steps(dt: Tensor) -> Tensor:
    """True at each run's last step of positive length, (..., L)."""
    is_moving = dt > 0
    return is_moving & (is_moving.cumsum(-1) == is_moving.sum(-1, keepdim=True))


def at_last_steps(targets: Tensor, dt: Tensor) -> Tensor:
    """Floating-point targets (..., 1, outputs) as (..., L, outputs)."""
    return torch.where(last_steps(dt).unsqueeze(-1), targets, math.nan)


def of_runs(u: Any, y: Any, batches: list[runs.Batch], per_run: bool | None) -> Tensor | None:
    """`y` as (runs, outputs) if it holds one target for each run, and otherwise None.

    Unless `per_run` says which, a `y` that fits the steps is taken for theirs.
    """
    if per_run is False or y is None:
        return None
    if runs.is_list_of_recordings(u):
        if not per_run and hasattr(y, "__len__") and any(getattr(item, "ndim", 0) > 1 for item in y):
            return None  # tables, whose columns are chosen by name before they are converted
        items = [checks.as_tensor(f"y[{i}]", item) for i, item in enumerate(y)] if hasattr(y, "__len__") else []
        fits_runs = len(items) == len(batches) and all(len(batch.u) == 1 for batch in batches)
        fits_runs = fits_runs and all(item.ndim <= 1 and item.shape == items[0].shape for item in items)
        fits_steps = all(item.shape == batch.dt.shape[1:] for item, batch in zip(items, batches, strict=False))
        values = torch.stack(items) if fits_runs and items else torch.empty(0)
    else:
        values, leading = checks.as_tensor("y", y), checks.as_tensor("u", u).shape[:-2]
        fits_runs = len(leading) > 0 and leading in (values.shape, values.shape[:-1])
        fits_steps = values.shape == (*leading, batches[0].u.shape[1])
    if per_run and not fits_runs:
        raise ValueError("With per_run=True, y must hold one number, or one row of outputs, for each run of u.")
    if not fits_runs or (fits_steps and not per_run) or values.numel() == 0:
        return None
    values = values.detach().reshape(sum(len(batch.u) for batch in batches), -1)
    checks.require_entries("y", values, lambda value: ~value.isinf(), "targets must be finite, or NaN where not known.")
    return values


def with_targets(batches: list[runs.Batch], targets: Tensor) -> list[runs.Batch]:
    values = targets if targets.is_floating_point() else targets.float()
    parts = values.unsqueeze(1).split([len(batch.u) for batch in batches])
    pairs = zip(batches, parts, strict=True)
    return [runs.Batch(batch.u, at_last_steps(own.to(batch.dt.device), batch.dt), batch.dt) for batch, own in pairs]
