"""The effort that `identify` fits into a time budget, with one worker and with more. Run nothing else meanwhile."""

import argparse
from pathlib import Path

import sigbilinear as sb
from experiments.accuracy.problems import field_set, prepare
from experiments.timing import timed

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["cstr", "unbalanced_disk", "f16"])
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder that holds the folder field")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--time-budget", type=float, default=120.0)
    parser.add_argument("--feedback", action="store_true")
    args = parser.parse_args()
    prepare()
    options = {"time_budget": args.time_budget, "feedback": args.feedback, "progress": False}
    for name in args.sets:
        data, efforts = field_set(args.data, name), []
        u, y = map(list, zip(*data.train, strict=True))
        for n_jobs in 1, args.jobs:
            model, seconds = timed(sb.identify, u, y, data.dt, n_jobs=n_jobs, **options)
            efforts.append(model.report.effort)
            print(f"{name}, {n_jobs} workers: effort {efforts[-1]:.0f} in {seconds:.0f} s")
        print(f"{name}: {efforts[1] / efforts[0]:.2f} times the work", flush=True)
