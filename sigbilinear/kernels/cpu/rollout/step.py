"""One step of a few runs, on the tensors' own memory. A control loop cannot afford the time that packing them takes."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sigbilinear.kernels.cpu.jit import bare_kernel, summing_helper
from sigbilinear.kernels.cpu.rollout.series import MAX_SUBSTEPS, TAIL_AGAINST_CHANGE, TAIL_AGAINST_STATE
from sigbilinear.kernels.cpu.simd import pointer, pointer_at, skip
from sigbilinear.kernels.cpu.streams import rows_times_vector
from sigbilinear.kernels.cpu.taylor import MAX_TERMS, SUBSTEP_NORM

_PRECISIONS = {
    torch.float32: (np.float32, torch.finfo(torch.float32).eps),
    torch.float64: (np.float64, torch.finfo(torch.float64).eps),
}


@summing_helper
def _advance(x: Any, M: Any, order: int, dt: float, norm: float, most_terms: int, rounding: float) -> None:
    """x ← exp(dt·M) x, by the rule of `series.advance`. The three rows after M are scratch."""
    term, product, change = skip(M, order * order), skip(M, order * (order + 1)), skip(M, order * (order + 2))
    allowed = 0.0
    for i in range(order):
        term[i], change[i] = x[i], 0
        allowed += rounding * abs(x[i])
    for j in range(1, most_terms + 1):
        rows_times_vector(product, M, term, order, order, dt / j)
        tail = 0.0
        for i in range(order):
            term[i], change[i] = product[i], change[i] + product[i]
            tail += abs(product[i])
        if j == 1:
            allowed = min(allowed, TAIL_AGAINST_CHANGE * rounding * tail)
        if tail * norm / (j + 1) > allowed:
            continue
        unsettled = False
        for i in range(order):
            size = abs(x[i]) + abs(change[i])
            unsettled |= abs(term[i]) * norm / (j + 1) > TAIL_AGAINST_STATE * rounding * size
        if not unsettled:
            break
    for i in range(order):
        x[i] += change[i]


@summing_helper
def _form(M: Any, A: Any, u: Any, inputs: int, entries: int) -> float:
    """Set M = A_0 + Σ u_i A_i, and give its Frobenius norm."""
    for e in range(entries):
        M[e] = A[e]
    for a in range(inputs):
        value, letter = u[a], skip(A, (a + 1) * entries)
        for e in range(entries):
            M[e] += value * letter[e]
    square = 0.0
    for e in range(entries):
        square += M[e] * M[e]
    return math.sqrt(square)


@bare_kernel
def _step(system: Any, data: Any, sizes: Any, dt: float, euler: bool, rounding: float, scratch: np.ndarray) -> bool:
    """`system` has the addresses of A, C and the limits, and `data` those of u, the state, y and the new state."""
    runs, inputs, outputs, order = sizes
    M = pointer(scratch)
    A, C, limits = pointer_at(system[0], M), pointer_at(system[1], M), pointer_at(system[2], M)
    for run in range(runs):
        u, y = skip(pointer_at(data[0], M), run * inputs), skip(pointer_at(data[2], M), run * outputs)
        before, x = skip(pointer_at(data[1], M), run * order), skip(pointer_at(data[3], M), run * order)
        for a in range(inputs):
            if system[2] and not limits[a] <= u[a] <= limits[inputs + a]:
                return False
        norm = dt * _form(M, A, u, inputs, order * order)
        if not norm < (math.inf if euler else SUBSTEP_NORM * MAX_SUBSTEPS):
            return False
        substeps = 1 if euler else max(1, math.ceil(norm / SUBSTEP_NORM))
        for i in range(order):
            x[i] = before[i]
        for _ in range(substeps):
            _advance(x, M, order, dt / substeps, norm / substeps, 1 if euler else MAX_TERMS, rounding)
        rows_times_vector(y, C, x, outputs, order, 1.0)
    return True


def step(
    u: Tensor, state: Tensor, A: Tensor, C: Tensor, limits: Tensor | None, dt: float, euler: bool
) -> tuple[Tensor, Tensor] | None:
    """The output and the new state, or None for a step that is stiff, not finite, or outside `limits` (2, m).

    The caller vouches that the tensors are contiguous, on the CPU, of one dtype and of shapes that fit.
    """
    outputs, order = C.shape
    y, after = state.new_empty(*state.shape[:-1], outputs), torch.empty_like(state)
    system = A.data_ptr(), C.data_ptr(), 0 if limits is None else limits.data_ptr()
    data = u.data_ptr(), state.data_ptr(), y.data_ptr(), after.data_ptr()
    sizes = state.numel() // order, u.shape[-1], outputs, order
    dtype, rounding = _PRECISIONS[u.dtype]
    done = _step(system, data, sizes, dt, euler, rounding, np.empty((order + 3) * order, dtype))
    return (y, after) if done else None
