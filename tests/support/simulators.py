"""Small plants in physical units, integrated by SciPy, for testing the route from runs to a reduced system."""

import numpy as np
from scipy.integrate import solve_ivp

DT = 0.25
RANGES = (0.034, 0.046), (1600.0, 2100.0)  # the flow in kg/s and the heat in W


def levels(runs, steps, ranges=RANGES, seed=0):
    """Uniform levels, each held for 2 to 20 steps."""
    random = np.random.default_rng(seed)

    def channel(low, high):
        return np.repeat(random.uniform(low, high, steps), random.integers(2, 21, steps))[:steps]

    return np.stack([np.column_stack([channel(*limits) for limits in ranges]) for _ in range(runs)])


def tank(u, start=330.0):
    """A heated tank with a slow wall: its temperature in K, and the wall's expansion in m."""

    def slopes(_, x, flow, heat):
        water, wall = x.reshape(2, -1)
        warming = 4.8 * flow * (293 - water) + heat / 250 - 2e-4 * (water - 293) ** 2 + 0.05 * (wall - water)
        return np.concatenate([warming, 0.3 * (water - wall)])

    x, rows = np.tile(np.broadcast_to(start, len(u)), 2), []
    for row in u.transpose(1, 2, 0):
        x = solve_ivp(slopes, (0, DT), x, args=tuple(row), rtol=1e-9, atol=1e-9, first_step=DT).y[:, -1]
        rows.append(x.reshape(2, -1).T * [1, 1e-6] - [0, 293e-6])
    return np.stack(rows, axis=1)


def errors(prediction, y):
    """Each output's RMS error over its spread."""
    prediction, y = (np.asarray(each.detach() if hasattr(each, "detach") else each, float) for each in (prediction, y))
    return np.sqrt(np.mean((prediction - y) ** 2, axis=(0, 1))) / y.std(axis=(0, 1))
