"""Time and error of reducing stable linear systems with no horizon, beside pyMOR's balanced truncation.

Each time is the best of several, on one core, from the arrays to the reduced system. Our order is one above pyMOR's,
for the constant state. The error is the largest of the frequency response, relative to the largest response.
"""

import argparse
import logging
from functools import partial

import numpy as np

import sigbilinear as sb
from experiments.linear_systems import SYSTEMS, Linear, response
from experiments.timing import best_times, in_fresh_process

ORDERS = 10, 20
HORIZON = 20.0  # for the last column


def ours(system: Linear, order: int, horizon: float | None = None) -> Linear:
    A, B, C = system
    small = sb.reduce(sb.SparseSystem(A, None, B, C), order + 1, horizon)
    A, C = small.A.detach().numpy(), small.C.detach().numpy()
    return A[0, 1:, 1:], A[1:, 1:, 0].T, C[:, 1:]


def with_pymor(system: Linear, order: int) -> Linear:
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    A, B, C, _, E = BTReductor(LTIModel.from_matrices(*system)).reduce(order).to_matrices()
    return (A, B, C) if E is None else (np.linalg.solve(E, A), np.linalg.solve(E, B), C)


def measure(name: str) -> str:
    logging.disable(logging.WARNING)
    system = SYSTEMS[name]()
    speeds = abs(np.linalg.eigvals(system[0]))
    # The resonances are narrow, so the modes' own frequencies are among those tried.
    frequencies = np.r_[0, np.geomspace(speeds.min() / 10, speeds.max(), 200), np.unique(speeds)]
    exact = response(*system, frequencies)

    def error(small: Linear) -> float:
        gap = response(*small, frequencies) - exact
        return np.linalg.norm(gap, 2, axis=(1, 2)).max() / np.linalg.norm(exact, 2, axis=(1, 2)).max()

    errors = [error(reduce(system, order)) for order in ORDERS for reduce in (ours, with_pymor)]
    calls = [partial(reduce, system, ORDERS[0]) for reduce in (ours, with_pymor, partial(ours, horizon=HORIZON))]
    own, theirs, limited = best_times(calls, turns=5)
    times = f"{1e3 * own:7.1f} {1e3 * theirs:7.1f} {own / theirs:6.2f}"
    return f"{name:<14} {len(speeds):6} {times} {' '.join(f'{each:9.2e}' for each in errors)} {1e3 * limited:12.1f}"


def main(names: list[str]) -> None:
    one_core = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    errors = " ".join(f"{f'error {order}':>9} {'pyMOR':>9}" for order in ORDERS)
    print(f"{'system':<14} states      ms   pyMOR  ratio {errors} ms, horizon {HORIZON:g}")
    for name in names:
        print(in_fresh_process(measure, name, **one_core), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", metavar="SYSTEM", help=f"by default all of {', '.join(SYSTEMS)}")
    main(parser.parse_args().systems or list(SYSTEMS))
