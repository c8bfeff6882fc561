"""One step of a few runs of a feedback system, on the tensors' own memory, as `rollout.step` takes a bilinear one's."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sigbilinear.kernels.cpu.jit import bare_kernel, bare_routine
from sigbilinear.kernels.cpu.simd import Pointer, pointer, pointer_at, skip
from sigbilinear.kernels.cpu.streams import rows_times_vector
from sigbilinear.kernels.signals import MOST_SUBSTEPS, RK4_LEADS, RK4_WEIGHTS, STEP_SLACK


@bare_routine
def _field(out: Pointer, x: Pointer, u: Pointer, system: Any, sizes: Any, work: Pointer) -> None:
    """out = Σ v_i A_i x for v = (1, u, z)."""
    _, inputs, _, order, signals, rectifying = sizes
    v, known = work, 1 + inputs
    z, products = skip(v, known), skip(v, known + signals)
    rows_times_vector(z, pointer_at(system[2], x), x, signals, order, 1.0)
    rows_times_vector(products, pointer_at(system[3], x), u, signals, inputs, 1.0)
    v[0] = 1
    for i in range(inputs):
        v[1 + i] = u[i]
    for j in range(signals):
        a = z[j] + products[j] + pointer_at(system[4], x)[j]
        root = math.sqrt(1 + a * a)
        z[j] = a / root if j < signals - rectifying else a * (a / (root + 1))
    rows_times_vector(products, pointer_at(system[0], x), x, (known + signals) * order, order, 1.0)
    for i in range(order):
        out[i] = 0
    for letter in range(known + signals):
        for i in range(order):
            out[i] += v[letter] * products[letter * order + i]


@bare_kernel
def _step(system: Any, data: Any, sizes: Any, h: float, substeps: int, euler: bool, scratch: np.ndarray) -> bool:
    """`system` has the addresses of A, C, K, L, b and the limits, and `data` of u, the state, y and the new state."""
    runs, inputs, outputs, order = sizes[:4]
    stage = pointer(scratch)
    slope, mean, limits = skip(stage, order), skip(stage, 2 * order), pointer_at(system[5], stage)
    for run in range(runs):
        u, y = skip(pointer_at(data[0], stage), run * inputs), skip(pointer_at(data[2], stage), run * outputs)
        before, x = skip(pointer_at(data[1], stage), run * order), skip(pointer_at(data[3], stage), run * order)
        for a in range(inputs):
            if system[5] and not limits[a] <= u[a] <= limits[inputs + a]:
                return False
        for i in range(order):
            x[i] = before[i]
        for _ in range(substeps):
            for i in range(order):
                slope[i] = mean[i] = 0
            for s in range(1 if euler else 4):
                for i in range(order):
                    stage[i] = x[i] + h * RK4_LEADS[s] * slope[i]
                _field(slope, stage, u, system, sizes, skip(stage, 3 * order))
                for i in range(order):
                    mean[i] += (1 if euler else RK4_WEIGHTS[s]) * slope[i]
            for i in range(order):
                x[i] += h * mean[i]
        rows_times_vector(y, pointer_at(system[1], stage), x, outputs, order, 1.0)
    return True


def step(
    u: Tensor, state: Tensor, parts: tuple, limits: Tensor | None, dt: float, options: tuple[int, float, bool]
) -> tuple[Tensor, Tensor] | None:
    """The output and the new state, or None for a step that is too long, or outside `limits` (2, m).

    `parts` is (A, C, K, L, b) and `options` are the operator's. The caller vouches for the tensors.
    """
    (rectifying, max_step, euler), (outputs, order) = options, parts[1].shape
    substeps = 1 if euler else max(1, math.ceil(dt / max_step * STEP_SLACK))
    if substeps >= MOST_SUBSTEPS * STEP_SLACK:
        return None
    y, after = state.new_empty(*state.shape[:-1], outputs), torch.empty_like(state)
    system = *[part.data_ptr() for part in parts], 0 if limits is None else limits.data_ptr()
    data = u.data_ptr(), state.data_ptr(), y.data_ptr(), after.data_ptr()
    sizes = state.numel() // order, u.shape[-1], outputs, order, parts[4].shape[0], rectifying
    scratch = np.empty((parts[0].shape[0] + 3) * (order + 1), "d" if u.dtype == torch.float64 else "f")
    return (y, after) if _step(system, data, sizes, dt / substeps, substeps, euler, scratch) else None
