"""The blocks' exact step and its adjoint: by the series, in sub-steps, or by squaring. `inputs` are (dt, u)."""

import math
from typing import Any, NamedTuple

from sigbilinear.kernels.cpu import streams
from sigbilinear.kernels.cpu.blocks import series, squaring
from sigbilinear.kernels.cpu.blocks.tables import entry_count, form, through_form
from sigbilinear.kernels.cpu.jit import bare_helper, bare_routine
from sigbilinear.kernels.cpu.simd import Pointer, full, lanes, load, skip, store, times, vector_at
from sigbilinear.kernels.cpu.taylor import SUBSTEP_NORM
from sigbilinear.kernels.cpu.tuples import inner, load_block, scaled, store_block

MAX_SUBSTEPS = 128  # about where scaling and squaring becomes cheaper


class Room(NamedTuple):
    """Working memory, and `series.reach_of_terms`."""

    M: Pointer
    terms: Pointer
    reach: Pointer
    work: Pointer


@bare_helper
def _scale(M: Pointer, factor: Any, like: Any) -> None:
    for e in range(entry_count(like)):
        store(M, e, times(load(M, e), factor))


@bare_routine
def _form(room: Room, inputs: Pointer, weights: Pointer, likes: Any) -> tuple[int, int]:
    """Set M = dt·(A_0 + Σ u_i A_i) for one sub-step.

    Gives the number of sub-steps, or 0 for a step to be taken by squaring, and the number of terms in each.
    """
    M = room.M
    form(M, weights, load_block(vector_at(inputs, 1), likes[1]), likes[0])
    _scale(M, load(inputs, 0), likes[0])
    norm = series.norm_bound(M, likes[0])
    if norm <= SUBSTEP_NORM:
        return 1, series.term_count(norm, room.reach)
    if norm > SUBSTEP_NORM * MAX_SUBSTEPS:
        return 0, 0
    substeps = math.ceil(norm / SUBSTEP_NORM)
    _scale(M, full(M, 1.0 / substeps), likes[0])
    return substeps, series.term_count(norm / substeps, room.reach)


@bare_helper
def advance(after: Pointer, before: Pointer, inputs: Pointer, weights: Pointer, room: Room, likes: Any) -> None:
    substeps, count = _form(room, inputs, weights, likes)
    if substeps == 0:
        squaring.advance(after, before, room.M, room.work, len(likes[0]))
    for sub in range(substeps):
        series.advance(after, after if sub else before, room.M, room.terms, count, likes[0])


@bare_helper
def pull_back(grads: Any, before: Pointer, inputs: Pointer, weights: Pointer, room: Room, likes: Any) -> None:
    """As `cayley.pull_back`. The states of the sub-steps go after `before`, in the places of the later steps."""
    grad_inputs, adjoint, G, sums = grads
    (substeps, count), like = _form(room, inputs, weights, likes), likes[0]
    stride = len(like) * lanes(G)
    streams.clear(G, entry_count(like))
    if substeps == 0:
        squaring.pull_back(adjoint, G, before, room.M, room.work, len(like))
    for sub in range(substeps - 1):
        series.advance(skip(before, (sub + 1) * stride), skip(before, sub * stride), room.M, room.terms, count, like)
    for sub in range(substeps - 1, -1, -1):
        start = skip(before, sub * stride)
        series.advance(skip(start, stride), start, room.M, room.terms, count, like)
        series.pull_back(adjoint, G, start, room.M, room.terms, count, like)
    share = full(G, 1.0 / max(1, substeps))  # G is the sum of the sub-steps' gradients
    dt, u = times(load(inputs, 0), share), load_block(vector_at(inputs, 1), likes[1])
    by_drift, by_inputs = through_form(sums, G, weights, dt, u, like)
    store(grad_inputs, 0, times(share, inner(by_drift, by_inputs, u)))
    store_block(vector_at(grad_inputs, 1), scaled(dt, by_inputs))
