import os
import shutil
import subprocess
import sys
from pathlib import Path

import sigbilinear

SCRIPT = """
import torch, sigbilinear as sb
from sigbilinear.kernels.cpu.signature import sweeps
print(sb.Signature(1, 1)(torch.ones(4, 1), 0.5)[-1, 2].item(), sum(sweeps.forward.stats.cache_hits.values()))
"""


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
            [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=settings, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    assert [run(tmp_path / "home"), run(tmp_path / "home")] == [["2.0", "0"], ["2.0", "1"]]
    assert run(tmp_path / "blocked") == ["2.0", "0"]
