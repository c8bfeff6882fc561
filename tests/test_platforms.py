"""Nothing leans on a UTF-8 locale or on POSIX. This runs on one platform, with those things taken away."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
POSIX_MODULES = {"fcntl", "grp", "pty", "pwd", "resource", "termios"}


def trees(folder):
    paths = sorted((ROOT / folder).rglob("*.py"))
    assert paths
    return {path.relative_to(ROOT).as_posix(): ast.parse(path.read_bytes()) for path in paths}


def uses_the_locale(call):
    """Whether the call reads or writes text, and names no encoding."""
    name, keywords = ast.unparse(call.func), {keyword.arg: keyword.value for keyword in call.keywords}
    method = name.rpartition(".")[2]
    if "encoding" in keywords or None in keywords:
        return False
    if method in ("read_text", "write_text"):
        return len(call.args) <= (method == "write_text")
    if method == "open":
        # A path's method takes the mode first. Libraries' functions of this name take a file first, as open does.
        modes = [*call.args[name == "open" :][:1], *([keywords["mode"]] if "mode" in keywords else [])]
        if not modes:
            return True
        return isinstance(modes[0], ast.Constant) and set(str(modes[0].value)) <= set("rwaxt+")
    return name.startswith("subprocess.") and bool({"text", "universal_newlines"} & keywords.keys())


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("path.read_text()", True),
        ("path.write_text(text)", True),
        ("open(path)", True),
        ("path.open('a')", True),
        ("subprocess.run(command, text=True)", True),
        ("path.write_text(text, 'ascii')", False),
        ("open(path, 'rb')", False),
        ("path.open(encoding='utf-8')", False),
        ("Image.open(path)", False),
    ],
)
def test_calls_that_use_the_locale_are_recognised(code, expected):
    assert uses_the_locale(ast.parse(code, mode="eval").body) == expected


@pytest.mark.parametrize("folder", ["sigbilinear", "experiments", "tests"])
def test_text_has_a_named_encoding(folder):
    calls = ((name, node) for name, tree in trees(folder).items() for node in ast.walk(tree))
    assert [f"{name}:{n.lineno}" for name, n in calls if isinstance(n, ast.Call) and uses_the_locale(n)] == []


@pytest.mark.parametrize("folder", ["sigbilinear", "experiments", "tests"])
def test_no_module_begins_by_importing_one_that_windows_lacks(folder):
    def imported(node):
        if isinstance(node, ast.Import):
            return {alias.name for alias in node.names}
        return {node.module} if isinstance(node, ast.ImportFrom) else set()

    lacking = [name for name, tree in trees(folder).items() for node in tree.body if imported(node) & POSIX_MODULES]
    assert lacking == []


# The other libraries are loaded first: they know that the platform has these things, and are entitled to them.
WITHOUT_POSIX = f"""
import os, signal, sys
import numba, numpy as np, pandas, scipy.signal, torch

for name in "fchmod fork geteuid getuid killpg mkfifo sched_getaffinity symlink sysconf".split():
    vars(os).pop(name, None)
for name in "SIGALRM SIGHUP SIGKILL SIGPIPE alarm".split():
    vars(signal).pop(name, None)
sys.modules.update(dict.fromkeys({sorted(POSIX_MODULES)}))

import sigbilinear as sb

u = np.random.default_rng(0).normal(size=400)
table = pandas.DataFrame({{"\\u0394p": u, "\\u6c34": scipy.signal.lfilter([0.5], [1, -0.5], u)}})
model = sb.identify(table.iloc[:, :1], table.iloc[:, 1:], 1.0, effort=0, progress=False)
print(model, model.report)
for _ in range(2):
    sb.save(model, "model.safetensors")
loaded = sb.load("model.safetensors")
sb.export_c(loaded, "plant.c")
try:
    sb.Signature(10, 12)
except MemoryError:
    print("refused", ascii(loaded.input_names + loaded.output_names), loaded.report.chosen.error < 0.01)
"""


def test_a_model_is_identified_stored_and_exported_in_ascii_without_posix(tmp_path):
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": "ascii"}
    command = [sys.executable, "-c", WITHOUT_POSIX]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | locale, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1] == rb"refused ('\u0394p', '\u6c34') True"
    assert (tmp_path / "plant.c").read_bytes().isascii()
