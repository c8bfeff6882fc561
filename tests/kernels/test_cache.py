import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numba
import pytest

import sigbilinear
from sigbilinear.kernels.cpu import jit

SCRIPT = """
import torch, sigbilinear as sb
from sigbilinear.kernels.cpu.signature import sweeps
print(sb.Signature(1, 1)(torch.ones(4, 1), 0.5)[-1, 2].item(), sum(sweeps.forward.stats.cache_hits.values()))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a cache folder that the environment can move")
@pytest.mark.slow
def test_kernels_are_cached_where_the_package_cannot_be_written_to(tmp_path):
    package = tmp_path / "site" / "sigbilinear"
    shutil.copytree(Path(sigbilinear.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the place of the cache folder blocks it even for root, whom permissions do not stop.
    (package / "kernels" / "cpu" / "signature" / "__pycache__").touch()
    (tmp_path / "blocked").touch()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def run(home):
        settings = environment | {"XDG_CACHE_HOME": str(home), "HOME": str(home), "PYTHONPATH": str(package.parent)}
        done = subprocess.run(
            [sys.executable, "-c", SCRIPT],
            cwd=tmp_path,
            env=settings,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    assert [run(tmp_path / "home"), run(tmp_path / "home")] == [["2.0", "0"], ["2.0", "1"]]
    assert run(tmp_path / "blocked") == ["2.0", "0"]


def test_a_change_to_a_file_that_kernels_share_is_compiled_afresh(tmp_path, monkeypatch):
    kernels = Path(shutil.copytree(Path(jit.__file__).parents[1], tmp_path / "kernels"))
    monkeypatch.setattr(jit, "__file__", str(kernels / "cpu" / "jit.py"))
    fingerprints = set()
    for changed in "signals.py", "cpu/simd.py", "cpu/feedback/step.py":
        fingerprints.add(jit._fingerprint.__wrapped__(kernels / "cpu" / "feedback"))
        with (kernels / changed).open("ab") as file:
            file.write(b"LIMIT = 2\n")
    assert len(fingerprints | {jit._fingerprint.__wrapped__(kernels / "cpu" / "feedback")}) == 4


def doubled(x):
    return 2 * x


@pytest.mark.parametrize("fault", ["empty index", "cut data", "full disk"])
def test_a_faulty_cache_costs_a_compilation_and_no_more(fault, tmp_path, monkeypatch):
    def no_space(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    def hits_of_a_new_process():
        doubled.__qualname__ = "doubled"
        compiled = jit.kernel(doubled)
        assert compiled(21) == 42
        return sum(compiled.stats.cache_hits.values())

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    if fault == "full disk":
        monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_open_for_write", no_space)
        assert [hits_of_a_new_process(), hits_of_a_new_process()] == [0, 0]
        return
    hits_of_a_new_process()
    (file,) = tmp_path.rglob("*.nbi" if fault == "empty index" else "*.nbc")
    file.write_bytes(file.read_bytes()[: 0 if fault == "empty index" else 99])
    assert [hits_of_a_new_process(), hits_of_a_new_process()] == [0, 1]


def test_a_write_that_fails_half_way_leaves_no_code_for_other_types(tmp_path, monkeypatch):
    def in_a_new_process(x):
        doubled.__qualname__ = "doubled"
        return jit.kernel(doubled)(x)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    in_a_new_process(1)
    next(tmp_path.rglob("*.nbi")).unlink()  # the index starts again, and names the same data file
    with mock.patch.object(numba.core.caching.IndexDataCacheFile, "_save_data", side_effect=OSError(errno.ENOSPC)):
        in_a_new_process(0.25)
    assert in_a_new_process(0.25) == 0.5
