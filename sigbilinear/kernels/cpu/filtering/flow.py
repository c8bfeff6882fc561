"""One step of a dense system, x⁺ = f(x, u), with its derivative F = ∂f/∂x. The steps are those of `reference`."""

import math
from typing import NamedTuple

import numpy as np

from sigbilinear.kernels.cpu.jit import bare_helper, bare_routine, blas_routine, summing_helper
from sigbilinear.kernels.cpu.simd import pointer
from sigbilinear.kernels.signals import MOST_SUBSTEPS, RK4_LEADS, RK4_WEIGHTS, STEP_SLACK

_REACH = 0.8  # the norm up to which sixteen terms of the exponential's series are exact
_TERMS = tuple(1 / math.factorial(j) for j in range(17))


class System(NamedTuple):
    """A (1 + m + h, r, r), and K (h, r + 1 + m), which acts on (x, 1, u). With `euler` it is sampled."""

    A: np.ndarray
    K: np.ndarray
    rectifying: int
    max_step: float
    euler: bool


class Work(NamedTuple):
    """Scratch. `letters` are v = (1, u, z), and row j of `pushes` is ∂x'/∂a_j for the argument a_j of signal j."""

    F: np.ndarray
    matrices: np.ndarray
    vectors: np.ndarray
    letters: np.ndarray
    pushes: np.ndarray


def work_for(system: System) -> Work:
    letters, r, _ = system.A.shape
    shapes = (r, r), (6, r, r), (3, r), (letters,), (len(system.K), r)
    return Work(*map(np.zeros, shapes))


@bare_routine
def add(out: np.ndarray, factor: float, a: np.ndarray) -> None:
    """out += factor · a. As in what follows, the arrays are contiguous and do not overlap."""
    target, source = pointer(out), pointer(a)
    for i in range(out.size):
        target[i] += factor * source[i]


@bare_routine
def _combine(out: np.ndarray, a: np.ndarray, factor: float, b: np.ndarray) -> None:
    target, first, second = pointer(out), pointer(a), pointer(b)
    for i in range(out.size):
        target[i] = first[i] + factor * second[i]


@bare_routine
def scale(out: np.ndarray, factor: float, a: np.ndarray) -> None:
    target, source = pointer(out), pointer(a)
    for i in range(out.size):
        target[i] = factor * source[i]


@bare_helper
def clear(out: np.ndarray) -> None:
    target = pointer(out)
    for i in range(out.size):
        target[i] = 0


@bare_helper
def _add_identity(M: np.ndarray) -> None:
    for i in range(len(M)):
        M[i, i] += 1


@summing_helper
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(b)):
        total += a[i] * b[i]
    return total


@bare_routine
def apply(out: np.ndarray, M: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(M)):
        out[i] = _dot(M[i], x)


@blas_routine
def multiply(out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    np.dot(a, b, out)


@bare_routine
def field(system: System, work: Work, x: np.ndarray, u: np.ndarray, slope: np.ndarray, E: np.ndarray) -> None:
    """x' into `slope` and ∂x'/∂x into E. It leaves the `letters` and `pushes` of this point."""
    A, K, v, r, m = system.A, system.K, work.letters, len(x), len(u)
    v[0] = 1
    for i in range(m):
        v[1 + i] = u[i]
    for j in range(len(K)):
        a = _dot(K[j], x) + _dot(K[j, r:], v[: 1 + m])
        root = math.sqrt(1 + a * a)
        saturates = j < len(K) - system.rectifying
        v[1 + m + j] = a / root if saturates else a * (a / (root + 1))
        apply(slope, A[1 + m + j], x)
        scale(work.pushes[j], 1 / (root * root * root) if saturates else a / root, slope)
    scale(E, 1.0, A[0])
    for i in range(1, len(A)):
        add(E, v[i], A[i])
    apply(slope, E, x)
    for j in range(len(K)):
        for i in range(r):
            add(E[i], work.pushes[j, i], K[j, :r])


@bare_routine
def _exponential_change(work: Work, dt: float) -> None:
    """exp(dt·M) − I into F, for the M that is there. Without the I, squaring keeps the slow modes."""
    powers, product, E, norm = work.matrices, work.matrices[4], work.F, 0.0
    for i in range(len(E)):
        total = 0.0
        for j in range(len(E)):
            total += abs(E[i, j])
        norm = norm if total <= norm else total
    norm *= abs(dt)
    halvings = math.ceil(math.log2(norm / _REACH)) if _REACH < norm < math.inf else 0
    scale(powers[0], dt * 0.5**halvings, E)
    for j in range(1, 4):
        multiply(powers[j], powers[0], powers[j - 1])
    for block in range(3, -1, -1):
        if block == 3:
            clear(product)
        else:
            multiply(product, powers[3], E)
        _combine(E, product, _TERMS[4 * block + 1], powers[0])
        for j in range(1, 4):
            add(E, _TERMS[4 * block + j + 1], powers[j])
    for _ in range(halvings):
        multiply(product, E, E)
        add(product, 2.0, E)
        scale(E, 1.0, product)


@bare_routine
def _runge_kutta(system: System, work: Work, x: np.ndarray, u: np.ndarray, dt: float) -> None:
    F, E, moved, change, total = work.F, work.matrices[0], work.matrices[1], work.matrices[2], work.matrices[3]
    slope, stage, end = work.vectors[0], work.vectors[1], work.vectors[2]
    parts = max(1.0, np.ceil(dt / system.max_step * STEP_SLACK))
    h, count = (dt / parts, int(parts)) if parts <= MOST_SUBSTEPS else (math.nan, 1)
    clear(F)
    _add_identity(F)
    for _ in range(count):
        scale(end, 1.0, x)
        scale(total, 1.0, F)
        for s in range(len(RK4_LEADS)):
            _combine(stage, x, h * RK4_LEADS[s], slope if s else x)
            _combine(moved, F, h * RK4_LEADS[s], change if s else F)
            field(system, work, stage, u, slope, E)
            multiply(change, E, moved)
            add(end, h * RK4_WEIGHTS[s], slope)
            add(total, h * RK4_WEIGHTS[s], change)
        scale(x, 1.0, end)
        scale(F, 1.0, total)


@bare_routine
def advance(system: System, work: Work, x: np.ndarray, u: np.ndarray, dt: float, repeated: bool) -> None:
    """Step x in place, and leave F. If u and dt are `repeated` from the last call, a bilinear system reuses its F."""
    slope, bilinear = work.vectors[0], len(system.K) == 0
    if not (bilinear or system.euler):
        _runge_kutta(system, work, x, u, dt)
        return
    if not (bilinear and repeated):
        field(system, work, x, u, slope, work.matrices[0] if system.euler else work.F)
        if system.euler:
            scale(work.F, dt, work.matrices[0])
        else:
            _exponential_change(work, dt)
        _add_identity(work.F)
    if bilinear:
        apply(slope, work.F, x)
        scale(x, 1.0, slope)
    else:
        add(x, dt, slope)
