"""Choosing the order, and refusing a reduced system that blows up."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from operator import attrgetter

import torch

from sigbilinear.arguments import checks
from sigbilinear.arguments.checks import ArrayLike, Channels
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction import arguments
from sigbilinear.reduction.arguments import Inputs, Model
from sigbilinear.reduction.balancing import Balancing, Reduced, balancing_for
from sigbilinear.reduction.comparison import Comparison
from sigbilinear.reduction.realisation import full_realisation
from sigbilinear.reduction.request import Options, Request, request_for
from sigbilinear.reduction.square_root import RESOLUTION
from sigbilinear.reduction.trial import relative_sizes

Measure = Callable[[Reduced], float]

DEFAULT_TOL = 1e-3  # for a model that does not know its own error
_LITTLE = 0.5  # of the model's own error: even if their squares add, that adds only an eighth to it
_NEGLIGIBLE = 1e-4  # of an output's spread; no more states are spent on a model whose own error is lower still
_SMALL_OUTPUT = 0.1  # of the largest
_LOST = 0.5  # the share of an output that lies in the dropped states
_NONSENSE = 2.0  # times an output's spread; a constant would have 1
_UNSTABLE = (
    "The outputs are still rising at the end of the horizon or the data, and no small change makes them fade. Leave "
    "the horizon out, or lengthen it."
)


def balancing_with_every_output(model: Model, request: Request, order: int | None) -> Balancing:
    """Where nothing told the outputs' sizes, the Gramians do, and those that are too small to count are enlarged.

    At a given order that takes accuracy from the others, so it is done only if the order would lose one of them.
    """
    balancing = balancing_for(model, request)
    dropped = balancing._balanced.dropped
    if request.sizes is not None or dropped is None:
        return balancing
    sizes = (relative_sizes(dropped[0]) / _SMALL_OUTPUT).clamp(max=1.0)
    is_at_risk = sizes < 1
    if order is not None:
        is_at_risk &= dropped[min(order - balancing._keeps_constant, len(dropped) - 1)] > _LOST * dropped[0]
    return balancing_for(model, replace(request, sizes=sizes)) if is_at_risk.any() else balancing


def useful_orders(balancing: Balancing) -> range:
    return range(1, max(1, balancing.rank) + 1)


def last_hankel_value(balancing: Balancing, order: int) -> float | None:
    """That of the last state which this order keeps. A kept constant state has none."""
    states = order - balancing._keeps_constant
    return float(balancing.hankel_values[states - 1]) if states else None


def _hankel_tails(balancing: Balancing) -> list[float]:
    """For each order up to the rank, the share of the Hankel values that it drops. Their own error sets a floor."""
    balanced = balancing._balanced
    tails = [*(balanced.tails / balanced.values.sum()).tolist(), 0.0]
    floor = torch.finfo(balancing.hankel_values.dtype).eps
    if balanced.residual is not None:
        floor = max(floor, balancing.residual, RESOLUTION)
    return [max(tail, floor) for tail in tails[-max(1, balancing.rank) :]]


def order_within(name: str, limit: float, kind: str, errors: Iterable[float]) -> int:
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


def knows_its_error(balancing: Balancing) -> bool:
    return balancing._trial is not None and balancing._domain is not None and balancing._domain.error is not None


def order_that_adds_little(balancing: Balancing, reduced: Callable[[int], Reduced]) -> int:
    """The lowest that adds little to the model's own error, or else the one that adds least."""
    domain = balancing._domain
    assert domain is not None and domain.error is not None
    # An output that the model has nearly exactly need not be kept better than the others are.
    shares = (max(_LITTLE * own, _LITTLE * domain.error, _NEGLIGIBLE) for own in domain.relative_errors)
    allowed = [share * (spread or math.inf) for share, spread in zip(shares, domain.output_spread, strict=True)]
    order, seen = 1, []
    while True:
        distance = reduced(order).distance
        assert distance is not None
        seen.append((float((distance.errors / distance.errors.new_tensor(allowed)).max()), order))
        if seen[-1][0] <= 1 or order >= balancing.rank:
            return min(seen)[1]
        order = min(balancing.rank, order + 1 + order // 16)  # high orders are dear, and differ little


def _lowest_improved(start: Reduced, limit: float, error: Measure, improved: Callable[[int], Reduced]) -> Reduced:
    """An improved system of no higher order that meets the limit, as low as bisection finds; or else `start`."""
    orders, improved = range(1, start.system.order + 1), cache(improved)
    place = bisect_left(orders, True, key=lambda order: error(improved(order)) <= limit)
    return improved(orders[place]) if place < len(orders) else start


def _the_one_given(**limits: float | None) -> tuple[str, float]:
    """Its name and its checked value. If there is none, the name is empty."""
    given = {name: value for name, value in limits.items() if value is not None}
    if len(given) > 1:
        got = " and ".join(f"{name}={value!r}" for name, value in given.items())
        raise ValueError(f"Give at most one of order, tol, expected_error and error_bound; got {got}.")
    if not given:
        return "", DEFAULT_TOL
    ((name, value),) = given.items()
    return name, checks.whole_number(name, value) if name == "order" else checks.positive_number(name, value)


def _outgrows_the_model(balancing: Balancing, reduced: Reduced) -> bool:
    return reduced.distance is None and balancing._balanced.outgrows_the_model(full_realisation(reduced.system))


def _order_by_hankel_values(balancing: Balancing, reduced: Callable[[int], Reduced], tol: float) -> int:
    """The lowest that drops at most `tol` and is sound. If none is sound, the lowest, so that the refusal says why."""
    lowest = order_within("tol", tol, "share of Hankel values dropped", _hankel_tails(balancing))
    for order in useful_orders(balancing)[lowest - 1 :]:
        each = reduced(order)
        if each.spoilt <= tol and not each.is_unstable and not _outgrows_the_model(balancing, each):
            return order
    return lowest


def refuse_a_blow_up(balancing: Balancing, reduced: Reduced, request: Request) -> None:
    order, distance = reduced.system.order, reduced.distance
    advice = "The error is not monotone in the order: try another, or leave the order out."
    if distance is not None and (distance.escapes or distance.relative > _NONSENSE):
        error = f"its error is {distance.relative:.3g} times the output's spread"
        # A user who describes other inputs than the domain's asks for a system that suits those, as the paper does.
        if distance.escapes or not request.overrides_the_domain:
            raise ValueError(
                f"The system of order {order} blows up on the inputs that it was checked on: {error}. {advice}"
            )
        checks.warn(
            f"The system of order {order} suits the inputs that you described, but on those that the model was fitted "
            f"on {error}. To suit those, leave out input_scale and input_offset."
        )
    if reduced.is_unstable:
        raise ValueError(f"The system of order {order} is unstable, though the model is stable. {_UNSTABLE}")
    if _outgrows_the_model(balancing, reduced):
        raise ValueError(
            f"The system of order {order} has an unstable mode that the model lacks, and may blow up. " + advice
        )


@torch.no_grad()
def reduce(
    model: Model,
    order: int | None = None,
    horizon: float | None = None,
    input_scale: Channels | None = None,
    *,
    tol: float | None = None,
    expected_error: float | None = None,
    error_bound: float | None = None,
    energy: Channels | None = None,
    optimise: bool = False,
    iterations: int = 300,
    input_offset: Channels | None = None,
    initial_states: ArrayLike | None = None,
    data: Inputs | None = None,
    keep_constant: bool | None = None,
    check: Inputs | None = None,
    output_scale: Channels | None = None,
) -> BilinearSystem:
    """A small system with nearly the model's outputs, by balanced truncation. See `balance` for the other arguments.

    A fitted model, or a stable system, needs no other argument. The result is stable under the held inputs at which
    the model is. It has the model's `domain`, whose `error` includes what the reduction added.

    Args:
        order: the number of states to keep. By default the lowest that adds little to the model's own error, or if
            that is not known, that of `tol=1e-3`.
        tol: in place of `order`, take the lowest order at which each output's RMS error on the check data is at most
            this share of its spread. With no check data and no domain, the lowest that drops at most this share of the
            sum of the Hankel values; that is an indication of the error, not a bound.
        expected_error: in place of `order`, take the lowest for which the function of this name gives at most this.
        error_bound: likewise, for inputs of this `energy`.
        energy: the limit on ∫|u − ū|² dt that goes with `error_bound`.
        optimise: go on from the truncation to minimise the expected error, for at most `iterations` steps of L-BFGS.
            A limit on an error then holds for the result, whose order is lowered by bisection.
        check: (u, dt), inputs to compare the two models on. By default `data`, or else inputs drawn from the domain.
        output_scale: the size of each output. Every error and limit above is then of the outputs divided by it.

    Raises:
        ValueError: no order meets the limit, or the system of the given order blows up on the check data.
    """
    arguments.check_model(model)
    name, limit = _the_one_given(order=order, tol=tol, expected_error=expected_error, error_bound=error_bound)
    if (error_bound is None) != (energy is None):
        raise ValueError(f"Give error_bound and energy together; got {error_bound=} and {energy=}.")
    if optimise not in (True, False):
        raise TypeError(f"optimise must be True or False; got {optimise!r}. The number of steps is iterations=.")
    iterations = checks.whole_number("iterations", iterations)
    is_absolute = name in ("expected_error", "error_bound")
    options = Options(horizon, input_scale, input_offset, initial_states, data, keep_constant, output_scale)
    request = request_for(model, options, check)
    if (optimise or is_absolute) and (data is not None or request.horizon == math.inf):
        raise ValueError(
            f"{'optimise' if optimise else name} needs a horizon and an input_scale, and does not work with data. "
            "Recorded inputs can be passed as check=(u, dt)."
        )
    balancing = balancing_with_every_output(model, request, order)
    # An absolute limit is in the outputs' own units, unless the user gave others.
    sizes = request.sizes if output_scale is not None or not is_absolute else None
    comparison = Comparison(model, balancing, request, sizes)

    reduced = cache(balancing._reduced)
    error: Measure | None = None
    if name == "expected_error":
        error, kind = comparison.expected_error, "expected error"
    elif energy is not None:
        error, kind = partial(comparison.error_bound, energy=energy), "bound"
    elif not name and knows_its_error(balancing):
        order = order_that_adds_little(balancing, reduced)
    elif order is None and request.trial is not None:
        error, kind = attrgetter("relative_error"), "relative error on the check data"
    elif order is None:
        order = _order_by_hankel_values(balancing, reduced, limit)
    if error is not None:
        order = order_within(name or "tol", limit, kind, map(error, map(reduced, useful_orders(balancing))))

    result = reduced(order)
    if optimise:
        improved = partial(comparison.optimised, iterations=iterations)
        result = improved(result.system.order) if error is None else _lowest_improved(result, limit, error, improved)
    refuse_a_blow_up(balancing, result, request)
    return result.system
