"""Speed against the peers, in one run on two threads. Each row checks that both sides agree before it is timed.

The two sides are timed in turn, several times, and the best time of each counts. Peak memory is the growth of a fresh
process's resident set during one call, on Linux only. signatory, pySigLib and torch-slices must be installed.
"""

import argparse
import itertools
import os
import platform
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import sigbilinear as sb
from experiments import timing
from experiments.memory import peak_memory, reset_peak
from experiments.speed import benchmark_cases as cases
from experiments.speed import benchmark_layers as layer_cases
from experiments.speed import benchmark_paths as path_cases
from experiments.speed.benchmark_cases import DT, Case
from sigbilinear import plants

THREADS = 2


def best_times(calls: list, patience: float = 2.0) -> list[float]:
    return timing.best_times(calls, stay=0.15, patience=patience)


def own_peak(name: str, side: int) -> float:
    """MiB that one call adds, after a small call has loaded the code."""
    torch.set_num_threads(THREADS)
    build = {**cases.TARGETS, **cases.MEMORY, **layer_cases.TRAINING}[name]
    [build(small=True).ours, *build(small=True).peers.values()][side]()
    case = build()
    before = reset_peak()
    [case.ours, *case.peers.values()][side]()
    return (peak_memory() - before) / 2**20


def peak(name: str, side: int) -> float:
    # A fixed threshold makes the allocator return large blocks at once, so that setting up cannot hide the call's own.
    return timing.in_fresh_process(own_peak, name, side, MALLOC_MMAP_THRESHOLD_="131072")


def require_agreement(name: str, case: Case) -> None:
    ours = case.ours()
    for label in case.same_result:
        for mine, theirs in zip(ours, case.peers[label](), strict=True):
            difference = float((mine - theirs).abs().max() / theirs.abs().max())
            if not difference < case.tolerance:
                raise SystemExit(f"{name}: we and {label} differ by {difference:.1e}")


def compare(name: str, case: Case, memory: int = 0) -> dict[str, float]:
    """Print a row for each peer, with the memory of the first `memory` of them, and give the ratios."""
    require_agreement(name, case)
    own, *others = best_times([case.ours, *case.peers.values()])
    ours_peak, ratios = peak(name, 0) if memory else None, {}
    for side, (label, other) in enumerate(zip(case.peers, others, strict=True), start=1):
        peaks = f"{ours_peak:7.0f} {peak(name, side):7.0f}" if side <= memory else ""
        print(f"{name:<44}{label:<22}{1e3 * own:9.2f} {1e3 * other:9.1f} {other / own:8.1f}x {peaks}", flush=True)
        ratios[f"{name}\nagainst {label}"] = other / own
    return ratios


def heading(title: str) -> None:
    print(f"\n{title:<44}{'peer':<22}{'ours, ms':>9} {'peer, ms':>9} {'ratio':>9} {'MiB':>7} {'peer':>7}")


def targets(chart: Path) -> None:
    heading("Main cases")
    ratios = {}
    for name, build in cases.TARGETS.items():
        ratios |= compare(name, build(), memory=3)
    ratios = {label: ratio for label, ratio in ratios.items() if "allocate" not in label}
    figure, ax = plt.subplots(figsize=(8, 6), layout="constrained")
    ax.bar_label(
        ax.barh(list(ratios), list(ratios.values())), [f" {ratio:,.1f}×" for ratio in ratios.values()], fontsize=8
    )
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlim=(0.5, 4 * max(ratios.values())), xlabel="times as fast as the peer, on two CPU threads")
    ax.tick_params(axis="y", labelsize=8)
    ax.invert_yaxis()
    chart.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(chart, dpi=110)


def layers(memory: bool) -> None:
    heading("The sequence layer")
    for name, build in (layer_cases.INFERENCE | layer_cases.TRAINING).items():
        compare(name, build(), memory=int(memory and name in layer_cases.TRAINING))
    times_at_tenfold(layer_cases.SCALING)


def paths(shapes: list) -> None:
    print("\nPaths: ours in ms, and times as fast as pySigLib")
    print(f"{'batch, length, channels, depth':<32}" + "".join(f"{work:>20}" for work in path_cases.WORKS))
    ratios = []
    for shape in shapes:
        print(f"{shape!s:<32}", end="")
        for work, options in path_cases.WORKS.items():
            case = path_cases.case(shape, *options)
            require_agreement(f"{work} of {shape}", case)
            own, *others = timing.best_times([case.ours, *case.peers.values()], turns=4, stay=0.03, patience=0.3)
            ratios.append(min(others) / own)
            print(f"{1e3 * own:13.3f} {ratios[-1]:5.1f}x", end="")
        print(flush=True)
    print(f"Geometric mean {statistics.geometric_mean(ratios):.2f}, least {min(ratios):.2f}")


def short_calls() -> None:
    lengths, kinds = (1, 2, 8, 64, 256, 1024), (sb.BilinearRNN, torch.nn.GRU, torch.nn.LSTM)
    print("\nOne run, from a given state: ours in us, and times as fast as the faster of nn.GRU and nn.LSTM")
    print(f"{'inputs -> width, gradients':<28}" + "".join(f"{f'length {length}':>14}" for length in lengths))
    for gradients, (inputs, width) in itertools.product((False, True), layer_cases.STREAMING_SIZES):
        label = f"{inputs} -> {width}, {'on' if gradients else 'off'}"
        print(f"{label:<28}", end="")
        for length in lengths:
            calls = [layer_cases.short_call(kind, inputs, width, length) for kind in kinds]
            with torch.set_grad_enabled(gradients):
                own, *others = timing.best_times(calls, turns=3, stay=0.02)
            print(f"{1e6 * own:8.0f} {min(others) / own:4.1f}x", end="")
        print(flush=True)


def weights() -> None:
    print("\nA training step at 64 -> 128 against a new layer's, with all weights standard normal times a factor")
    for factor in 1e-30, 1e-10, 1e-3, 1.0, 30.0, 1e4, 1e10:
        new, other = best_times([layer_cases.scaled_weights(None), layer_cases.scaled_weights(factor)])
        print(f"{factor:<44g}{other / new:5.2f}x as long", flush=True)


def single_steps() -> None:
    print("\nA call of length 1: ours and nn.GRU's in us, and times as fast")
    works = "no gradients", "with gradients", "and backwards"
    print(f"{'width, batch':<16}" + "".join(f"{work:>26}" for work in works))
    for width, batch in itertools.product((16, 64, 256), (1, 32, 256)):
        print(f"{width:>5}, {batch:<9}", end="")
        for work in works:
            kinds = sb.BilinearRNN, torch.nn.GRU
            ours, theirs = best_times([layer_cases.one_step(kind, width, batch, work) for kind in kinds], patience=0.5)
            print(f"{1e6 * ours / 20:12.0f} {1e6 * theirs / 20:6.0f} {theirs / ours:5.2f}x", end="")
        print(flush=True)
    plain, cell, u = cases.reduced(26), torch.nn.GRUCell(2, 26), torch.randn(1, 2)
    A, signals = (
        torch.cat([plain.A, torch.randn(4, 26, 26) / 26]),
        (torch.randn(4, 26), torch.randn(4, 2), torch.ones(4)),
    )
    systems = {
        "BilinearSystem": plain,
        "FeedbackSystem, sampled": sb.FeedbackSystem(A, plain.C, plain.s0, *signals, sample_time=DT),
        "FeedbackSystem, Runge-Kutta": sb.FeedbackSystem(A, plain.C, plain.s0, *signals, max_step=DT),
    }
    state = plain.s0.detach().unsqueeze(0)
    for (name, system), gradients in itertools.product(systems.items(), (False, True)):
        with torch.set_grad_enabled(gradients):
            ours, theirs = best_times([partial(system.step, u, DT, state), partial(cell, u, state)])
        print(
            f"{name}, gradients {'on' if gradients else 'off'}: {1e6 * ours:.0f} us, nn.GRUCell {1e6 * theirs:.0f} us"
        )


def dense() -> None:
    """The rows that move most between runs, on their own so that they can be repeated."""
    heading("The dense rollout")
    for name, build in cases.DENSE.items():
        compare(name, build())
    single, double = best_times([cases.rollout(dtype=dtype).ours for dtype in (torch.float32, torch.float64)])
    print(f"Order 26 in float64 takes {double / single:.1f} times as long as in float32")


def shapes() -> None:
    heading("Other shapes")
    for name, build in cases.SHAPES.items():
        compare(name, build())


@torch.no_grad()
def absolute() -> None:
    system, u, square = cases.reduced(26), cases.noise(256, 2), torch.randn(1024, 1024)
    calls = [
        lambda: system(u, DT),
        lambda: square @ square,
        lambda: plants.ReactionDiffusion().simulate(u, DT),
    ]
    rollout, multiply, plant = best_times(calls)
    terms = cases.series_terms(system, u)
    rate, peak_rate = 2 * (2 + terms) * 26**2 * u[..., 0].numel() / rollout, 2 * 1024**3 / multiply
    print(
        f"\nOrder-26 rollout: {rate / 1e9:.0f} GFLOP/s at {terms:.1f} terms a step, "
        f"{rate / peak_rate:.0%} of torch's {peak_rate / 1e9:.0f} GFLOP/s matrix multiply"
    )
    print(f"Order 26 against the plant of 1,000 states, batch 256: {plant / rollout:.0f}x")


def times_at_tenfold(builds: dict) -> None:
    print("\nTime at ten times the size")
    for name, build in builds.items():
        # Ten small calls in a row, since the best of many short timings would dodge noise that one long call cannot.
        ten_small, large = best_times([partial(lambda call: [call() for _ in range(10)], build(1)), build(10)])
        print(f"{name:<44}{10 * large / ten_small:5.1f}x", flush=True)


def scaling() -> None:
    times_at_tenfold(cases.SCALING)
    for name in cases.MEMORY:
        print(f"{name:<44}{timing.timed(cases.MEMORY[name]().ours)[1]:5.1f} s, {peak(name, 0):.0f} MiB", flush=True)


def first_prediction(build: str, cache: str) -> float:
    """In a bare interpreter, since a process of `in_fresh_process` has imported this script, and so the library."""
    work = f"import sigbilinear as sb; {build}(torch.ones(1, 9, 2), dt=0.01)"
    script = f"import torch; from experiments.timing import timed; print(timed(exec, {work!r}, globals())[1])"
    return float(subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"NUMBA_CACHE_DIR": cache}))


def start_up() -> None:
    print("\nSeconds from importing torch to the first prediction")
    for build in (
        "sb.BilinearRNN(2, 32)",
        "sb.SignatureModel(2, 1, 5)",
        "sb.BilinearSystem(torch.ones(3, 8, 8), torch.ones(1, 8), torch.ones(8))",
    ):
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (first_prediction(build, cache) for _ in range(4))
        print(
            f"{build.split('(')[0]:<44}first ever {first:.1f}, later {min(later):.2f} to {max(later):.2f}", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default all")
    parser.add_argument("--chart", type=Path, default=Path("results/speed.png"))
    parser.add_argument("--no-memory", action="store_true", help="skip the layers' memory, which does not vary")
    parser.add_argument("--shape", nargs=4, type=int, action="append", help="of paths: batch, length, channels, depth")
    args = parser.parse_args()
    torch.set_num_threads(THREADS)
    print(f"{platform.machine()}, {THREADS} threads, torch {torch.__version__}, {sb.__name__} on the CPU")
    parts = {
        "targets": lambda: targets(args.chart),
        "layers": lambda: layers(not args.no_memory),
        "weights": weights,
        "single_steps": single_steps,
        "short_calls": short_calls,
        "paths": lambda: paths(args.shape or path_cases.SHAPES),
        "dense": dense,
        "shapes": shapes,
        "absolute": absolute,
        "scaling": scaling,
        "start_up": start_up,
    }
    for part in args.parts or parts:
        parts[part]()
