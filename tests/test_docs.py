"""Every ```python block of a page runs, in order, beside the example data. Blocks marked ```py are left out."""

import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", sorted(name for name, blocks in PAGES.items() if blocks))
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    namespace = {"__name__": __name__}
    for number, block in enumerate(PAGES[page], start=1):
        exec(compile(block, f"{page}, example {number}", "exec"), namespace)
    sb = namespace["sb"]
    assert any(isinstance(value, sb.BilinearSystem | sb.FeedbackSystem | sb.Signature) for value in namespace.values())
