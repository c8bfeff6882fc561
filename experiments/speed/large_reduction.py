"""Time, memory and error of reducing large sparse systems: a steel rail, a heated plate and a Fokker–Planck equation.

Each case runs in a process of its own, on one core.
"""

import argparse
import logging
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import scipy.io
import torch

import sigbilinear as sb
from experiments import large_systems
from experiments.memory import peak_memory
from experiments.resuming import add_resume_option, remembered
from experiments.timing import in_fresh_process, timed

ORDERS = 10, 20, 40


def dense(plant: sb.SparseSystem) -> sb.BilinearSystem:
    A = torch.zeros(plant.inputs + 1, plant.order + 1, plant.order + 1, dtype=torch.float64)
    A[0, 1:, 1:], A[1:, 1:, 1:], A[1:, 1:, 0] = plant.A.to_dense(), plant.N.to_dense(), plant.B.to_dense().T
    return sb.BilinearSystem(A, torch.nn.functional.pad(plant.C.to_dense(), (1, 0)), torch.eye(plant.order + 1)[0])


# For each: how to build it from the folder of data, the horizon, the input scale, and the range of the test inputs.
CASES = {
    "rail-1357": (lambda data: large_systems.rail(data / "rail/rail_1357.mat"), 4500.0, 1.0, (0, 2)),
    "rail-5177": (lambda data: large_systems.rail(data / "rail/rail_5177.mat"), 4500.0, 1.0, (0, 2)),
    "rail-linear": (lambda data: large_systems.rail(data / "rail/rail_5177.mat", linear=True), 4500.0, 1.0, (0, 2)),
    "plate-dense-400": (lambda data: dense(large_systems.plate(20)), 1.0, 1.0, (0, 2)),
    "plate-10000": (lambda data: large_systems.plate(100), 1.0, 1.0, (0, 2)),
    "fokker-planck-10000": (lambda data: large_systems.fokker_planck(100), 5.0, 0.5, (-1, 1)),
    "chain-2000": (lambda data: large_systems.chain(1000, stiffness=1.0), 100.0, 1.0, (0, 2)),
    "plate-250000": (lambda data: large_systems.plate(500), 1.0, 0.5, (0, 2)),
}


def worst_error(y: torch.Tensor, other: torch.Tensor) -> float:
    return float(((other - y).norm(dim=(1, 2)) / y.norm(dim=(1, 2))).max())


def with_pymor(path: Path) -> tuple[float, sb.SparseSystem]:
    """The seconds that pyMOR's balanced truncation takes, and its result, which needs no constant state."""
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    logging.disable(logging.INFO)
    held = scipy.io.loadmat(path)
    small, seconds = timed(
        BTReductor(LTIModel.from_matrices(held["A"], held["B"], held["C"], E=held["E"])).reduce, 20 - 1
    )
    A, B, C, _, E = small.to_matrices()
    return seconds, sb.SparseSystem(A, None, B, C, E)


@torch.no_grad()
def measure(name: str, data: Path) -> dict:
    build, horizon, scale, extent = CASES[name]
    plant = build(data)
    balancing, seconds = timed(sb.balance, plant, horizon, scale)
    systems, more = timed(lambda: [balancing.truncate(min(order, balancing.rank)) for order in ORDERS])
    result = {"seconds": seconds + more, "GB": peak_memory() / 1e9, "residual": balancing.residual}
    u = large_systems.levels(1 if plant.order > 10**5 else 4, plant.inputs, *extent)
    dt = horizon / u.shape[1]
    y, seconds = timed(plant, u, dt)
    result["step"] = seconds / u[..., 0].numel()
    result |= {"rank": balancing.rank, "errors": [worst_error(y, small(u, dt)) for small in systems]}
    if name == "rail-linear" and find_spec("pymor"):
        seconds, small = with_pymor(data / "rail/rail_5177.mat")
        result["pymor"] = seconds, worst_error(y, small(u, dt))
    return result


def main(names: list[str], data: Path | None, kept: Path | None) -> None:
    one_core = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    print(f"{'case':<20} seconds     GB residual rank  error at orders {ORDERS}, and seconds a step of the plant")
    for name in names:
        if name.startswith("rail") and data is None:
            print(f"{name:<20} needs --data")
            continue
        row = remembered(kept, [name], partial(in_fresh_process, measure, name, data, **one_core))
        errors = " ".join(f"{error:.1e}" for error in row["errors"])
        sizes = f"{row['seconds']:7.1f} {row['GB']:6.2f} {row['residual']:8.0e} {row['rank']:4}"
        print(f"{name:<20} {sizes}  {errors}  {row['step']:.3f}", flush=True)
        if "pymor" in row:
            seconds, error = row["pymor"]
            print(
                f"{'  pyMOR':<20} {seconds:7.1f}, error {error:.1e} at 20; ours takes {row['seconds'] / seconds:.2f}×"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all of {', '.join(CASES)}")
    parser.add_argument("--data", type=Path, help="the folder that holds rail/")
    add_resume_option(parser)
    args = parser.parse_args()
    main(args.cases or list(CASES), args.data, args.resume)
