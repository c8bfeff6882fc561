"""The time-limited Gramians of a linear system, by scaling and squaring (Van Loan, 1978).

The couplings read a constant state only, so they add the same S at all times: Z' = A_0 Z + Z A_0ᵀ + S. Only positive
matrices are summed. Unlike P − Φ P Φᵀ, that loses nothing over a short horizon, and serves unstable and marginal modes.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sigbilinear.reduction import series

_STEP_NORM = 1 / 8  # of A_0, times the first step
_TERMS = 12  # in the series of that step
_FEWEST_DOUBLINGS = 6  # so that a state at the end of a long chain is accurate too, however little reaches it


@dataclass(frozen=True)
class Span:
    """What happens over a length of time t, with Φ = exp(t A_0). For a sampled system the integrals are sums.

    Attributes:
        change: Φ − I rather than Φ, since next to the identity the slow modes would be rounded away.
        gramian: P = ∫ Z dt.
        forced: G = ∫ Φ S Φᵀ dt, which is the part of Z that comes from S.
    """

    length: float
    change: Tensor
    gramian: Tensor
    forced: Tensor

    def then(self, other: "Span") -> "Span":
        flow = self.change + torch.eye(len(self.change), dtype=self.change.dtype, device=self.change.device)
        return Span(
            self.length + other.length,
            torch.addmm(self.change + other.change, self.change, other.change),
            torch.addmm(self.gramian + other.length * self.forced, flow @ other.gramian, flow.T),
            torch.addmm(self.forced, flow @ other.forced, flow.T),
        )

    def repeated(self, count: int) -> "Span":
        total = self
        for digit in f"{count:b}"[1:]:
            total = total.then(total)
            if digit == "1":
                total = total.then(self)
        return total


def _short_span(A: Tensor, Z: Tensor, S: Tensor, h: float) -> Span:
    """By the power series, in Horner's form."""
    change, gramian, forced = torch.zeros_like(A), Z, S
    for j in range(_TERMS, 0, -1):
        change = h / j * (A + A @ change)
        # P has the series of Z' = A_0 Z + Z A_0ᵀ, and that of G one term later.
        half = A @ gramian
        gramian = Z + h / (j + 1) * (half + half.T + S)
        half = A @ forced
        forced = S + h / (j + 1) * (half + half.T)
    return Span(h, change, h * gramian, h * forced)


def _doublings(A: Tensor, horizon: float) -> int:
    steps = min(series.norm_bound(A) * horizon / _STEP_NORM, 1e200)
    return math.ceil(math.log2(max(steps, 2**_FEWEST_DOUBLINGS)))


def span(A: Tensor, Z: Tensor, S: Tensor, horizon: float, sample_time: float | None = None) -> Span:
    """The whole horizon, for the drift A, the start Z and the source S."""
    if sample_time is not None:
        h = sample_time
        return Span(h, h * A, h * Z, h * S).repeated(series.sample_count(horizon, h))
    steps = 2 ** _doublings(A, horizon)
    return _short_span(A, Z, S, horizon / steps).repeated(steps)


def gramians(
    operator: series.Lyapunov, S0: Tensor, C: Tensor, horizon: float, sample_time: float | None
) -> tuple[Tensor, Tensor]:
    """(P, Q), for couplings that read no state but a constant one."""
    A, Z, nothing = operator.drift, S0 @ S0.T, torch.zeros_like(operator.drift)
    S = sum(((N @ S0) @ (N @ S0).T for N in operator.couplings), nothing)
    P = span(A, Z, S, horizon, sample_time).gramian
    # The transposed couplings only write to the constant state, which passes nothing on. So they add to Q what they
    # read from the integral of the uncoupled Q, and that is the P of a system with the source CᵀC and no start.
    seen = span(A.T, nothing, C.T @ C, horizon, sample_time)
    Q = seen.forced
    Q[0, 0] += sum(N[:, 0] @ seen.gramian @ N[:, 0] for N in operator.couplings)
    return P, Q


def cost(A: Tensor, horizon: float) -> float:
    """About the arithmetic of one Gramian of a continuous system."""
    return 2.0 * len(A) ** 3 * (3 * _TERMS + 5 * _doublings(A, horizon))
