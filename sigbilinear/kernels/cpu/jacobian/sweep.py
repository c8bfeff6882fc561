"""Combinations of the Jacobian's rows, from one pass over a run in blocks of steps.

Carrying the sensitivities S = ∂x/∂θ through a step costs n² products for each parameter. Here they are carried over a
whole block at once. Within the block, adjoints run backwards: one for each state at its end, and one for each wanted
combination of its outputs. A parameter multiplies one term in one state's equation, so an adjoint's gradient is a
plain sum over the block of adjoint ⊗ terms, and S at the block's start adds what came before.

The first state is the constant 1, and has no adjoint. An *entry* is one evaluation of the vector field.
"""

import math
from typing import NamedTuple

from sigbilinear.kernels.cpu.jacobian.tiles import multiply
from sigbilinear.kernels.cpu.jit import bare_helper, bare_kernel, bare_routine
from sigbilinear.kernels.cpu.processor import lane_count
from sigbilinear.kernels.cpu.simd import Array, Pointer, fma, full, load, pointer, skip, store, times
from sigbilinear.kernels.signals import RK4_LEADS, RK4_WEIGHTS

LANES = lane_count(4)  # all is float32 here
_FORGOTTEN = 1e-4  # the share of a change in the starting state below which its later effect is left out


class System(NamedTuple):
    """Term f is v[letters[f]] · x[columns[f]], and row f of W (terms, padded states) is its effect on x'."""

    W: Array
    letters: Array
    columns: Array
    K: Array
    C: Array
    rectifying: int
    stages: int


class Runs(NamedTuple):
    """`x` (B, L + 1, r) starts with the first state. `substeps` is zero where there is no step."""

    u: Array
    dt: Array
    substeps: Array
    x: Array
    weights: Array
    residuals: Array
    signs: Array


class Block(NamedTuple):
    """Scratch. The arrays up to `pushed` have a row for each entry of a block, and the next three for each step."""

    terms: Array
    arguments: Array
    transposed: Array  # (∂x'/∂x)ᵀ, and below it (∂x'/∂a)ᵀ for the signals' arguments a
    pulled: Array  # the adjoints of x'
    pushed: Array  # the adjoints of x and of a
    free: Array  # ∂y/∂(starting state)
    pulses: Array
    after: Array
    letters: Array
    derivatives: Array
    moving: Array  # for each of start, stage, slope and end: the state, then ∂x/∂(starting state) transposed
    adjoints: Array
    carried: Array
    result: Array


@bare_helper
def _combine(out: Pointer, a: Pointer, factor: float, b: Pointer, vectors: int) -> None:
    """out = a + factor · b."""
    spread = full(out, factor)
    for i in range(vectors):
        store(out, i, fma(spread, load(b, i), load(a, i)))


@bare_helper
def _scale(out: Pointer, factor: float, a: Pointer, vectors: int) -> None:
    spread = full(out, factor)
    for i in range(vectors):
        store(out, i, times(spread, load(a, i)))


@bare_helper
def _clear(out: Pointer, vectors: int) -> None:
    for i in range(vectors):
        store(out, i, full(out, 0.0))


@bare_routine
def _linearise(system: System, block: Block, entry: int, u: Pointer, x: Pointer) -> None:
    """Fill in an entry's terms, arguments and derivatives, at the state (1, x)."""
    signals, width = system.K.shape
    order, padded = system.C.shape[1], system.W.shape[1]
    known, vectors = width - order, padded // LANES
    terms, arguments = pointer(block.terms[entry]), pointer(block.arguments[entry])
    E, v = pointer(block.transposed[entry]), pointer(block.letters)
    arguments[0] = v[0] = 1
    for i in range(1, order):
        arguments[i] = x[i - 1]
    for i in range(known):
        arguments[order + i] = v[1 + i] = u[i]
    for j in range(signals):
        a = system.K[j, 0]
        for c in range(1, width):
            a += system.K[j, c] * arguments[c]
        root = math.sqrt(v[0] + a * a)
        share = a / root
        if j < signals - system.rectifying:
            v[1 + known + j], block.derivatives[j] = share, v[0] / (root * root * root)
        else:
            v[1 + known + j], block.derivatives[j] = a * a / (root + v[0]), share
    _clear(E, (order + signals) * vectors)
    for f in range(len(system.W)):
        letter, column, effect = system.letters[f], system.columns[f], skip(pointer(system.W), f * padded)
        terms[f] = v[letter] * arguments[column]
        if column > 0:
            row = skip(E, column * padded)
            _combine(row, row, v[letter], effect, vectors)
        if letter > known:
            j = letter - known - 1
            row = skip(E, (order + j) * padded)
            _combine(row, row, arguments[column] * block.derivatives[j], effect, vectors)
    if signals:
        K, of_signals = skip(pointer(system.K), 1), skip(E, order * padded)
        multiply(skip(E, padded), vectors, K, 1, width, of_signals, vectors, order - 1, signals, vectors, True)


@bare_routine
def _forwards(system: System, runs: Runs, block: Block, run: int, first: int, last: int, free: bool) -> int:
    """Linearise steps `first` to `last`, and if `free` follow a change in the starting state. Gives the entries."""
    (outputs, order), padded = system.C.shape, system.W.shape[1]
    n, vectors, entry = order - 1, padded // LANES, 0
    start, stage, slope, end = (
        pointer(block.moving[0]),
        pointer(block.moving[1]),
        pointer(block.moving[2]),
        pointer(block.moving[3]),
    )
    size = (order if free else 1) * vectors
    for k in range(first, last):
        for i in range(n):
            start[i] = runs.x[run, k, 1 + i]
        for _ in range(runs.substeps[run, k]):
            h = runs.dt[run, k] / runs.substeps[run, k]
            for s in range(system.stages):
                if s:
                    _combine(stage, start, h * RK4_LEADS[s], slope, size)
                at = stage if s else start
                _linearise(system, block, entry, pointer(runs.u[run, k]), at)
                if system.stages > 1:
                    terms, W = pointer(block.terms[entry]), pointer(system.W)
                    multiply(slope, 0, terms, 0, 1, W, vectors, 1, len(system.W), vectors, False)
                if free:
                    E = pointer(block.transposed[entry, 1])
                    multiply(
                        skip(slope, padded), vectors, skip(at, padded), padded, 1, E, vectors, n, n, vectors, False
                    )
                _combine(end, end if s else start, h * RK4_WEIGHTS[s] if system.stages > 1 else h, slope, size)
                entry += 1
            _scale(start, 1.0, end, size)
        for i in range(order):
            block.after[k - first, i] = runs.x[run, k + 1, i]
        for o in range(outputs if free else 0):
            for j in range(n):
                total = system.C[o, 1] * start[(1 + j) * padded]
                for i in range(1, n):
                    total += system.C[o, 1 + i] * start[(1 + j) * padded + i]
                block.free[k - first, o, j] = total
    return entry


@bare_routine
def _backwards(
    system: System, runs: Runs, block: Block, run: int, first: int, last: int, entry: int, sketch: int, count: int
) -> None:
    """Run `count` adjoints back from step `last` to `first`: the states', the gradient's, `sketch`, the free ones."""
    (outputs, order), signals, padded = system.C.shape, len(system.K), system.W.shape[1]
    n, stride, adjoints = order - 1, block.adjoints.shape[1] // LANES, pointer(block.adjoints)
    size, vectors = n * stride, (count + LANES - 1) // LANES
    _clear(adjoints, size)
    for i in range(n):
        block.adjoints[i, i] = 1
    for k in range(last - 1, first - 1, -1):
        pulses = pointer(block.pulses[k - first])
        _clear(pulses, outputs * stride)
        for o in range(outputs):
            pulse, weight = skip(pulses, o * stride * LANES), runs.weights[run, k, o]
            pulse[n] = weight * runs.residuals[run, k, o]
            pulse[order + ((k - first) * outputs + o) % sketch] = weight * runs.signs[run, k, o]
            for j in range(count - order - sketch):
                pulse[order + sketch + j] = weight * weight * block.free[k - first, o, j]
        multiply(adjoints, stride, skip(pointer(system.C), 1), 1, order, pulses, stride, n, outputs, vectors, True)
        for _ in range(runs.substeps[run, k]):
            h = runs.dt[run, k] / runs.substeps[run, k]
            for s in range(system.stages - 1, -1, -1):
                entry -= 1
                pulled, pushed = pointer(block.pulled[entry]), pointer(block.pushed[entry])
                _scale(pulled, h * RK4_WEIGHTS[s] if system.stages > 1 else h, adjoints, size)
                if s < system.stages - 1:
                    _combine(pulled, pulled, h * RK4_LEADS[s + 1], pointer(block.pushed[entry + 1]), size)
                E = pointer(block.transposed[entry, 1])
                multiply(pushed, stride, E, padded, 1, pulled, stride, n + signals, n, vectors, False)
            for s in range(system.stages):
                _combine(adjoints, adjoints, 1.0, pointer(block.pushed[entry + s]), size)


@bare_helper
def _summed_products(out: Pointer, stride: int, adjoints: Array, row: int, right: Array, count: int, depth: int) -> int:
    """out[ρ, :] = Σ_e adjoints[e, row, ρ] · right[e, :]. Gives the width."""
    vectors, left, step = right.shape[1] // LANES, pointer(adjoints[0, row]), adjoints.shape[1] * adjoints.shape[2]
    multiply(out, stride, left, 1, step, pointer(right), vectors, count, depth, vectors, False)
    return right.shape[1]


@bare_routine
def _gradients(system: System, block: Block, entries: int, steps: int, count: int) -> None:
    """Each adjoint's gradient in W, K, C and the starting state, as the rows of `block.result`."""
    n, stride = system.C.shape[1] - 1, block.result.shape[1] // LANES
    out, at = pointer(block.result), 0
    for i in range(n):
        at += _summed_products(skip(out, at), stride, block.pulled, i, block.terms, count, entries)
    for j in range(len(system.K)):
        at += _summed_products(skip(out, at), stride, block.pushed, n + j, block.arguments, count, entries)
    for o in range(len(system.C)):
        at += _summed_products(skip(out, at), stride, block.pulses, o, block.after, count, steps)
    for row in range(count):
        _clear(skip(pointer(block.result[row]), at), stride - at // LANES)
    adjoints, carried = block.adjoints, pointer(block.carried)
    multiply(out, stride, pointer(adjoints), 1, adjoints.shape[1], carried, stride, count, n, stride, True)
    _scale(carried, 1.0, out, n * stride)


@bare_helper
def _gather(out: Array, row: Array, used: Array) -> None:
    for c in range(len(used)):
        out[c] += row[used[c]]


@bare_kernel
def sweep(
    system: System, runs: Runs, block: Block, used: Array, results: tuple, group: int, begin: int, end: int
) -> None:
    """Add to the results of runs `begin` to `end`. `used` are the columns of a result that are not padding.

    The results are the sketch (B, groups, rows, ·), in which `group` blocks share their rows, the gradients (B, ·) and
    the products with the free responses (B, n or 0, ·).
    """
    sketches, gradients, crosses = results
    n, length, steps = system.C.shape[1] - 1, runs.u.shape[1], len(block.after)
    sketch = sketches.shape[2]
    for run in range(begin, end):
        _clear(pointer(block.carried), block.carried.size // LANES)
        _clear(pointer(block.moving), block.moving.size // LANES)
        for i in range(n):
            block.carried[i, used[len(used) - n + i]] = block.moving[0, 1 + i, i] = 1
        free = crosses.shape[1] > 0
        for first in range(0, length, steps):
            last, count = min(length, first + steps), n + 1 + sketch + (n if free else 0)
            entries = _forwards(system, runs, block, run, first, last, free)
            _backwards(system, runs, block, run, first, last, entries, sketch, count)
            _gradients(system, block, entries, last - first, count)
            _gather(gradients[run], block.result[n], used)
            for row in range(sketch):
                _gather(sketches[run, first // steps // group, row], block.result[n + 1 + row], used)
            if free:
                free = False
                for j in range(n):
                    _gather(crosses[run, j], block.result[n + 1 + sketch + j], used)
                    for i in range(n):
                        free |= abs(block.moving[0, 1 + j, i]) > _FORGOTTEN
