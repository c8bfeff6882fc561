"""The parts of `sigbilinear gpu`'s report. They are printed as Markdown, a row at a time."""

import copy
import platform
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import metadata

import torch
from torch import Tensor, nn

from sigbilinear.kernels.cuda import trust
from sigbilinear.layers.feedback import FeedbackSystem
from sigbilinear.layers.rnn import BilinearRNN
from sigbilinear.layers.system import BilinearSystem

_DT = 0.01
_LONGEST_MESSAGE = 200
# Rounding in float32 adds up over a long run, differently on each device. A faulty kernel is off by far more.
_AGREEMENT = 1e-3
_Task = Callable[[nn.Module, Tensor], list[Tensor]]


def _stable_matrices(letters: int, order: int) -> Tensor:
    """The state cannot grow, whatever the input, since each A_i is skew but for slight damping in A_0."""
    A = torch.randn(letters, order, order) / order**0.5
    A = A - A.mT
    A[0] -= 0.01 * torch.eye(order)
    return A


def _system(inputs: int, order: int) -> nn.Module:
    return BilinearSystem(_stable_matrices(1 + inputs, order), torch.randn(1, order), torch.randn(order))


def _feedback_system(inputs: int, order: int) -> nn.Module:
    signal = torch.randn(1, order) / order, torch.randn(1, inputs), torch.zeros(1)
    return FeedbackSystem(
        _stable_matrices(2 + inputs, order), torch.randn(1, order), torch.randn(order), *signal, max_step=_DT
    )


@dataclass(frozen=True)
class Workload:
    """A module that `build(inputs, width)` gives, and runs on an operator. Its peers have as many inputs and states."""

    name: str
    operator: str
    build: Callable[[int, int], nn.Module]
    inputs: int
    width: int
    runs: int
    length: int
    trains: bool = True


_layer = partial(BilinearRNN, batch_first=True)
WORKLOADS = [
    Workload("BilinearSystem", "rollout", _system, 2, 26, 1, 50_000),
    Workload("BilinearSystem", "rollout", _system, 2, 26, 256, 1000),
    Workload("BilinearSystem", "rollout", _system, 2, 8, 4096, 1000),
    Workload("FeedbackSystem", "feedback", _feedback_system, 2, 8, 256, 1000, trains=False),
    Workload("BilinearRNN", "cayley_blocks", _layer, 32, 128, 64, 256),
    Workload("BilinearRNN, feedback=False", "blocks", partial(_layer, feedback=False), 32, 128, 64, 256),
]


def print_machine(device: torch.device) -> None:
    major, minor = torch.cuda.get_device_capability(device)
    print(f"- {torch.cuda.get_device_name(device)}, sm_{major}{minor}")
    print(f"- CUDA {torch.version.cuda}, cuDNN {torch.backends.cudnn.version()}")
    print("- " + ", ".join(f"{name} {_version(name)}" for name in ("sigbilinear", "torch", "triton")))
    print(f"- Python {platform.python_version()} on {platform.system()} {platform.machine()}", flush=True)


def print_checks(device: torch.device) -> int:
    """Compile every kernel, and compare it with its twin on the CPU. Gives the number of failures."""
    print("\nEach kernel's largest relative difference from float64 on the CPU, in outputs and gradients:\n")
    _print_head("Operator", "Precision", "States", "Difference", "Limit", "Result")
    failures = 0
    for dtype, limit in trust.TOLERANCE.items():
        for variant in trust.variants(device, dtype):
            try:
                error = trust.checked_error(variant)
                difference, result = f"{error:.1e}", "ok" if error <= limit else "FAILED"
            except Exception as failure:
                difference, result = "", f"FAILED: {_in_one_line(failure)}"
            failures += result != "ok"
            precision = str(dtype).removeprefix("torch.")
            _print_row(variant.operator, precision, f"up to {variant.tile.size}", difference, f"{limit:.0e}", result)
    return failures


def print_times(device: torch.device, repeats: int) -> int:
    """Time each workload, provided that it gives the CPU's results. Gives the number of those that do not."""
    print(
        f"\nMilliseconds in float32, the median of {repeats}. The peers have torch's settings, which may allow TF32.\n"
    )
    _print_head("Module", "States", "Runs x steps", "Work", "Ours", "GRU", "LSTM", "Faster peer / ours")
    failures = 0
    for workload in WORKLOADS:
        torch.manual_seed(0)
        ours = workload.build(workload.inputs, workload.width)
        peers = [kind(workload.inputs, workload.width, batch_first=True) for kind in (nn.GRU, nn.LSTM)]
        u = torch.randn(workload.runs, workload.length, workload.inputs)
        tasks: dict[str, _Task] = {"forward": _prediction} | ({"training": _gradients} if workload.trains else {})
        for work, task in tasks.items():
            cells = workload.name, workload.width, f"{workload.runs} x {workload.length}", work
            try:
                own = _checked_seconds(workload.operator, task, ours, u, device, repeats)
                theirs = [_median_seconds(task, peer.to(device), u.to(device), repeats) for peer in peers]
            except Exception as failure:
                failures += 1
                _print_row(*cells, f"FAILED: {_in_one_line(failure)}", "", "", "")
            else:
                _print_row(*cells, *(f"{1e3 * each:.2f}" for each in (own, *theirs)), f"{min(theirs) / own:.2f}")
    return failures


def _outputs(module: nn.Module, u: Tensor) -> Tensor:
    return module(u)[0] if isinstance(module, BilinearRNN | nn.RNNBase) else module(u, _DT)


def _prediction(module: nn.Module, u: Tensor) -> list[Tensor]:
    with torch.no_grad():
        return [_outputs(module, u)]


def _gradients(module: nn.Module, u: Tensor) -> list[Tensor]:
    """A training step without the optimiser: the gradients of a mean square in every parameter."""
    return list(torch.autograd.grad(_outputs(module, u).square().mean(), list(module.parameters())))


def _checked_seconds(
    operator: str, task: _Task, module: nn.Module, u: Tensor, device: torch.device, repeats: int
) -> float:
    expected = task(module, u)
    module, u = copy.deepcopy(module).to(device), u.to(device)
    pairs = zip(task(module, u), expected, strict=True)
    difference = float(torch.stack([(ours.cpu() - cpu).abs().max() / cpu.abs().max() for ours, cpu in pairs]).max())
    order = module.block_size if isinstance(module, BilinearRNN) else module.order
    if not trust.is_trusted(operator, device, u.dtype, order):  # type: ignore[arg-type]
        raise RuntimeError("the torch path ran in place of the kernels")
    if not difference <= _AGREEMENT:
        raise ArithmeticError(f"the results differ from the CPU's by {difference:.1e}")
    return _median_seconds(task, module, u, repeats)


def _median_seconds(task: _Task, module: nn.Module, u: Tensor, repeats: int) -> float:
    """Until the device has finished. The first run, which may compile, is left out."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        task(module, u)
        torch.cuda.synchronize(u.device)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:])


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _in_one_line(failure: Exception) -> str:
    return " ".join(f"{type(failure).__name__}: {failure}".replace("|", "/").split())[:_LONGEST_MESSAGE]


def _print_head(*cells: str) -> None:
    _print_row(*cells)
    print("|---" * len(cells) + "|")


def _print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
