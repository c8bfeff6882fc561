"""What each part of `identify` is worth: the sixteen sets with one part taken out at a time.

No test data is read. The first 70% of each training recording is fitted and the rest is scored, with the same effort
for every variant. A ratio above 1 means that the part helps.
"""

import argparse
import math
import statistics
from functools import partial
from pathlib import Path
from unittest.mock import patch

from field import identified, prepare, remembered
from problems import field_names, field_set

from sigbilinear.identification import course, lines, search
from sigbilinear.identification.fitting.trial import Fitter
from sigbilinear.identification.starts import arx, closed_form

_horizons = search.Search.horizons

WITHOUT = {
    "nothing": partial(patch.dict, {}),
    "averaging": partial(patch.object, course, "_SHORT", 0),
    "teachers": partial(patch, "sigbilinear.identification.api.Options", partial(search.Options, teachers=False)),
    "signature starts": partial(patch.object, lines, "_from_signature", lambda *_: iter(())),
    "subspace starts": partial(patch.object, closed_form, "STRIDES", ()),
    "ARX starts but the first": partial(patch.object, arx, "LAGS", ()),
    "short segments": partial(patch.object, search.Search, "horizons", lambda self: _horizons(self)[-1:]),
    "descent": partial(patch.object, Fitter, "descends", lambda *_: False),
    "Gauss-Newton": partial(
        patch.multiple,
        "sigbilinear.identification.fitting.trial",
        _MOST_BILINEAR=0,
        _MOST_OTHER=0,
        _MOST_ON_SHORT_DATA=0,
    ),
}


def main(args: argparse.Namespace) -> None:
    prepare()
    sets = {name: field_set(args.data, name).within_training(0.7) for name in args.sets or field_names(args.data)}

    def score(part: str, name: str, seed: int) -> float:
        key = [name, part, args.effort, args.feedback, seed]
        with WITHOUT[part]():
            return remembered(
                args.out, key, partial(identified, sets[name], seed, effort=args.effort, feedback=args.feedback)
            )["score"]

    def scores(part: str) -> dict[str, float]:
        return {name: statistics.geometric_mean(score(part, name, seed) for seed in args.seeds) for name in sets}

    whole = scores("nothing")
    for part in args.parts:
        ratios = sorted((value / whole[name], name) for name, value in scores(part).items())
        logarithms = [math.log(ratio) for ratio, _ in ratios]
        mean = statistics.mean(logarithms)
        error = statistics.stdev(logarithms) / len(ratios) ** 0.5 if len(ratios) > 1 else math.nan
        ends = ", ".join(f"{name} {ratio:.2f}" for ratio, name in (ratios[0], *ratios[-2:]))
        print(f"without {part:<26}{math.exp(mean):.2f} +/- {error:.2f}   {ends}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help="by default all")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder that holds the folder field")
    parser.add_argument("--parts", nargs="+", default=list(WITHOUT)[1:], choices=list(WITHOUT))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--effort", type=float, default=20.0)
    parser.add_argument("--feedback", action="store_true")
    parser.add_argument("--out", type=Path, help="a file of results, to which new ones are added")
    main(parser.parse_args())
