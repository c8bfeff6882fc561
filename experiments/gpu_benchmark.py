"""Time a small bilinear system, its plain torch path, and recurrent layers of the same width, on one device.

    python experiments/gpu_benchmark.py --batch 256 --length 1000 --order 26

The times are printed only if the default path agrees, in outputs and gradients, with the torch path in float64.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import sigbilinear as sb
from sigbilinear.kernels import cuda

INPUTS = 2
CHECKED_RUNS = 8


class Recurrent(nn.Module):
    """A recurrent layer and a linear readout, called as a bilinear system is."""

    def __init__(self, kind: type[nn.Module], width: int) -> None:
        super().__init__()
        self.layer = kind(INPUTS, width, batch_first=True)
        self.readout = nn.Linear(width, 1)

    def forward(self, u: Tensor, dt: float) -> Tensor:
        return self.readout(self.layer(u)[0])


def stable_system(order: int, backend: str) -> sb.BilinearSystem:
    """A random system whose state decays whatever the input, since each A_i is skew but for the damping in A_0."""
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(INPUTS + 1, order, order, generator=generator) / order**0.5
    A = A - A.mT
    A[0] -= torch.eye(order)
    C, s0 = torch.randn(1, order, generator=generator), torch.randn(order, generator=generator)
    return sb.BilinearSystem(A, C, s0, backend=backend)


def prediction(model: nn.Module, u: Tensor, dt: float) -> list[Tensor]:
    with torch.no_grad():
        return [model(u, dt)]


def gradients(model: nn.Module, u: Tensor, dt: float) -> list[Tensor]:
    """A training step without the optimiser: the gradients of a mean square in every parameter."""
    return list(torch.autograd.grad(model(u, dt).square().mean(), list(model.parameters())))


def median_seconds(work: Callable[[], object], device: torch.device, repeats: int) -> float:
    """The median time until the device has finished `work`. The first run, which may compile, is left out."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def relative_difference(actual: list[Tensor], expected: list[Tensor]) -> float:
    differences = [(a - e).abs().max() / e.abs().max() for a, e in zip(actual, expected, strict=True)]
    return float(torch.stack(differences).max())


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cuda", help="cuda (the default), cuda:N or cpu")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    for name, default in {"batch": 256, "length": 1000, "order": 26, "repeats": 5}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default {default}")
    parser.add_argument("--dt", type=float, default=1e-3, help="step length, default 0.001")
    options = parser.parse_args()
    if min(options.batch, options.length, options.order, options.repeats, options.dt) <= 0:
        parser.error("--batch, --length, --order, --repeats and --dt must be positive")
    return options


def main() -> None:
    options = parse_arguments()
    device, dtype = torch.device(options.device), getattr(torch, options.dtype)
    if device.type != "cuda":
        print(f"{device}, {torch.get_num_threads()} threads: these are not GPU figures")
    elif torch.cuda.is_available():
        device = torch.device("cuda", device.index or 0)
        path = "the Triton kernels" if cuda.uses_triton(device, dtype, options.order) else "torch"
        print(f"{torch.cuda.get_device_name(device)}; the default back end runs on {path}")
    else:
        sys.exit(f"torch {torch.__version__} finds no CUDA device. To try the script, pass --device cpu --batch 8.")
    print(f"{options.batch} runs of {options.length} steps, order {options.order}, {options.dtype}")

    torch.manual_seed(0)
    u = torch.randn(options.batch, options.length, INPUTS).to(device, dtype)
    ours, twin = (stable_system(options.order, backend).to(device, dtype) for backend in ("auto", "torch"))
    models = {"default": ours, "torch path": twin}
    for kind in sb.BilinearRNN, nn.GRU, nn.LSTM:
        models[kind.__name__] = Recurrent(kind, options.order).to(device, dtype)
    exact, sample = stable_system(options.order, "torch").to(device, torch.float64), u[:CHECKED_RUNS]
    # Rounding errors add up over the steps.
    tolerance = cuda.TOLERANCE[dtype] * max(1.0, options.length / 1000)
    for title, task in {"Forward": prediction, "Training step": gradients}.items():
        difference = relative_difference(task(ours, sample, options.dt), task(exact, sample.double(), options.dt))
        if not difference <= tolerance:
            sys.exit(
                f"{title}: the default path differs from float64 torch by {difference:.1e}, above {tolerance:.0e}."
            )
        print(f"\n{title} (the default path agrees with float64 torch to {difference:.1e})")
        seconds = {}
        for name, model in models.items():
            seconds[name] = median_seconds(partial(task, model, u, options.dt), device, options.repeats)
            print(f"  {name:<12}{1e3 * seconds[name]:>10.2f} ms{seconds[name] / seconds['default']:>9.2f} x default")


if __name__ == "__main__":
    main()
