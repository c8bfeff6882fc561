"""What a system's inputs do not explain, as a linear process that is driven by white noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

_TICK_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class Disturbance:
    """It has q states d of its own. For standard normal w and v, a tick does

        (x, d) ← (x, transition · d + drive · (1, u, C x)) + gain · w,

    and a measurement is y = C x + readout · d + sensor ∘ v.

    The tensors are in float64 on the CPU, where the filter runs, whatever becomes of the system.

    Attributes:
        transition, drive, readout, gain: (q, q), (q, 1 + m + p) or (q, 0), (p, q) and (order + q, ·).
        spread: (q, q). Before any measurement, d is spread · w.
        sensor: (p,).
        tick: a step has as many ticks as fit it best, and at least one. If None, each step has one.
        rate, pull: how fast the bands' width follows the recent errors, and how fast it returns to that of the model.
        limit: (p,), the size of y − C x. A forecast that would be less sure than C x alone gives way to it.
    """

    transition: Tensor
    drive: Tensor
    readout: Tensor
    gain: Tensor
    spread: Tensor
    sensor: Tensor
    tick: float | None = None
    rate: float = 0.0
    pull: float = 0.0
    limit: Tensor | None = None

    @staticmethod
    def white(sensor: Tensor, order: int) -> "Disturbance":
        """Noise on the measurements of a system of this order, and no more."""
        none = sensor.new_zeros(0, 0)
        return Disturbance(none, none, sensor.new_zeros(len(sensor), 0), sensor.new_zeros(order, 0), none, sensor)

    @property
    def order(self) -> int:
        return len(self.transition)

    def ticks(self, dt: Tensor) -> Tensor:
        counts = torch.ones_like(dt) if self.tick is None else (dt / self.tick).round().clamp(1, 2.0**62)
        return counts.long()

    def suits(self, dt: Tensor) -> bool:
        """Whether these steps can be taken. What the inputs drive holds for whole ticks only."""
        if self.tick is None or not self.drive.numel():
            return True
        return bool((((dt / self.tick - self.ticks(dt)).abs() <= _TICK_TOLERANCE) | (dt == 0)).all())

    def over(self, ticks: int) -> tuple[Tensor, Tensor, Tensor]:
        """The transition and the drive of d, and the covariance that is added to (x, d), over so many ticks."""
        own = slice(len(self.gain) - self.order, None)
        once = torch.eye(len(self.gain), dtype=self.gain.dtype, device=self.gain.device)
        once[own, own] = self.transition
        push, noise = torch.nn.functional.pad(self.drive, (0, 0, own.start, 0)), self.gain @ self.gain.T
        T, B, Q = once, push, noise
        for bit in f"{ticks:b}"[1:]:
            T, B, Q = T @ T, T @ B + B, T @ Q @ T.T + Q
            if bit == "1":
                T, B, Q = once @ T, once @ B + push, once @ Q @ once.T + noise
        return T[own, own], B[own], Q
