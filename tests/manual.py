"""Runs the examples of the README and the manual, and checks what their pages say of them.

docs/contributing.md describes the notes that a page can hold. As a script, this draws the pages' pictures anew.
"""

import ast
import contextlib
import gc
import io
import math
import re
import shlex
import shutil
import tempfile
import textwrap
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib
import torch
from matplotlib import pyplot
from PIL import Image

from sigbilinear.cli import main as command_line

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_PYTHON = "python", "py", "check"
_SHOWN_ONLY = "", "bat", "c", "csv", "json"
_TOLERANCE = 0.05  # relative, for a printed number that is not whole
_PIECE = re.compile(
    r"^(?P<indent> *)```(?P<language>[^\n]*)\n(?P<code>.*?)^ *```$"
    r"|^<!--\s*(?P<note>[a-z ]*[a-z])\b:?(?P<value>.*?)-->",
    re.DOTALL | re.MULTILINE,
)
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"

# No page can promise these two of Lightning's, which come and go with the machine.
_MACHINES_WARNINGS = (
    "does not have many workers",  # with more than two cores
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",  # with some pairs of Lightning's and torch's versions
)


@dataclass(frozen=True)
class Block:
    """A fenced block or a hidden check, with the notes that stand before it."""

    page: Path
    line: int
    language: str
    code: str
    notes: dict[str, list[str]] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.page.name}, line {self.line}"


def blocks(page: Path) -> list[Block]:
    text, found = page.read_text(encoding="utf-8"), []
    notes: dict[str, list[str]] = {}
    for piece in _PIECE.finditer(text):
        line, note = text.count("\n", 0, piece.start()) + 1, piece["note"]
        if note is None:
            found.append(Block(page, line, piece["language"], textwrap.dedent(piece["code"]), notes))
            notes = {}
        elif note == "check":
            found.append(Block(page, line, "check", piece["value"].partition("\n")[2], notes))
            assert "assert" in found[-1].code, f"{found[-1]}: a check needs an assert, below its first line"
            notes = {}
        else:
            assert note in ("warns", "not run", "tolerance"), f"{page.name}, line {line}: unknown note {note!r}"
            assert piece["value"].strip(), f"{page.name}, line {line}: {note!r} needs a value or a reason"
            notes.setdefault(note, []).append(piece["value"].strip())
    assert not notes, f"{page.name}: no block follows the note {notes}"
    return found


def commands(block: Block) -> list[list[str]]:
    """The words of each command in a shell block."""
    lines = block.code.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def links(page: Path) -> list[str]:
    """The targets of the page's links and pictures, but for those on the web."""
    prose = _PIECE.sub("", page.read_text(encoding="utf-8"))
    return [target for target in re.findall(r"\]\(([^)\s]+)\)", prose) if "://" not in target]


def pictures(page: Path) -> list[Path]:
    return [(page.parent / target).resolve() for target in links(page) if target.endswith(".png")]


def agrees(shown: str, printed: str, tolerance: float | None = None) -> bool:
    """Whether the texts are the same but for spacing and for numbers that are close. `...` stands for any text.

    A whole number must be the same, unless a tolerance is given.
    """
    pattern, numbers = "", []
    for part in re.split(rf"(\.\.\.|{_NUMBER})", shown):
        if part == "...":
            pattern += ".*?"
        elif re.fullmatch(_NUMBER, part):
            pattern += rf"(?<![\d.])((?>{_NUMBER}))"
            numbers.append(part)
        else:
            pattern += r"\s*+" + r"\s+".join(map(re.escape, part.split())) + r"\s*+"  # a table's spaces never backtrack
    match = re.fullmatch(pattern, printed, re.DOTALL)
    if match is None:
        return False
    for number, value in zip(numbers, match.groups(), strict=True):
        default = 0.0 if number.lstrip("-").isdigit() else _TOLERANCE
        if not math.isclose(float(number), float(value), rel_tol=default if tolerance is None else tolerance):
            return False
    return True


def _run_python(block: Block, namespace: dict) -> None:
    tree = ast.parse("\n" * block.line + block.code, str(block.page))  # so that a traceback shows the page's own line
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        if ast.unparse(call.func).rpartition(".")[2] in ("identify", "refine"):
            given = [keyword.arg for keyword in call.keywords]
            assert "effort" in given, f"{block}: give effort=, or the result depends on the clock"
    exec(compile(tree, str(block.page), "exec"), namespace)


def _run_command(block: Block, words: list[str]) -> None:
    """Run a `sigbilinear` command. Of any other, see that the files it names in this repository exist."""
    if words[0] != "sigbilinear":
        for word in words:
            if word.startswith(("examples/", "experiments/", "scripts/", "tests/")):
                assert (ROOT / word).exists(), f"{block}: there is no {word}"
            if word.startswith("experiments."):
                assert (ROOT / f"{word.replace('.', '/')}.py").exists(), f"{block}: there is no {word}"
        return
    assert words[1] != "fit" or "--effort" in words, f"{block}: give --effort, or the result depends on the clock"
    with contextlib.redirect_stderr(io.StringIO()) as stderr:
        try:
            status = command_line(words[1:])
        except SystemExit as stop:
            status = stop.code
    assert not status, f"{block}: `{shlex.join(words)}` failed:\n{stderr.getvalue()}"
    for message in re.findall(r"(?:^|\r)warning: (.*)", stderr.getvalue(), re.MULTILINE):
        warnings.warn(message, stacklevel=1)


@contextlib.contextmanager
def _declared_warnings(block: Block) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    messages, declared = [str(warning.message) for warning in caught], block.notes.get("warns", [])
    for warning, message in zip(caught, messages, strict=True):
        expected = any(re.search(pattern, message) for pattern in (*declared, *_MACHINES_WARNINGS))
        assert expected, f"{block}: unexpected {warning.category.__name__} from {warning.filename}: {message}"
    for pattern in declared:
        assert any(re.search(pattern, message) for message in messages), f"{block}: no warning matches {pattern!r}"


@contextlib.contextmanager
def _like_a_fresh_clone(folder: Path) -> Iterator[None]:
    """Work in `folder`, beside the example data, so that nothing depends on the cores or on what ran before."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    matplotlib.use("agg")
    threads = torch.get_num_threads()
    with contextlib.chdir(folder), torch.random.fork_rng(devices=[]):
        torch.set_num_threads(1)
        torch.manual_seed(0)
        gc.freeze()  # other tests' garbage must not be collected here, where it could warn
        try:
            yield
        finally:
            gc.unfreeze()
            torch.set_num_threads(threads)
            pyplot.close("all")


def run(page: Path, folder: Path) -> int:
    """Run the page's blocks in order in an empty folder, and count them. Anything that is amiss raises an error."""
    namespace, printed, count = {"__name__": "__main__"}, "", 0
    with _like_a_fresh_clone(folder):
        for block in blocks(page):
            if "not run" in block.notes or block.language in _SHOWN_ONLY:
                if block.language in _PYTHON:
                    ast.parse(block.code, str(block))
                continue
            count += 1
            if block.language == "text":
                tolerance = float(block.notes["tolerance"][0]) if "tolerance" in block.notes else None
                assert agrees(block.code, printed, tolerance), f"{block} shows\n{block.code}but this came:\n{printed}"
                continue
            assert block.language in (*_PYTHON, "sh"), f"{block}: unknown language {block.language!r}"
            with _declared_warnings(block), contextlib.redirect_stdout(io.StringIO()) as stdout:
                if block.language == "sh":
                    for words in commands(block):
                        _run_command(block, words)
                else:
                    _run_python(block, namespace)
            if block.language != "check":
                printed = namespace["printed"] = stdout.getvalue()
    return count


def draw_pictures() -> None:
    """Replace each picture that a page's own code saves, with a palette that keeps the file small."""
    for page in PAGES:
        code = "".join(block.code for block in blocks(page))
        if drawn := [picture for picture in pictures(page) if picture.name in code]:
            with tempfile.TemporaryDirectory() as folder:
                run(page, Path(folder))
                for picture in drawn:
                    with Image.open(Path(folder, picture.name)) as image:
                        small = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
                    small.save(picture, optimize=True)
                    print(picture.relative_to(ROOT))


if __name__ == "__main__":
    draw_pictures()
