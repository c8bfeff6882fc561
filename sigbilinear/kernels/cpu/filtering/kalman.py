"""The Kalman filter of a dense system with a linear disturbance. With feedback signals it is the extended one.

The state is z = (x, d). A step and a measurement are

    x ← f(x, u),    d ← D d + B (1, u) + E C x,    z ← z + w,    y = H z + v,

where H = [C ·], Cov w = Q + dt·W and Cov v = diag(R).

A *belief* is a mean and a covariance of z, and for each output the level s by which its variance is multiplied. For
the standardised error ε of each forecast of one step, s ← s + rate · (ε² − s) + pull · (1 − s), which is a GARCH(1, 1)
model. Without a measurement, ε² is taken at its mean s.

The inputs can drive d far from what it is, if its start is unknown. But C x alone is known to be off by a variance of
only V. Where that makes it the better forecast, the disturbance's share in the result is cut by the ratio of the two
variances. The belief stays as it is.
"""

import math
from typing import NamedTuple

import numpy as np

from sigbilinear.kernels.cpu.filtering.flow import System, Work, add, advance, apply, clear, multiply, scale, work_for
from sigbilinear.kernels.cpu.jit import bare_kernel, bare_routine
from sigbilinear.kernels.cpu.threads import run_blocks


class Noise(NamedTuple):
    """For each kind of step D (·, q, q), B (·, q, 1 + m or 0), E (·, q, p or 0) and Q (·, n, n). W is (r or 0, r)."""

    D: np.ndarray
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


@bare_routine
def _times_transition(out: np.ndarray, F: np.ndarray, noise: Noise, kind: int, M: np.ndarray, row: np.ndarray) -> None:
    """T M, for the derivative T of a step. Most entries of a fitted D are zero."""
    r, D, E = len(F), noise.D[kind], noise.E[kind]
    multiply(out[:r], F, M[:r])
    clear(out[r:])
    for i in range(len(D)):
        for j in range(len(D)):
            if D[i, j] != 0:
                add(out[r + i], D[i, j], M[r + j])
    for o in range(E.shape[1]):
        clear(row)
        for j in range(r):
            add(row, noise.H[o, j], out[j])
        for i in range(len(D)):
            add(out[r + i], E[i, o], row)


@bare_routine
def _propagate(z: np.ndarray, P: np.ndarray, work: Work, noise: Noise, kind: int, spare: np.ndarray) -> None:
    """The rest of a step, once x has moved: that of d, and P ← T P Tᵀ + Q."""
    r, n, B, E, Q, row = len(work.F), len(z), noise.B[kind], noise.E[kind], noise.Q[kind], spare[-1]
    apply(row, noise.D[kind], z[r:])
    apply(z[r:], B, work.letters[: B.shape[1]])
    add(z[r:], 1.0, row)
    apply(row, noise.H[: E.shape[1]], z[:r])
    apply(spare[0], E, row[: E.shape[1]])
    add(z[r:], 1.0, spare[0])
    _times_transition(spare[:n], work.F, noise, kind, P, row)
    for i in range(n):
        for j in range(n):
            P[i, j] = spare[j, i]
    _times_transition(spare[:n], work.F, noise, kind, P, row)
    for i in range(n):
        for j in range(i + 1):
            P[i, j] = P[j, i] = (spare[i, j] + spare[j, i]) / 2 + Q[i, j]


@bare_routine
def _output(z: np.ndarray, P: np.ndarray, h: np.ndarray, R: float, Ph: np.ndarray) -> tuple[float, float]:
    """One output's mean and variance. It leaves P h."""
    apply(Ph, P, h)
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
def _measure(z: np.ndarray, P: np.ndarray, h: np.ndarray, R: float, y: float, gain: np.ndarray, Ph: np.ndarray) -> None:
    """Joseph's form, P ← (I − k hᵀ) P (I − k hᵀ)ᵀ + R k kᵀ, in which rounding errors of the gain k cancel."""
    mean, variance = _output(z, P, h, R, Ph)
    if variance == 0:
        return
    scale(gain, 1 / variance, Ph)
    add(z, y - mean, gain)
    for i in range(len(z)):
        add(P[i], -gain[i], Ph)
    apply(Ph, P, h)
    for i in range(len(z)):
        add(P[i], R * gain[i] - Ph[i], gain)


@bare_kernel
def _filter(
    system: System, noise: Noise, runs: Runs, beliefs: Beliefs, scratch: tuple, results: np.ndarray, run: int
) -> int:
    """The beliefs are a ring. Gives the place of the newest."""
    means, covariances, levels = beliefs.means[run], beliefs.covariances[run], beliefs.levels[run]
    work, spare, gain, Ph = scratch
    ahead, r, H, R, newest = len(means), len(work.F), noise.H, noise.R, 0
    for k in range(runs.u.shape[1]):
        dt, kind, oldest = runs.dt[run, k], runs.kinds[run, k], (newest + ahead - 1) % ahead
        for j in range(ahead if dt > 0 else 0):
            advance(system, work, means[j, :r], runs.u[run, k], dt, j > 0)
            _propagate(means[j], covariances[j], work, noise, kind, spare)
            for i in range(len(noise.W)):
                add(covariances[j, i, :r], dt, noise.W[i])
        for o in range(len(H)):
            results[0, run, k, o], variance = _result(means[oldest], covariances[oldest], noise, o, r, Ph)
            results[1, run, k, o] = math.sqrt(levels[oldest, o] * variance)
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
            surprise = (runs.y[run, k, o] - mean) ** 2 / variance - levels[newest, o]
            for j in range(ahead):
                levels[j, o] += noise.pull * (1 - levels[j, o])
            levels[newest, o] += noise.rate * surprise if math.isfinite(surprise) else 0.0
        for o in range(len(H)):
            if not math.isnan(runs.y[run, k, o]):
                _measure(z, P, H[o], R[o], runs.y[run, k, o], gain, Ph)
    return newest


def forecasts(system: System, noise: Noise, runs: Runs, beliefs: Beliefs) -> np.ndarray:
    """The oldest belief's means and standard deviations of y, (2, B, L, p). The beliefs are advanced in place."""
    results, (count, ahead, n) = np.empty((2, *runs.y.shape)), beliefs.means.shape

    def work(worker: int, first: int, last: int) -> None:
        scratch = work_for(system), np.empty((n + 1, n)), np.empty(n), np.empty(n)
        for run in range(first, last):
            if newest := _filter(system, noise, runs, beliefs, scratch, results, run):
                for part in beliefs:
                    part[run] = np.roll(part[run], -newest, axis=0)

    run_blocks(work, count, 4.0 * runs.dt.size * ahead * n**3)
    return results
