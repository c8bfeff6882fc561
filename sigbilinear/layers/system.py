"""A dense bilinear system as a trainable module."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks
from sigbilinear.arguments.checks import ArrayLike
from sigbilinear.estimation.inference import Prior
from sigbilinear.kernels import routes, scaling
from sigbilinear.kernels.backends import ode
from sigbilinear.layers.dense import DenseSystem

_BACKENDS = "auto", "torch", "ode"


class BilinearSystem(DenseSystem):
    """x' = A_0 x + Σ u_i A_i x, x(0) = s0, y = C x: (..., L, inputs) → (..., L, outputs).

    Each step applies the exact matrix exponential, whatever its length. A, C and s0 are copied into parameters.

    Args:
        A: (inputs + 1, order, order).
        C: (outputs, order).
        s0: (order,).
        backend: "auto" (Numba on the CPU, Triton on CUDA), "torch" (has second derivatives) or "ode" (torchdiffeq).
        sample_time: if given, the system is sampled, x⁺ = x + sample_time · (A_0 + Σ u_i A_i) x, and refuses steps of
            any other length than that or zero.
        adjoint: with backend="ode", get gradients by the adjoint method.
    """

    def __init__(
        self,
        A: ArrayLike,
        C: ArrayLike,
        s0: ArrayLike,
        backend: str = "auto",
        *,
        sample_time: float | None = None,
        adjoint: bool = False,
    ) -> None:
        super().__init__(A, C, s0, sample_time)
        self.backend, self.adjoint = checks.one_of("backend", backend, _BACKENDS), bool(adjoint)
        if adjoint and backend != "ode":
            raise ValueError(f'adjoint=True needs backend="ode"; got backend="{backend}".')
        if sample_time is not None and backend == "ode":
            raise ValueError('A system with a sample_time is not an ODE; use backend="auto" or "torch".')

    def _for_one_step(self) -> tuple[tuple[Tensor, ...], Any]:
        return (self.A, self.C), self.sample_time is not None

    def _advance(self, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None) -> tuple[Tensor, Tensor]:
        A = devices.like(self.A, u)
        if self.backend == "ode" and not routes.is_exporting_to_onnx() and dt.numel() > 0:
            return ode.rollout(u, dt, state, readout, A, self.adjoint)
        rollout = routes.recurrence("rollout", self.backend)
        return rollout(u, self._own_steps(dt), state, readout, A, self.sample_time is not None)

    def _state_prior(self) -> Prior:
        S = scaling.entry_bounds(self.A, self.A.new_ones(len(self.A)))
        radius = scaling.spectral_radius(S)
        rate = torch.where(radius > 0, 2 * radius, 1.0)  # a chain of integrators has no rate of its own
        return replace(super()._state_prior(), sizes=scaling.reachable_sizes(S, self.s0, rate))

    def extra_repr(self) -> str:
        return self._shared_repr() + ("" if self.backend == "auto" else f", backend={self.backend!r}")
