"""BilinearRNN against nn.GRU, nn.LSTM and a minGRU in the same networks, for the same steps and for the same time.

    pip install --no-deps aeon pmdarima
    bible -l100000 gen1:1-rev22:21 > kjv.txt    # from Debian's package bible-kjv
    python -m experiments.accuracy.sequences --text kjv.txt

Every run has one thread. For each task, budget, layer and seed, the learning rate is chosen on validation data.
The test score is that of this rate alone.
"""

import argparse
import itertools
import math
import multiprocessing
import statistics
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

import sigbilinear as sb
from experiments.accuracy.sequence_data import DATA_SETS
from experiments.accuracy.sequence_tasks import TASKS, Trial
from experiments.resuming import add_resume_option, remembered
from experiments.timing import best_times

OURS = "BilinearRNN"
LAYERS = OURS, "nn.GRU", "nn.LSTM", "minGRU"
BUDGETS = "steps", "time"
RATES = 3e-3, 1e-2, 3e-2


class Key(NamedTuple):
    task: str
    budget: str
    layer: str
    seed: int
    rate: float


class MinGRU(nn.Module):
    """h ← (1 − z) h + z c, where z and c see the input alone (Feng and others, arXiv:2410.01201).

    At these sizes on a CPU, this loop is quicker than a parallel scan.
    """

    def __init__(self, inputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.projections = nn.ModuleList(nn.Linear(size, 2 * width) for size in [inputs, *[width] * (depth - 1)])

    def forward(self, x: Tensor) -> tuple[Tensor]:
        for projection in self.projections:
            gates, candidates = projection(x).chunk(2, dim=-1)
            states = [torch.zeros_like(gates[0])]
            for gate, candidate in zip(gates.sigmoid(), candidates, strict=True):
                states.append(states[-1].lerp(candidate, gate))
            x = torch.stack(states[1:])
        return (x,)


KINDS = {OURS: sb.BilinearRNN, "nn.GRU": nn.GRU, "nn.LSTM": nn.LSTM, "minGRU": MinGRU}


class Layer(nn.Module):
    """(x, dt) → the states. Ours alone takes step lengths; where they vary, x has them too."""

    def __init__(self, kind: str, *sizes: int) -> None:
        super().__init__()
        self.kind, self.sizes, self.core = kind, sizes, KINDS[kind](*sizes)

    def forward(self, x: Tensor, dt: Tensor | float = 1.0) -> Tensor:
        self.last_call = x.detach().requires_grad_(x.requires_grad), dt
        return self.core(x, dt=dt)[0] if self.kind == OURS else self.core(x)[0]

    def lead_over_gru(self) -> float:
        """How many times as fast as nn.GRU it goes forwards and backwards through its last batch."""

        def step(layer: Layer) -> None:
            layer(*self.last_call).square().mean().backward()

        theirs, ours = best_times([partial(step, Layer("nn.GRU", *self.sizes)), partial(step, self)], turns=5)
        return theirs / ours


def train(trial: Trial, key: Key) -> int:
    """AdamW, whose rate falls to zero over the second half of the budget. Gives the number of steps."""
    task, parameters = TASKS[key.task], list(trial.network.parameters())
    optimiser = torch.optim.AdamW(parameters, key.rate, betas=(0.9, 0.99), fused=True)
    trial.loss().backward()  # loading and compiling are not training time
    begun = time.process_time()
    for steps in itertools.count():
        spent = steps / task.steps if key.budget == "steps" else (time.process_time() - begun) / task.seconds
        if spent >= 1:
            return steps
        optimiser.param_groups[0]["lr"] = key.rate * min(1, 2 * (1 - spent))
        optimiser.zero_grad()
        trial.loss().backward()
        if nn.utils.clip_grad_norm_(parameters, 1.0).isfinite():
            optimiser.step()


def run(text: Path, key: Key) -> dict:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # vanishing gradients would slow the peers down
    torch.manual_seed(key.seed)
    trial = TASKS[key.task].trial(partial(Layer, key.layer), key.seed, text)
    result = {"steps": train(trial, key)}
    if key.layer == OURS:
        result["lead"] = next(part for part in trial.network.modules() if isinstance(part, Layer)).lead_over_gru()
    with torch.no_grad():
        merit = [-math.inf if math.isnan(value) else value for value in trial.merit()]
        return result | {"validation": merit, "test": trial.test()}


def chosen(results: dict[Key, dict], task: str, budget: str, layer: str) -> list[dict]:
    """For each seed, the run whose rate did best in validation."""
    own = sorted(key for key in results if key[:3] == (task, budget, layer))
    by_seed = itertools.groupby(own, lambda key: key.seed)
    return [max((results[key] for key in keys), key=lambda run: run["validation"]) for _, keys in by_seed]


def report(results: dict[Key, dict], tasks: list[str], budget: str, layers: list[str]) -> None:
    def row(title: str, cells: list[str]) -> None:
        print(f"{title:<34}" + "".join(f"{cell:>26}" for cell in cells))

    def spread(values: list[float]) -> str:
        return f"{statistics.mean(values):.4g} ({min(values):.3g}-{max(values):.3g})"

    runs = {task: [chosen(results, task, budget, layer) for layer in layers] for task in tasks}
    print()
    row(f"Equal {budget}: mean (range)", layers)
    for task in tasks:
        for place, score in enumerate(TASKS[task].scores):
            row(f"{task}, {score}", [spread([run["test"][place] for run in seeds]) for seeds in runs[task]])
    if set(DATA_SETS) <= set(tasks):
        scores = [[run["test"][0] for task in DATA_SETS for run in runs[task][i]] for i in range(len(layers))]
        row("Mean of the six sets", [f"{statistics.mean(column):.3f}" for column in scores])
    print()
    row("Training steps", [*layers, "Our last lead over nn.GRU"])
    for task in tasks:
        leads = [run["lead"] for seeds in runs[task] for run in seeds if "lead" in run]
        steps = [f"{statistics.mean(run['steps'] for run in seeds):.0f}" for seeds in runs[task]]
        row(task, [*steps, spread(leads) if leads else ""])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--text", type=Path, help="a file of plain text, for the tasks words and letters")
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--budgets", nargs="+", choices=BUDGETS, default=list(BUDGETS))
    parser.add_argument("--layers", nargs="+", choices=LAYERS, default=list(LAYERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time, at most one a core")
    add_resume_option(parser)
    args = parser.parse_args()
    if {"words", "letters"} & set(args.tasks) and not (args.text and args.text.is_file()):
        parser.error("the tasks words and letters need --text, a file of plain text")
    keys = [Key(*parts) for parts in itertools.product(args.tasks, args.budgets, args.layers, args.seeds, RATES)]
    with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
        results = pool.starmap(remembered, [(args.resume, list(key), partial(run, args.text, key)) for key in keys], 1)
    for budget in args.budgets:
        report(dict(zip(keys, results, strict=True)), args.tasks, budget, args.layers)


if __name__ == "__main__":
    main()
