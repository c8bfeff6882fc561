"""What the plants share: the public methods, and the split of runs into SIMD lanes and threads."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from sigbilinear.arguments import checks, step_lengths
from sigbilinear.kernels.cpu.jit import kernel
from sigbilinear.kernels.cpu.threads import run_blocks
from sigbilinear.progress import progress_bar

Values = float | checks.ArrayLike

# advance(x (d, lanes), u (L, m, lanes), dt (L, lanes), probe (d,), out (L, d or 1, lanes)) moves x through L steps.
# It returns (-1, -1), or the step and the lane that it could not integrate.
Advance = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray], tuple[int, int]]

# Enough runs to fill the vector units, and few enough that a group's work arrays stay in the L2 cache.
_LANES = 32
# Nodes × steps between returns to Python, where the progress bar moves and Ctrl-C is seen.
_CHUNK = 30_000_000
_OPERATIONS_PER_NODE = 100


@kernel
def record(x: np.ndarray, probe: np.ndarray, out: np.ndarray) -> None:
    """Write the state x (d, lanes) into out (d, lanes), or probe · x into out (1, lanes)."""
    size, lanes = x.shape
    if out.shape[0] == size:
        for j in range(size):
            for lane in range(lanes):
                out[j, lane] = x[j, lane]
        return
    for lane in range(lanes):
        out[0, lane] = 0.0
    for j in range(size):
        weight = probe[j]
        for lane in range(lanes):
            out[0, lane] += weight * x[j, lane]


class Plant(ABC):
    """A system x' = f(x, u) of `size` states with the output y = link(probe · x)."""

    inputs: ClassVar[int]
    outputs: ClassVar[int] = 1
    size: int

    @property
    def initial_state(self) -> Tensor:
        """x(0), of shape (size,)."""
        return torch.zeros(self.size, dtype=torch.float64)

    def simulate(self, u: Values, dt: Values, *, progress: bool = False) -> Tensor:
        """The output (..., L, p) at the end of each step, as a float64 tensor on the CPU.

        `u` (..., L, m) is held over each step. `dt` is a number or broadcasts to (..., L).
        """
        return self._link(self._integrate(self._advance, u, dt, 1, progress))

    def states(self, u: Values, dt: Values) -> Tensor:
        """The state (..., L, size) at the end of each step, for the arguments of `simulate`."""
        return self._integrate(self._advance, u, dt, self.size, False)

    def step(self, u: Values, dt: Values, state: Values | None = None) -> tuple[Tensor, Tensor]:
        """One step under u (..., m), of length dt (...): the output (..., p) and the new state (..., size).

        A state of `None` is the initial one. This closes a control loop round the plant, as a module's `step` does.
        """
        held = checks.finite_on_host("u", u)
        if held.shape[-1:] != (self.inputs,):
            raise ValueError(f"u must have shape (..., {self.inputs}), got {tuple(held.shape)}")
        lengths = step_lengths.broadcast(dt, held.shape[:-1], held.dtype, held.device)[..., None]
        after = self._integrate(self._advance, held[..., None, :], lengths, self.size, False, state)[..., 0, :]
        return self.output(after), after

    def output(self, states: Values) -> Tensor:
        """The output (..., p) that belongs to the states (..., size)."""
        x = checks.host_float64("states", states).numpy()
        if x.shape[-1:] != (self.size,):
            raise ValueError(f"states must have shape (..., {self.size}), got {x.shape}")
        return self._link(torch.from_numpy(x @ self._probe()[:, None]))

    def _probe(self) -> np.ndarray:
        return np.full(self.size, 1 / self.size)

    def _link(self, probed: Tensor) -> Tensor:
        return probed

    @abstractmethod
    def _advance(
        self, x: np.ndarray, u: np.ndarray, dt: np.ndarray, probe: np.ndarray, out: np.ndarray
    ) -> tuple[int, int]:
        """The plant's integrator, in the form of `Advance`."""

    def _starts(self, state: Values | None, batch: tuple[int, ...]) -> np.ndarray:
        """(runs, size)."""
        x = checks.finite_on_host("state", self.initial_state if state is None else state).numpy()
        if x.shape not in ((self.size,), (*batch, self.size)):
            raise ValueError(f"state must have shape {(*batch, self.size)}, to match u, got {x.shape}")
        return np.broadcast_to(x, (*batch, self.size)).reshape(-1, self.size)

    def _integrate(
        self, advance: Advance, u: Values, dt: Values, width: int, progress: bool, state: Values | None = None
    ) -> Tensor:
        """The states (width = size) or probe · x (width = 1) after each step, of shape (..., L, width)."""
        given = checks.finite_on_host("u", u)
        checks.require_channels("u", given, self.inputs)
        *batch, steps, _ = given.shape
        runs = math.prod(batch)
        lengths = step_lengths.recorded(dt, (*batch, steps), given.device).numpy().reshape(runs, steps)
        held = given.numpy().reshape(runs, steps, self.inputs)

        probe, starts = self._probe(), self._starts(state, tuple(batch))
        groups = [slice(first, min(first + _LANES, runs)) for first in range(0, runs, _LANES)]
        states = [starts[group].T.copy() for group in groups]
        result = np.empty((runs, steps, width))
        failures: list[tuple[int, int]] = []

        def work(span: slice, worker: int, first: int, last: int) -> None:
            for group, x in zip(groups[first:last], states[first:last], strict=True):
                out = np.empty((span.stop - span.start, width, x.shape[1]))
                drive = held[group, span].transpose(1, 2, 0).copy()
                step, lane = advance(x, drive, lengths[group, span].T.copy(), probe, out)
                if step >= 0:
                    failures.append((span.start + step, group.start + lane))
                    return
                result[group, span] = out.transpose(2, 0, 1)

        nodes = max(runs, _LANES) * self.size
        chunk = max(1, _CHUNK // nodes)
        with progress_bar(f"Simulating {type(self).__name__}", steps, progress, unit="step") as bar:
            for begin in range(0, steps if runs else 0, chunk):
                count = min(chunk, steps - begin)
                run_blocks(
                    partial(work, slice(begin, begin + count)), len(groups), _OPERATIONS_PER_NODE * nodes * count
                )
                if failures:
                    step, run = min(failures)
                    position = ", ".join(map(str, (*np.unravel_index(run, batch), step)))
                    raise ValueError(
                        f"{self!r} changes too fast to integrate at u[{position}] = {held[run, step].tolist()}; "
                        "use a smaller input"
                    )
                bar.update(count)
        return torch.from_numpy(result.reshape(*batch, steps, width))
