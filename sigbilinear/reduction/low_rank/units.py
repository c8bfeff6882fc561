"""Units for the states, in which each is about as easy to reach as it is to see.

A subspace is chosen by the Euclidean norm, which would overlook a gap in metres beside a pressure in pascals.
"""

from dataclasses import dataclass
from itertools import chain

import torch
from torch import Tensor

from sigbilinear.kernels.implicit.pencil import Pencil
from sigbilinear.reduction.low_rank.shifts import Shifts

_PROBES = 4
_SWEEPS, _MOST_SLACK = 10, 1e6
_SMALLER = 100  # a margin, since the sizes are rough
_MOST_PASSES = 8  # through the couplings


@dataclass(frozen=True)
class Sizes:
    """The roots of a rough Gramian's diagonal, for x and for E x."""

    states: Tensor
    equations: Tensor


def rough_sizes(pencil: Pencil, start: Tensor, rate: float, shifts: Shifts) -> Sizes:
    """From the responses to random inputs on every time scale, passed through the couplings while they reach more."""
    generator = torch.Generator().manual_seed(0)

    def random(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=start.dtype, device="cpu").to(start.device) - 0.5

    source = pencil.times_mass(start @ random(start.shape[1], _PROBES))
    squares = start.new_zeros(2, len(start))
    for _ in range(_MOST_PASSES):
        reached, responses = squares[0] > 0, torch.zeros_like(source)
        # The states are shaken between two solves, so that no symmetry keeps one at zero.
        shaken = 1 + random(*source.shape)
        for shift in chain([rate / 2], shifts.ladder(rate)):
            solve = pencil.solver(shift)
            x = shift**1.5 * solve(pencil.times_mass(shaken * solve(source)))
            responses += x * random(_PROBES).sign()
            added = torch.stack([x, pencil.times_mass(x)]).square().sum(2)
            squares += added
            if not (2 * added[0] > squares[0]).any():
                break
        if torch.equal(reached, squares[0] > 0):
            break
        source = torch.stack([A @ responses * random(_PROBES).sign() for A in pencil.A[1:]]).sum(0)
    return Sizes(*squares.sqrt())


def balanced_units(pencil: Pencil, own: Sizes, dual: Sizes, rate: float) -> Tensor:
    """In the output, x_j meets (Eᵀ z)_j of the transposed system's state z. The unit gives the two the same size.

    A state that matters little may stray from that, as far as it stays below the typical state. That freedom
    goes to even out the drift, by Osborne's balancing, since a projection of an uneven one has false unstable modes.
    """
    units = (own.states / dual.equations).sqrt()
    known = units.isfinite() & (units > 0)
    units = units.where(known, units[known].median() if known.any() else 1.0)
    weights = (own.states * dual.equations).sqrt().where(known, 0.0)
    slack = (weights.square().mean().sqrt() / weights).nan_to_num(1.0).clamp(1.0, _MOST_SLACK)
    lowest, highest = units / slack, units * slack

    (rows, columns), entries = pencil.A[0].indices(), pencil.A[0].values().abs()
    if pencil.E is not None:
        entries = (entries / _diagonal(pencil.E).abs()[rows]).nan_to_num(0.0, 0.0)
    for _ in range(_SWEEPS):
        scaled = entries * units[columns] / units[rows]
        into, out_of = (torch.full_like(units, rate).index_add_(0, side, scaled) for side in (rows, columns))
        units = (units * (into / out_of) ** 0.25).clamp(lowest, highest)  # half steps, since all move at once
    return units


def _diagonal(matrix: Tensor) -> Tensor:
    rows, columns = matrix.indices()
    return matrix.values().new_zeros(len(matrix)).index_add_(0, rows, matrix.values() * (rows == columns))


def common_units(own: Sizes, has_constant: bool) -> Tensor:
    """One unit for all the states, but that a constant one, which has no unit of theirs, is made smaller than they."""
    units = torch.ones_like(own.states)
    if has_constant and own.states[0] > 0 and own.states[1:].any():
        units[0] = _SMALLER * own.states[0] / own.states[1:].norm()
    return units
