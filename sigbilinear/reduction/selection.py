"""Choosing the order, and checking the reduced system."""

import math
from collections.abc import Callable

import torch

from sigbilinear import checks, devices, runs
from sigbilinear.checks import ArrayLike
from sigbilinear.layers.model import SignatureModel
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction.balancing import Balancing, Inputs, balance, read_inputs
from sigbilinear.reduction.gramians import Channels
from sigbilinear.reduction.realisation import Model, check_model


def _error_on(model: Model, batches: list[runs.Batch]) -> Callable[[BilinearSystem], float]:
    """A function that gives a system's RMS distance from the model's output, relative to that output's RMS."""
    parameter = next(model.parameters())
    blocks = [runs.padded(group, devices.for_float64(parameter.device)) for group in runs.groups(batches, 256)]

    def outputs(module: Model) -> torch.Tensor:
        parts = [
            devices.float64(module(devices.like(b.u, parameter), b.dt)) * b.dt.sqrt().unsqueeze(-1) for b in blocks
        ]
        return torch.cat([part.flatten() for part in parts])

    target = outputs(model)
    if not target.isfinite().all():
        raise ValueError("The model itself overflows on the check data, so a reduced one cannot be compared with it.")
    size = float(target.norm()) or 1.0
    return lambda small: float((outputs(small) - target).norm().nan_to_num(math.inf, math.inf)) / size


def _hankel_tails(balancing: Balancing) -> list[float]:
    """For each order from 1 to the rank, the share of the Hankel values that it drops. Rounding sets a floor."""
    values = balancing._balanced.values
    tails = [*(values.flip(0).cumsum(0).flip(0) / values.sum()).tolist(), 0.0]
    floor = torch.finfo(balancing.hankel_values.dtype).eps
    return [max(tail, floor) for tail in tails[-max(1, balancing.rank) :]]


def _order_within(tol: float, balancing: Balancing, error: Callable[[BilinearSystem], float] | None) -> int:
    orders = range(1, max(1, balancing.rank) + 1)
    # The error is not monotone in the order, so each is tried in turn.
    errors = _hankel_tails(balancing) if error is None else (error(balancing.truncate(order)) for order in orders)
    seen = []
    for order, value in zip(orders, errors, strict=True):
        if value <= tol:
            return order
        seen.append((value, order))
    value, order = min(seen)
    kind = "share of Hankel values dropped" if error is None else "relative error on the check data"
    raise ValueError(f"No order meets tol={tol:g}: the smallest {kind} is {value:.3g}, at order {order}. Raise tol.")


@torch.no_grad()
def reduce(
    model: Model,
    order: int | None = None,
    horizon: float | None = None,
    input_scale: Channels = 1.0,
    *,
    tol: float | None = None,
    input_offset: Channels = 0.0,
    initial_states: ArrayLike | None = None,
    data: Inputs | None = None,
    keep_constant: bool | None = None,
    check: Inputs | None = None,
) -> BilinearSystem:
    """A small system with nearly the model's outputs, by balanced truncation. See `balance` for the other arguments.

    Args:
        order: the number of states to keep.
        tol: in place of `order`, take the lowest order whose relative RMS error on the check data is at most this.
            With no check data, the lowest that drops at most this share of the sum of the Hankel values; that is an
            indication of the error, not a bound.
        check: (u, dt), inputs to compare the two models on; by default `data`. A blow-up there is warned of.
    """
    check_model(model)
    if (order is None) == (tol is None):
        raise ValueError(f"Give exactly one of order and tol; got order={order!r} and tol={tol!r}.")
    order = None if order is None else checks.whole_number("order", order)
    tol = None if tol is None else checks.positive_number("tol", tol)
    options = {
        "input_offset": input_offset,
        "initial_states": initial_states,
        "data": data,
        "keep_constant": keep_constant,
    }
    balancing = balance(model, horizon, input_scale, **options)  # type: ignore[arg-type]
    check = data if check is None else check
    error = None if check is None else _error_on(model, read_inputs("check", check, model))
    small = balancing.truncate(order or _order_within(tol or 0.0, balancing, error))
    if error is not None and (value := error(small)) > 1:
        checks.warn(
            f"The system of order {small.order} blows up on the check data: its error is {value:.3g} times the "
            "model's output. The error is not monotone in the order; try others, or give tol."
        )
    elif isinstance(model, SignatureModel) and model.features._memory.fades and small.order > 1:
        growth = float(torch.linalg.eigvals(devices.float64(small.A[0])).real.max())
        if growth > 1e-9 * float(small.A[0].abs().max()):
            checks.warn(
                f"The system of order {small.order} is unstable at zero input, with growth rate {growth:.3g}, "
                "though the model is stable: long runs may blow up. Try another order or horizon, or data=(u, dt)."
            )
    return small
