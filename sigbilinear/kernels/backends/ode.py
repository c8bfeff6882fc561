"""Bilinear systems solved by torchdiffeq: step by step for samples, and in one go for an input that is a function."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sigbilinear.kernels import scaling
from sigbilinear.kernels.backends.shared import first_order_only, outputs_and_last
from sigbilinear.kernels.reference import increments

Field = Callable[[Tensor, Tensor], Tensor]  # (t, x) -> x'
FieldOfRuns = Callable[[Tensor, Tensor, Tensor], Tensor]  # (the numbers of the runs that x holds, t, x) -> x'

_ADAPTIVE = "dopri8", "dopri5", "bosh3", "fehlberg2", "adaptive_heun", "scipy_solver"
_GRID_TOLERANCE = 1e-3  # the default rtol of a fixed-step method, as its order may be only one
_MOST_GRID_STEPS = 2**14
_BREAKDOWNS = "underflow in dt", "non-finite values"  # how torchdiffeq's assertions begin at NaN and at overflow


@dataclass(frozen=True)
class Solver:
    """torchdiffeq's settings. The default tolerances follow the dtype."""

    adjoint: bool = False
    method: str = "dopri5"
    rtol: float | None = None
    atol: float | None = None
    options: dict[str, Any] | None = None

    def states(self, field: FieldOfRuns, x: Tensor, times: Tensor, *params: Tensor) -> Tensor:
        """The states (len(times), B, n) from x (B, n) at the first time. A run is NaN from where it breaks down."""
        runs = torch.arange(len(x), device=x.device)
        if self.method in _ADAPTIVE:
            together = self._unless_broken(partial(field, runs), x, times, params)
            return self._apart_if_needed(field, runs, x, times, params) if together is None else together
        if {"step_size", "grid_constructor"} & set(self.options or ()):
            return self._solve(partial(field, runs), x, times, params)
        return self._on_a_fine_enough_grid(partial(field, runs), x, times, params)

    def _solve(self, field: Field, x: Tensor, times: Tensor, params: tuple[Tensor, ...]) -> Tensor:
        import torchdiffeq

        rtol, atol = (1e-9, 1e-12) if x.dtype == torch.float64 else (1e-6, 1e-8)
        settings = {
            "rtol": rtol if self.rtol is None else self.rtol,
            "atol": atol if self.atol is None else self.atol,
            "method": self.method,
            "options": self.options,
        }
        if not self.adjoint:
            return torchdiffeq.odeint(field, x, times, **settings)
        # The adjoint runs backwards in time, so it cannot take the forward pass's stops.
        backward = {key: value for key, value in (self.options or {}).items() if key in ("step_size", "jump_t")}
        wanted = tuple(param for param in params if param.requires_grad)
        return torchdiffeq.odeint_adjoint(field, x, times, adjoint_params=wanted, adjoint_options=backward, **settings)

    def _unless_broken(self, field: Field, x: Tensor, times: Tensor, params: tuple[Tensor, ...]) -> Tensor | None:
        try:
            return self._solve(field, x, times, params)
        except AssertionError as failure:
            if str(failure).startswith(_BREAKDOWNS):
                return None
            raise

    def _apart_if_needed(
        self, field: FieldOfRuns, runs: Tensor, x: Tensor, times: Tensor, params: tuple[Tensor, ...]
    ) -> Tensor:
        """The runs share a step size, which one bad run stalls. It is then found by halving the runs, and the times."""
        alive = x.isfinite().all(-1)
        spoilt = torch.cat([x.unsqueeze(0), x.new_full((len(times) - 1, *x.shape), math.nan)])
        if not alive.any():
            return spoilt
        if not alive.all():
            rest = self._apart_if_needed(field, runs[alive], x[alive], times, params)
            return spoilt.index_copy(1, alive.nonzero().flatten(), rest)
        # The solver steps past the last time and interpolates. A bad input there must not count.
        states = self._unless_broken(lambda t, x: field(runs, t.clamp(max=times[-1]), x), x, times, params)
        if states is not None:
            return states
        if len(runs) > 1:
            halves = zip(runs.chunk(2), x.chunk(2), strict=True)
            return torch.cat([self._apart_if_needed(field, *half, times, params) for half in halves], dim=1)
        if len(times) == 2:
            return spoilt
        middle = len(times) // 2
        early = self._apart_if_needed(field, runs, x, times[: middle + 1], params)
        return torch.cat([early[:-1], self._apart_if_needed(field, runs, early[-1], times[middle:], params)])

    def _on_a_fine_enough_grid(self, field: Field, x: Tensor, times: Tensor, params: tuple[Tensor, ...]) -> Tensor:
        """With no step size, torchdiffeq steps from each time to the next. Halve those steps until it makes no odds."""
        tolerance = _GRID_TOLERANCE if self.rtol is None else self.rtol

        def in_parts(parts: int) -> Tensor:
            shares = torch.arange(parts, dtype=times.dtype, device=times.device) / parts
            grid = torch.cat([(times[:-1, None] + times.diff()[:, None] * shares).flatten(), times[-1:]])
            grid, places = grid.unique_consecutive(return_inverse=True)  # rounding may join neighbours
            return self._solve(field, x, grid, params)[places[::parts]]

        parts, coarse = 1, self._solve(field, x, times, params)
        while True:
            fine = in_parts(2 * parts)
            size = fine.detach().abs().nan_to_num(0, 0).amax((0, 2), keepdim=True)
            agree = ((coarse - fine).abs() <= tolerance * size + (self.atol or 0.0)) | ~(
                coarse.isfinite() | fine.isfinite()
            )
            if agree.all():
                return coarse
            parts, coarse = 2 * parts, fine
            if parts * (len(times) - 1) >= _MOST_GRID_STEPS:
                raise ValueError(
                    f'method="{self.method}" has not converged to rtol={tolerance:g} with {parts:,} steps between the '
                    'times. Choose the steps yourself with options={"step_size": ...}, or use an adaptive method.'
                )


def _stacked(A: Tensor) -> Tensor:
    """The A_i one above the other, ((m+1)·n, n)."""
    return torch.cat([A[i] for i in range(len(A))]).coalesce() if A.is_sparse else A.flatten(0, 1)


def _field(stacked: Tensor, w: Tensor, x: Tensor) -> Tensor:
    """Σ w_i A_i x."""
    return ((stacked @ x.T).unflatten(0, (w.shape[1], -1)) * w.T.unsqueeze(1)).sum(0).T


def _largest(error: Tensor) -> Tensor:
    """The default root mean square would let one item's error hide among the others."""
    return error.abs().max()


def rollout(
    u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, A: Tensor, adjoint: bool
) -> tuple[Tensor, Tensor]:
    """Solve x' = Σ w_i A_i x over [0, 1] for each step in turn, so that the solver never crosses a jump of u."""
    w = increments(u, dt)
    if A.is_sparse:
        return _step_by_step(w, state, readout, A, adjoint)
    # The bounds are those of one step, so the duration is counted in steps.
    units = scaling.units_of_small_states(scaling.entry_bounds(A, w), state, w.new_tensor(w.shape[1]))
    return scaling.from_units(units, readout, *_step_by_step(w, *scaling.in_units(units, state, readout, A), adjoint))


def _step_by_step(w: Tensor, x: Tensor, readout: Tensor | None, A: Tensor, adjoint: bool) -> tuple[Tensor, Tensor]:
    stacked = _stacked(A)
    if adjoint:
        w, x = first_order_only(w), first_order_only(x)
        stacked = stacked if A.is_sparse else first_order_only(stacked)
    times = w.new_tensor([0.0, 1.0])
    solver = Solver(adjoint, options={"first_step": 1.0, "step_t": times[1:], "norm": _largest})
    states = []
    for step in w.unbind(dim=1):
        x = solver.states(lambda runs, t, x, step=step: _field(stacked, step[runs], x), x, times, step, stacked)[1]  # type: ignore[misc]
        states.append(x)
    return outputs_and_last(torch.stack(states, dim=1), readout)


@dataclass(frozen=True)
class Equation:
    """x' = slope(x, u) for x (B, n) and u (B, m), and the tensors that it depends on.

    `matrices` are the A_i of a dense bilinear system, from which the sizes of its states can be told.
    """

    slope: Callable[[Tensor, Tensor], Tensor]
    tensors: tuple[Tensor, ...]
    matrices: Tensor | None = None


def bilinear(A: Tensor) -> Equation:
    stacked = _stacked(A)

    def slope(x: Tensor, u: Tensor) -> Tensor:
        return _field(stacked, torch.cat([torch.ones_like(u[:, :1]), u], dim=1), x)

    return Equation(slope, (stacked,), None if A.is_sparse else A)


def of_function(
    u: Callable[[Tensor], Tensor], times: Tensor, state: Tensor, equation: Equation, solver: Solver, *params: Tensor
) -> Tensor:
    """The states (B, L, n) at `times`, from `state` at time zero. `params` are those of u."""
    units = state.new_ones(())
    if equation.matrices is not None and solver.atol is None:
        # The inputs are not known ahead, so they are taken to be of size one.
        A = equation.matrices
        units = scaling.units_of_small_states(scaling.entry_bounds(A, A.new_ones(len(A))), state, times[-1])
        state, _, A = scaling.in_units(units, state, None, A)
        equation = bilinear(A)

    def field(runs: Tensor, t: Tensor, x: Tensor) -> Tensor:
        return equation.slope(x, u(t).to(x).reshape(len(state), -1)[runs])

    grid = times if times[0] == 0 else torch.cat([times.new_zeros(1), times])
    return solver.states(field, state, grid, *equation.tensors, *params)[-len(times) :].transpose(0, 1) * units
