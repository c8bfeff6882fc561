"""What every bilinear module does: shapes, dtypes, carried state, single steps and inputs given as functions."""

import math
from collections.abc import Callable
from typing import Any, Literal, overload

import torch
from torch import Tensor, nn

from sigbilinear import devices
from sigbilinear.arguments import checks, dataframes, step_lengths
from sigbilinear.arguments.checks import ArrayLike, Steps
from sigbilinear.arguments.precision import Precision
from sigbilinear.kernels.backends import ode
from sigbilinear.layers import hooks
from sigbilinear.layers.fitted import Fitted, with_time

Recurrence = Callable[
    [Tensor, Tensor, Tensor], tuple[Tensor, Tensor]
]  # (u, dt, state) → the outputs and the last state


class BilinearModule(Fitted):
    """x' = A_0 x + Σ u_i A_i x, y = C x, with u held constant over each step."""

    @property
    def order(self) -> int:
        """The size of the state."""
        raise NotImplementedError

    def _readout(self) -> Tensor | None:
        """C, or None for the state itself."""
        raise NotImplementedError

    def _stored_tensor(self) -> Tensor | None:
        """One with the module's dtype and device, if it has any."""
        return self._readout()

    def _start(self, like: Tensor) -> Tensor:
        """The state at time zero, (order,)."""
        raise NotImplementedError

    def _matrices(self, like: Tensor) -> Tensor:
        """The A_i, dense or sparse, for an ODE solver."""
        raise NotImplementedError

    def _equation(self, like: Tensor) -> ode.Equation:
        return ode.bilinear(self._matrices(like))

    def _advance(self, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None) -> tuple[Tensor, Tensor]:
        """(B, L, m), (B, L), (B, order) → the outputs and the last state."""
        raise NotImplementedError

    def _outputs(self, u: Tensor, dt: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """`_advance` with the module's own readout."""
        C = self._readout()
        return self._advance(u, dt, state, None if C is None else C.to(u.dtype))

    def _outputs_of_states(self, states: Tensor) -> Tensor:
        C = self._readout()
        return states if C is None else states @ C.to(states.dtype).T

    def _inspect(self, u: Tensor, dt: Tensor, state: Tensor | None) -> None:
        """Warn or refuse, given the checked arguments of a call in eager mode."""
        self._warn_of_inputs_outside(u, dt)

    def _time_after_steps(self, state: ArrayLike | None, dt: Tensor) -> float | Tensor | None:
        """`_time_after`, for steps (..., L)."""
        if self.domain is None or self.domain.horizon is None or dt.numel() == 0:
            return None
        # Summing a broadcast dt run by run would cost more than the check is worth.
        is_shared = not any(dt.stride()[:-1])
        return self._time_after(
            state, float(dt[(0,) * (dt.ndim - 1)].sum()) if is_shared else devices.on_cpu(dt.sum(-1))
        )

    def _floating(self, name: str, value: ArrayLike) -> Tensor:
        """A tensor in the wider of its own precision and the module's; anything else in the module's."""
        if name == "u" and not isinstance(value, Tensor):
            value = dataframes.in_order(name, value, self.input_names)
        tensor = checks.as_tensor(name, value)
        own = self._stored_tensor()
        if own is None:
            return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())
        if not isinstance(value, Tensor):
            return devices.like(tensor, own)
        if tensor.device != own.device:
            raise ValueError(
                f"{name} is on {tensor.device} and the module is on {own.device}; move one with .to(device)."
            )
        return tensor if tensor.dtype == own.dtype else tensor.to(torch.promote_types(tensor.dtype, own.dtype))

    def _state(self, state: ArrayLike | None, batch: tuple[int, ...], like: Tensor) -> Tensor:
        """The starting states as (B, order)."""
        runs = math.prod(batch)
        if state is None:
            return self._start(like).expand(runs, -1)
        x = devices.like(checks.as_tensor("state", state), like)
        pairs = zip(reversed(x.shape[:-1]), reversed(batch), strict=False)
        if not 1 <= x.ndim <= len(batch) + 1 or x.shape[-1] != self.order or any(a != 1 and a != b for a, b in pairs):
            raise ValueError(
                f"state must have shape {(*batch, self.order)}, one state for each run of u, or broadcast to it; "
                f"got {tuple(x.shape)}."
            )
        return x.expand(*batch, self.order).reshape(runs, self.order)

    def _run(self, u: ArrayLike, dt: Steps, state: ArrayLike | None, recurrence: Recurrence) -> tuple[Tensor, Tensor]:
        u = checks.with_channels("u", self._floating("u", u), self.inputs)
        precision = Precision.of(u)
        u = u.to(precision.working)
        batch, length = tuple(u.shape[:-2]), u.shape[-2]
        x = self._state(state, batch, u)
        # The checks of a domain wait for a GPU anyway.
        u, steps = step_lengths.of_a_call(u, dt, may_wait=self.domain is not None)
        is_checked = checks.is_readable(u, steps, x)
        elapsed = self._time_after_steps(state, steps.detach()) if is_checked else None
        steps = steps.reshape(x.shape[0], length)
        u = u.reshape(x.shape[0], length, self.inputs)
        if is_checked:
            self._inspect(u, steps, None if state is None else x)
        with precision.scope():
            y, last = recurrence(u, steps, x)
        y = y.reshape(*batch, length, y.shape[-1])
        if is_checked and checks.is_readable(y):
            self._refuse_an_escape(y, u, steps, x)
        # The state stays in the working precision: rounded to half at every step, it would stop moving.
        return y.to(precision.result), with_time(last.reshape(*batch, self.order), elapsed)

    @overload
    def forward(
        self, u: ArrayLike, dt: Steps, state: ArrayLike | None = None, *, return_state: Literal[False] = False
    ) -> Tensor: ...

    @overload
    def forward(
        self, u: ArrayLike, dt: Steps, state: ArrayLike | None = None, *, return_state: Literal[True]
    ) -> tuple[Tensor, Tensor]: ...

    def forward(
        self, u: ArrayLike, dt: Steps, state: ArrayLike | None = None, *, return_state: bool = False
    ) -> Tensor | tuple[Tensor, Tensor]:
        """The outputs at the end of each step, (..., L, outputs).

        Args:
            u: (..., L, inputs), held constant over each step.
            dt: a number, or step lengths that broadcast to (..., L). A step of length zero changes nothing, even if
                its u is NaN.
            state: (..., order), where to start instead of the module's initial state.
            return_state: also return the state after the last step, to pass as `state` in the next call. It is at
                least float32.
        """
        y, last = self._run(u, dt, state, self._outputs)
        return (y, last) if return_state else y

    def step(self, u: ArrayLike, dt: Steps, state: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        """One step under u (..., inputs), of length dt (...): the output (..., outputs) and the new state."""
        u = self._floating("u", u)
        if u.ndim == 0 or u.shape[-1] != self.inputs:
            raise ValueError(f"For one step, u must have shape (..., {self.inputs}); got {tuple(u.shape)}.")
        steps = dt if isinstance(dt, int | float) else checks.as_tensor("dt", dt).unsqueeze(-1)
        y, last = self._run(u.unsqueeze(-2), steps, state, self._outputs)
        return y.squeeze(-2), last

    def integrate(
        self,
        u: Callable[[Tensor], Tensor],
        times: ArrayLike,
        state: ArrayLike | None = None,
        *,
        adjoint: bool = False,
        method: str = "dopri5",
        rtol: float | None = None,
        atol: float | None = None,
        options: dict[str, Any] | None = None,
    ) -> Tensor:
        """The outputs (..., L, outputs) at `times` (L,), from time zero, under an input given as a function.

        `u(t)` takes a tensor with no axes and returns (..., inputs). The other options are torchdiffeq's; tell it of
        jumps in u with `options={"jump_t": ...}`. With `adjoint`, gradients reach u only if it is an `nn.Module`.
        A fixed-step method without `options={"step_size": ...}` halves the steps between the times until the states
        change by less than `rtol`, by default 1e-3.
        """
        if not callable(u):
            raise TypeError(f"u must be a function of time; got {type(u).__name__}. For samples, call the module.")
        hooks.refresh_weights(self)
        given = self._floating("times", times)
        precision = Precision.of(given)
        t = devices.to(checks.as_tensor("times", times), given.device, precision.working)
        if t.ndim != 1 or len(t) == 0 or not (t.isfinite().all() and t[0] >= 0 and (t.diff() > 0).all()):
            raise ValueError(f"times must be one axis of finite, increasing times from zero on; got {t}.")
        inputs = _input_function(u, given)
        first = inputs(t.new_zeros(()))
        if first.ndim == 0 or first.shape[-1] != self.inputs:
            raise ValueError(f"u(t) must have shape (..., {self.inputs}); got {tuple(first.shape)}.")
        batch = tuple(first.shape[:-1])
        x = self._state(state, batch, t)
        self._time_after(state, float(t[-1].detach()))
        solver = ode.Solver(adjoint, method, rtol, atol, options)
        params = u.parameters() if isinstance(u, nn.Module) else ()
        with precision.scope():
            states = ode.of_function(inputs, t, x, self._equation(t), solver, *params)
            y = self._outputs_of_states(states)
        y = y.reshape(*batch, *y.shape[1:])
        self._refuse_an_escape(y, x)
        return y.to(precision.result)


def _input_function(u: Callable[[Tensor], Tensor], times: Tensor) -> Callable[[Tensor], Tensor]:
    """u in the working precision. If it only works in the caller's, as a network in half precision does, in that."""
    precision, device = Precision.of(times), times.device.type
    half = torch.get_autocast_dtype(device) if precision.autocast else None

    def exact(t: Tensor) -> Tensor:
        with precision.scope():
            return checks.as_tensor("u(t)", u(t))

    def as_called(t: Tensor) -> Tensor:
        with torch.autocast(device, half, enabled=half is not None):
            return checks.as_tensor("u(t)", u(t.to(times.dtype)))

    try:
        exact(times.new_zeros((), dtype=precision.working))
    except RuntimeError:
        return as_called
    return exact
