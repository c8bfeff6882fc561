"""A bilinear system some of whose inputs are a static function of its own state and input."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from sigbilinear import devices
from sigbilinear.arguments import checks
from sigbilinear.arguments.checks import ArrayLike
from sigbilinear.arguments.matrices import require_finite
from sigbilinear.estimation import inference
from sigbilinear.estimation.dynamics import Dynamics
from sigbilinear.kernels import routes
from sigbilinear.kernels.backends import ode
from sigbilinear.kernels.signals import MOST_SUBSTEPS, vector_field
from sigbilinear.layers.dense import DenseSystem


class FeedbackSystem(DenseSystem):
    """x' = A_0 x + Σ v_i A_i x for v = (u, z), x(0) = s0, y = C x: (..., L, inputs) → (..., L, outputs).

    The signals are z = φ(K x + L u + b). φ(a) = a / √(1 + a²) saturates, as friction or a limit does. The last
    `rectifying` signals have φ(a) = √(1 + a²) − 1, which is a square when small and a magnitude when large. The six
    arrays are copied into parameters.

    Args:
        A: (1 + inputs + signals, order, order).
        C: (outputs, order).
        s0: (order,).
        K: (signals, order).
        L: (signals, inputs).
        b: (signals,).
        rectifying: how many of the signals, from the last, have the second φ.
        max_step: for a system in continuous time: each step is cut into equal Runge–Kutta steps of at most this length.
        sample_time: for a sampled system, x⁺ = x + sample_time · x', which takes no other step length but zero.
        backend: "auto" (Numba on the CPU, Triton for inference on CUDA) or "torch" (has second derivatives).
    """

    _best_states = staticmethod(inference.nonlinear_states)

    def __init__(
        self,
        A: ArrayLike,
        C: ArrayLike,
        s0: ArrayLike,
        K: ArrayLike,
        L: ArrayLike,
        b: ArrayLike,
        *,
        rectifying: int = 0,
        max_step: float | None = None,
        sample_time: float | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(A, C, s0, sample_time)
        parts = {name: checks.as_tensor(name, value).detach() for name, value in zip("KLb", (K, L, b), strict=True)}
        self.signals = parts["b"].numel()
        self.inputs -= self.signals
        shapes = [tuple(part.shape) for part in parts.values()]
        wanted = [(self.signals, self.order), (self.signals, self.inputs), (self.signals,)]
        if min(self.inputs, self.signals) < 1 or shapes != wanted:
            raise ValueError(
                f"K, L and b must have shapes (signals, {self.order}), (signals, inputs) and (signals,), with at least "
                f"one of each and 1 + inputs + signals = {len(self.A)} to match A; got {', '.join(map(str, shapes))}."
            )
        require_finite(parts)
        copies = (devices.like(part, self.A).clone(memory_format=torch.contiguous_format) for part in parts.values())
        self.K, self.L, self.b = map(nn.Parameter, copies)
        self.rectifying = checks.whole_number("rectifying", rectifying, least=0)
        if rectifying > self.signals:
            raise ValueError(f"rectifying must be at most {self.signals}, the number of signals; got {rectifying}.")
        if (max_step is None) == (sample_time is None):
            raise ValueError(
                "Give max_step for a system in continuous time or sample_time for a sampled one, not both."
            )
        self.max_step = None if max_step is None else checks.positive_number("max_step", max_step)
        self.backend = checks.one_of("backend", backend, ("auto", "torch"))

    def _weights(self, like: Tensor) -> Tensor:
        """[K b L], which acts on (x, 1, u)."""
        return devices.like(torch.cat([self.K, self.b.unsqueeze(1), self.L], dim=1), like)

    def _dynamics(self) -> Dynamics:
        bilinear = super()._dynamics()
        K, L, b = map(devices.on_cpu, (self.K, self.L, self.b))
        return replace(bilinear, K=K, L=L, b=b, rectifying=self.rectifying, max_step=self.max_step or 1.0)

    def _equation(self, like: Tensor) -> ode.Equation:
        A, K = self._matrices(like), self._weights(like)
        return ode.Equation(lambda x, u: vector_field(x, u, A, K, self.rectifying), (A, K))

    def _inspect(self, u: Tensor, dt: Tensor, state: Tensor | None) -> None:
        super()._inspect(u, dt, state)
        if self.max_step is not None and (dt > MOST_SUBSTEPS * self.max_step).any():
            raise ValueError(
                f"dt must be at most {MOST_SUBSTEPS:,} times the system's max_step of {self.max_step:g}; got "
                f"{dt.max().item():g}. Check its unit, or cut the step into several."
            )

    def _stepping(self) -> tuple[int, float, bool]:
        """The operator's last arguments."""
        return self.rectifying, self.max_step or 1.0, self.sample_time is not None

    def _for_one_step(self) -> tuple[tuple[Tensor, ...], Any]:
        return (self.A, self.C, self.K, self.L, self.b), self._stepping()

    def _advance(self, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None) -> tuple[Tensor, Tensor]:
        feedback = routes.recurrence("feedback", self.backend)
        return feedback(
            u, self._own_steps(dt), state, readout, devices.like(self.A, u), self._weights(u), *self._stepping()
        )

    def extra_repr(self) -> str:
        steps = "" if self.max_step is None else f", max_step={self.max_step:g}"
        backend = "" if self.backend == "auto" else f", backend={self.backend!r}"
        return f"{self._shared_repr()}{steps}, signals={self.signals}, rectifying={self.rectifying}{backend}"
