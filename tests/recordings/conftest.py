import pytest

from sigbilinear.recordings.text import lines, reader


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks of a few lines, so that a small file has many."""
    for module in (lines, reader):
        monkeypatch.setattr(module, "LONGEST_LINE", 512)
