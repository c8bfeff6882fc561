"""What the long experiments on `identify` share: results that are kept as they come, and a fair start."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import sigbilinear as sb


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
