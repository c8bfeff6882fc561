"""Two nonlinear plants from the model-reduction literature. Both start at rest and have one input and one output."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sigbilinear.arguments.checks import positive_number, whole_number
from sigbilinear.plants.chain import BURGERS, LADDER, advance_chain
from sigbilinear.plants.plant import Plant

__all__ = ["Burgers", "RCLadder"]

_DIODE_SHARPNESS = 40.0


@dataclass(frozen=True)
class Burgers(Plant):
    """v_t + v v_ζ = ν v_ζζ on 0 < ζ < 1, with v(t, 0) = u(t), v(t, 1) = 0 and v(0, ζ) = 0.

    With h = 1 / (size + 1), x₀ = u and x_{size+1} = 0, central differences give

        x_j' = −x_j (x_{j+1} − x_{j−1}) / 2h + ν (x_{j+1} − 2 x_j + x_{j−1}) / h²,    y = mean_j x_j.

    The grid resolves the flow while |u| < 2ν / h. Time steps are adaptive and linearly implicit.
    """

    inputs: ClassVar[int] = 1
    size: int = 100
    viscosity: float = 0.1

    def __post_init__(self) -> None:
        whole_number("size", self.size, 2)
        positive_number("viscosity", self.viscosity)

    def _advance(
        self, x: np.ndarray, u: np.ndarray, dt: np.ndarray, probe: np.ndarray, out: np.ndarray
    ) -> tuple[int, int]:
        return advance_chain(BURGERS, float(self.viscosity), x, u, dt, probe, out)


@dataclass(frozen=True)
class RCLadder(Plant):
    """A ladder of unit capacitors, joined by resistors with diodes across them, and fed by the current u.

    With g(v) = exp(40 v) + v − 1, x(0) = 0 and y = x₁, the node voltages follow

        x₁' = u − g(x₁) − g(x₁ − x₂),    x_j' = g(x_{j−1} − x_j) − g(x_j − x_{j+1}),    x_d' = g(x_{d−1} − x_d).

    This is model 1 of the MOR Wiki's "Nonlinear RC Ladder" (modelreduction.org). Time steps are adaptive and linearly
    implicit.
    """

    inputs: ClassVar[int] = 1
    size: int = 100

    def __post_init__(self) -> None:
        whole_number("size", self.size, 2)

    def _probe(self) -> np.ndarray:
        return np.eye(1, self.size)[0]

    def _advance(
        self, x: np.ndarray, u: np.ndarray, dt: np.ndarray, probe: np.ndarray, out: np.ndarray
    ) -> tuple[int, int]:
        return advance_chain(LADDER, _DIODE_SHARPNESS, x, u, dt, probe, out)
