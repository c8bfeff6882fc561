"""The children of one word over a stretch of steps, and the adjoint of that.

A step is S ← S ⊗ exp(w). By Horner's scheme, the child p of q that ends in the letter a changes by

    S_p(t + 1) = S_p(t) + H_q^1(t) · w_a(t),    where    H_p^d(t) = (S_p(t) + H_q^{d+1}(t) · w_a(t)) / d.

H_p^d is p's *term* for the words that are d letters longer. Its gradient is kept divided by d.

Where the lanes lie along time, a word's value is the sum of its lanes. Each lane then starts from that value plus the
gains of the lanes before it. This is Chen's identity, word by word.
"""

from itertools import accumulate
from typing import Any, NamedTuple

from sigbilinear.kernels.cpu.across_lanes import sums_after, sums_before, total
from sigbilinear.kernels.cpu.formulas import Lanes, Memory, formula
from sigbilinear.kernels.cpu.jit import bare_helper
from sigbilinear.kernels.cpu.signature.stretches import STEPS
from sigbilinear.kernels.cpu.signature.tours import Visit
from sigbilinear.kernels.cpu.simd import Pointer, add, full, load, store, vector_at
from sigbilinear.kernels.cpu.tuples import inner, load_block, plus_times, scaled, store_block

_LIKE = (0,) * STEPS


class Work(NamedTuple):
    """Addresses of the words' values, the increments, the terms and the running values; or of their gradients."""

    S: Pointer
    w: Pointer
    terms: Pointer
    tiles: Pointer


@bare_helper
def series_at(data: Pointer, index: int) -> Pointer:
    """The address of series number `index`. A series has a vector for each step of a stretch."""
    return vector_at(data, index * STEPS)


@bare_helper
def load_series(data: Pointer, index: int) -> Any:
    return load_block(vector_at(data, index * STEPS), _LIKE)


@formula
def _running_sums(rates: list[Lanes], w: Memory, start: Lanes) -> list[Lanes]:
    return list(accumulate(range(STEPS), lambda value, t: value + rates[t] * w[t], initial=start))[1:]


@formula
def _set_running_sums(out: Memory, last: Memory, rates: list[Lanes], w: Memory) -> None:
    """The same from `last`, which moves on. No sum is kept, so that the registers can hold the rates."""
    value = last[0]
    for t in range(STEPS):
        out[t] = value = value + rates[t] * w[t]
    last[0] = value


@formula
def _each_plus(series: list[Lanes], value: Lanes) -> list[Lanes]:
    return [each + value for each in series]


@formula
def _horner(after: list[Lanes], start: Lanes, parent: Memory, w: Memory) -> list[Lanes]:
    return [before + parent[t] * w[t] for t, before in enumerate([start, *after[:-1]])]


@bare_helper
def _advance_word(S: Pointer, rates: Pointer, w: Pointer, along_time: bool) -> tuple[Any, Any]:
    """Take the word at S through the stretch. Gives its values after each step, and that before the first."""
    start = load(S, 0)
    if along_time:
        gains = _running_sums(load_block(rates, _LIKE), w, full(S, 0.0))
        store(S, 0, add(start, gains[STEPS - 1]))
        start = add(total(start), sums_before(gains[STEPS - 1]))
        return _each_plus(gains, start), start
    after = _running_sums(load_block(rates, _LIKE), w, start)
    store(S, 0, after[STEPS - 1])
    return after, start


@bare_helper
def _advance_leaves(visit: Visit, rates: Any, work: Work) -> None:
    """Words of the top level whose running values nobody reads need only their sums. Most of the work is here."""
    S, w = vector_at(work.S, visit.first_child), series_at(work.w, visit.first_letter)
    for child in range(visit.children):
        store(S, child, inner(load(S, child), rates, load_series(w, child)))


@bare_helper
def advance(visit: Visit, work: Work, is_streaming: bool, along_time: bool) -> None:
    """Take the children through the stretch, and set their terms and, if `is_streaming`, their running values."""
    S, own = vector_at(work.S, visit.first_child), series_at(work.terms, visit.terms)
    increments, tile = series_at(work.w, visit.first_letter), series_at(work.tiles, visit.tile + visit.tiled_before)
    if visit.height == 0 and is_streaming and not along_time:
        rates = load_block(own, _LIKE)
        for child in range(visit.children):
            _set_running_sums(series_at(tile, child), vector_at(S, child), rates, series_at(increments, child))
        return
    for child in range(visit.children):
        w, terms = series_at(increments, child), series_at(work.terms, visit.child_terms + child * visit.height)
        after, start = _advance_word(vector_at(S, child), own, w, along_time)
        if is_streaming:
            store_block(series_at(tile, child), after)
        if visit.height:
            store_block(terms, _horner(after, start, vector_at(own, STEPS), w))
        for d in range(2, visit.height + 1):
            store_block(series_at(terms, d - 1), scaled(full(S, 1.0 / d), _horner(after, start, series_at(own, d), w)))


@bare_helper
def advance_with_leaves(visit: Visit, child: int, leaves: Visit, work: Work, along_time: bool) -> None:
    """A child just below the top level together with its own children, so that its term stays in the registers."""
    own, w = series_at(work.terms, visit.terms), series_at(work.w, visit.first_letter + child)
    after, start = _advance_word(vector_at(work.S, visit.first_child + child), own, w, along_time)
    _advance_leaves(leaves, _horner(after, start, vector_at(own, STEPS), w), work)


@formula
def _add_multiple(out: Memory, factor: Lanes, series: Memory) -> None:
    for t in range(STEPS):
        out[t] += factor * series[t]


@formula
def _through_term(by_parent: list[Lanes], by_term: Memory, by_w: Memory, parent: Memory, w: Memory) -> list[Lanes]:
    sums = []
    for t in range(STEPS):
        weight = by_term[t]
        by_w[t] += weight * parent[t]
        sums.append(by_parent[t] + weight * w[t])
    return sums


@formula
def _sum_of_both(out: Memory, by_before: Memory, by_after: Memory) -> None:
    parts = [by_before[t] + by_after[t] for t in range(STEPS)]
    while len(parts) > 1:  # in pairs, which the processor can work on at once
        parts = [a + b for a, b in zip(parts[::2], parts[1::2], strict=True)]
    out[0] = parts[0]


@formula
def _through_sums(
    by_rates: list[Lanes], adjoint: Memory, by_before: Memory, by_after: Memory, by_w: Memory, rates: Memory, w: Memory
) -> list[Lanes]:
    """Take the adjoint from the end of each lane to its start, given the gradients in the values around each step."""
    sums, weight = by_rates.copy(), adjoint[0]
    for t in reversed(range(STEPS)):
        weight += by_after[t] + by_before[t + 1] if t + 1 < STEPS else by_after[t]
        by_w[t] += weight * rates[t]
        sums[t] += weight * w[t]
    adjoint[0] = weight + by_before[0]
    return sums


@bare_helper
def pull_back(visit: Visit, work: Work, grads: Work, spare: Pointer, is_streaming: bool, along_time: bool) -> None:
    """The adjoint of `advance`, once the gradients in the children's terms are set. It sets those in the word's own."""
    own, by_own = series_at(work.terms, visit.terms), series_at(grads.terms, visit.terms)
    w, by_w = series_at(work.w, visit.first_letter), series_at(grads.w, visit.first_letter)
    adjoints, zeros = vector_at(grads.S, visit.first_child), work.terms
    by_rates = load_block(zeros, _LIKE)
    if visit.height == 0 and not is_streaming:
        for child in range(visit.children):
            by_rates = plus_times(by_rates, load(adjoints, child), load_series(w, child))
            _add_multiple(series_at(by_w, child), load(adjoints, child), own)
        store_block(by_own, by_rates)
        return
    for d in range(1, visit.height + 1):
        sums = load_block(zeros, _LIKE)
        for child in range(visit.children):
            by_terms = series_at(grads.terms, visit.child_terms + child * visit.height)
            by_term = series_at(by_terms, d - 1)
            sums = _through_term(sums, by_term, series_at(by_w, child), series_at(own, d), series_at(w, child))
            if d > 1:  # the first term's place gathers the gradient in the child's value before each step
                _add_multiple(by_terms, full(w, 1.0), by_term)
        store_block(series_at(by_own, d), scaled(full(w, 1.0 / (d + 1)), sums))
    by_rates = load_block(zeros, _LIKE)
    for child in range(visit.children):
        by_before = series_at(grads.terms, visit.child_terms + child * visit.height) if visit.height else zeros
        by_after = series_at(grads.tiles, visit.tile + visit.tiled_before + child) if is_streaming else zeros
        adjoint = vector_at(adjoints, child)
        if along_time:
            _sum_of_both(spare, by_before, by_after)
            by_end, by_start = load(adjoint, 0), load(spare, 0)
            store(adjoint, 0, add(by_end, total(by_start)))
            store(spare, 0, add(by_end, sums_after(by_start)))
            adjoint = spare
        by_rates = _through_sums(
            by_rates, adjoint, by_before, by_after, series_at(by_w, child), own, series_at(w, child)
        )
    store_block(by_own, by_rates)
