"""The paper's controlled reaction–diffusion equation."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from sigbilinear.arguments.checks import whole_number
from sigbilinear.kernels.cpu.jit import kernel
from sigbilinear.plants.plant import Plant, Values, record

__all__ = ["ReactionDiffusion"]

# The weights of the second-order, L-stable IMEX scheme ARS(2,2,2).
_GAMMA = 1 - math.sqrt(0.5)
_DELTA = 1 - 1 / (2 * _GAMMA)
_CARRY = (1 - _GAMMA) / _GAMMA

_LONGEST_SUBSTEP = 5e-4
_SHORTEST_SUBSTEP = 1e-7
# The most that sub-step × |∂(reaction)/∂v| may be, since the reaction is stepped explicitly.
_REACTION_STEP = 0.03


@dataclass(frozen=True)
class ReactionDiffusion(Plant):
    """v_t = v_ζζ + v − v³ + e^ζ u₁ + v² u₂ on 0 < ζ < 1, with v = 0 at both ends and v(0, ζ) = sin(ζ) / 2.

    The states are the values x_j at ζ_j = j / (size + 1), coupled by central differences, and y = exp(mean_j x_j).
    Time steps are second-order IMEX steps of at most 5e-4, and shorter where a large input makes the reaction fast.
    """

    inputs: ClassVar[int] = 2
    size: int = 1000

    def __post_init__(self) -> None:
        whole_number("size", self.size, 2)

    @property
    def initial_state(self) -> Tensor:
        """x_j(0) = sin(ζ_j) / 2, of shape (size,)."""
        return torch.from_numpy(0.5 * np.sin(self._grid()))

    def simulate(self, u: Values, dt: Values, *, progress: bool = False, ito: bool = False) -> Tensor:
        """The output (..., L, 1) at the end of each step, as a float64 tensor on the CPU.

        `u` (..., L, 2) is held over each step. `dt` is a number or broadcasts to (..., L). With `ito`, the factor v² of
        u₂ keeps its value from the start of each step, so that held white noise tends to the Itô solution rather than
        to the Stratonovich one.
        """
        return self._link(self._integrate(partial(self._advance, ito=bool(ito)), u, dt, 1, progress))

    def _grid(self) -> np.ndarray:
        return np.arange(1, self.size + 1) / (self.size + 1)

    def _link(self, probed: Tensor) -> Tensor:
        return probed.exp()

    def _advance(
        self, x: np.ndarray, u: np.ndarray, dt: np.ndarray, probe: np.ndarray, out: np.ndarray, ito: bool = False
    ) -> tuple[int, int]:
        return _advance(x, u, dt, probe, out, np.exp(self._grid()), ito)


@kernel
def _factorise(h: np.ndarray, coupling: np.ndarray, pivots: np.ndarray) -> None:
    """Eliminate I − γ h D, with D the second difference: its off-diagonal is −coupling, and row j has 1 / pivots[j]."""
    size, lanes = pivots.shape
    for lane in range(lanes):
        coupling[lane] = _GAMMA * h[lane] * (size + 1) ** 2
        pivots[0, lane] = 1 / (1 + 2 * coupling[lane])
    for j in range(1, size):
        above, row = pivots[j - 1], pivots[j]
        for lane in range(lanes):
            c = coupling[lane]
            row[lane] = 1 / (1 + 2 * c - c * c * above[lane])


@kernel
def _substep(
    x: np.ndarray,
    u: np.ndarray,
    h: np.ndarray,
    source: np.ndarray,
    frozen: np.ndarray,
    coupling: np.ndarray,
    pivots: np.ndarray,
    stage: np.ndarray,
    peak: np.ndarray,
) -> None:
    """One step of x' = D x + N(x) in place, which also leaves max_j |x_j| in `peak`:

        (I − γhD) X  = x + γh N(x),
        (I − γhD) x⁺ = x + δh N(x) + (1 − δ) h N(X) + (1 − γ) hD X.

    The first line gives hD X without a product. The matrix reads the same from either end, so the second elimination
    runs backwards, in the sweep that substitutes the first. `frozen` is the state in the factor of u₂, or is empty.
    """
    size, lanes = x.shape
    ito = frozen.shape[0] > 0
    first, second = np.zeros(lanes), np.zeros(lanes)
    for j in range(size):
        b = source[j]
        for lane in range(lanes):
            v = x[j, lane]
            w = frozen[j, lane] if ito else v
            change = h[lane] * (v - v * v * v + b * u[0, lane] + w * w * u[1, lane])
            right = v + _GAMMA * change
            first[lane] = stage[j, lane] = (right + coupling[lane] * first[lane]) * pivots[j, lane]
            x[j, lane] = v + _DELTA * change - _CARRY * right
    first[:] = 0.0
    for i in range(size):
        j = size - 1 - i
        b, state, eliminated, pivot, start = source[j], x[j], stage[j], pivots[j], frozen[j] if ito else x[j]
        for lane in range(lanes):
            v = first[lane] = eliminated[lane] + coupling[lane] * pivot[lane] * first[lane]
            w = start[lane] if ito else v
            change = h[lane] * (v - v * v * v + b * u[0, lane] + w * w * u[1, lane])
            right = state[lane] + (1 - _DELTA) * change + _CARRY * v
            second[lane] = state[lane] = (right + coupling[lane] * second[lane]) * pivots[i, lane]
    second[:] = 0.0
    peak[:] = 0.0
    for j in range(size):
        pivot = pivots[size - 1 - j]
        for lane in range(lanes):
            v = x[j, lane] + coupling[lane] * pivot[lane] * second[lane]
            second[lane] = x[j, lane] = v
            peak[lane] = max(peak[lane], abs(v))


@kernel
def _longest_substep(peak: float, u1: float, u2: float) -> float:
    """A sub-step that resolves the reaction, for states up to `peak` plus what u₁ adds before v³ balances it."""
    push = math.e * abs(u1)
    v = peak + min(push * _LONGEST_SUBSTEP, push ** (1 / 3))
    return min(_LONGEST_SUBSTEP, _REACTION_STEP / (1 + 3 * v * v + 2 * v * abs(u2)))


@kernel
def _advance(
    x: np.ndarray, u: np.ndarray, dt: np.ndarray, probe: np.ndarray, out: np.ndarray, source: np.ndarray, ito: bool
) -> tuple[int, int]:
    """Each lane picks its own sub-steps and idles with h = 0 once it is done, so no run affects another."""
    size, lanes = x.shape
    pivots, stage, frozen = np.empty_like(x), np.empty_like(x), np.empty((size if ito else 0, lanes))
    h, coupling, peak = np.zeros(lanes), np.empty(lanes), np.zeros(lanes)
    for j in range(size):
        for lane in range(lanes):
            peak[lane] = max(peak[lane], abs(x[j, lane]))
    for k in range(u.shape[0]):
        if ito:
            record(x, probe, frozen)
        remaining = dt[k].copy()
        while remaining.max() > 0:
            stale = False
            for lane in range(lanes):
                longest = _longest_substep(peak[lane], u[k, 0, lane], u[k, 1, lane])
                if remaining[lane] > 0 and not longest >= _SHORTEST_SUBSTEP:
                    return k, lane
                count = max(1.0, np.ceil(remaining[lane] / max(longest, _SHORTEST_SUBSTEP) - 1e-6))
                length = remaining[lane] / count
                remaining[lane] -= length
                # Lengths that differ only by rounding keep their factors.
                if abs(length - h[lane]) > 1e-12 * length:
                    h[lane], stale = length, True
            if stale:
                _factorise(h, coupling, pivots)
            _substep(x, u[k], h, source, frozen, coupling, pivots, stage, peak)
        record(x, probe, out[k])
    return -1, -1
