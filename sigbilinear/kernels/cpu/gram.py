"""One triangle of XᵀX on the CPU. Torch has no symmetric product, so it would compute much of the other one too."""

import numpy as np
from torch import Tensor

from sigbilinear.kernels.cpu import launch
from sigbilinear.kernels.cpu.jit import bare_kernel
from sigbilinear.kernels.cpu.matvec import vectors_times_numbers
from sigbilinear.kernels.cpu.processor import lane_count
from sigbilinear.kernels.cpu.simd import Array, lanes, pointer, skip
from sigbilinear.kernels.cpu.threads import run_blocks, worker_count

_ROWS, _VECTORS = 32, 12  # a panel that stays in the first-level cache


@bare_kernel
def _add_lower(gram: Array, panel: Array, X: Array, begin: int, end: int) -> None:
    """Add the rows of X from block `begin` to block `end` to `gram`, whose rows are padded to whole vectors."""
    size = X.shape[1]
    panel_width = _VECTORS * lanes(X)
    stride, packed = len(gram) // size, pointer(panel)
    for block in range(begin, end):
        rows, data = min(_ROWS, len(X) - block * _ROWS), skip(pointer(X), block * _ROWS * size)
        for first in range(0, size, panel_width):
            for row in range(rows):
                for i in range(min(panel_width, size - first)):
                    packed[row * panel_width + i] = data[row * size + first + i]
            for j in range(first, size):
                out, vectors = skip(pointer(gram), j * stride + first), min(_VECTORS, (j - first) // lanes(X) + 1)
                vectors_times_numbers(out, packed, skip(data, j), vectors, rows, _VECTORS, size, True)


def upper_gram(rows: Tensor) -> Tensor:
    """A matrix whose upper triangle is that of rowsᵀ rows."""
    X = launch.array(rows)
    size, blocks, cost = X.shape[1], -(-len(X) // _ROWS), float(X.size * X.shape[1])
    vectors = -(-size // lane_count(X.itemsize))
    scratch = [launch.scratch(X.dtype, size * vectors, _ROWS * _VECTORS) for _ in range(worker_count(blocks, cost))]
    run_blocks(lambda worker, begin, end: _add_lower(*scratch[worker], X, begin, end), blocks, cost, fixed=True)
    return launch.tensor(np.sum([gram for gram, _ in scratch], axis=0).reshape(size, -1)[:, :size].T)
