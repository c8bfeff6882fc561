"""What a Gauss–Newton step needs of the Jacobian J of weighted outputs, without forming all of it."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from sigbilinear.kernels.cpu import launch
from sigbilinear.kernels.cpu.jacobian import sweep
from sigbilinear.kernels.cpu.jacobian.sweep import LANES
from sigbilinear.kernels.cpu.threads import run_blocks
from sigbilinear.kernels.signals import STEP_SLACK

_MOST_ENTRIES = 96  # in a block of steps of the usual length, so that its scratch stays in the cache


@dataclass(frozen=True)
class Products:
    """For each run. The columns are the parameters (W, K, C), each flattened, and then the run's starting state.

    Attributes:
        sketch: (B, rows, ·). Each row is a sum of rows of J with random signs, and each row of J is in one of them, so
            that sketchᵀ sketch is JᵀJ on average.
        gradient: (B, ·), Jᵀ residuals, exactly.
        cross: (B, n, ·), the last n rows of JᵀJ, exactly; or (B, 0, ·).
        signs, places: (B, L, p) and (L, p), with which sign and into which row of the sketch each row of J went.
    """

    sketch: Tensor
    gradient: Tensor
    cross: Tensor
    signs: Tensor
    places: Tensor

    def sketched(self, values: Tensor) -> Tensor:
        """(B, rows): the same sums of `values` (B, L, p). Those of J @ d are `sketch` @ d."""
        sums = values.new_zeros(self.sketch.shape[:2])
        return sums.index_add_(1, self.places.flatten(), (self.signs * values).flatten(1))


def _padded(count: int) -> int:
    return LANES * -(-count // LANES)


def _float32(tensor: Tensor) -> np.ndarray:
    return tensor.float().contiguous().numpy()


@cache
def _used_columns(shapes: tuple[tuple[int, int], ...]) -> tuple[np.ndarray, int]:
    """Where matrices of these shapes lie when they are put end to end with padded rows, and the length of all."""
    places, at = [], 0
    for rows, width in shapes:
        places.append((at + _padded(width) * np.arange(rows, dtype=np.int64)[:, None] + np.arange(width)).ravel())
        at += rows * _padded(width)
    return np.concatenate(places), at


def _block(system: sweep.System, steps: int, entries: int, adjoints: int, columns: int) -> sweep.Block:
    (outputs, order), (signals, width), padded = system.C.shape, system.K.shape, system.W.shape[1]
    n, count = order - 1, _padded(adjoints)
    shapes = (
        (entries, _padded(len(system.W))),
        (entries, _padded(width)),
        (entries, order + signals, padded),
        (entries, n, count),
        (entries, n + signals, count),
        (steps, outputs, padded),
        (steps, outputs, count),
        (steps, _padded(order)),
        (_padded(width + signals),),
        (_padded(signals),),
        (4, order, padded),
        (n, count),
        (n, columns),
        (adjoints, columns),
    )
    arrays = launch.scratch(np.float32, *(math.prod(shape) // LANES for shape in shapes))
    return sweep.Block(*(array.reshape(shape) for array, shape in zip(arrays, shapes, strict=True)))


def products(
    system: tuple[Tensor, Tensor, Tensor, Tensor, int, float | None],
    runs: tuple[Tensor, Tensor, Tensor, Tensor, Tensor],
    compression: float,
    own_starts: bool,
    random: np.random.Generator,
) -> Products:
    """The products, in float32, for a bilinear or feedback system whose first state is the constant 1.

    Args:
        system: (W, terms, K, C, rectifying, max_step). Column f of W (n, F) multiplies v[i]·x[c] for (i, c) = terms[f]
            and v = (1, u, z). K acts on (x, u). Steps are as in `reference.feedback`, and Euler's without `max_step`.
        runs: u (B, L, m), dt (B, L), the states (B, L + 1, r), and the weights and weighted residuals (B, L, p).
        compression: about how many rows of J make one of the sketch. With 1 the sketch is exact.
        own_starts: whether `cross` is wanted.
    """
    (W, terms, K, C, rectifying, max_step), (u, dt, x, weights, residuals) = system, runs
    (batch, length, outputs), n, stages = weights.shape, len(W), 1 if max_step is None else 4
    effects = np.zeros((len(terms), _padded(n)), np.float32)
    effects[:, :n] = _float32(W).T
    letters, columns = np.ascontiguousarray(terms.numpy().T)
    packed = sweep.System(effects, letters, columns, _float32(K), _float32(C), rectifying, stages)
    lengths = _float32(dt)
    substeps = (lengths > 0 if max_step is None else np.ceil(lengths * (STEP_SLACK / max_step))).astype(np.int32)
    signs = 2 * random.integers(2, size=weights.shape, dtype=np.int8) - 1
    data = sweep.Runs(_float32(u), lengths, substeps, _float32(x), _float32(weights), _float32(residuals), signs)

    # Longer blocks carry the sensitivities less often, but need more adjoints for their share of the sketch.
    steps = max(4, min(round(n * math.sqrt(compression / outputs / stages)), _MOST_ENTRIES // stages))
    rows = math.ceil(steps * outputs / compression)
    group = max(1, int(compression * rows / (steps * outputs)))
    entries = stages * int(np.add.reduceat(substeps, np.arange(0, length, steps), axis=1).max())
    used, width = _used_columns((tuple(W.shape), tuple(K.shape), tuple(C.shape), (1, n)))
    sketch = torch.zeros(batch, -(-length // (steps * group)), rows, len(used), dtype=torch.float32)
    gradient, cross = (
        sketch.new_zeros(batch, len(used), dtype=torch.float64),
        sketch.new_zeros(batch, n * own_starts, len(used)),
    )
    results = sketch.numpy(), gradient.numpy(), cross.numpy()

    def work(worker: int, *bounds: int) -> None:
        block = _block(packed, steps, max(1, entries), 2 * n + 1 + rows, width)
        sweep.sweep(packed, data, block, used, results, group, *bounds)

    run_blocks(work, batch, float(stages * batch * length * (n + rows) * width), fixed=True)
    entry = torch.arange(length * outputs).view(length, outputs)
    places = entry // (group * steps * outputs) * rows + entry % (steps * outputs) % rows
    return Products(sketch.flatten(1, 2), gradient, cross, torch.from_numpy(signs), places)
