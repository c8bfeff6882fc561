"""A dense bilinear system as a trainable module."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from sigbilinear import checks, devices, runs
from sigbilinear.checks import ArrayLike, Steps
from sigbilinear.kernels import ops, reference
from sigbilinear.layers import ode
from sigbilinear.layers.base import BilinearModule
from sigbilinear.layers.stepping import quick_step

_BACKENDS = "auto", "torch", "ode"
STEP_TOLERANCE = 1e-3  # relative; a sampled system takes a step this close to its own for its own


def _checked_matrices(A: ArrayLike, C: ArrayLike, s0: ArrayLike) -> list[Tensor]:
    """Copies of A, C and s0 in their common dtype, on A's device."""
    if isinstance(A, list | tuple) and A and all(isinstance(matrix, Tensor) for matrix in A):
        A = torch.stack(list(A))
    given = {"A": A, "C": C, "s0": s0}
    parts = {name: checks.as_tensor(name, value).detach().to_dense() for name, value in given.items()}
    a, c, s = (tuple(part.shape) for part in parts.values())
    if len(a) != 3 or a[0] < 2 or a[1] != a[2] or a[1] < 1:
        raise ValueError(f"A must have shape (inputs + 1, order, order): the drift, then one matrix an input; got {a}.")
    if len(c) != 2 or c[0] < 1 or c[1] != a[1]:
        raise ValueError(f"C must have shape (outputs, {a[1]}), to match A of shape {a}; got {c}.")
    if s != (a[1],):
        raise ValueError(f"s0 must have shape ({a[1]},), to match A of shape {a}; got {s}.")
    for name, part in parts.items():
        if checks.is_readable(part) and not part.isfinite().all():
            raise ValueError(f"{name} must be finite; {name}{(~part.isfinite()).nonzero()[0].tolist()} is not.")
    typed = [part.dtype for name, part in parts.items() if hasattr(given[name], "dtype") and part.is_floating_point()]
    dtype = max(typed, key=lambda kind: kind.itemsize, default=torch.get_default_dtype())
    return [part.to(parts["A"].device, dtype).clone(memory_format=torch.contiguous_format) for part in parts.values()]


class BilinearSystem(BilinearModule):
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
        super().__init__()
        self.A, self.C, self.s0 = map(nn.Parameter, _checked_matrices(A, C, s0))
        self.inputs, self.outputs = self.A.shape[0] - 1, self.C.shape[0]
        self.backend, self.adjoint = checks.one_of("backend", backend, _BACKENDS), bool(adjoint)
        self.sample_time = None if sample_time is None else checks.positive_number("sample_time", sample_time)
        if adjoint and backend != "ode":
            raise ValueError(f'adjoint=True needs backend="ode"; got backend="{backend}".')
        if sample_time is not None and backend == "ode":
            raise ValueError('A system with a sample_time is not an ODE; use backend="auto" or "torch".')

    @property
    def order(self) -> int:
        """The size of the state, r."""
        return self.s0.shape[0]

    def step(self, u: ArrayLike, dt: Steps, state: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        """One step under u (..., inputs), of length dt (...): the output (..., outputs) and the new state."""
        own = self.sample_time
        is_plain = isinstance(dt, int | float) and (
            0 <= dt < math.inf if own is None else abs(dt - own) <= STEP_TOLERANCE * own
        )
        if is_plain and self.backend == "auto":
            u = u if isinstance(u, Tensor) else self._floating("u", u)
            start, length = self.s0 if state is None else state, float(own or dt)  # type: ignore[arg-type]
            results = quick_step(u, start, self.A, self.C, self._unremarkable_inputs(), length, own is not None)
            if results is not None:
                return results
        return super().step(u, dt, state)

    def _unremarkable_inputs(self) -> Tensor | None:
        """Limits (2, inputs) within which `_inspect` has nothing to say of u, or None if it never has."""
        return None

    @torch.no_grad()
    def infer_state(self, u: ArrayLike, y: ArrayLike, dt: Steps) -> Tensor:
        """The state (..., order) at the start of a window that explains its outputs best, by least squares.

        u is (..., L, inputs) and y is (..., L, outputs), with NaN where not measured. In directions that the window
        does not determine, the state is that of `s0`.
        """
        u = checks.with_channels("u", self._floating("u", u), self.inputs)
        (window,) = runs.read_batches(u, y, dt, self.inputs, self.outputs)
        precision = max(torch.finfo(part.dtype).eps for part in (u, window.y) if part.is_floating_point())
        window = runs.padded([window], window.u.device)
        count, length, _ = window.u.shape
        unmeasured = window.y.isnan().flatten(1)
        if count and unmeasured.all(dim=1).any():
            raise ValueError(
                "y has no measured value in the window, so the state cannot be inferred; pass a longer one."
            )
        self._inspect(window.u, window.dt, None)
        centre, directions, noise = self._state_prior()
        starts = torch.cat([centre.unsqueeze(0), directions.T])
        repeated = (part.repeat_interleave(len(starts), dim=0) for part in (window.u, window.dt))
        responses, _ = self._advance(*repeated, starts.repeat(count, 1), devices.float64(self.C))  # type: ignore[call-arg, arg-type]
        if not responses.isfinite().all():
            raise ValueError(
                "The system overflows on this window, so the state cannot be inferred; pass a shorter one."
            )
        weight = 1 if noise is None else 1 / noise
        responses = responses.reshape(count, len(starts), length, self.outputs) * weight
        design = responses[:, 1:].flatten(2).mT.masked_fill(unmeasured.unsqueeze(-1), 0)
        residual = (window.y * weight - responses[:, 0]).flatten(1).masked_fill(unmeasured, 0).unsqueeze(-1)
        # Without a prior the states' units are arbitrary, so they must not decide which directions are dropped.
        scale = design.norm(dim=1, keepdim=True) if noise is None else design.new_ones(count, 1, design.shape[2])
        scale = torch.where(scale > 1e-14 * scale.sum(-1, keepdim=True), scale, math.inf)
        U, values, Vh = devices.svd(design / scale)
        kept = values > max(precision, 1e-14) * values[:, :1]
        gain = torch.where(kept, values / (values**2 + (noise is not None)), 0.0)
        z = (Vh.mT @ (gain.unsqueeze(-1) * (U.mT @ residual))).mT / scale
        return devices.like((centre + z.squeeze(1) @ directions.T).reshape(*u.shape[:-2], self.order), u)

    def _state_prior(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """(c, D, σ) in float64: states are c + D z. With output errors σ, z is standard normal; else it is free."""
        centre = devices.float64(self.s0)
        return centre, torch.eye(self.order, dtype=centre.dtype, device=centre.device), None

    def _readout(self) -> Tensor:
        return self.C

    def _start(self, like: Tensor) -> Tensor:
        return self.s0.to(like.dtype)

    def _matrices(self, like: Tensor) -> Tensor:
        if self.sample_time is not None:
            raise ValueError(f"A sampled system takes samples of u every {self.sample_time:g}, not a function of time.")
        return self.A.to(like.dtype)

    def _sampled_steps(self, dt: Tensor, sample_time: float) -> Tensor:
        """The sample time or zero for each step that is one of these, and NaN for any other."""
        own = (dt - sample_time).abs() <= STEP_TOLERANCE * sample_time
        return torch.full_like(dt, math.nan).masked_fill(dt == 0, 0).masked_fill(own, sample_time)

    def _inspect(self, u: Tensor, dt: Tensor, state: Tensor | None) -> None:
        if self.sample_time is None:
            return
        dt = _distinct(dt)
        refused = self._sampled_steps(dt, self.sample_time).isnan() & ~dt.isnan()
        if refused.any():
            raise ValueError(
                f"dt must be {self.sample_time:.9g}, the sample time of this sampled system, or zero; got "
                f"{dt[refused][0].item():.9g}. Resample the input, or identify the system with sampled=False."
            )

    def _advance(self, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None) -> tuple[Tensor, Tensor]:
        A = devices.like(self.A, u)
        if self.backend == "ode" and dt.numel() > 0:
            return ode.rollout(u, dt, state, readout, A, self.adjoint)
        if self.sample_time is not None:
            dt = self._sampled_steps(_distinct(dt), self.sample_time).expand(dt.shape)
        route: Any = ops if self.backend == "auto" else reference
        return route.rollout(u, dt, state, readout, A, self.sample_time is not None)

    def extra_repr(self) -> str:
        sampled = "" if self.sample_time is None else f", sample_time={self.sample_time:g}"
        backend = "" if self.backend == "auto" else f", backend={self.backend!r}"
        return f"inputs={self.inputs}, outputs={self.outputs}, order={self.order}{sampled}{backend}"


def _distinct(dt: Tensor) -> Tensor:
    """One step length where all are a broadcast of it."""
    return dt[:1, :1] if checks.is_readable(dt) and dt.stride() == (0, 0) else dt
