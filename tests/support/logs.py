"""Logs of simple plants, and what screening makes of them."""

import math

import numpy as np
import scipy.signal

import sigbilinear as sb
from sigbilinear.arguments import runs
from sigbilinear.identification.data import preparation


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def steps(rows, hold, inputs=1, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (rows // hold + 1, inputs)).repeat(hold, axis=0)[:rows]


def lag(u, tau, delay=0):
    a = math.exp(-1 / tau)
    return scipy.signal.lfilter([0] * delay + [1 - a], [1, -a], u, axis=0)


def identify(u, y, dt=1.0, effort=1.5, **options):
    return sb.identify(u, y, dt, effort=effort, progress=False, **options)


def run(system, u, dt=1.0):
    return system(u, dt).detach().numpy()


def rms(values):
    return math.sqrt(np.mean(np.square(values)))


def prepared(u, y, screen=True):
    return preparation.prepare(runs.read_batches(u, y, 1.0), None, screen)


def left_out(u, y, output=0):
    """The rows, counted through all recordings, in which screening dropped a value of this output."""
    data, _ = prepared(u, y)
    given = np.concatenate(y) if isinstance(y, list) else y
    return np.flatnonzero(data.y[data.lead : -1, output].isnan().numpy() & ~np.isnan(given[:, output])).tolist()


def scattered(count, rows=3000, seed=0):
    return np.sort(np.random.default_rng(seed).choice(rows, count, replace=False))


PEAKS = {
    "two inputs at once": lambda a, b: 3 * np.maximum(0, a - 1.3) * np.maximum(0, b - 1.3),
    "of one height": lambda a, b: 5.0 * (a > 1.5) * (b < -1.5),
    "after a dead time": lambda a, b: -4 * np.roll(np.maximum(0, a - 2.2), 25, axis=0),
    "of a product": lambda a, b: 2 * np.maximum(0, np.abs(a * b) - 3),
    "of a state": lambda a, b: 60 * np.maximum(0, lag(b, 4) - 0.8),
}


def peaky(kind, seed):
    u = noise(3000, 2, seed=seed)
    return u, lag(u[:, :1], 10) + PEAKS[kind](u[:, :1], u[:, 1:]) + 0.01 * noise(3000, 1, seed=seed + 100)
