"""Dense systems in unit scale, bilinear or with feedback. The first state of each is the constant 1."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.estimation import inference
from sigbilinear.identification import budget
from sigbilinear.kernels import ops
from sigbilinear.kernels.signals import STEP_SLACK

STIFFEST = 100.0  # a system whose steps have a larger norm is too slow to be of use
FIRST_NOISE = 0.03  # what a measurement is trusted to, before a model's error is known
_LARGE_INPUT = 3.0  # standard deviations
_FLOORS = 1e-8, 1e-6, 1e-4, 1e-2, 1.0  # on the variances that whitening divides by, relative to the largest
_CHEAP_STIFFNESS = 8.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """x' = Σ v_i A_i x and y = C x, for v = (1, u, z) and the signals z of K (x, u). Time is in median steps.

    Attributes:
        start: (r,), the state at the start of the recordings, or its mean.
        moments: (r, r), the mean of x xᵀ on the data.
        noise: (p,), how far a measured output is trusted when a state is inferred.
        coupled: whether each of v may multiply the states, and not just the constant.
        K: (h, r + m). The last `rectifying` signals rectify, and the others saturate.
        max_step: of the Runge–Kutta method, in continuous time.
    """

    A: Tensor
    C: Tensor
    start: Tensor
    moments: Tensor
    noise: Tensor
    sampled: bool
    coupled: tuple[bool, ...]
    K: Tensor = field(default_factory=lambda: torch.zeros(0, 0, dtype=torch.float64))
    rectifying: int = 0
    max_step: float = 1.0

    @property
    def order(self) -> int:
        return self.A.shape[1]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of starts with one shape, only the best is worth fitting."""
        return (self.order,)

    @property
    def signals(self) -> int:
        return len(self.K)

    @property
    def inputs(self) -> int:
        return len(self.A) - 1 - self.signals

    @property
    def is_linear(self) -> bool:
        return not self.signals and not any(self.coupled[1:])

    @cached_property
    def terms(self) -> Tensor:
        """(F, 2): each (i, c) for which v_i x_c may act on the states."""
        return (torch.tensor(self.coupled).unsqueeze(1) | (torch.arange(self.order) == 0)).nonzero()

    @property
    def size(self) -> int:
        """The number of parameters."""
        return (self.order - 1) * len(self.terms) + self.K.numel() + self.C.numel()

    @cached_property
    def stiffness(self) -> float:
        """About the norm of a step under a large input. An exact step's work is proportional to it."""
        if self.sampled:
            return 0.0 if self.A.isfinite().all() else math.inf
        return float((self.A[0].norm() + _LARGE_INPUT * self.A[1:].norm()).nan_to_num(math.inf))

    @property
    def stages(self) -> float:
        """Evaluations of the vector field in a step."""
        return 1 if self.sampled else 4 * math.ceil(STEP_SLACK / self.max_step)

    def step_effort(self, lanes: int) -> float:
        """The effort of one step of one run, among so many."""
        entries = self.order * (self.order * sum(self.coupled) + len(self.A) + self.signals)
        if self.signals:
            return self.stages * (8e-8 + 2e-9 * self.signals + 1.2e-10 * entries)
        reach = float(self.A.flatten(1).norm(dim=1).sum().nan_to_num(math.inf))
        products = len(self.A) * (1 if self.sampled else 2) + (1 if self.sampled else 6 + 2 * min(reach, STIFFEST))
        norms = 0.0 if self.sampled else 1e-9 * self.inputs**2
        return (
            1e-8 + norms + (0 if lanes >= 8 else 1e-7 + 3e-8 * self.inputs) + 1e-10 * products * (self.order + 1) ** 2
        )

    def run(self, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None) -> tuple[Tensor, Tensor]:
        """The outputs, or without a readout the states, and the last state."""
        budget.spend(steps_in(dt) * self.step_effort(len(u)))
        state = state.expand(len(u), -1)
        if not self.signals:
            return ops.rollout(u, dt, state, readout, self.A, self.sampled)
        return ops.feedback(u, dt, state, readout, self.A, self.offset_K, self.rectifying, self.max_step, self.sampled)

    @cached_property
    def offset_K(self) -> Tensor:
        """[K b L] as the operator takes it. The constant state does the work of b."""
        return torch.cat([pad(self.K[:, : self.order], (0, 1)), self.K[:, self.order :]], dim=1)

    @cached_property
    def prior(self) -> inference.Prior:
        """The states seen on the data."""
        mean = self.moments[0]
        values, vectors = torch.linalg.eigh((self.moments - torch.outer(mean, mean))[1:, 1:])
        return inference.Prior(mean, pad(vectors * values.clamp(min=0).sqrt(), (0, 0, 1, 0)), self.noise)

    def inferred(self, u: Tensor, dt: Tensor, y: Tensor) -> Tensor:
        """The states (B, r) at the start of windows, as the returned module's `infer_state` finds them."""
        if self.order == 1:
            return self.start.expand(len(u), -1)

        def responses(states: Tensor, steps: int) -> Tensor:
            repeated = (part[:, :steps].repeat_interleave(states.shape[1], dim=0) for part in (u, dt))
            budget.spend_on_algebra(20 * y[:, :steps].numel() * states.shape[1] ** 2, 10 + len(u))
            return self.run(*repeated, states.flatten(0, 1), self.C)[0].unflatten(0, states.shape[:2])  # type: ignore[call-arg, arg-type]

        return (inference.nonlinear_states if self.signals else inference.linear_states)(responses, y, self.prior)

    def padded(self, extra: int) -> "Candidate":
        """With more states, which stay at zero and which nothing reads. The changed tensors are copies."""
        K = self.K
        if self.signals:
            K = torch.cat([pad(K[:, : self.order], (0, extra)), K[:, self.order :]], dim=1)
        A, moments = (pad(matrix, (0, extra, 0, extra)) for matrix in (self.A, self.moments))
        return replace(self, A=A, C=pad(self.C, (0, extra)), K=K, start=pad(self.start, (0, extra)), moments=moments)

    def transformed(self, T: Tensor) -> "Candidate":
        """The same system in the coordinates w of x = T w, where T's first row is (1, 0, …, 0)."""
        inverse = T.inverse()
        inverse[0] = T[0]
        K = torch.cat([self.K[:, : self.order] @ T, self.K[:, self.order :]], dim=1) if self.signals else self.K
        moments = inverse @ self.moments @ inverse.T
        return replace(self, A=inverse @ self.A @ T, C=self.C @ T, K=K, start=inverse @ self.start, moments=moments)

    def whitening(self) -> Tensor:
        """T for states of zero mean and unit covariance.

        Blowing up a direction that the data barely excite makes a system stiff, so those are scaled only as far as
        that allows.
        """
        budget.spend_on_algebra(20 * self.order**3, 40)
        mean = self.moments[0]
        values, vectors = torch.linalg.eigh((self.moments - torch.outer(mean, mean))[1:, 1:])
        largest = float(values.sum()) if values.sum() > 1e-14 * mean.square().sum() else float(mean.square().sum())
        for floor in _FLOORS:
            T = torch.block_diag(mean[:1, None], vectors * values.clamp(min=floor * largest).sqrt())
            T[:, 0] = mean
            if self.sampled or self.transformed(T).stiffness <= max(_CHEAP_STIFFNESS, 2 * self.stiffness):
                break
        return T

    def whitened(self) -> "Candidate":
        return self.transformed(self.whitening()) if self.order > 1 else self


def steps_in(dt: Tensor) -> float:
    """The work of these steps, in steps of the median length. A long one is cut into parts."""
    return float(dt.clamp(min=1).sum())


def moments_of(states: Tensor, dt: Tensor) -> Tensor:
    """The mean of x xᵀ over the states (B, L, r) of the steps dt (B, L) that are taken."""
    budget.spend_on_algebra(states.numel() * (states.shape[-1] + 30), 5)
    taken = states[dt > 0]
    return taken.T @ taken / len(taken)
