"""What each part of `identify` is worth: the build sets with one recipe, or one of the last steps, taken out at a time.

No test data is read. Of three or more training recordings the second is scored, and otherwise the last 30% of each.
Every variant has the same effort. A ratio above 1 means that the part helps.
"""

import argparse
import math
import statistics
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from unittest.mock import patch

from experiments.accuracy.field import WORST, identified
from experiments.accuracy.problems import FieldSet, field_names, field_set, prepare
from experiments.resuming import add_resume_option, remembered
from sigbilinear.identification import settings
from sigbilinear.identification.race import recipes

# The setting that switches each step off.
STEPS = {"student": ("AMPLE", 0), "mean": ("MOST_MEMBERS", 1), "refit": ("LAST_FIT", 0.0)}


def without(part: str) -> AbstractContextManager:
    if part in STEPS:
        return patch.object(settings, *STEPS[part])
    return patch.object(recipes, "TABLE", [recipe for recipe in recipes.TABLE if part not in recipe.name])


def within_training(data: FieldSet) -> FieldSet:
    if len(data.train) < 3:
        return data.within_training(0.7)
    return FieldSet([data.train[0], *data.train[2:]], [data.train[1]], data.dt)


def main(args: argparse.Namespace) -> None:
    prepare()
    sets = {
        name: within_training(field_set(args.data, name)) for name in args.sets or field_names(args.data, ("build",))
    }

    def score(left_out: str, name: str, seed: int) -> float:
        measure = partial(identified, sets[name], seed, effort=args.effort, feedback=args.feedback)
        with without(left_out):
            return min(
                WORST, remembered(args.resume, [name, left_out, args.effort, args.feedback, seed], measure)["score"]
            )

    def scores(left_out: str) -> dict[str, float]:
        return {name: statistics.geometric_mean(score(left_out, name, seed) for seed in args.seeds) for name in sets}

    whole = scores("nothing")
    for left_out in args.without:
        ratios = sorted((value / whole[name], name) for name, value in scores(left_out).items())
        logarithms = [math.log(ratio) for ratio, _ in ratios]
        mean = statistics.mean(logarithms)
        error = statistics.stdev(logarithms) / len(ratios) ** 0.5 if len(ratios) > 1 else math.nan
        ends = ", ".join(f"{name} {ratio:.2f}" for ratio, name in (ratios[0], *ratios[-2:]))
        print(f"without {left_out:<12}{math.exp(mean):.2f} +/- {error:.2f}   {ends}", flush=True)


if __name__ == "__main__":
    words = list(
        dict.fromkeys(word for recipe in recipes.TABLE for word in recipe.name.split(", ") if word != "linear")
    )
    words += STEPS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help="by default all that are marked build")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder that holds the folder field")
    parser.add_argument("--without", nargs="+", default=words, choices=words, help="steps, or recipes by name")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--effort", type=float, default=30.0)
    parser.add_argument("--feedback", action="store_true")
    add_resume_option(parser)
    main(parser.parse_args())
