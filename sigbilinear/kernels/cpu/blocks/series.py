"""One step of a block in each lane, x ← exp(M) x + φ(M) b with φ(M) = (exp(M) − I) / M, and its adjoint.

The step is x + y_1 in Horner's scheme

    r = M x + b,    y_T = r,    y_{j−1} = r + M y_j / j,

and the adjoint goes back through the same scheme. `algebra` gives the layout of M and b.
"""

import math
from typing import Any

from sigbilinear.kernels.cpu.across_lanes import largest
from sigbilinear.kernels.cpu.blocks.algebra import add_outer, generator_times, transposed_times
from sigbilinear.kernels.cpu.blocks.tables import pair_count
from sigbilinear.kernels.cpu.jit import bare_helper, bare_routine
from sigbilinear.kernels.cpu.simd import Pointer, add, fma, full, lanes, larger, load, magnitude, root, skip
from sigbilinear.kernels.cpu.taylor import MAX_TERMS
from sigbilinear.kernels.cpu.tuples import load_block, plus_times, scaled, store_block


def reach_of_terms(tolerance: float) -> list[float]:
    """Entry T is the largest ‖M‖ for which T terms give the step's change to within `tolerance` of itself."""
    return [0.0, *((tolerance * math.factorial(T + 1)) ** (1 / T) for T in range(1, MAX_TERMS)), math.inf]


@bare_helper
def norm_bound(M: Pointer, like: Any) -> float:
    """A bound on ‖M‖ in every lane that is not NaN. A skew matrix's eigenvalues come in pairs, so S counts once."""
    a = b = c = d = full(M, 0.0)  # four sums in turn hide the latency of each
    for e in range(pair_count(like)):
        a, b, c, d = b, c, d, fma(load(M, e), load(M, e), a)
    turning = root(add(add(a, b), add(c, d)))
    bound = full(M, 0.0)
    for i in range(len(like)):
        bound = larger(bound, add(turning, magnitude(load(M, pair_count(like) + i))))
    return largest(bound)


@bare_helper
def term_count(norm: float, reach: Pointer) -> int:
    count = 1
    while reach[count] < norm:
        count += 1
    return count


@bare_routine
def advance(after: Pointer, before: Pointer, M: Pointer, terms: Pointer, count: int, like: Any) -> None:
    """Take the step with `count` terms, and leave y_j at place j of `terms`."""
    x, stride = load_block(before, like), len(like) * lanes(M)
    y = plus_times(load_block(skip(M, pair_count(like) * lanes(M) + stride), like), full(M, 1.0), generator_times(M, x))
    r = skip(terms, count * stride)
    store_block(r, y)
    for j in range(count, 1, -1):
        y = plus_times(load_block(r, like), full(M, 1.0 / j), generator_times(M, y))
        store_block(skip(terms, (j - 1) * stride), y)
    store_block(after, plus_times(load_block(before, like), full(M, 1.0), y))


@bare_routine
def pull_back(adjoint: Pointer, G: Pointer, before: Pointer, M: Pointer, terms: Pointer, count: int, like: Any) -> None:
    """Take the adjoint back through the step that left these `terms`, and add the gradient in M and b to G."""
    stride = len(like) * lanes(M)
    grad_y = load_block(adjoint, like)
    store_block(terms, grad_y)  # place 0 is free for the gradient in r
    for j in range(2, count + 1):
        grad_y = scaled(full(M, 1.0 / j), grad_y)
        add_outer(G, grad_y, load_block(skip(terms, j * stride), like))
        grad_y = transposed_times(M, grad_y)
        store_block(terms, plus_times(load_block(terms, like), full(M, 1.0), grad_y))
    grad_r, grad_b = load_block(terms, like), skip(G, pair_count(like) * lanes(M) + stride)
    add_outer(G, grad_r, load_block(before, like))
    store_block(grad_b, plus_times(load_block(grad_b, like), full(M, 1.0), grad_r))
    store_block(adjoint, plus_times(load_block(adjoint, like), full(M, 1.0), transposed_times(M, grad_r)))
