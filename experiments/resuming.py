"""How every long experiment is resumed: its results are kept in a file as they come."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path


def add_resume_option(parser: argparse.ArgumentParser) -> None:
    text = "add each result to this file, and take from it those that it has. Delete it when the code changes"
    parser.add_argument("--resume", type=Path, metavar="FILE", help=text)


def remembered(path: Path | None, key: list, measure: Callable[[], dict]) -> dict:
    """A result from the file of JSON lines, where it is put if it is new. So a run can be resumed or shared out."""
    rows = map(json.loads, path.read_text(encoding="utf-8").splitlines()) if path and path.exists() else ()
    found = next((row for row in rows if row["key"] == key), None)
    if found is None:
        found = {"key": key, **measure()}
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("a", encoding="utf-8") as stream:
                print(json.dumps(found), file=stream)
    return found
