"""A dense system as its matrices alone, which is all that the functions of this package know of it."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Dynamics:
    """x' = Σ v_i A_i x for v = (1, u, φ(K x + L u + b)), x(0) = s0, y = C x, in float64 on the CPU.

    Attributes:
        A, C, s0: (1 + m + h, r, r), (p, r) and (r,).
        K, L, b: (h, r), (h, m) and (h,). A bilinear system has no signals, so h = 0.
        rectifying: how many of the signals, from the last, have the rectifying φ.
        max_step: the longest Runge–Kutta step of a system with signals.
        sample_time: None in continuous time.
        rounding: the relative precision in which the matrices were held.
    """

    A: Tensor
    C: Tensor
    s0: Tensor
    K: Tensor
    L: Tensor
    b: Tensor
    rectifying: int
    max_step: float
    sample_time: float | None
    rounding: float

    @property
    def order(self) -> int:
        return len(self.s0)

    @property
    def inputs(self) -> int:
        return self.L.shape[1]

    @property
    def outputs(self) -> int:
        return len(self.C)

    @property
    def is_linear(self) -> bool:
        """Whether it has no signals, and its inputs act through a constant first state alone."""
        return not (len(self.K) or self.A[:, 0].any() or self.A[1:, :, 1:].any())
