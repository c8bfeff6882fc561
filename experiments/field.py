"""`identify` on sixteen public data sets, beside SIPPY's N4SID, SysIdentPy and a GRU with the same time on one core.

A score is the free-run RMSE over the test output's standard deviation. The table has the median over the seeds.
"""

import argparse
import csv
import json
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import peers
import torch
from problems import FieldSet, field_names, field_set

import sigbilinear as sb

OURS = {"identify": False, "feedback": True}
PEERS = {"N4SID": peers.n4sid, "SysIdentPy": peers.frols, "GRU": peers.gru}
UNSEEDED = "N4SID", "SysIdentPy"


def identified(data: FieldSet, seed: int, **options) -> dict:
    """The score, the reported error in the same measure, and what was returned."""
    begun = time.perf_counter()
    model = sb.identify(*map(list, zip(*data.train, strict=True)), data.dt, seed=seed, progress=False, **options)
    seconds = time.perf_counter() - begun

    def predict(u: np.ndarray, first: np.ndarray) -> np.ndarray:
        return model(u, data.dt, state=model.infer_state(u[: len(first)], first, data.dt)).detach().numpy()

    reported, described = data.score(np.array(model.report.chosen.rmse)), f"{model.report.chosen.name} {model.order}"
    return {"score": data.score(data.errors(predict)), "reported": reported, "model": described, "seconds": seconds}


def measured(method: str, data: FieldSet, seconds: float, seed: int) -> dict:
    if method in OURS:
        return identified(data, seed, time_budget=seconds, feedback=OURS[method])
    return {"score": data.score(data.errors(PEERS[method](data, seconds, seed)))}


def remembered(path: Path | None, key: list, measure: Callable[[], dict]) -> dict:
    """A result from the file of JSON lines, where it is put if it is new. So a run can be resumed or shared out."""
    rows = map(json.loads, path.read_text(encoding="utf-8").splitlines()) if path and path.exists() else ()
    found = next((row for row in rows if row["key"] == key), None)
    if found is None:
        found = {"key": key, **measure()}
        if path:
            with path.open("a", encoding="utf-8") as stream:
                print(json.dumps(found), file=stream)
    return found


def prepare() -> None:
    """One thread, and the kernels compiled before anything is timed."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    u = np.random.default_rng(0).standard_normal(8000)
    sb.identify(u, np.tanh(u + np.roll(u, 1)), 1.0, effort=3, feedback=True, progress=False)


def summarise(results: dict[str, dict[str, list[dict]]], baselines: dict[str, dict[str, float]], budget: float) -> None:
    def median(name: str, method: str, of: Callable[[dict], float] = lambda run: run["score"]) -> float:
        return statistics.median(map(of, results[name][method]))

    for method in next(iter(results.values())):
        ratio = statistics.geometric_mean(median(name, method) / min(baselines[name].values()) for name in results)
        print(f"{method}: {ratio:.2f} times the best baseline in the geometric mean", end="")
        if method in OURS:
            behind = max((median(name, method) / baselines[name]["arx"], name) for name in results)
            errors = {name: median(name, method, lambda run: run["score"] / run["reported"]) for name in results}
            off = {name: round(ratio, 1) for name, ratio in errors.items() if not 0.5 <= ratio <= 2}
            longest = max(run["seconds"] for each in results.values() for run in each[method]) / budget
            print(f"; at worst {behind[0]:.2f} times ARX ({behind[1]}); longest run {longest:.2f} of the budget;")
            print(f"  test error within twice the reported on {len(results) - len(off)}, and not on {off}", end="")
        print()


def main(args: argparse.Namespace) -> None:
    with (args.data / "field" / "baselines.csv").open(encoding="utf-8", newline="") as stream:
        baselines = {
            row["set"]: {key: float(row[key]) for key in ("arx", "narx", "gru")} for row in csv.DictReader(stream)
        }
    prepare()
    print(f"{'':<18}" + "".join(f"{label:>12}" for label in (*args.methods, "ARX", "best of 3")))
    results = {}
    for name in args.sets or field_names(args.data):
        data = field_set(args.data, name)
        results[name] = {
            method: [
                remembered(
                    args.out,
                    [name, method, args.time_budget, seed],
                    partial(measured, method, data, args.time_budget, seed),
                )
                for seed in args.seeds[: 1 if method in UNSEEDED else None]
            ]
            for method in args.methods
        }
        scores = [statistics.median(run["score"] for run in runs) for runs in results[name].values()]
        scores += [baselines[name]["arx"], min(baselines[name].values())]
        print(f"{name:<18}" + "".join(f"{score:>12.3g}" for score in scores), flush=True)
    summarise(results, baselines, args.time_budget)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help="by default all")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder that holds the folder field")
    parser.add_argument("--methods", nargs="+", default=[*OURS, *PEERS], choices=[*OURS, *PEERS])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--time-budget", type=float, default=30.0)
    parser.add_argument("--out", type=Path, help="a file of results, to which new ones are added")
    main(parser.parse_args())
