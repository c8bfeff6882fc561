"""Balanced truncation on the data, of a system without feedback."""

import math
from dataclasses import replace

from torch import Tensor

from sigbilinear.arguments import runs
from sigbilinear.identification import budget
from sigbilinear.identification.candidate import STIFFEST, Candidate, moments_of, steps_in
from sigbilinear.identification.data.dataset import Dataset, Segments
from sigbilinear.identification.judging import stability
from sigbilinear.reduction.realisation import Realisation
from sigbilinear.reduction.square_root import balanced_on_data

_ROWS, _HORIZON = 20_000, 2500  # that a regression or a Gramian looks at, and in one piece


def pieces_of(data: Dataset, rows: int = _ROWS) -> Segments:
    return data.segments(data.longest if data.shared_start else _HORIZON, rows)


def orders_up_to(limit: int, growth: float) -> list[int]:
    """Orders from 2 to `limit` in about geometric steps."""
    return sorted({min(limit, round(2 * growth**k)) for k in range(2 + math.ceil(math.log(limit, growth)))})


def of_system(
    system: Realisation, coupled: tuple[bool, ...], noise: Tensor, data: Dataset, pieces: Segments, orders: list[int]
) -> list[Candidate]:
    """The system cut to `orders`, up to its rank, with unstable modes damped. The caller pays for the balancing."""
    sampled = system.sample_time is not None
    balanced = balanced_on_data(system, [runs.Batch(pieces.u, pieces.u[..., :0], pieces.dt)], True)
    results = []
    for order in sorted({min(order, len(balanced.values) + 1) for order in orders}):
        small = balanced.truncated(order)
        A = stability.damped(small.A, sampled, stability.slowest_rate(data)).clone()
        A[:, :, 1:] *= A.new_tensor(coupled)[:, None, None]
        model = Candidate(A, small.C, small.s0, A[0], noise, sampled, coupled)
        if model.stiffness <= STIFFEST:
            states = model.run(pieces.u, pieces.dt, model.start, None)[0]
            results.append(replace(model, moments=moments_of(states, pieces.dt)))
    return results


def of_model(model: Candidate, data: Dataset, rows: int, orders: list[int]) -> list[Candidate]:
    """Those truncations of a model that do not overflow on the rows that it is balanced on."""
    pieces = pieces_of(data, rows)
    budget.spend(0.02 + 3 * steps_in(pieces.dt) * (model.step_effort(len(pieces.u)) + 5e-11 * model.order**2))
    if not model.run(pieces.u, pieces.dt, model.start, model.C)[0].isfinite().all():
        return []
    system = Realisation(model.A, model.C, model.start, 1.0 if model.sampled else None)
    found = of_system(system, model.coupled, model.noise, data, pieces, orders)
    return [each for each in found if each.moments.isfinite().all()]
