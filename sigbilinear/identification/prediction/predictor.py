"""A system with the gains of its steady filter. That is a disturbance model in innovations form; see `observer`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification import budget
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Segments
from sigbilinear.kernels.cpu.filtering import observer
from sigbilinear.kernels.cpu.filtering.flow import System
from sigbilinear.kernels.cpu.launch import array

_NUDGE = 2.0**-16  # of a state, for a derivative


@contextmanager
def _as_torch_error() -> Iterator[None]:
    """The searches pass over a model that raises this one."""
    try:
        yield
    except ValueError as error:  # which NumPy's LinAlgError is
        raise torch.linalg.LinAlgError(str(error)) from None


@dataclass(frozen=True, eq=False)
class Predictor:
    """`gains` is [G; Γ], (r + q, p), `recurrence` is Φ, (q, p), and `drive` is B, for q = lags · p."""

    model: Candidate
    gains: Tensor
    recurrence: Tensor
    drive: Tensor

    @staticmethod
    def free_running(model: Candidate) -> "Predictor":
        gains = torch.zeros_like(model.C.T)
        return Predictor(model, gains, gains[:0], gains[:0, :0])

    @property
    def lags(self) -> int:
        return len(self.recurrence) // len(self.model.C)

    @property
    def size(self) -> int:
        """The number of the disturbance's parameters."""
        return self.gains[1:].numel() + self.recurrence.numel() + self.drive.numel()

    @property
    def transition(self) -> Tensor:
        """Of s."""
        (q, p), D = self.recurrence.shape, pad(self.recurrence, (0, len(self.recurrence)))
        D[:, p:] += torch.eye(q, dtype=D.dtype)
        return D[:, :q]

    def with_lags(self, lags: int) -> "Predictor":
        """The same with more lags, which have no effect yet."""
        rows = 0, 0, 0, (lags - self.lags) * len(self.model.C)
        return Predictor(self.model, *(pad(part, rows) for part in (self.gains, self.recurrence, self.drive)))

    def with_pole(self, pole: float, gain: float) -> "Predictor":
        """One without lags, with a disturbance s ← pole · s + gain · e on each output."""
        identity = torch.eye(len(self.model.C), dtype=self.gains.dtype)
        return Predictor(self.model, torch.cat([self.gains, gain * identity]), pole * identity, identity[:, :0])

    def fading(self, rate: float) -> "Predictor":
        """With each pole of the disturbance that fades slower than at this rate mirrored. That keeps its spectrum."""
        if not (self.lags and self.recurrence.isfinite().all()):
            return self
        budget.spend_on_algebra(200 * len(self.recurrence) ** 3, 10)
        radius, p = math.exp(-rate), len(self.model.C)
        with _as_torch_error():  # older SciPy's sort="ouc" looks at the real parts only
            T, U, slow = scipy.linalg.schur(self.transition.numpy() / radius, sort=lambda x, y: abs(complex(x, y)) > 1)
        if not slow:
            return self
        T, U = T[:slow, :slow], U[:, :slow]
        gain = steady_gain(T, U[:p], np.zeros_like(T), np.eye(p))
        change = torch.from_numpy(radius * U @ T @ gain)
        return replace(
            self, gains=self.gains - pad(change, (0, 0, self.model.order, 0)), recurrence=self.recurrence - change
        )

    @property
    def mean_state(self) -> Tensor:
        return pad(self.model.moments[0], (0, len(self.recurrence)))

    @cached_property
    def error_step(self) -> Tensor:
        """The matrix that takes an error of the state, less the constant, over a step at the mean state and input."""
        model, n = self.model, len(self.gains)
        starts = self.mean_state + _NUDGE * pad(torch.eye(n - 1, dtype=model.A.dtype), (1, 0, 1, 0))
        u, dt, y = (starts.new_zeros(n, 1, *size) for size in ((model.inputs,), (), (len(model.C),)))
        ends = self.observed(Segments(dt[:, 0], dt[:, 0], u, dt + 1, y), starts)[2][:, 1, 1:]
        return (ends[1:] - ends[0]).T / _NUDGE

    @cached_property
    def radius(self) -> float:
        """The factor by which the slowest such error grows."""
        if not self.error_step.isfinite().all():
            return math.inf
        budget.spend_on_algebra(200 * len(self.gains) ** 3, 10)
        return max(torch.linalg.eigvals(self.error_step).abs().tolist(), default=0.0)

    def transformed(self, T: Tensor) -> "Predictor":
        G, rest = self.gains.split([self.model.order, len(self.recurrence)])
        G = pad(torch.linalg.solve(T[1:, 1:], G[1:]), (0, 0, 1, 0))
        return replace(self, model=self.model.transformed(T), gains=torch.cat([G, rest]))

    @property
    def system(self) -> System:
        model = self.model
        K = model.offset_K if model.signals else model.A.new_zeros(0, model.order + 1 + model.inputs)
        return System(array(model.A), array(K), model.rectifying, float(model.max_step), model.sampled)

    def step_effort(self, columns: int = 0) -> float:
        """Of one step, with so many derivatives."""
        model, (n, p) = self.model, self.gains.shape
        products = 0 if model.sampled else model.stages if model.signals else 7 + math.log2(1 + model.stiffness)
        fields = (model.stages if model.signals else 1) * (
            2e-7 + 4e-10 * (len(model.A) + model.signals) * model.order**2
        )
        flow = fields + products * (3e-7 + 8e-11 * model.order**3)
        return 2e-7 + flow + columns * (2e-9 * n + 8e-11 * (model.order**2 + p * columns) + 1e-8 * p)

    def observed(self, segments: Segments, starts: Tensor, derivatives: str = "") -> tuple[Tensor, Tensor, Tensor]:
        """The results of `observer.observed`, with `derivatives` in nothing, the "disturbance" or "all"."""
        model = self.model
        terms = model.terms[: None if derivatives == "all" else 0]
        columns = self.size + len(self.gains) + (model.size if derivatives == "all" else 0)
        budget.spend(segments.dt.numel() * self.step_effort(columns if derivatives else 0))
        parts = observer.Observer(*map(array, (model.C, self.gains, self.recurrence, self.drive, terms)))
        data = tuple(map(array, (segments.u, segments.y, segments.dt)))
        outputs, J, states = observer.observed(self.system, parts, data, array(starts), bool(derivatives))
        return torch.from_numpy(outputs), torch.from_numpy(J), torch.from_numpy(states)


def errors_of(outputs: Tensor, segments: Segments) -> Tensor:
    """y − ŷ, and zero where y is not measured."""
    return torch.where(segments.y.isnan(), 0.0, segments.y - outputs)


def steady_gain(F: np.ndarray, C: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    """That of the Kalman filter of x ← F x + w, y = C x + v, for the covariances Q of w and R of v."""
    with _as_torch_error():
        P = scipy.linalg.solve_discrete_are(F.T, C.T, Q, R)
        return np.linalg.solve(C @ P @ C.T + R, C @ P).T
