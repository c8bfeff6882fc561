"""Print the oldest release that pyproject.toml allows of each dependency and of the `tables` extra, one a line."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["tables"]:
    floor = re.fullmatch(r"([\w.-]+)>=([\d.]+)(,<[\d.]+)?", requirement)
    if floor is None:
        raise SystemExit(f"{requirement!r} in pyproject.toml has no floor; write it as name>=version.")
    print(f"{floor[1]}=={floor[2]}")
