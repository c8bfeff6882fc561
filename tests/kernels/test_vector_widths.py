"""The kernels are portable LLVM, so any machine can run them at the width of the kind of processor that it is not."""

import os
import subprocess
import sys

import pytest
import torch
from oracles import randn, random_feedback, random_layer, random_model, random_system, relative_error

from sigbilinear.kernels.cpu import processor


def results(backend):
    """In float32, whose 16 lanes are the one width that float32 and float64 do not cover between them on AVX2."""
    options = {"backend": backend}
    systems = [random_system(order, inputs, **options) for order, inputs in [(5, 1), (41, 2), (30, 4)]]
    others = [random_feedback(max_step=0.3, **options), random_model(**options)]
    for module in [*systems, *others]:
        for batch, length in (19, 3), (1, 150):
            yield module.float()(randn(batch, length, module.inputs).float(), 0.5 / length).detach()
    yield random_layer(3, 20, **options).float()(randn(4, 7, 3).float())[0].detach()


@pytest.mark.slow
def test_the_other_width_agrees_with_the_twins(tmp_path, compiled_code):
    environment = {"NUMBA_CACHE_DIR": str(compiled_code / "other_width"), "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, __file__, tmp_path / "results.pt"], env=os.environ | environment, check=True)
    lanes, found = torch.load(tmp_path / "results.pt")
    assert {lanes, processor.lane_count(4)} == {8, 16}
    for ours, twin in zip(found, results("torch"), strict=True):
        assert relative_error(ours, twin) < 5e-5


if __name__ == "__main__":
    other = not processor.has_avx512()
    processor.has_avx512 = lambda: other
    torch.save((processor.lane_count(4), list(results("auto"))), sys.argv[1])
