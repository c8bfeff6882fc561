"""Runs from tables on disk."""

import glob
import os
from collections.abc import Sequence
from typing import Any

from sigbilinear.recordings import Recording
from sigbilinear.recordings.reading import read_alike

Files = str | os.PathLike | Sequence[str | os.PathLike]


def listed(files: Files) -> list[str]:
    """Each file, with a pattern such as "logs/*.csv" replaced by its matches in order. A YAML file has no shell."""
    paths = []
    for name in map(str, [files] if isinstance(files, str | os.PathLike) else files):
        matches = [name] if os.path.exists(name) else sorted(glob.glob(name, recursive=True))
        if not matches:
            raise FileNotFoundError(f"No file is named or matched by {name!r}, as seen from {os.getcwd()}.")
        paths += matches
    return paths


def read_parts(parts: dict[str, list[str]], **reading: Any) -> dict[str, list[Recording]]:
    """The recordings of each part of the data, such as that for training."""
    seen: dict[str, str] = {}
    for part, paths in parts.items():
        for path in paths:
            if seen.setdefault(os.path.realpath(path), part) != part:
                raise ValueError(
                    f"{path} is among the files of both {seen[os.path.realpath(path)]} and {part}, so it would not be "
                    "held out. Narrow the pattern, or list the files."
                )
    found = iter(read_alike([path for paths in parts.values() for path in paths], **reading))
    return {part: [next(found) for _ in paths] for part, paths in parts.items()}
