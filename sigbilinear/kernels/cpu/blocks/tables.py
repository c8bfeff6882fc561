"""A block's weights as a table, with a row for each entry of its packed generator M and a column for each of (1, u)."""

from typing import Any

from sigbilinear.kernels.cpu.jit import bare_helper
from sigbilinear.kernels.cpu.simd import Pointer, fma, full, load, store, vector_at
from sigbilinear.kernels.cpu.tuples import inner, load_block, plus_times, scaled, store_block


@bare_helper
def pair_count(like: Any) -> int:
    return len(like) * (len(like) - 1) // 2


@bare_helper
def entry_count(like: Any) -> int:
    return pair_count(like) + 2 * len(like)


@bare_helper
def form(M: Pointer, weights: Pointer, u: Any, like: Any) -> None:
    """Set M = A_0 + Σ u_i A_i."""
    for e in range(entry_count(like)):
        row = vector_at(weights, e * (len(u) + 1))
        store(M, e, inner(load(row, 0), load_block(vector_at(row, 1), u), u))


@bare_helper
def through_form(sums: Pointer, G: Pointer, weights: Pointer, dt: Any, u: Any, like: Any) -> tuple[Any, Any]:
    """G is the gradient in dt·M. Add that in the weights to `sums`, and give those in dt and dt·u."""
    w, by_drift = scaled(dt, u), full(G, 0.0)
    by_inputs = scaled(by_drift, u)
    for e in range(entry_count(like)):
        g, place = load(G, e), e * (len(u) + 1)
        row, own = vector_at(weights, place), vector_at(sums, place)
        store(own, 0, fma(g, dt, load(own, 0)))
        store_block(vector_at(own, 1), plus_times(load_block(vector_at(own, 1), u), g, w))
        by_drift = fma(g, load(row, 0), by_drift)
        by_inputs = plus_times(by_inputs, g, load_block(vector_at(row, 1), u))
    return by_drift, by_inputs
