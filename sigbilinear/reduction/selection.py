"""Choosing the order, and checking the reduced system."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks, runs
from sigbilinear.arguments.checks import ArrayLike
from sigbilinear.layers.model import SignatureModel
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction import arguments, routes
from sigbilinear.reduction.arguments import Channels, Inputs, Model
from sigbilinear.reduction.balancing import Balancing, balance
from sigbilinear.reduction.comparison import Comparison
from sigbilinear.reduction.low_rank.system import SparseRealisation
from sigbilinear.reduction.realisation import full_realisation
from sigbilinear.reduction.square_root import RESOLUTION

_Error = Callable[[BilinearSystem], float]

_FAR = 10  # the factor by which an output is small, and by which its error stands out
_NOTABLE = 0.01  # an output's relative error, where no tol says


@dataclass(frozen=True)
class Distance:
    """For each output, the size of a system's error and that of the model's output; and the inputs, in words."""

    errors: Tensor
    sizes: Tensor
    inputs: str = "the check data"

    @property
    def relative(self) -> float:
        return float(self.errors.norm().nan_to_num(math.inf, math.inf)) / (float(self.sizes.norm()) or 1.0)


def distance_on(model: Model, batches: list[runs.Batch], sizes: Tensor) -> Callable[[BilinearSystem], Distance]:
    """A function that compares a system with the model on these inputs. Outputs are divided by their `sizes`."""
    own = arguments.own_tensor(model)
    blocks = [runs.padded(group, devices.for_float64(own.device)) for group in runs.groups(batches, 256)]

    def outputs(run: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        parts = [devices.float64(run(block.u, block.dt)) * block.dt.sqrt().unsqueeze(-1) for block in blocks]
        return torch.cat([part.flatten(0, 1) for part in parts]) / sizes.T

    def of_module(module: Model) -> Tensor:
        return outputs(lambda u, dt: module(devices.like(u, own), dt))

    stiff = routes.for_runs(full_realisation(model), batches, False) if isinstance(model, BilinearSystem) else None
    if isinstance(stiff, SparseRealisation):
        target = outputs(lambda u, dt: stiff.run(u, dt, stiff.s0, stiff.C)[0])
    else:
        target = of_module(model)
    if not target.isfinite().all():
        raise ValueError("The model itself overflows on the check data, so a reduced one cannot be compared with it.")
    return lambda small: Distance((of_module(small) - target).norm(dim=0), target.norm(dim=0))


def _by_gramians(balancing: Balancing, order: int) -> Distance:
    """With no data, each output's part in the dropped states stands for its error."""
    dropped = balancing._balanced.dropped
    assert dropped is not None
    return Distance(dropped[min(order - balancing._keeps_constant, len(dropped) - 1)], dropped[0], "white noise")


def warn_of_a_small_output(distance: Distance, order: int, tol: float | None) -> None:
    """Errors are summed over the outputs as they come, so a small output can be lost at little cost to the sum."""
    shares = (distance.errors / distance.sizes).nan_to_num(0.0, 0.0)
    shares = shares.where(_FAR * distance.sizes < distance.sizes.max(), 0.0)
    if shares.max() > max(_FAR * distance.relative, _FAR * tol if tol else _NOTABLE):
        worst = int(shares.argmax())
        checks.warn(
            f"Output {worst} (counting from 0) is only {float(distance.sizes[worst] / distance.sizes.max()):.1e} of "
            f"the largest, and the system of order {order} leaves an error of about {float(shares[worst]):.1%} on it, "
            f"for {distance.inputs}. If it matters, give the size of each output as output_scale."
        )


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
    return full_realisation(system).growth(offset)


def warn_of_a_blow_up(model: Model, balancing: Balancing, small: BilinearSystem, distance: Distance | None) -> bool:
    """Warn of one on the check data, or else of one that long runs may meet. Returns whether it warned."""
    fades = isinstance(model, SignatureModel) and model.features._memory.fades
    if distance is not None and (value := distance.relative) > 1:
        checks.warn(
            f"The system of order {small.order} blows up on the check data: its error is {value:.3g} times the "
            "model's output. The error is not monotone in the order; try others, or give tol."
        )
        return True
    if fades and small.order > 1 and (growth := _growth(small, [0.0] * model.inputs)):
        checks.warn(
            f"The system of order {small.order} is unstable at zero input, with growth rate {growth:.3g}, "
            "though the model is stable: long runs may blow up. Try another order or horizon, or data=(u, dt)."
        )
        return True
    if distance is None and balancing._balanced.outgrows_the_model(full_realisation(small)):
        checks.warn(
            f"The system of order {small.order} has an unstable mode that the model lacks, and may blow up within "
            "the horizon. The error is not monotone in the order; try others, or give tol and check=(u, dt)."
        )
        return True
    return False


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
    output_scale: Channels | None = None,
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
        output_scale: the size of each output. Every error and limit above is then of the outputs divided by it.
            Without it, an output that is lost for being small is warned of.
    """
    arguments.check_model(model)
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
        "output_scale": output_scale,
    }
    balancing = balance(model, horizon, input_scale, **options)  # type: ignore[arg-type]
    check = data if check is None else check
    sizes = arguments.output_sizes(model, output_scale)
    on_check = None if check is None else distance_on(model, arguments.read_inputs("check", check, model), sizes)
    comparison = Comparison(model, balancing, horizon or 0.0, input_scale, input_offset, initial_states, sizes)

    error: _Error | None = None
    if name == "expected_error":
        error, kind = comparison.expected_error, "expected error"
    elif energy is not None:
        error, kind = partial(comparison.error_bound, energy=energy), "bound"
    elif name == "tol" and on_check is not None:
        error, kind = (lambda small: on_check(small).relative), "relative error on the check data"
    if error is not None:
        truncations = map(balancing.truncate, useful_orders(balancing))
        order = order_within(name, limit, kind, map(error, truncations))
    small = balancing.truncate(
        order or order_within(name, limit, "share of Hankel values dropped", _hankel_tails(balancing))
    )
    if optimise:
        improved = partial(comparison.optimised, iterations=iterations)
        small = improved(small.order) if error is None else _lowest_improved(small, limit, error, improved)

    distance = None if on_check is None else on_check(small)
    warned = warn_of_a_blow_up(model, balancing, small, distance)
    if not warned and optimise and balancing._keeps_constant:
        offset = comparison.yardstick.offset
        if (growth := _growth(small, offset)) and not _growth(balancing.truncate(small.order), offset):
            checks.warn(
                f"Optimising made the system of order {small.order} unstable at the input offset, with growth rate "
                f"{growth:.3g}: runs past the horizon may blow up. Lengthen the horizon, or leave out optimise."
            )
    if output_scale is None:
        warn_of_a_small_output(distance or _by_gramians(balancing, small.order), small.order, tol)
    return small
