"""Launches a whole layer with feedback. The caller vouches that its tensors are contiguous, and of fitting shapes."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from sigbilinear.kernels.block_forms import Inputs, Sizes, Weights
from sigbilinear.kernels.cpu.blocks import plans, posing
from sigbilinear.kernels.cpu.processor import CACHE_LINE, lane_count

_MOST_PRODUCTS = 3 * 2**17  # multiplications in the projections that take as long as calling torch for them
_PRODUCTS_PER_SUM = 16  # what starting and ending one sum of products costs, in the same measure


class _Layout(NamedTuple):
    """What depends on the sizes alone."""

    sizes: tuple[int, ...]
    is_small: bool  # so that the kernel projects the input itself
    entries: int  # of a block's table
    parts: tuple[int, ...]  # of `posing.Shared`
    numbers: int  # in all of those
    spare: int  # the last block's states beyond the layer's width
    plan: plans.Plan

    def room(self) -> tuple:
        """As `launch.room`, but not cleared."""
        return np.empty((1, self.numbers), self.plan.dtype), self.parts

    def empty(self, *shape: int) -> Tensor:
        """NumPy asks for huge pages, so a large result costs far fewer page faults than torch's."""
        return torch.from_numpy(np.empty(shape, self.plan.dtype))


@lru_cache(64)
def _layout(sizes: Sizes, precision: torch.dtype, has_marks: bool) -> _Layout:
    dtype, n = np.dtype("d" if precision is torch.float64 else "f"), sizes.size
    lanes, steps = lane_count(dtype.itemsize), sizes.length * sizes.runs * sizes.blocks
    rows, letters = n * (n - 1) // 2 + 3 * n, sizes.inputs + 1
    is_small = steps * letters * (sizes.features + _PRODUCTS_PER_SUM) <= _MOST_PRODUCTS
    counts = posing.Shared(
        table=sizes.blocks * rows * letters,
        state=sizes.runs * sizes.blocks * n,
        steps=steps,
        marks=steps if has_marks else 0,
        v=steps * sizes.inputs if is_small else 0,
        gate=steps if is_small else 0,
    )
    parts = tuple(-(-count // lanes) for count in counts)
    plan = plans.plan(sizes.length, sizes.runs, (sizes.blocks, rows, letters), n, dtype, is_exact=False)
    return _Layout(
        tuple(sizes), is_small, rows * letters, parts, sum(parts) * lanes + CACHE_LINE, -sizes.width % n, plan
    )


def _addresses(*tensors: Tensor | None) -> tuple[int, ...]:
    return tuple([0 if part is None else part.data_ptr() for part in tensors])


def _without_spare(states: Tensor, width: int) -> Tensor:
    return states.narrow_copy(-1, 0, width)


def forward(sizes: Sizes, state_shape: tuple, dt: float, inputs: Inputs, weights: Weights) -> tuple:
    """The output, shaped as the input is, and the last state; and then two tensors or None, which `backward` wants."""
    x, v, gate = inputs.x, None, None
    layout = _layout(sizes, x.dtype, inputs.reset is not None)
    if not layout.is_small:
        v = linear(x, weights.projection_weight, weights.projection_bias).contiguous()
        gate = linear(x, weights.gate_weight, weights.gate_bias).contiguous()
    room = layout.room()
    problem = posing.pose(_addresses(*inputs, v, gate, *weights), layout.sizes, room, layout.entries, dt)
    *steps, _ = x.shape
    whole = sizes.width + layout.spare
    y, last = layout.empty(*steps, whole), layout.empty(*state_shape[:-1], whole)
    layout.plan.forward(problem, (y.data_ptr(), last.data_ptr()))
    if layout.spare:
        y, last = _without_spare(y, sizes.width), _without_spare(last, sizes.width)
    return y, last, v, gate


def backward(
    sizes: Sizes, dt: float, inputs: Inputs, weights: Weights, projections: Any, by_y: Tensor, by_last: Tensor
) -> tuple[Tensor, ...]:
    """The gradients in the two projections, each as a matrix; in the state; and in skew, log_damping and drive."""
    layout, rows = _layout(sizes, inputs.x.dtype, inputs.reset is not None), sizes.length * sizes.runs
    given, room = _addresses(*inputs, *projections, *weights), layout.room()
    problem = posing.pose(given, layout.sizes, room, layout.entries, dt)
    incoming = [(pad(grad, (0, layout.spare)) if layout.spare else grad).contiguous() for grad in (by_y, by_last)]
    by_v, by_gate = layout.empty(rows, sizes.blocks * sizes.inputs), layout.empty(rows, sizes.blocks)
    by_state = torch.empty_like(incoming[1])
    by_tables = layout.plan.backward(problem, _addresses(*incoming, by_v, by_gate, by_state))
    by_own = [torch.empty_like(part) for part in (weights.skew, weights.log_damping, weights.drive)]
    posing.pull_back(given, layout.sizes, room, by_tables, by_gate.data_ptr(), _addresses(*by_own))
    return by_v, by_gate, _without_spare(by_state, sizes.width) if layout.spare else by_state, *by_own
