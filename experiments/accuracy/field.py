"""`identify` on public data sets, beside other tools with the same time on one core: free runs, bands and forecasts.

A score is the free-run RMSE over the test output's standard deviation. Tables have the median over the seeds.
"""

import argparse
import itertools
import statistics
from functools import partial
from pathlib import Path

import numpy as np
import torch

import sigbilinear as sb
from experiments.accuracy import forecasts, peers
from experiments.accuracy.problems import FieldSet, field_names, field_set, field_table, prepare
from experiments.resuming import add_resume_option, remembered
from experiments.timing import timed

OURS = {"identify": False, "feedback": True}
PEERS = {"N4SID": peers.n4sid, "SysIdentPy": peers.frols, "GRU": peers.gru, "jax-sysid": peers.jax_sysid}
UNSEEDED = "N4SID", "SysIdentPy"
HOLDS = 1, 3, 10, 30, 100, 300  # steps between two switches
WORST = 3.0  # in a mean over sets, a score counts as this at most


def escapes(model: sb.BilinearSystem, data: FieldSet, steps: int = 5000) -> bool:
    """Whether a call refuses a run with the inputs held at the corners of their range, or switching between them."""
    u, random = np.concatenate([u for u, _ in data.train]), np.random.default_rng(1)
    is_high = [np.tile(corner, (steps, 1)) for corner in itertools.product([False, True], repeat=u.shape[1])]
    is_high += [(random.random((steps, u.shape[1])) < 0.5).repeat(hold, axis=0)[:steps] for hold in HOLDS]
    try:
        model(np.where(np.stack(is_high), u.max(axis=0), u.min(axis=0)), data.dt)
    except ValueError:
        return True
    return False


def identified(data: FieldSet, seed: int, **options) -> dict:
    """The score; the band and the reported error in the same measure; the forecasts; and what was returned."""
    u, y = map(list, zip(*data.train, strict=True))
    model, seconds = timed(sb.identify, u, y, data.dt, seed=seed, progress=False, **options)
    bands = []
    with torch.no_grad():
        runs_away = escapes(model, data)
    model.domain = None  # a test run that would be refused gets its score, which is then far above the cap

    def predict(u: np.ndarray, first: np.ndarray) -> np.ndarray:
        mean, std = model.simulate(u, data.dt, start=first)
        bands.append(std[len(first) :].square().mean(dim=0).sqrt().numpy())
        return mean.numpy()

    return {
        "score": data.score(data.errors(predict)),
        "band": data.score(np.array(bands)),
        "reported": data.score(np.array(model.report.chosen.rmse)),
        "model": f"{model.report.chosen.name} {model.order}",
        "seconds": seconds,
        "escapes": runs_away,
        **forecasts.of_model(model, data),
    }


def measured(method: str, data: FieldSet, seconds: float, seed: int) -> dict:
    if method in OURS:
        return identified(data, seed, time_budget=seconds, feedback=OURS[method])
    return {"score": data.score(data.errors(PEERS[method](data, seconds, seed)))}


def medians(runs: list[dict], arx: dict) -> dict:
    found = {"score": statistics.median(run["score"] for run in runs)}
    if "band" in runs[0]:
        found |= {key: statistics.median(run["score"] / run[key] for run in runs) for key in ("band", "reported")}
        found["forecasts"] = np.median([run["scores"] for run in runs], axis=0) / arx["scores"]
        found["covered"] = np.median([run["covered"] for run in runs], axis=0)
        found["escapes"] = any(run["escapes"] for run in runs)
        found["seconds"] = max(run["seconds"] for run in runs)
    return found


def best_baseline(row: dict[str, str]) -> float:
    return min(float(row[key]) for key in ("arx", "narx", "gru"))


def summarise(method: str, results: dict[str, dict], table: dict[str, dict[str, str]]) -> None:
    def mean_ratio(theirs: dict[str, float]) -> float:
        return statistics.geometric_mean(
            min(WORST, results[name]["score"]) / min(WORST, theirs[name]) for name in results
        )

    baselines = {name: best_baseline(table[name]) for name in results}
    wins = sum(results[name]["score"] < baselines[name] for name in results)
    print(f"  {method}: {mean_ratio(baselines):.2f} times the best baseline, and below it on {wins}")
    print(f"    above the cap on {[name for name, each in results.items() if not each['score'] <= WORST]}")
    if method not in OURS:
        return
    print(f"    {mean_ratio({name: float(table[name][method]) for name in results}):.2f} times the table's {method}")
    print(f"    escapes within the inputs' range on {[name for name, each in results.items() if each['escapes']]}")
    for key in "band", "reported":
        off = {name: round(each[key], 1) for name, each in results.items() if not 0.5 <= each[key] <= 2}
        print(f"    error over {key}: within a factor of 2 on {len(results) - len(off)}, and not on {off}")
    for h, ahead in enumerate(forecasts.HORIZONS):
        ratio = statistics.geometric_mean(each["forecasts"][h] for each in results.values())
        good = sum(0.88 <= each["covered"][h] <= 0.99 for each in results.values())
        print(f"    {ahead} ahead: {ratio:.2f} times ARX; the 95% bands cover 88 to 99% on {good}")
    print(f"    the longest run took {max(each['seconds'] for each in results.values()):.1f} s")


def main(args: argparse.Namespace) -> None:
    prepare()
    table, results = field_table(args.data), {method: {} for method in args.methods}
    print(f"{'':<18}" + "".join(f"{label:>12}" for label in (*args.methods, "best of 3")))
    for name in args.sets or field_names(args.data, args.parts):
        data = field_set(args.data, name)
        arx = remembered(args.resume, [name, "ARX"], partial(forecasts.of_arx, data))
        for method, found in results.items():
            seeds = args.seeds[: 1 if method in UNSEEDED else None]
            runs = [
                remembered(
                    args.resume,
                    [name, method, args.time_budget, seed],
                    partial(measured, method, data, args.time_budget, seed),
                )
                for seed in seeds
            ]
            found[name] = medians(runs, arx)
        scores = [*(found[name]["score"] for found in results.values()), best_baseline(table[name])]
        print(f"{name:<18}" + "".join(f"{score:>12.3g}" for score in scores), flush=True)
    for parts in ["build"], ["check"], ["build", "check"]:
        names = [name for name in results[args.methods[0]] if table[name]["part"] in parts]
        if {table[name]["part"] for name in names} == set(parts):
            print(f"{' and '.join(parts)}, {len(names)} sets")
            for method, found in results.items():
                summarise(method, {name: found[name] for name in names}, table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help="by default all of the parts")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder that holds the folder field")
    parser.add_argument("--parts", nargs="+", default=["build", "check"], choices=["build", "check"])
    parser.add_argument("--methods", nargs="+", default=[*OURS, *PEERS], choices=[*OURS, *PEERS])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--time-budget", type=float, default=30.0)
    add_resume_option(parser)
    main(parser.parse_args())
