"""`identify` on the paper's problem and on measured benchmarks, beside published scores. Test sets are only scored."""

import argparse
import statistics
from functools import partial
from pathlib import Path

import torch

import sigbilinear as sb
from experiments.accuracy.problems import PROBLEMS, Problem, prepare
from experiments.resuming import add_resume_option, remembered
from experiments.timing import timed


def scores(problem: Problem, system: sb.BilinearSystem) -> list[float]:
    def predict(u: torch.Tensor, first: torch.Tensor) -> torch.Tensor:
        state = system.infer_state(u[:, : problem.window], first, problem.dt) if problem.window else None
        return system(u, problem.dt, state=state)

    return problem.scores(predict)


def long_run_peak(problem: Problem, system: sb.BilinearSystem) -> float:
    """The largest deviation from the mean output in a run of a million steps, over the largest in the training data."""
    rows, generator = problem.u.flatten(0, 1), torch.Generator().manual_seed(1)
    first = torch.randint(len(rows), (2000, 1), generator=generator)
    y = system(rows[(first + torch.arange(500)).flatten() % len(rows)], problem.dt).detach()
    mean = problem.y.mean(dim=(0, 1))
    return float((y - mean).abs().max() / (problem.y - mean).abs().max())


def show(label: str, order: object, values: list[float], note: str = "") -> None:
    print(f"{label:<28}{order!s:>7}  " + " / ".join(f"{value:.3g}" for value in values) + f"  {note}", flush=True)


def measured(problem: Problem, **options) -> dict:
    system, seconds = timed(sb.identify, problem.u, problem.y, problem.dt, progress=False, **options)
    system.domain = None  # so that a run which escapes shows as a number
    return {
        "seconds": seconds,
        "scores": scores(problem, system),
        "order": system.order,
        "peak": long_run_peak(problem, system),
        "report": str(system.report),
    }


def run(name: str, args: argparse.Namespace) -> None:
    problem = PROBLEMS[name](args.data)
    print(f"\n{name}: RMSE {problem.unit} on {' / '.join(problem.tests)}")
    order, results = args.max_order or problem.max_order, []
    for seed in args.seeds:
        options = {"max_order": order, "time_budget": args.time_budget, "feedback": args.feedback, "seed": seed}
        found = remembered(args.resume, [name, options], partial(measured, problem, **options))
        results.append(found["scores"])
        note = f"{found['seconds']:.0f} s, long-run peak {found['peak']:.2f}"
        show(f"identify, seed {seed}", found["order"], found["scores"], note)
        print(found["report"])
    show("identify, median", "", [statistics.median(column) for column in zip(*results, strict=True)])
    for label, values in problem.published.items():
        show(f"published: {label}", "", list(values))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help=f"any of {', '.join(PROBLEMS)}")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of the measured data sets")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--time-budget", type=float, default=300.0)
    parser.add_argument("--max-order", type=int)
    parser.add_argument("--feedback", action="store_true")
    add_resume_option(parser)
    arguments = parser.parse_args()
    prepare()
    for each in arguments.problems:
        run(each, arguments)
