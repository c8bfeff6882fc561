"""Choosing the order, and checking the reduced system."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable
from functools import cache, partial

import torch

from sigbilinear import checks, devices, runs
from sigbilinear.checks import ArrayLike
from sigbilinear.layers.model import SignatureModel
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction.balancing import Balancing, Inputs, balance, read_inputs
from sigbilinear.reduction.comparison import Comparison
from sigbilinear.reduction.gramians import Channels
from sigbilinear.reduction.realisation import Model, check_model

_Error = Callable[[BilinearSystem], float]


def _error_on(model: Model, batches: list[runs.Batch]) -> _Error:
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


def _order_within(name: str, limit: float, kind: str, errors: Iterable[float]) -> int:
    """The lowest order whose error is within the limit. Errors are not monotone in the order, so each is tried."""
    seen = []
    for order, value in enumerate(errors, start=1):
        if value <= limit:
            return order
        seen.append((value, order))
    value, order = min(seen)
    raise ValueError(
        f"No order meets {name}={limit:g}: the smallest {kind} is {value:.3g}, at order {order}. Raise {name}."
    )


def _lowest_improved(
    small: BilinearSystem, limit: float, error: _Error, improved: Callable[[int], BilinearSystem]
) -> BilinearSystem:
    """An improved system of no higher order that meets the limit, as low as bisection finds; or else `small`."""
    orders, improved = range(1, small.order + 1), cache(improved)
    place = bisect_left(orders, True, key=lambda order: error(improved(order)) <= limit)
    return improved(orders[place]) if place < len(orders) else small


def _the_one_given(**limits: float | None) -> tuple[str, float]:
    given = {name: value for name, value in limits.items() if value is not None}
    if len(given) != 1:
        got = " and ".join(f"{name}={value!r}" for name, value in given.items()) or "none"
        raise ValueError(f"Give exactly one of order and tol, or else expected_error or error_bound; got {got}.")
    ((name, value),) = given.items()
    return name, checks.whole_number(name, value) if name == "order" else checks.positive_number(name, value)


def _growth(system: BilinearSystem, offset: list[float]) -> float:
    """The fastest rate at which a state grows while the input stays at the offset, or zero if none does."""
    A, h = devices.float64(system.A), system.sample_time
    drift = torch.tensordot(A.new_tensor([1.0, *offset]), A, dims=1)
    values = torch.linalg.eigvals(drift)
    growth = float(values.real.max() if h is None else (1 + h * values).abs().log().max() / h)
    return growth if growth > 1e-9 * float(drift.abs().max()) else 0.0


@torch.no_grad()
def reduce(
    model: Model,
    order: int | None = None,
    horizon: float | None = None,
    input_scale: Channels = 1.0,
    *,
    tol: float | None = None,
    expected_error: float | None = None,
    error_bound: float | None = None,
    energy: Channels | None = None,
    optimise: bool = False,
    iterations: int = 300,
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
        expected_error: in place of `order`, take the lowest for which the function of this name gives at most this.
        error_bound: likewise, for inputs of this `energy`.
        energy: the limit on ∫|u − ū|² dt that goes with `error_bound`.
        optimise: go on from the truncation to minimise the expected error, for at most `iterations` steps of L-BFGS.
            A limit on an error then holds for the result, whose order is lowered by bisection.
        check: (u, dt), inputs to compare the two models on; by default `data`. A blow-up there is warned of.
    """
    check_model(model)
    name, limit = _the_one_given(order=order, tol=tol, expected_error=expected_error, error_bound=error_bound)
    if (error_bound is None) != (energy is None):
        raise ValueError(f"Give error_bound and energy together; got {error_bound=} and {energy=}.")
    if optimise not in (True, False):
        raise TypeError(f"optimise must be True or False; got {optimise!r}. The number of steps is iterations=.")
    iterations = checks.whole_number("iterations", iterations)
    if horizon is None and (optimise or name not in ("order", "tol")):
        raise ValueError(
            f"{'optimise' if optimise else name} needs a horizon and an input_scale, and does not work with data. "
            "Recorded inputs can be passed as check=(u, dt)."
        )
    options = {
        "input_offset": input_offset,
        "initial_states": initial_states,
        "data": data,
        "keep_constant": keep_constant,
    }
    balancing = balance(model, horizon, input_scale, **options)  # type: ignore[arg-type]
    check = data if check is None else check
    on_check = None if check is None else _error_on(model, read_inputs("check", check, model))
    comparison = Comparison(model, balancing, horizon or 0.0, input_scale, input_offset, initial_states)

    error: _Error | None = None
    if name == "expected_error":
        error, kind = comparison.expected_error, "expected error"
    elif energy is not None:
        error, kind = partial(comparison.error_bound, energy=energy), "bound"
    elif name == "tol":
        error, kind = on_check, "relative error on the check data"
    if error is not None:
        truncations = map(balancing.truncate, range(1, max(1, balancing.rank) + 1))
        order = _order_within(name, limit, kind, map(error, truncations))
    small = balancing.truncate(
        order or _order_within(name, limit, "share of Hankel values dropped", _hankel_tails(balancing))
    )
    if optimise:
        improved = partial(comparison.optimised, iterations=iterations)
        small = improved(small.order) if error is None else _lowest_improved(small, limit, error, improved)

    fades = isinstance(model, SignatureModel) and model.features._memory.fades
    if on_check is not None and (value := on_check(small)) > 1:
        checks.warn(
            f"The system of order {small.order} blows up on the check data: its error is {value:.3g} times the "
            "model's output. The error is not monotone in the order; try others, or give tol."
        )
    elif fades and small.order > 1 and (growth := _growth(small, [0.0] * model.inputs)):
        checks.warn(
            f"The system of order {small.order} is unstable at zero input, with growth rate {growth:.3g}, "
            "though the model is stable: long runs may blow up. Try another order or horizon, or data=(u, dt)."
        )
    elif optimise and balancing._keeps_constant:
        offset = comparison.reference.offset
        if (growth := _growth(small, offset)) and not _growth(balancing.truncate(small.order), offset):
            checks.warn(
                f"Optimising made the system of order {small.order} unstable at the input offset, with growth rate "
                f"{growth:.3g}: runs past the horizon may blow up. Lengthen the horizon, or leave out optimise."
            )
    return small
