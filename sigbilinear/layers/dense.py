"""What bilinear and feedback systems share: their matrices, their sample time, and what measurements tell of them."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, cast, overload

import torch
from torch import Tensor, nn

from sigbilinear import devices
from sigbilinear.arguments import checks, dataframes, runs, step_lengths
from sigbilinear.arguments.checks import ArrayLike, Steps
from sigbilinear.arguments.matrices import as_dense, common_dtype, require_finite
from sigbilinear.devices import on_cpu
from sigbilinear.estimation import forecasting, inference, linearisation
from sigbilinear.estimation.disturbance import Disturbance
from sigbilinear.estimation.dynamics import Dynamics
from sigbilinear.estimation.filtering import FilterState
from sigbilinear.kernels.registration import is_watched
from sigbilinear.kernels.stepping import quick_step
from sigbilinear.layers import hooks
from sigbilinear.layers.base import BilinearModule
from sigbilinear.layers.fitted import with_time

if TYPE_CHECKING:
    from scipy.signal import StateSpace

STEP_TOLERANCE = 1e-3  # relative; a sampled system takes a step this close to its own for its own
_ROUNDED_GROWTH = 1e-6  # relative to the fastest pole: so slow a growth is an integrator with rounding


def _checked_matrices(A: ArrayLike, C: ArrayLike, s0: ArrayLike) -> list[Tensor]:
    """Copies of A, C and s0 in their common dtype, on A's device."""
    given = {"A": A, "C": C, "s0": s0}
    parts = {name: as_dense(name, value) for name, value in given.items()}
    a, c, s = (tuple(part.shape) for part in parts.values())
    if len(a) != 3 or a[0] < 2 or a[1] != a[2] or a[1] < 1:
        raise ValueError(f"A must have shape (inputs + 1, order, order): the drift, then one matrix an input; got {a}.")
    if len(c) != 2 or c[0] < 1 or c[1] != a[1]:
        raise ValueError(f"C must have shape (outputs, {a[1]}), to match A of shape {a}; got {c}.")
    if s != (a[1],):
        raise ValueError(f"s0 must have shape ({a[1]},), to match A of shape {a}; got {s}.")
    require_finite(parts)
    dtype = common_dtype((given[name], part) for name, part in parts.items())
    return [part.to(parts["A"].device, dtype).clone(memory_format=torch.contiguous_format) for part in parts.values()]


class DenseSystem(BilinearModule):
    """A module with the parameters A (·, order, order), C (outputs, order) and s0 (order,)."""

    backend: str

    def __init__(self, A: ArrayLike, C: ArrayLike, s0: ArrayLike, sample_time: float | None) -> None:
        super().__init__()
        self.A, self.C, self.s0 = map(nn.Parameter, _checked_matrices(A, C, s0))
        self.inputs, self.outputs = self.A.shape[0] - 1, self.C.shape[0]
        self.sample_time = None if sample_time is None else checks.positive_number("sample_time", sample_time)

    @property
    def order(self) -> int:
        """The size of the state, r."""
        return self.s0.shape[0]

    def step(self, u: ArrayLike, dt: Steps, state: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        """One step under u (..., inputs), of length dt (...): the output (..., outputs) and the new state."""
        hooks.refresh_weights(self)
        own = self.sample_time
        is_plain = isinstance(dt, int | float) and (
            0 < dt < math.inf if own is None else abs(dt - own) <= STEP_TOLERANCE * own
        )
        if is_plain and self.backend == "auto" and not is_watched():
            u = u if isinstance(u, Tensor) else self._floating("u", u)
            start, length = self.s0 if state is None else state, float(own or dt)  # type: ignore[arg-type]
            parts, options = self._for_one_step()
            results = quick_step(u, start, parts, self._usual_inputs(u.dtype), length, options)
            if results is not None:
                if self.domain is not None:
                    with_time(results[1], self._time_after(state, length))
                    self._refuse_an_escape(results[0], u, start)  # type: ignore[arg-type]
                return results
        return super().step(u, dt, state)

    def _for_one_step(self) -> tuple[tuple[Tensor, ...], Any]:
        """The `parts` and `options` of `quick_step`."""
        raise NotImplementedError

    def _can_escape(self) -> bool:
        A = on_cpu(self.A)
        if len(A) > 1 + self.inputs or A[:, 0].any() or A[1:, :, 1:].any():  # it is not linear
            return True
        poles, step = torch.linalg.eigvals(A[0]), self.sample_time
        growth = poles.real if step is None else ((1 + step * poles).abs() - 1) / step
        return bool(growth.max() > _ROUNDED_GROWTH * poles.abs().max())

    @torch.no_grad()
    def infer_state(self, u: ArrayLike, y: ArrayLike, dt: Steps) -> Tensor:
        """The state (..., order) at the start of a window that explains its outputs best, by least squares.

        u is (..., L, inputs) and y is (..., L, outputs), with NaN where not measured. In directions that the window
        does not determine, the state is that of `s0`.
        """
        hooks.refresh_weights(self)
        u = checks.with_channels("u", self._floating("u", u), self.inputs)
        (window,) = runs.read_batches(u, self._outputs_in_order(y), dt, self.inputs, self.outputs)
        precision = max(torch.finfo(part.dtype).eps for part in (u, window.y) if part.is_floating_point())
        window = runs.padded([window], window.u.device)
        if len(window.u) and window.y.isnan().flatten(1).all(dim=1).any():
            raise ValueError(
                "y has no measured value in the window, so the state cannot be inferred; pass a longer one."
            )
        self._inspect(window.u, window.dt, None)

        def responses(states: Tensor, steps: int) -> Tensor:
            u, dt = (part[:, :steps].repeat_interleave(states.shape[1], dim=0) for part in (window.u, window.dt))
            y, _ = self._advance(u, dt, states.flatten(0, 1), devices.float64(self.C))
            return y.unflatten(0, states.shape[:2])

        states = self._best_states(responses, window.y, self._state_prior(), precision)
        if not states.isfinite().all():
            raise ValueError(
                "The system overflows on this window, so the state cannot be inferred; pass a shorter one."
            )
        return devices.like(states.reshape(*u.shape[:-2], self.order), u)

    @overload
    def forecast(
        self,
        u: ArrayLike,
        y: ArrayLike | None,
        dt: Steps,
        state: FilterState | ArrayLike | None = None,
        *,
        return_state: Literal[False] = False,
        **options: Any,
    ) -> tuple[Tensor, Tensor]: ...

    @overload
    def forecast(
        self,
        u: ArrayLike,
        y: ArrayLike | None,
        dt: Steps,
        state: FilterState | ArrayLike | None = None,
        *,
        return_state: Literal[True],
        **options: Any,
    ) -> tuple[Tensor, Tensor, FilterState]: ...

    def forecast(  # type: ignore[misc]
        self,
        u: ArrayLike,
        y: ArrayLike | None,
        dt: Steps,
        state: FilterState | ArrayLike | None = None,
        *,
        ahead: int = 1,
        return_state: bool = False,
        noise_std: float | ArrayLike | None = None,
        process_cov: float | ArrayLike | None = None,
        state_cov: float | ArrayLike | None = None,
    ) -> tuple[Tensor, Tensor] | tuple[Tensor, Tensor, FilterState]:
        """The mean and the standard deviation (..., L, outputs) of each row of y, by a Kalman filter.

        Row k uses u up to row k, and y up to row k − `ahead`. The filter runs on the CPU in float64, without gradients.

        Args:
            u: (..., L, inputs), held constant over each step.
            y: (..., L, outputs), with NaN where not measured, or None if nothing is.
            dt: a number, or step lengths that broadcast to (..., L).
            state: what an earlier call returned, to go on from there, or the system's starting state (..., order).
            ahead: how many steps each row is ahead of the last measurement that it uses.
            return_state: also return the filter's state after the last row. Its `x` is the system's.
            noise_std: that of white noise on y, a number or (outputs,). It replaces an identified system's disturbance
                model, and any other system needs it.
            process_cov: the covariance that white noise adds to the state in a unit of time: (order, order), or a
                number for each state that is not constant.
            state_cov: likewise, of the starting state. By default zero, or if no `state` is given to an identified
                system, that of its training data.
        """
        with torch.no_grad():
            ahead, system = checks.whole_number("ahead", ahead), self._dynamics()
            u = checks.with_channels("u", self._floating("u", u), self.inputs)
            disturbance = self._own_disturbance() if noise_std is None else forecasting.white_noise(system, noise_std)
            batch, data = tuple(u.shape[:-2]), self._measurements(u, y, dt)
            if not isinstance(state, FilterState):
                state = forecasting.begun(*self._start_belief(state, batch), state_cov, system, disturbance, ahead)
            elif state_cov is not None:
                raise ValueError(
                    "state_cov is for a first call: a state that forecast returned has its own covariance."
                )
            state = forecasting.continued(state, system, disturbance, ahead)
            mean, std, last = forecasting.forecast(system, disturbance, process_cov, data, state, batch)
            if y is None and noise_std is None:  # a plan, which no measurement corrects
                starts = state.x.expand(*batch, -1).reshape(len(data.u), self.order)
                variance = std**2 + self._added_variance(data.u, data.dt, starts).reshape(std.shape)
                std = variance.sqrt().nan_to_num(math.inf, math.inf)
        mean, std = devices.like(mean, u), devices.like(std, u)
        return (mean, std, last) if return_state else (mean, std)

    def _measurements(self, u: Tensor, y: ArrayLike | None, dt: Steps) -> runs.Batch:
        y = u.new_full((*u.shape[:-1], self.outputs), math.nan) if y is None else self._outputs_in_order(y)
        (data,) = runs.read_batches(u, y, dt, self.inputs, self.outputs)
        self._time_after_steps(None, data.dt)
        self._inspect(data.u, data.dt, None)
        return runs.Batch(data.u, data.y, on_cpu(self._own_steps(data.dt)))

    def _start_belief(self, state: ArrayLike | None, batch: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The mean of the starting state, and its spread. A state that is given has none."""
        spread = on_cpu(self._start_spread())
        if state is None:
            return on_cpu(self.s0), spread
        return self._state(state, batch, spread).reshape(*batch, self.order), spread[:, :0]

    def _own_disturbance(self) -> Disturbance:
        raise ValueError(
            f"This {type(self).__name__} has no model of its noise. Pass noise_std, the standard deviation of "
            "the measurements, with process_cov or state_cov; or fit one to data with sigbilinear.refine."
        )

    def _added_variance(self, u: Tensor, dt: Tensor, states: Tensor) -> Tensor:
        """(B, L, p), on the CPU: what the data left open about runs from these states (B, r) under u (B, L, m)."""
        raise NotImplementedError

    def _start_spread(self) -> Tensor:
        """A matrix R (order, ·) such that the unknown starting state is s0 + R w, for a standard normal w."""
        return self.s0.new_zeros(self.order, 0)

    def _outputs_in_order(self, y: ArrayLike) -> ArrayLike:
        return cast(ArrayLike, dataframes.in_order("y", y, self.output_names))

    def _dynamics(self) -> Dynamics:
        hooks.refresh_weights(self)
        A, C, s0 = map(on_cpu, (self.A, self.C, self.s0))
        no_signals = A.new_zeros(0, self.order), A.new_zeros(0, self.inputs), A.new_zeros(0)
        rounding = torch.finfo(torch.promote_types(self.A.dtype, torch.float32)).eps
        return Dynamics(
            A, C, s0, *no_signals, rectifying=0, max_step=1.0, sample_time=self.sample_time, rounding=rounding
        )

    def _held_input(self, u0: float | ArrayLike, system: Dynamics) -> Tensor:
        u = linearisation.held_input(self._floating("u", u0), self.inputs)  # type: ignore[arg-type]
        self._inspect(u.reshape(1, 1, -1), u.new_full((1, 1), system.sample_time or system.max_step), None)
        return u

    def operating_point(self, u0: float | ArrayLike, near: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        """The output (outputs,) and the state (order,) at which the system rests while u0 (inputs,) is held.

        The rest state may be unstable. Of several, the one is taken that Newton's method reaches from the state `near`.
        Without `near` it is the only stable one, with a warning. Any other case raises a `ValueError`.
        """
        system = self._dynamics()
        x = linearisation.rest_state(system, self._held_input(u0, system), near, self._state_prior())
        return devices.like(system.C @ x, self.C), devices.like(x, self.C)

    def linearize(self, u0: float | ArrayLike, state: ArrayLike | None = None) -> "StateSpace":
        """The `scipy.signal.StateSpace` of small deviations from `operating_point(u0)`, without the constant state.

        It is continuous, or discrete for a sampled system; its sample k + 1 is then row k of this module's output.
        With `state` (order,) it holds the Jacobians at that state, and leaves out the drift if that is not at rest.
        """
        system = self._dynamics()
        u = self._held_input(u0, system)
        if state is None:
            prior = self._state_prior()
            if system.is_linear:  # its Jacobians are the same at a rest state far from the data
                prior = replace(prior, noise=None)
            state = linearisation.rest_state(system, u, None, prior)
        return linearisation.linearised(system, u, state)

    _best_states = staticmethod(inference.linear_states)

    def _state_prior(self) -> inference.Prior:
        """In float64."""
        centre = devices.float64(self.s0)
        return inference.Prior(centre, torch.eye(self.order, dtype=centre.dtype, device=centre.device), None)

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
        self._require_own_steps(dt)
        super()._inspect(u, dt, state)

    def _require_own_steps(self, dt: Tensor) -> None:
        if self.sample_time is None:
            return
        dt = _distinct(dt)
        refused = self._sampled_steps(dt, self.sample_time).isnan() & ~dt.isnan()
        if refused.any():
            raise ValueError(
                f"dt must be {self.sample_time:.9g}, the sample time of this sampled system, or zero; got "
                f"{dt[refused][0].item():.9g}. Resample the input, or identify the system with sampled=False."
            )

    def _own_steps(self, dt: Tensor) -> Tensor:
        """The step lengths that the operators are given."""
        return dt if self.sample_time is None else self._sampled_steps(_distinct(dt), self.sample_time).expand(dt.shape)

    def _shared_repr(self) -> str:
        sampled = "" if self.sample_time is None else f", sample_time={self.sample_time:g}"
        return f"inputs={self.inputs}, outputs={self.outputs}, order={self.order}{sampled}"


def first_outputs(y: Tensor, window: int) -> Tensor | None:
    """The rows of y (L, p) up to the one that is the `window`-th with a measurement. None if there is none."""
    measured = (~y.isnan()).any(dim=1).nonzero().flatten()[:window]
    return y[: int(measured[-1]) + 1] if len(measured) else None


def free_run(model: DenseSystem, u: Tensor, y: Tensor, dt: Tensor, window: int) -> Tensor:
    """The outputs (L, p) of one recording, from the state that its first `window` measured rows show, if any."""
    first = first_outputs(y, window)
    with step_lengths.growing_steps():  # the call below judges the whole of dt
        state = None if first is None else model.infer_state(u[: len(first)], first, dt[: len(first)])
    with torch.no_grad():
        return model(u, dt, state=state)


def _distinct(dt: Tensor) -> Tensor:
    """One step length where all are a broadcast of it."""
    return dt[:1, :1] if checks.is_readable(dt) and dt.stride() == (0, 0) else dt
