"""The forecasts of one step of a filter whose gains are fixed, and their derivatives:

    x ← f(x, u),    s ← s + B (1, u),    ŷ = C x + s_1,
    e = y − ŷ,    x ← x + G e,    s_j ← s_{j+1} + Φ_j s_1 + Γ_j e.

Each s_j has an entry for each output, so that s_1 + e is an ARMAX process. Where y is not measured, e is zero. The
first state of x is the constant 1.

The derivatives are in (G, Γ, Φ, B), then if wanted in the system's (W, K, C), and last in the starting state (x, s)
less the constant. In continuous time, those in W and K integrate over a step by the trapezoidal rule.
"""

import math
from typing import NamedTuple

import numpy as np

from sigbilinear.kernels.cpu.filtering.flow import (
    System,
    Work,
    add,
    advance,
    apply,
    clear,
    field,
    multiply,
    scale,
    work_for,
)
from sigbilinear.kernels.cpu.jit import bare_kernel, bare_routine
from sigbilinear.kernels.cpu.threads import run_blocks


class Observer(NamedTuple):
    """`gains` is [G; Γ], (r + q, p), `recurrence` is Φ, (q, p), and `drive` is B, (q, 1 + m) or (q, 0).

    Column f of W multiplies v[i]·x[c] for (i, c) = `terms[f]`. Without terms, the system has no derivatives.
    """

    C: np.ndarray
    gains: np.ndarray
    recurrence: np.ndarray
    drive: np.ndarray
    terms: np.ndarray


@bare_routine
def _add_direct(
    system: System, work: Work, terms: np.ndarray, x: np.ndarray, u: np.ndarray, h: float, S: np.ndarray, at: int
) -> None:
    """Add h · ∂x'/∂(W, K), at the point of the last `field`, to the columns of S from `at` on."""
    r = len(x)
    for i in range(1, r):
        for f in range(len(terms)):
            S[i, at + f] += h * work.letters[terms[f, 0]] * x[terms[f, 1]]
        at += len(terms)
    for j in range(len(system.K)):
        for i in range(1, r):
            for c in range(r + len(u)):
                S[i, at + c] += h * work.pushes[j, i] * (x[c] if c < r else u[c - r])
        at += r + len(u)


@bare_routine
def _step(
    system: System, work: Work, terms: np.ndarray, x: np.ndarray, u: np.ndarray, dt: float, S: np.ndarray, at: int
) -> None:
    """Advance x, and its derivatives from S[0] into S[1]."""
    r, before = len(x), work.matrices[5, 0]
    scale(before, 1.0, x)
    if len(terms) and not system.euler:
        field(system, work, x, u, work.vectors[0], work.matrices[0])
        _add_direct(system, work, terms, x, u, dt / 2, S[0], at)
    advance(system, work, x, u, dt, False)
    multiply(S[1, :r], work.F, S[0, :r])
    if len(terms) and system.euler:
        _add_direct(system, work, terms, before, u, dt, S[1], at)
    elif len(terms):
        field(system, work, x, u, work.vectors[0], work.matrices[0])
        _add_direct(system, work, terms, x, u, dt / 2, S[1], at)


@bare_routine
def _derivatives(
    observer: Observer, z: np.ndarray, v: np.ndarray, y: np.ndarray, e: np.ndarray, S: np.ndarray, J: np.ndarray
) -> None:
    """∂ŷ into J, and the derivatives of the corrected state into S[0], once those of x have moved to S[1]."""
    C, gains, recurrence, drive, terms = observer
    (p, r), n, old, new = C.shape, len(z), S[0], S[1]
    of_recurrence = (n - 1) * p
    of_drive, of_C = of_recurrence + recurrence.size, J.shape[1] - n + 1 - C.size
    for i in range(n - r):
        for c in range(drive.shape[1]):
            old[r + i, of_drive + i * drive.shape[1] + c] += v[c]
    multiply(J, C, new[:r])
    for o in range(p):
        if n > r:
            add(J[o], 1.0, old[r + o])
        for c in range(r if len(terms) else 0):
            J[o, of_C + o * r + c] += z[c]
        if math.isnan(y[o]):
            clear(J[o])
    clear(new[r:])
    add(new[r : max(r, n - p)], 1.0, old[r + p :])
    for i in range(r, n):
        for o in range(p):
            add(new[i], recurrence[i - r, o], old[r + o])
            new[i, of_recurrence + (i - r) * p + o] += z[r + o]
    scale(old, 1.0, new)
    for i in range(1, n):
        for o in range(p):
            add(old[i], -gains[i, o], J[o])
            old[i, (i - 1) * p + o] += e[o]


@bare_kernel
def _observe(system: System, observer: Observer, runs: tuple, scratch: tuple, results: tuple) -> None:
    """One run, from the first of its states. J has no rows if derivatives are not wanted."""
    (u, y, dt), (work, z, e, S), (outputs, J, states) = runs, scratch, results
    C, gains, recurrence, drive, terms = observer
    (p, r), n, size = C.shape, len(gains), S.shape[2]
    clear(S)
    for i in range(1, n if len(J) else 0):
        S[0, i, size - n + i] = 1
    for k in range(len(u)):
        if dt[k] == 0:  # padding, which ends the run
            break
        scale(z, 1.0, states[k])
        if len(J):
            _step(system, work, terms, z[:r], u[k], dt[k], S, (n - 1) * p + recurrence.size + drive.size)
        else:
            advance(system, work, z[:r], u[k], dt[k], False)
        for i in range(n - r):
            for c in range(drive.shape[1]):
                z[r + i] += drive[i, c] * work.letters[c]
        apply(outputs[k], C, z[:r])
        for o in range(p):
            outputs[k, o] += z[r + o] if n > r else 0.0
            e[o] = 0.0 if math.isnan(y[k, o]) else y[k, o] - outputs[k, o]
        for i in range(n):
            moved = z[i] if i < r else z[i + p] if i + p < n else 0.0
            for o in range(p):
                moved += gains[i, o] * e[o] + (recurrence[i - r, o] * z[r + o] if i >= r else 0.0)
            states[k + 1, i] = moved
        if len(J):
            _derivatives(observer, z, work.letters, y[k], e, S, J[k])


def observed(
    system: System, observer: Observer, runs: tuple[np.ndarray, ...], starts: np.ndarray, derivatives: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ŷ (B, L, p), ∂ŷ (B, L or 0, p, ·) and the states (B, L + 1, r + q), for `runs` = (u, y, dt). Padding gets 0."""
    (count, length, p), n, r = runs[1].shape, len(observer.gains), len(system.A[0])
    own = (r - 1) * len(observer.terms) + len(system.K) * (system.K.shape[1] - 1) + p * r
    size = (n - 1) * (p + 1) + observer.recurrence.size + observer.drive.size + (own if len(observer.terms) else 0)
    results = tuple(
        np.zeros((count, *shape)) for shape in ((length, p), (length * derivatives, p, size), (length + 1, n))
    )
    results[2][:, 0] = starts

    def work(worker: int, first: int, last: int) -> None:
        scratch = work_for(system), np.empty(n), np.empty(p), np.empty((2, n, size * derivatives))
        for i in range(first, last):
            _observe(system, observer, tuple(part[i] for part in runs), scratch, tuple(part[i] for part in results))

    run_blocks(work, count, 2.0 * count * length * n * n * (size if derivatives else n))
    return results[0], results[1], results[2]
