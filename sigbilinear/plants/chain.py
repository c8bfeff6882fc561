"""An adaptive stiff integrator for chains x_j' = F(x_{j−1}, x_j) − F(x_j, x_{j+1}), with runs on the last axis."""

import math

import numpy as np

from sigbilinear.kernels.cpu.jit import kernel
from sigbilinear.plants.plant import record

# The law is a number rather than a function because Numba cannot cache a kernel that takes a function.
BURGERS, LADDER = 0, 1

# The error allowed in one sub-step, relative to the largest state.
_TOLERANCE = 1e-5
_NEGLIGIBLE_STATE = 1e-8
# A lane gives up when its sub-step falls below this fraction of the step, or of one time unit if that is less.
_SHORTEST = 1e-12


@kernel
def _burgers_links(x: np.ndarray, u: np.ndarray, viscosity: float, links: np.ndarray) -> None:
    """F(a, b) = a b / 2h + ν (a − b) / h², with x₀ = u and x_{d+1} = 0."""
    size, lanes = x.shape
    convection, diffusion = (size + 1) / 2, viscosity * (size + 1) ** 2
    wall = np.zeros(lanes)
    for j in range(size + 1):
        left = x[j - 1] if j > 0 else u
        right = x[j] if j < size else wall
        for lane in range(lanes):
            a, b = left[lane], right[lane]
            links[0, j, lane] = convection * a * b + diffusion * (a - b)
            links[1, j, lane] = convection * b + diffusion
            links[2, j, lane] = convection * a - diffusion


@kernel
def _ladder_links(x: np.ndarray, u: np.ndarray, sharpness: float, links: np.ndarray) -> None:
    """F(a, b) = g(a − b) with g(v) = exp(sharpness · v) + v − 1; u − g(x₁) enters and nothing leaves the far end."""
    size, lanes = x.shape
    for lane in range(lanes):
        diode = math.expm1(sharpness * x[0, lane])
        links[0, 0, lane] = u[lane] - diode - x[0, lane]
        links[1, 0, lane] = 0.0
        links[2, 0, lane] = -sharpness * (diode + 1) - 1
        links[0, size, lane] = links[1, size, lane] = links[2, size, lane] = 0.0
    for j in range(1, size):
        for lane in range(lanes):
            v = x[j - 1, lane] - x[j, lane]
            diode = math.expm1(sharpness * v)
            slope = sharpness * (diode + 1) + 1
            links[0, j, lane], links[1, j, lane], links[2, j, lane] = diode + v, slope, -slope


@kernel
def _links(law: int, parameter: float, x: np.ndarray, u: np.ndarray, links: np.ndarray) -> None:
    """Fill links (3, d + 1, lanes) with F, ∂F/∂a and ∂F/∂b. Link j leads into x[j]."""
    if law == BURGERS:
        _burgers_links(x, u, parameter, links)
    else:
        _ladder_links(x, u, parameter, links)


@kernel
def _factorise(links: np.ndarray, h: np.ndarray, factors: np.ndarray) -> None:
    """Fill factors (3, d, lanes) with the subdiagonal, 1 / pivot and superdiagonal / pivot of I − (h/2) J."""
    _, size, lanes = factors.shape
    above = np.zeros(lanes)
    for j in range(size):
        for lane in range(lanes):
            half = 0.5 * h[lane]
            lower = -half * links[1, j, lane]
            diagonal = 1 - half * (links[2, j, lane] - links[1, j + 1, lane])
            pivot = diagonal - lower * above[lane]
            # A growing mode that the sub-step would jump over flips a pivot's sign. The NaN rejects that sub-step.
            inverse = 1 / pivot if pivot > 0 else math.nan
            factors[0, j, lane], factors[1, j, lane] = lower, inverse
            above[lane] = factors[2, j, lane] = half * links[2, j + 1, lane] * inverse


@kernel
def _solve_stage(links: np.ndarray, h: np.ndarray, factors: np.ndarray, stage: np.ndarray) -> None:
    """Replace `stage` by the K of (I − (h/2) J) K = (h f + stage) / 2, where f is the field of `links`."""
    size, lanes = stage.shape
    last = np.zeros(lanes)
    for j in range(size):
        for lane in range(lanes):
            right = 0.5 * (h[lane] * (links[0, j, lane] - links[0, j + 1, lane]) + stage[j, lane])
            last[lane] = stage[j, lane] = (right - factors[0, j, lane] * last[lane]) * factors[1, j, lane]
    for j in range(size - 2, -1, -1):
        row, upper = stage[j], factors[2, j]
        for lane in range(lanes):
            last[lane] = row[lane] = row[lane] - upper[lane] * last[lane]


@kernel
def _attempt(
    law: int, parameter: float, x: np.ndarray, u: np.ndarray, h: np.ndarray, links: np.ndarray, work: np.ndarray
) -> np.ndarray:
    """One sub-step of RODAS3 into work[0]. Returns each lane's error estimate over what is allowed.

    RODAS3 is a linearly implicit, L-stable scheme of order 3. Its last stage is the difference from a scheme of order 2
    that is L-stable too, so fast transients that die within a sub-step do not have to be resolved.
    """
    size, lanes = x.shape
    trial, k1, k2, k3, factors = work[0], work[1], work[2], work[3], work[4:]
    _links(law, parameter, x, u, links)
    _factorise(links, h, factors)
    k1[:] = 0.0
    _solve_stage(links, h, factors, k1)
    for j in range(size):
        for lane in range(lanes):
            k2[j, lane] = 4 * k1[j, lane]
            trial[j, lane] = x[j, lane] + 2 * k1[j, lane]
    _solve_stage(links, h, factors, k2)
    for j in range(size):
        for lane in range(lanes):
            k3[j, lane] = k1[j, lane] - k2[j, lane]
    _links(law, parameter, trial, u, links)
    _solve_stage(links, h, factors, k3)
    k4 = k1
    for j in range(size):
        for lane in range(lanes):
            k4[j, lane] -= k2[j, lane] + 8 / 3 * k3[j, lane]
            trial[j, lane] += k3[j, lane]
    _links(law, parameter, trial, u, links)
    _solve_stage(links, h, factors, k4)
    error, scale = np.zeros(lanes), np.full(lanes, _NEGLIGIBLE_STATE)
    for j in range(size):
        for lane in range(lanes):
            trial[j, lane] += k4[j, lane]
            # np.maximum keeps NaN, so a sub-step that overflows is rejected.
            error[lane] = np.maximum(error[lane], abs(k4[j, lane]))
            scale[lane] = max(scale[lane], abs(x[j, lane]), abs(trial[j, lane]))
    for lane in range(lanes):
        error[lane] /= _TOLERANCE * scale[lane]
    return error


@kernel
def advance_chain(
    law: int, parameter: float, x: np.ndarray, u: np.ndarray, dt: np.ndarray, probe: np.ndarray, out: np.ndarray
) -> tuple[int, int]:
    """Each lane picks its own sub-steps and idles with h = 0 once it is done, so no run affects another."""
    size, lanes = x.shape
    links, work, h = np.empty((3, size + 1, lanes)), np.empty((7, size, lanes)), np.empty(lanes)
    for k in range(u.shape[0]):
        remaining, proposal = dt[k].copy(), dt[k].copy()
        while remaining.max() > 0:
            for lane in range(lanes):
                h[lane] = min(proposal[lane], remaining[lane])
            error = _attempt(law, parameter, x, u[k, 0], h, links, work)
            for lane in range(lanes):
                if h[lane] == 0:
                    continue
                if error[lane] <= 1:
                    remaining[lane] -= h[lane]
                elif h[lane] < _SHORTEST * min(dt[k, lane], 1.0):
                    return k, lane
                growth = 0.8 * max(error[lane], 1e-3) ** (-1 / 3) if error[lane] < 500 else 0.1
                proposal[lane] = h[lane] * growth
            for j in range(size):
                for lane in range(lanes):
                    x[j, lane] = work[0, j, lane] if error[lane] <= 1 else x[j, lane]
        record(x, probe, out[k])
    return -1, -1
