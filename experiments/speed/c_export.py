"""The time of one step of exported C at order 10, beside the module's `step` and onnxruntime, on one thread.

The C is compiled at plain -O2, or with CFLAGS, and called from a loop in another file, so nothing is inlined. The peers
are called from Python, one step a call, as a control loop calls them. "onnx, whole run" is one call for all the steps,
which leaves out Python's share. The best of several turns counts, and the peers take the run's first steps only. The
error is against the module in float64, over the largest output.
"""

import argparse
import copy
import ctypes
import json
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnxruntime
import torch

import sigbilinear as sb
from experiments.timing import best_times

ORDER, STEPS, PEER_STEPS, TURNS = 10, 2000, 100, 15
COMPILER, OPTIMISATION = os.environ.get("CC", "gcc"), os.environ.get("CFLAGS", "-O2").split()
LOOP = """
#include "plant.h"
void run(const plant_real *u, plant_real *y, int steps)
{
    plant_state state;
    plant_reset(&state);
    for (int k = 0; k < steps; ++k) plant_step(&state, u + k * PLANT_INPUTS, y + k * PLANT_OUTPUTS);
}
"""


@dataclass(frozen=True)
class Case:
    name: str
    system: sb.BilinearSystem | sb.FeedbackSystem
    u: torch.Tensor
    dt: float


def reduced(name: str, plant, u: torch.Tensor, dt: float, **memory) -> Case:
    """A signature model of the plant, reduced on its training inputs (runs, L, m). The first run is timed."""
    model = sb.SignatureModel(plant.inputs, plant.outputs, **memory).double()
    model.fit(u, plant.simulate(u, dt), dt, ridge="auto")
    return Case(name, sb.reduce(model, order=ORDER, data=(u, dt)), u[0], dt)


def modes(rates: np.ndarray, frequencies: np.ndarray, signals: int = 0) -> tuple[torch.Tensor, ...]:
    """A, C and s0: a constant, a lag and four oscillators in a dense basis, with two inputs and two outputs."""
    torch.manual_seed(0)
    A = torch.zeros(3 + signals, ORDER, ORDER, dtype=torch.float64)
    pairs = (torch.tensor([[-a, w], [-w, -a]]) for a, w in zip(rates[1:], frequencies, strict=True))
    basis = torch.linalg.qr(torch.randn(ORDER - 1, ORDER - 1, dtype=torch.float64)).Q
    A[0, 1:, 1:] = basis @ torch.block_diag(torch.tensor([[-rates[0]]]), *pairs) @ basis.T
    A[1:, 1:] = 0.1 * torch.randn(2 + signals, ORDER - 1, ORDER)
    A[1:, 1:, 1:] -= A[1:, 1:, 1:].mT.clone()
    return A, torch.randn(2, ORDER), torch.eye(ORDER)[0]


def with_feedback(signals: int, dense: bool, **steps: float) -> sb.FeedbackSystem:
    """The signals multiply every state if `dense`, and otherwise the constant alone."""
    A, C, s0 = modes(np.geomspace(0.05, 0.5, 5), np.geomspace(0.05, 0.5, 4), signals)
    if not dense:
        A[3:, :, 1:] = 0
    K, L, b = torch.randn(signals, ORDER), torch.randn(signals, 2), torch.randn(signals)
    return sb.FeedbackSystem(A * torch.tensor([1, 0.3, 0.3, *[0.1] * signals])[:, None, None], C, s0, K, L, b, **steps)


def cases() -> Iterator[Case]:
    noise, paper = torch.randn(STEPS, 2, dtype=torch.float64), sb.plants.white_noise(100, 1000, 2, 1e-3)
    yield reduced("reaction-diffusion, reduced", sb.plants.ReactionDiffusion(50), paper, 1e-3, depth=4)
    levels = torch.rand(20, STEPS // 10, 1, dtype=torch.float64).repeat_interleave(10, dim=1)
    memory = {"depth": 2, "poles": [-1, -4, -15, -40, -100], "transients": False}
    yield reduced("Burgers, reduced", sb.plants.Burgers(50), levels, 0.05, **memory)
    slow = np.geomspace(0.02, 0.3, 5)
    yield Case("resonances up to 3 rad a step", sb.BilinearSystem(*modes(slow, np.geomspace(0.2, 3, 4))), noise, 1.0)
    for fastest in 10, 40, 1000:
        system = sb.BilinearSystem(*modes(np.geomspace(0.02, fastest, 5), np.full(4, 0.3)))
        yield Case(f"stiff, rates up to {fastest} a step", system, noise, 1.0)
    yield Case("sampled", sb.BilinearSystem(*modes(10 * slow, 5 * slow[1:]), sample_time=0.1), noise, 0.1)
    yield Case("sampled, 16 dense signals", with_feedback(16, True, sample_time=1.0), noise, 1.0)
    yield Case("continuous, 8 additive signals", with_feedback(8, False, max_step=1.0), noise, 1.0)
    yield Case("the same, 2 Runge-Kutta steps", with_feedback(8, False, max_step=0.5), noise, 1.0)
    yield Case("continuous, 8 dense signals", with_feedback(8, True, max_step=1.0), noise, 1.0)
    yield Case("continuous, 16 dense signals", with_feedback(16, True, max_step=1.0), noise, 1.0)


def in_c(system, u: np.ndarray, dt: float, folder: Path) -> Callable[[], np.ndarray]:
    sb.export_c(system, folder / "plant.c", dt)
    (folder / "loop.c").write_text(LOOP, encoding="ascii")
    flags = "-std=c99", *OPTIMISATION, "-shared", "-fPIC", "-o", "plant.so", "plant.c", "loop.c", "-lm"
    subprocess.run([COMPILER, *flags], cwd=folder, check=True)
    library, y = ctypes.CDLL(str(folder / "plant.so")), np.empty((len(u), system.outputs), u.dtype)
    arguments = u.ctypes.data_as(ctypes.c_void_p), y.ctypes.data_as(ctypes.c_void_p), len(u)

    def run() -> np.ndarray:
        library.run(*arguments)
        return y

    return run


def in_torch(system, u: np.ndarray, dt: float) -> Callable[[], np.ndarray]:
    rows = torch.from_numpy(u).unbind()

    def run() -> np.ndarray:
        state, outputs = None, []
        for row in rows:
            y, state = system.step(row, dt, state)
            outputs.append(y)
        return torch.stack(outputs).numpy()

    return run


def in_onnx(system, u: np.ndarray, dt: float, folder: Path, calls: int) -> Callable[[], np.ndarray]:
    sb.export_onnx(system, folder / "plant.onnx", dt, stateful=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(folder / "plant.onnx", options)
    start = np.array([json.loads(session.get_modelmeta().custom_metadata_map["initial_state"])], u.dtype)
    pieces = np.split(u[None], calls, axis=1)

    def run() -> np.ndarray:
        state, outputs = start, []
        for piece in pieces:
            y, state = session.run(None, {"u": piece, "state": state})
            outputs.append(y[0])
        return np.concatenate(outputs)

    return run


def row(case: Case, dtype: torch.dtype, folder: Path, peers: bool) -> tuple[str, list[Callable[[], np.ndarray]]]:
    system, u = copy.deepcopy(case.system).to(dtype), case.u.to(dtype).contiguous().numpy()
    assert system.order == ORDER
    runs = [in_c(system, u, case.dt, folder)]
    if peers:
        first = u[:PEER_STEPS]
        runs.append(in_torch(system, first, case.dt))
        runs += [in_onnx(system, first, case.dt, folder, calls) for calls in (PEER_STEPS, 1)]
    expected = copy.deepcopy(system).double()(u, case.dt).numpy()
    outputs = [run() for run in runs]
    errors = [np.abs(y - expected[: len(y)]).max() / np.abs(expected).max() for y in outputs]
    if not all(error < 1e-2 for error in errors):
        raise RuntimeError(f"{case.name}: the sides disagree, with the errors {errors}.")
    return f"| {case.name} | {'float' if dtype == torch.float32 else 'double'} | {errors[0]:.0e} |", runs


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peers", action="store_true", help="time the C alone")
    peers = not parser.parse_args().no_peers
    if shutil.which(COMPILER) is None:
        parser.error(f"{COMPILER} is not installed. Set CC to a C compiler that takes gcc's options, such as clang.")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    version = subprocess.run(
        [COMPILER, "--version"], capture_output=True, encoding="utf-8", errors="replace", check=True
    ).stdout
    print(f"{platform.platform()}, {version.splitlines()[0]} {' '.join(OPTIMISATION)}")
    print(f"onnxruntime {onnxruntime.__version__}")
    columns = ["System", "Type", "Error of C", "C", *(("`step`", "onnx", "onnx, whole run") if peers else ())]
    print(f"Microseconds a step\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:  # a loaded library may be locked
        types = torch.float32, torch.float64
        rows = [row(case, dtype, Path(tempfile.mkdtemp(dir=folder)), peers) for case in cases() for dtype in types]
        times = iter(best_times([run for _, runs in rows for run in runs], TURNS))
        for label, runs in rows:
            print(label + "".join(f" {1e6 * next(times) / len(run()):.3g} |" for run in runs))


if __name__ == "__main__":
    main()
