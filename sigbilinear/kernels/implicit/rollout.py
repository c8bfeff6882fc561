"""Runs of E x' = (A_0 + Σ u_i A_i) x under held inputs, for a sparse pencil."""

import math
from collections import defaultdict
from functools import partial

import torch
from torch import Tensor

from sigbilinear.kernels.implicit.krylov import EulerStep, flow
from sigbilinear.kernels.implicit.pencil import Pencil
from sigbilinear.kernels.implicit.threads import scipy_on_one_thread
from sigbilinear.kernels.implicit.units import Units
from sigbilinear.kernels.reference import increments
from sigbilinear.kernels.scaling import largest_finite

_NUMBERS_AT_ONCE = 2**16  # in the states of the runs that take a step together


def _euler(pencil: Pencil, u: list[tuple[float, ...]], h: list[float], constant: Tensor, tau: float) -> EulerStep:
    """For each run, a step of the share τ of its h, for the states but a constant one. Like steps share a solve."""
    alike = defaultdict(list)
    for run, key in enumerate(zip(u, h, strict=True)):
        alike[key].append(run)
    shifts = {(held, length): 1 / (tau * length) for held, length in alike}
    solvers = {key: pencil.solver(shift, key[0]) for key, shift in shifts.items()}

    def step(x: Tensor, forced: bool) -> Tensor:
        x = torch.cat([constant * forced, x], dim=1)
        right, result = pencil.times_mass(x.T), torch.empty_like(x)
        for key, runs in alike.items():
            result[runs] = solvers[key](shifts[key] * right[:, runs]).T
        return result[:, constant.shape[1] :]

    return step


@scipy_on_one_thread()
def rollout(
    pencil: Pencil, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, tolerance: float
) -> tuple[Tensor, Tensor]:
    """u (B, L, m), dt (B, L) and state (B, n) → the outputs, or without a readout the states, and the last state."""
    x, inputs, lengths = state.clone(), u.tolist(), dt.tolist()
    outputs = x.new_empty(*dt.shape, pencil.order if readout is None else len(readout))
    together, c = max(1, _NUMBERS_AT_ONCE // pencil.order), int(pencil.has_constant_state)
    units = Units(pencil, largest_finite(increments(u, dt)).tolist())
    for k in range(dt.shape[1]):
        moving = []
        for run in range(len(x)):
            if not all(map(math.isfinite, [lengths[run][k], *inputs[run][k]])):
                x[run] = math.nan
            elif lengths[run][k] != 0:
                moving.append(run)
        for first in range(0, len(moving), together):
            runs = moving[first : first + together]
            held, h = [tuple(inputs[run][k]) for run in runs], [lengths[run][k] for run in runs]
            euler_for = partial(_euler, pencil, held, h, x[runs, :c])
            x[runs, c:] = flow(euler_for, x[runs, c:], 1.0, tolerance, units.for_sizes)
        outputs[:, k] = x if readout is None else (readout @ x.T).T
    return outputs, x
