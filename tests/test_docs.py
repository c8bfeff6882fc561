"""The README and the manual: their examples run and give what the text says, and the reference is whole."""

import importlib
import inspect
import os
import pkgutil
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import manual
import pytest
from manual import PAGES, ROOT

import sigbilinear as sb

EXAMPLE_DATA = "examples/log.csv --inputs heater --outputs temperature --time time"


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if manual.blocks(page)], ids=name)
def test_the_examples_run_and_give_what_the_page_says(page, tmp_path):
    assert manual.run(page, tmp_path) > 0
    if page.parent.name == "tutorials":
        assert manual.pictures(page)
        assert [picture for picture in manual.pictures(page) if not (tmp_path / picture.name).exists()] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere_on_a_git_host_too():
    broken = []
    for page in PAGES:
        for link in manual.links(page):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.is_file() or (anchor and anchor not in anchors(target)):
                broken.append(f"{name(page)}: {link}")
    assert broken == []


def test_no_page_has_syntax_that_only_mkdocs_shows():
    special = re.compile(r"^ *(?:!!!|\?\?\?|===|:::) ", re.MULTILINE)
    assert [name(page) for page in PAGES if special.search(page.read_text(encoding="utf-8"))] == []


def test_the_readme_shows_the_three_uses_on_its_first_screen_and_links_every_page():
    screen = "\n".join((ROOT / "README.md").read_text(encoding="utf-8").splitlines()[:40])
    tutorials = [name(page) for page in PAGES if page.parent.name == "tutorials"]
    assert [word for word in ("sb.BilinearRNN(", "sb.identify(", "sb.reduce(", *tutorials) if word not in screen] == []
    linked = {link.partition("#")[0] for link in manual.links(ROOT / "README.md")}
    assert {name(page) for page in PAGES if page.parent.name == "docs"} <= linked


def test_the_files_that_the_contributors_page_names_exist():
    text = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
    paths = re.findall(r"`([\w./]+(?:/|\.py))`", text)
    folders = ROOT, ROOT / "sigbilinear"
    assert [path for path in paths if not any((folder / path).exists() for folder in folders)] == []


# The reference


def listed():
    """What the reference's tables name, by its full name."""
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES if page.parent.name == "reference")
    paths = re.findall(r"^\| `(?:sb|sigbilinear)(\.[\w.]+)` \|", text, re.MULTILINE)
    found = {}
    for path in paths:
        module, _, last = f"sigbilinear{path}".rpartition(".")
        found[f"sigbilinear{path}"] = getattr(importlib.import_module(module), last)
    return found


def test_the_reference_lists_every_exported_name():
    documented, folder = listed().values(), Path(sb.__file__).parent
    inner = [each.name for each in pkgutil.walk_packages([str(folder)], "sigbilinear.") if each.ispkg]
    exported = {
        f"{package.__name__}.{each}": getattr(package, each)
        for package in map(importlib.import_module, ["sigbilinear", *inner])
        for each in getattr(package, "__all__", ())
    }
    assert {"sigbilinear.identify", "sigbilinear.training.Regressor"} <= exported.keys()
    assert [path for path, value in exported.items() if not any(value is entry for entry in documented)] == []


def build(config, site):
    pytest.importorskip("mkdocs")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--quiet", "-f", config, "--site-dir", site]
    return subprocess.run(command, capture_output=True, encoding="utf-8", env=os.environ | {"PYTHONUTF8": "1"})


def test_the_built_reference_has_every_name_and_every_method_that_has_a_docstring(tmp_path):
    result = build(ROOT / "mkdocs.yml", tmp_path)
    assert result.returncode == 0, result.stderr
    html = "".join(page.read_text(encoding="utf-8") for page in tmp_path.glob("reference/*.html"))
    wanted = set(listed()) - {"sigbilinear.gramians"} | {"sigbilinear.reduction.gramians.gramians"}
    for path, value in listed().items():
        if inspect.isclass(value) and not re.search(r"Identified\w+$", path):  # those two refer to their base
            for base in (base for base in value.__mro__ if base.__module__.startswith("sigbilinear")):
                functions = {key: each for key, each in vars(base).items() if inspect.isfunction(each)}
                wanted |= {f"{path}.{key}" for key, each in functions.items() if each.__doc__ and key[0] != "_"}
    assert {"sigbilinear.FeedbackSystem.step", "sigbilinear.layers.identified.Identified.forecast"} <= wanted
    assert wanted - set(re.findall(r'<h\d id="([\w.]+)"', html)) == set()
    assert "doc-module" not in html  # a function that was taken for the module of its name


def test_a_broken_anchor_fails_even_a_quiet_build(tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs" / "index.md").write_text("# Start\n\n[Here](index.md#nowhere)\n", encoding="utf-8")
    config = f"""
        INHERIT: {(ROOT / "mkdocs.yml").as_posix()}
        hooks: [{(ROOT / "scripts" / "mkdocs_hooks.py").as_posix()}]
        nav: [index.md]
        plugins: []
        watch: []
    """
    (tmp_path / "mkdocs.yml").write_text(textwrap.dedent(config), encoding="utf-8")
    result = build(tmp_path / "mkdocs.yml", tmp_path / "site")
    assert result.returncode != 0 and "#nowhere" in result.stderr


# The examples' test can fail


def fenced(language, code):
    return f"```{language}\n{code}\n```\n"


def run_text(text, tmp_path):
    page, folder = tmp_path / "page.md", tmp_path / "clone"
    page.write_text(text, encoding="utf-8")
    folder.mkdir()
    return manual.run(page, folder)


WARNS = fenced("python", "import warnings\nwarnings.warn('too hot', DeprecationWarning)")
PRINTS = fenced("python", "print('6 states, error 0.0123')")
FAULTS = {
    "a warning": (WARNS, "line 1: unexpected DeprecationWarning.*too hot"),
    "another warning": ("<!-- warns: too cold -->\n" + WARNS, "unexpected"),
    "a warning in the next block": ("<!-- warns: too hot -->\n" + WARNS + WARNS, "line 6: unexpected"),
    "no warning": ("<!-- warns: too hot -->\n" + PRINTS, "no warning matches"),
    "another figure": (PRINTS + fenced("text", "6 states, error 0.0133"), "but this came"),
    "a false claim": (PRINTS + "<!-- check\nassert '7 states' in printed, 'not seven'\n-->\n", "not seven"),
    "an empty check": ("<!-- check\nvalue = 1\n-->\n", "needs an assert"),
    "a py block": (fenced("py", "assert False, 'it ran'"), "it ran"),
    "a block in a list": ("1. Then\n" + textwrap.indent(fenced("python", "assert False, 'it ran'"), "   "), "it ran"),
    "a misspelt language": (fenced("pyton", "pass"), "unknown language"),
    "a misspelt note": ("<!-- warn: too hot -->\n" + WARNS, "unknown note"),
    "no reason": ("<!-- not run -->\n" + PRINTS, "needs a value or a reason"),
    "a missing file": (fenced("sh", "sigbilinear simulate none.safetensors examples/log.csv"), "none.safetensors"),
    "an unknown flag": (fenced("sh", "sigbilinear demo --fast"), "unrecognized arguments"),
    "a missing script": (fenced("sh", "python experiments/none.py"), "there is no experiments/none.py"),
    "a missing module": (fenced("sh", "python -m experiments.speed.none"), "there is no experiments.speed.none"),
    "seconds": (fenced("python", "sb.identify(u, y, 1.0, time_budget=5)"), "depends on the clock"),
    "a command's seconds": (fenced("sh", f"sigbilinear fit {EXAMPLE_DATA} --out model"), "depends on the clock"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_a_page_is_caught(fault, tmp_path):
    text, message = FAULTS[fault]
    with pytest.raises(AssertionError, match=message):
        run_text(text, tmp_path)


def test_a_commands_warning_is_caught(tmp_path):
    table = "u,y\\n" + "1e6,0\\n" * 60
    text = fenced("python", f"import pathlib\npathlib.Path('far.csv').write_text('{table}', encoding='utf-8')")
    text += fenced("sh", f"sigbilinear fit {EXAMPLE_DATA} --effort 0 --out model.safetensors")
    text += fenced("sh", "sigbilinear simulate model.safetensors far.csv --inputs u --dt 2")
    with pytest.raises(AssertionError, match=r"unexpected.*leaves the range"):
        run_text(text, tmp_path)


def test_a_page_that_declares_what_happens_passes(tmp_path):
    text = "<!-- warns: too h.t -->\n" + WARNS + PRINTS + "<!-- tolerance: 0.2 -->\n" + fenced("text", "7 states...")
    assert run_text(text + "<!-- not run: it would fail -->\n" + fenced("python", "1 / 0"), tmp_path) == 3


@pytest.mark.parametrize(
    ("shown", "same"),
    [
        ("26 states,  error 1.2e-02 at -3.0", True),
        ("... error 0.0121 ...", True),
        ("25 states, error 0.0123 at -3.0", False),
        ("26 states, error 0.0130 at -3.0", False),
        ("26 states, error 0.0123 at 3.0", False),
        ("26 modes, error 0.0123 at -3.0", False),
        ("26 states", False),
        ("...6 states...", False),
    ],
)
def test_printed_text_is_compared_by_its_words_and_the_size_of_its_numbers(shown, same):
    assert manual.agrees(shown, "26 states, error 0.0123 at -3.0\n") is same
