"""The contributors' map is the package's plan: it names every part, and imports point down it."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "sigbilinear"
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
}
MAP = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8").split("## The map")[1].split("\n## ")[0]
PLACES = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", MAP, re.MULTILINE)


def imported(path):
    """The package's modules that a file imports anywhere, within functions and for annotations too."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from filter(FILES.__contains__, (name if name in FILES else node.module for name in names))


IMPORTS = {module: set(imported(path)) for module, path in FILES.items()}


def rank(module):
    """The package's own front, which gathers the public names, stands between the commands and all else."""
    place = module.partition(".")[2].partition(".")[0]
    return {"__main__": -1, "": 0.5}[place] if place in ("__main__", "") else PLACES.index(place)


def test_the_map_has_a_row_for_each_part_of_the_package():
    assert sorted(PLACES) == sorted({module.split(".")[1] for module in FILES if "." in module} - {"__main__"})


def test_the_map_names_every_folder():
    folders = {path.parent.relative_to(PACKAGE).as_posix() for path in FILES.values()} - {"."}
    page = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
    assert [folder for folder in sorted(folders) if f"`{folder}/" not in page] == []


def test_imports_point_down_the_map():
    assert "sigbilinear.estimation.forecasting" in IMPORTS["sigbilinear.layers.dense"]
    assert [(upper, each) for upper in IMPORTS for each in IMPORTS[upper] if rank(each) < rank(upper)] == []


def test_no_files_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(FILES)


@pytest.mark.parametrize("script", sorted((ROOT / "experiments").glob("*/*.py")), ids=lambda path: path.stem)
def test_the_experiments_index_names_each_file(script):
    index = (ROOT / "experiments" / "README.md").read_text(encoding="utf-8")
    assert f"`{script.parent.name}.{script.stem}" in index or f"`{script.name}`" in index
