"""Marks for tests that need what a platform may lack."""

import os
import shutil
import sys

import pytest

_COMPILER = os.environ.get("CXX") or {"win32": "cl", "darwin": "clang++"}.get(sys.platform, "g++")

needs_inductor = pytest.mark.skipif(
    shutil.which(_COMPILER) is None and not os.environ.get("CI"), reason=f"Inductor needs {_COMPILER}"
)
