"""BilinearRNN against nn.GRU, nn.LSTM and torch-slices, in the same network and for the same time.

    pip install --no-deps aeon torch-slices
    python experiments/sequences.py

Every run has one thread. For each task, layer and seed, the learning rate is chosen on validation data; the test data
is scored for that rate alone. Each run is written to --log as it ends, and is not repeated if it is there already.
"""

import argparse
import itertools
import json
import multiprocessing
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import sequence_data as data
import torch
from torch import Tensor, nn

import sigbilinear as sb

LAYERS = "BilinearRNN", "nn.GRU", "nn.LSTM", "torch-slices"
RATES = 3e-3, 1e-2, 3e-2
WIDTH, BATCH = 64, 16
WORD_PROBLEM, LONGEST_TRAINED, TESTED_LETTERS = "A5", 20, (5, 20, 50, 200)
LETTERS_IN_A_BATCH, MASTERED = 1280, 0.7
SECONDS = {"JapaneseVowels": 10, "BasicMotions": 10, "GunPoint": 10, WORD_PROBLEM: 60}  # 30 for the longer series
# The recurrent mode is its faster one on a CPU. At its default scale of 1 it overflows on the longer series.
SLICES_OPTIONS = {"use_parallel": False, "scale": 0.1}


class Layer(nn.Module):
    """(x, dt) → the states (L, B, WIDTH). Ours alone takes step lengths; where they vary, x has them too."""

    def __init__(self, kind: str, inputs: int, task: str) -> None:
        super().__init__()
        self.kind = kind
        if kind == "torch-slices":
            import slices

            path_mode = "increments" if task == WORD_PROBLEM else "values"  # the better of the two in validation
            self.core = slices.SLiCE(inputs, WIDTH, path_mode=path_mode, **SLICES_OPTIONS)
        else:
            self.core = {"BilinearRNN": sb.BilinearRNN, "nn.GRU": nn.GRU, "nn.LSTM": nn.LSTM}[kind](inputs, WIDTH)

    def forward(self, x: Tensor, dt: Tensor | float = 1.0) -> Tensor:
        if self.kind == "torch-slices":
            return self.core(x.transpose(0, 1)).transpose(0, 1)
        return self.core(x, dt=dt)[0] if self.kind == "BilinearRNN" else self.core(x)[0]


def head(classes: int) -> nn.Module:
    return nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, classes))


class Classifier(nn.Module):
    """The layer, its mean over time, and a linear head."""

    def __init__(self, kind: str, task: str, like: data.Series) -> None:
        super().__init__()
        self.layer, self.head = Layer(kind, like.x.shape[-1], task), head(int(like.labels.max()) + 1)

    def forward(self, series: data.Series) -> Tensor:
        shares = (series.dt / series.dt.sum(0)).unsqueeze(-1)
        return self.head((self.layer(series.x, series.dt) * shares).sum(0))


def train(network: nn.Module, next_batch: Callable[[], tuple[Tensor, Tensor]], rate: float, seconds: float) -> int:
    """AdamW on `next_batch()`, which gives scores and labels. The rate falls to zero over the second half."""
    optimiser = torch.optim.AdamW(network.parameters(), rate, betas=(0.9, 0.99), fused=True)
    next_batch()[0].sum().backward()  # loading and compiling are not training time
    begun, steps = time.perf_counter(), 0
    while (left := 1 - (time.perf_counter() - begun) / seconds) > 0:
        optimiser.param_groups[0]["lr"] = rate * min(1, 2 * left)
        optimiser.zero_grad()
        nn.functional.cross_entropy(*next_batch(), label_smoothing=0.1).backward()
        if nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            optimiser.step()
        steps += 1
    return steps


def accuracy(scores: Tensor, labels: Tensor) -> float:
    return float((scores.argmax(-1) == labels).float().mean())


def merit(scores: Tensor, labels: Tensor) -> list[float]:
    """What the learning rate is chosen by: accuracy, and between equals the loss."""
    return [accuracy(scores, labels), -float(nn.functional.cross_entropy(scores, labels).nan_to_num(1e9))]


def classify(task: str, kind: str, seed: int, rate: float, seconds: float) -> dict:
    training, validation, test = data.splits(task, seed)
    network = Classifier(kind, task, training)

    def next_batch() -> tuple[Tensor, Tensor]:
        batch = training.subset(torch.randperm(len(training.labels))[:BATCH])
        return network(batch), batch.labels

    steps = train(network, next_batch, rate, seconds)
    with torch.no_grad():
        scores = {"validation": merit(network(validation), validation.labels)}
        return scores | {"test": [accuracy(network(test), test.labels)], "steps": steps}


def multiply(task: str, kind: str, seed: int, rate: float, seconds: float) -> dict:
    """Name the product so far at every letter. Words start with two letters, and gain one as the last is mastered."""
    network = nn.Sequential(nn.Embedding(data.GROUP_ORDER, WIDTH), Layer(kind, WIDTH, task), head(data.GROUP_ORDER))
    generator, length, recent = torch.Generator().manual_seed(seed), 2, 0.0

    def next_batch() -> tuple[Tensor, Tensor]:
        nonlocal length, recent
        if recent > MASTERED and length < LONGEST_TRAINED:
            length, recent = length + 1, 0.0
        letters, products = data.words(length, LETTERS_IN_A_BATCH // length, generator)
        scores = network(letters)
        recent += 0.1 * (accuracy(scores[-1], products[-1]) - recent)
        return scores.flatten(0, 1), products.flatten()

    steps = train(network, next_batch, rate, seconds)
    with torch.no_grad():
        letters, products = data.words(LONGEST_TRAINED, 1000, generator)
        validation = merit(network(letters).flatten(0, 1), products.flatten())
        letters, products = data.words(max(TESTED_LETTERS), 1000, generator)
        scores = network(letters)
    test = [accuracy(scores[k - 1], products[k - 1]) for k in TESTED_LETTERS]
    return {"validation": validation, "test": test, "steps": steps}


def run(key: tuple) -> dict:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # vanishing gradients would slow the peers down
    torch.manual_seed(key[2])
    return {"key": key, **(multiply if key[0] == WORD_PROBLEM else classify)(*key)}


def chosen(results: list[dict], task: str, kind: str) -> list[dict]:
    """For each seed, the run whose rate did best in validation."""
    own = sorted((r for r in results if tuple(r["key"][:2]) == (task, kind)), key=lambda r: r["key"][2])
    return [max(runs, key=lambda r: r["validation"]) for _, runs in itertools.groupby(own, lambda r: r["key"][2])]


def report(results: list[dict], tasks: list[str], layers: list[str]) -> None:
    def row(title: str, cells: list[str]) -> None:
        print(f"{title:<24}" + "".join(f"{cell:>22}" for cell in cells))

    def accuracies(title: str, task: str, place: int) -> list[float]:
        values = [[r["test"][place] for r in chosen(results, task, kind)] for kind in layers]
        row(title, [f"{statistics.mean(v):.3f} ({min(v):.2f}-{max(v):.2f})" for v in values])
        return [statistics.mean(v) for v in values]

    row("\nTest accuracy: mean (range)", layers)
    means = [accuracies(task, task, 0) for task in tasks if task != WORD_PROBLEM]
    if means:
        row("Mean", [f"{statistics.mean(column):.3f}" for column in zip(*means, strict=True)])
    if WORD_PROBLEM in tasks:
        for place, letter in enumerate(TESTED_LETTERS):
            accuracies(f"A5, letter {letter}", WORD_PROBLEM, place)
    row("\nTraining steps", layers)
    for task in tasks:
        row(task, [f"{statistics.mean(r['steps'] for r in chosen(results, task, kind)):.0f}" for kind in layers])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    tasks = [*data.DATA_SETS, WORD_PROBLEM]
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=tasks)
    parser.add_argument("--layers", nargs="+", choices=LAYERS, default=list(LAYERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--time-factor", type=float, default=1.0, help="multiplies every run's training time")
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time, at most one a core")
    parser.add_argument("--log", type=Path, default=Path("results/sequences.jsonl"))
    args = parser.parse_args()
    keys = [
        (task, kind, seed, rate, args.time_factor * SECONDS.get(task, 30))
        for task, seed, rate, kind in itertools.product(args.tasks, args.seeds, RATES, args.layers)
    ]
    args.log.parent.mkdir(parents=True, exist_ok=True)
    args.log.touch()
    done = {
        tuple(result["key"]): result for result in map(json.loads, args.log.read_text(encoding="utf-8").splitlines())
    }
    with multiprocessing.get_context("spawn").Pool(args.jobs) as pool, args.log.open("a", encoding="utf-8") as log:
        for result in pool.imap_unordered(run, [key for key in keys if key not in done]):
            done[result["key"]] = result
            print(json.dumps(result), file=log, flush=True)
    report([done[key] for key in keys], args.tasks, args.layers)


if __name__ == "__main__":
    main()
