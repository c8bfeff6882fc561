"""The Kalman filter of a dense system with a linear disturbance. With feedback signals it is the extended one.

The state is z = (x, d). A step and a measurement are

    x ← f(x, u),    d ← D d + B (1, u) + E C x,    z ← z + w,    y = H z + v,

where H = [C ·], Cov w = Q + dt·W and Cov v = diag(R).

A *belief* is a mean and a covariance of z, and three levels for each output. A level follows the standardised errors ε
by s ← s + rate · (ε² − s) + pull · (1 − s), which is a GARCH(1, 1) model. Without a measurement, ε² is taken at its
mean s. A variance is multiplied by recent · far / near:

- *recent* follows the forecasts of one step.
- *far* follows those of `ahead` steps, and *near* those of one, so their ratio is how much faster the errors grow with
  the horizon than the model says. The far errors overlap, so both move √ahead times more slowly. Both cap ε², or one
  spike would narrow the bands for hundreds of steps.

The inputs can drive d far from what it is, if its start is unknown. But C x alone is known to be off by a variance of
only V. Where that makes it the better forecast, the disturbance's share in the result is cut by the ratio of the two
variances. The belief stays as it is.
"""

import math
from typing import NamedTuple

import numpy as np

from sigbilinear.kernels.cpu.filtering.flow import System, add, advance, apply, clear, multiply, scale, work_for
from sigbilinear.kernels.cpu.jit import bare_helper, bare_kernel, bare_routine
from sigbilinear.kernels.cpu.simd import fma, full, lanes, load, pointer, store
from sigbilinear.kernels.cpu.threads import run_blocks

_ROUNDING, _SHARP = 1e-15, 1e5  # and the fall of a variance from which P is made symmetric again
_RECENT, _NEAR, _FAR = range(3)
_CAP = 9.0  # times the level: three standard deviations
_VANISHING = 1e-150  # a covariance that fades on would make subnormal products, which are slow


class Noise(NamedTuple):
    """For each kind of step D (·, q, q), B (·, q, 1 + m or 0), E (·, q, p or 0) and Q (·, n, n). W is (r or 0, r).

    `entries` (·, 2) lists those of D that are not zero, which in a fitted one are few.
    """

    D: np.ndarray
    entries: np.ndarray
    B: np.ndarray
    E: np.ndarray
    Q: np.ndarray
    W: np.ndarray
    H: np.ndarray
    R: np.ndarray
    V: np.ndarray
    rate: float
    pull: float


class Runs(NamedTuple):
    """u (B, L, m), y (B, L, p), and each step's length and kind, (B, L)."""

    u: np.ndarray
    y: np.ndarray
    dt: np.ndarray
    kinds: np.ndarray


class Beliefs(NamedTuple):
    """(B, ahead, ·). Belief j has not seen the last j measurements."""

    means: np.ndarray
    covariances: np.ndarray
    levels: np.ndarray


@bare_helper
def _add_row(out: np.ndarray, factor: float, row: np.ndarray) -> None:
    """`add` for short rows, without a call or an unrolled loop."""
    target, source, whole = pointer(out), pointer(row), len(out) // lanes(out)
    for c in range(whole):
        store(target, c, fma(full(target, factor), load(source, c), load(target, c)))
    for c in range(len(out) % lanes(out)):
        target[whole * lanes(out) + c] += factor * source[whole * lanes(out) + c]


@bare_routine
def _times_transition(out: np.ndarray, F: np.ndarray, noise: Noise, kind: int, M: np.ndarray, known: bool) -> None:
    """T M, for the derivative T of a step. `out` has a spare last row. If x is `known`, its rows of M are zero."""
    r, n, D, E = len(F), len(M), noise.D[kind], noise.E[kind]
    clear(out[0 if known else r :])
    if not known:
        multiply(out[:r], F, M[:r])
    for entry in range(len(noise.entries)):
        i, j = noise.entries[entry, 0], noise.entries[entry, 1]
        _add_row(out[r + i], D[i, j], M[r + j])
    for o in range(0 if known else E.shape[1]):
        clear(out[n])
        for j in range(r):
            _add_row(out[n], noise.H[o, j], out[j])
        for i in range(len(D)):
            _add_row(out[r + i], E[i, o], out[n])


@bare_routine
def _move_disturbance(z: np.ndarray, r: int, letters: np.ndarray, noise: Noise, kind: int, old: np.ndarray) -> None:
    D, B, E, d = noise.D[kind], noise.B[kind], noise.E[kind], pointer(z[r:])
    scale(old[: len(D)], 1.0, z[r:])
    for i in range(len(D)):
        d[i] = 0
        for c in range(B.shape[1]):
            d[i] += B[i, c] * letters[c]
    for entry in range(len(noise.entries)):
        i, j = noise.entries[entry, 0], noise.entries[entry, 1]
        d[i] += D[i, j] * old[j]
    apply(old, noise.H[: E.shape[1]], z[:r])
    for o in range(E.shape[1]):
        for i in range(len(D)):
            d[i] += E[i, o] * old[o]


@bare_routine
def _propagate(P: np.ndarray, F: np.ndarray, noise: Noise, kind: int, spare: np.ndarray) -> None:
    """P ← T (T P)ᵀ + Q. What rounding leaves unsymmetric goes through the same maps as P, and so stays as small."""
    n, target, source, added = len(P), pointer(P), pointer(spare), pointer(noise.Q[kind])
    known = True  # as x soon is, if it is stable and no noise drives it
    for i in range(len(F)):
        known &= P[i, i] == 0
    _times_transition(spare, F, noise, kind, P, known)
    for i in range(n):
        for j in range(n):
            target[i * n + j] = source[j * n + i]
    _times_transition(spare, F, noise, kind, P, known)
    for i in range(n * n):
        value = source[i] + added[i]
        target[i] = 0.0 if abs(value) < _VANISHING else value


@bare_routine
def _output(z: np.ndarray, P: np.ndarray, h: np.ndarray, R: float, Ph: np.ndarray) -> tuple[float, float]:
    """One output's mean and variance. It leaves Pᵀh."""
    clear(Ph)
    for j in range(len(h)):
        if h[j] != 0:
            _add_row(Ph, h[j], P[j])
    mean = variance = 0.0
    for i in range(len(z)):
        mean += h[i] * z[i]
        variance += h[i] * Ph[i]
    return mean, (0.0 if variance < 0 else variance) + R


@bare_routine
def _result(z: np.ndarray, P: np.ndarray, noise: Noise, o: int, r: int, Ph: np.ndarray) -> tuple[float, float]:
    """The mean and the variance that are given for output o."""
    mean, variance = _output(z, P, noise.H[o], noise.R[o], Ph)
    if variance <= noise.V[o]:
        return mean, variance
    plain, limit = _output(z[:r], P[:r], noise.H[o, :r], noise.V[o], Ph)
    return (plain + (mean - plain) * limit / variance, limit) if limit < variance else (mean, variance)


@bare_routine
def _measure(
    z: np.ndarray,
    P: np.ndarray,
    h: np.ndarray,
    R: float,
    y: float,
    gain: np.ndarray,
    Ph: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Joseph's form, P ← (I − k hᵀ) P (I − k hᵀ)ᵀ + R k kᵀ, in which rounding errors of the gain k cancel.

    A sharp measurement, as after a diffuse start, can leave less of P than the rounding `errors` of the subtraction.
    A bound on those is added to the result's diagonal, so that P stays positive and claims no more than is known.
    """
    mean, variance = _output(z, P, h, R, Ph)
    if variance == 0:
        return
    scale(gain, 1 / variance, Ph)
    add(z, y - mean, gain)
    for i in range(len(z)):
        errors[i] = _ROUNDING * len(z) * abs(P[i, i])
        _add_row(P[i], -gain[i], Ph)
    apply(Ph, P, h)
    for i in range(len(z)):
        _add_row(P[i], R * gain[i] - Ph[i], gain)
        P[i, i] += errors[i]
    for i in range(len(z) if variance > _SHARP * R else 0):
        for j in range(i):
            P[i, j] = P[j, i] = (P[i, j] + P[j, i]) / 2


@bare_helper
def _follow(levels: np.ndarray, newest: int, square: float, cap: float, rate: float, pull: float) -> None:
    """A step of one level (ahead,) in every belief. Only the newest sees the squared error."""
    level = levels[newest]
    for j in range(len(levels)):
        levels[j] += pull * (1 - levels[j])
    if math.isfinite(square):
        levels[newest] += rate * ((cap * level if square > cap * level else square) - level)


@bare_kernel
def _filter(
    system: System, noise: Noise, runs: Runs, beliefs: Beliefs, scratch: tuple, results: np.ndarray, run: int
) -> int:
    """The beliefs are a ring. Gives the place of the newest."""
    means, covariances, levels = beliefs.means[run], beliefs.covariances[run], beliefs.levels[run]
    work, spare, old, gain, Ph, far = scratch
    ahead, r, H, R, newest = len(means), len(work.F), noise.H, noise.R, 0
    slow_rate, slow_pull = noise.rate / math.sqrt(ahead), noise.pull / math.sqrt(ahead)
    for k in range(runs.u.shape[1]):
        dt, kind, oldest = runs.dt[run, k], runs.kinds[run, k], (newest + ahead - 1) % ahead
        for j in range(ahead if dt > 0 else 0):
            advance(system, work, means[j, :r], runs.u[run, k], dt, j > 0)
            _move_disturbance(means[j], r, work.letters, noise, kind, old)
            _propagate(covariances[j], work.F, noise, kind, spare)
            for i in range(len(noise.W)):
                add(covariances[j, i, :r], dt, noise.W[i])
        for o in range(len(H)):
            mean, variance = _result(means[oldest], covariances[oldest], noise, o, r, Ph)
            level = levels[oldest, _RECENT, o] * levels[oldest, _FAR, o] / levels[oldest, _NEAR, o]
            results[0, run, k, o], results[1, run, k, o] = mean, math.sqrt(level * variance)
            far[o] = (runs.y[run, k, o] - mean) ** 2 / variance
        if dt == 0:
            continue
        z, P = means[oldest], covariances[oldest]
        if ahead > 1:
            scale(z, 1.0, means[newest])
            scale(P, 1.0, covariances[newest])
            scale(levels[oldest], 1.0, levels[newest])
        newest = oldest
        for o in range(len(H)):
            mean, variance = _output(z, P, H[o], R[o], Ph)
            near = (runs.y[run, k, o] - mean) ** 2 / variance
            _follow(levels[:, _RECENT, o], newest, near, math.inf, noise.rate, noise.pull)
            if ahead > 1:
                _follow(levels[:, _NEAR, o], newest, near, _CAP, slow_rate, slow_pull)
                _follow(levels[:, _FAR, o], newest, far[o], _CAP, slow_rate, slow_pull)
        for o in range(len(H)):
            if not math.isnan(runs.y[run, k, o]):
                _measure(z, P, H[o], R[o], runs.y[run, k, o], gain, Ph, old)
    return newest


def forecasts(system: System, noise: Noise, runs: Runs, beliefs: Beliefs) -> np.ndarray:
    """The oldest belief's means and standard deviations of y, (2, B, L, p). The beliefs are advanced in place."""
    results, (count, ahead, n) = np.empty((2, *runs.y.shape)), beliefs.means.shape

    def work(worker: int, first: int, last: int) -> None:
        p = len(noise.H)
        scratch = work_for(system), np.empty((n + 1, n)), np.empty(n + p), np.empty(n), np.empty(n), np.empty(p)
        for run in range(first, last):
            if newest := _filter(system, noise, runs, beliefs, scratch, results, run):
                for part in beliefs:
                    part[run] = np.roll(part[run], -newest, axis=0)

    run_blocks(work, count, 4.0 * runs.dt.size * ahead * n**3)
    return results
