"""A block's weights as a table, with a row for each entry of its packed generator M and a column for each of (1, u)."""

from typing import Any

from sigbilinear.kernels.cpu.blocks.algebra import inner, load_block, plus_times, scaled, store_block
from sigbilinear.kernels.cpu.jit import bare_helper
from sigbilinear.kernels.cpu.simd import LANES, Pointer, fma, full, load, skip, store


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
        row = skip(weights, e * (len(u) + 1) * LANES)
        store(M, e, inner(load(row, 0), load_block(skip(row, LANES), u), u))


@bare_helper
def through_form(sums: Pointer, G: Pointer, weights: Pointer, dt: Any, u: Any, like: Any) -> tuple[Any, Any]:
    """G is the gradient in dt·M. Add that in the weights to `sums`, and give those in dt and dt·u."""
    w, by_drift = scaled(dt, u), full(G, 0.0)
    by_inputs = scaled(by_drift, u)
    for e in range(entry_count(like)):
        g, place = load(G, e), e * (len(u) + 1) * LANES
        row, own = skip(weights, place), skip(sums, place)
        store(own, 0, fma(g, dt, load(own, 0)))
        store_block(skip(own, LANES), plus_times(load_block(skip(own, LANES), u), g, w))
        by_drift = fma(g, load(row, 0), by_drift)
        by_inputs = plus_times(by_inputs, g, load_block(skip(row, LANES), u))
    return by_drift, by_inputs
