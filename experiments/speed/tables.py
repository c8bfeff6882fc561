"""`read_recording` beside `pandas.read_csv` on a million rows of ten columns, and the refusal of oversized files.

pandas is told each layout, and leaves stamps and words as text. Times alternate in one process, and the best of each
counts. Memory is the rise of the peak in a fresh process, once everything is imported.
"""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas

from experiments.memory import peak_memory
from experiments.timing import best_times, in_fresh_process, timed
from sigbilinear.recordings import read_recording

NAMES = ["t", *(f"u{k}" for k in range(6)), *(f"y{k}" for k in range(3))]
LAYOUTS = {  # how each is written, and how pandas reads it
    "17 digits": ({}, {}),
    "4 decimals": ({"float_format": "%.4f"}, {}),
    "integers": ({}, {}),
    "semicolons, decimal commas, CR LF": (
        {"sep": ";", "decimal": ",", "float_format": "%.4f", "lineterminator": "\r\n"},
        {"sep": ";", "decimal": ","},
    ),
    "spaces": ({"sep": " ", "float_format": "%.6e"}, {"sep": r"\s+"}),
    "all in quotes": ({"quoting": 1, "float_format": "%.4f"}, {}),
    "UTF-16": ({"encoding": "utf-16", "float_format": "%.4f"}, {"encoding": "utf-16"}),
    "gaps in the outputs": ({"float_format": "%.4f"}, {}),
    "rounded times": ({"float_format": "%.4f"}, {}),
    "uneven times": ({"float_format": "%.4f"}, {}),
    "date stamps": ({"float_format": "%.4f"}, {}),
    "a column of on and off": ({"float_format": "%.4f"}, {}),
    "a unit in every cell": ({"float_format": "%.4f V"}, {}),
}


def write(layout: str, path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    frame, k = pandas.DataFrame(rng.standard_normal((rows, 10)), columns=NAMES), np.arange(rows)
    frame["t"] = k / 1000
    if layout == "integers":
        frame = (1000 * frame).round().astype(int)
    elif layout == "gaps in the outputs":
        frame.loc[k % 3 > 0, NAMES[7:]] = np.nan
    elif layout == "rounded times":
        frame["t"] = k / 610.35
    elif layout == "uneven times":
        frame["t"] = rng.uniform(0.005, 0.015, rows).cumsum()
    elif layout == "date stamps":
        frame["t"] = pandas.date_range("2025-01-01", periods=rows, freq="250ms")
    elif layout == "a column of on and off":
        frame["u0"] = np.where(frame["u0"] > 0, "on", "off")
    elif layout == "a unit in every cell":
        frame["t"] = k
    frame.to_csv(path, index=False, **LAYOUTS[layout][0])


def readers(layout: str, path: Path) -> dict[str, Callable[[], object]]:
    def with_units() -> object:
        return pandas.read_csv(path, index_col="t").apply(lambda column: column.str.removesuffix(" V").astype(float))

    return {
        "ours": lambda: read_recording(path, NAMES[1:7], NAMES[7:], time="t"),
        "pandas": with_units
        if layout == "a unit in every cell"
        else lambda: pandas.read_csv(path, **LAYOUTS[layout][1]),
    }


def oversized(folder: Path) -> dict[str, Path]:
    wide, long = folder / "wide.csv", folder / "long.csv"
    wide.write_bytes(b"t,u,y\n" + b"1,2,3\n" * 12_000 + b",".join([b"1"] * 20_700) + b"\n" + b"1,2,3\n" * 12_600)
    long.write_bytes(b"1," * 100_000_000)
    return {"one line of 20,700 cells": wide, "one line of 200 MB": long}


def refuse(path: Path) -> None:
    try:
        read_recording(path, 2, 3, dt=1)
    except ValueError:
        return
    raise SystemExit(f"{path} was not refused")


def once(who: str, layout: str, path: Path) -> tuple[float, float]:
    """Seconds and megabytes."""
    call = partial(refuse, path) if who == "refusal" else readers(layout, path)[who]
    before = peak_memory()
    _, seconds = timed(call)
    return seconds, (peak_memory() - before) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--only", default="", help="the layouts with this in their name")
    args = parser.parse_args()
    print(f"pandas {pandas.__version__}, {args.rows:,} rows")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for layout in (name for name in LAYOUTS if args.only in name):
            write(layout, path, args.rows)
            calls = readers(layout, path)
            best = dict(zip(calls, best_times(list(calls.values()), args.repeats), strict=True))
            ours, theirs = (in_fresh_process(once, who, layout, path)[1] for who in best)
            print(
                f"{layout:34} time {best['ours'] / best['pandas']:4.2f} x ({best['ours']:.2f} s)   "
                f"memory {ours / max(theirs, 1):4.2f} x ({ours:.0f} MB)",
                flush=True,
            )
        for name, path in oversized(Path(folder)).items():
            seconds, megabytes = in_fresh_process(once, "refusal", "", path)
            print(f"{name:34} {path.stat().st_size:>12,} bytes: refused in {seconds:.2f} s and {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
