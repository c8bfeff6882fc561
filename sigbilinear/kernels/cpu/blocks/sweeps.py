"""The blocks' recurrence, forwards and backwards.

An item is one block of one run, and a group of up to eight items goes through all the steps, one in each lane. Spare
lanes repeat the last item. Arrays are (L, items, channels). `data` is (u, dt, state, weights, reach, groups), where a
group is its first item, the distance to its next, and their number. `likes` are two tuples, as long as a block's state
and as its inputs, for whose lengths the kernels are compiled.
"""

import math
from typing import Any, NamedTuple

from sigbilinear.kernels.cpu import streams
from sigbilinear.kernels.cpu.blocks import series, squaring
from sigbilinear.kernels.cpu.blocks.algebra import (
    inner,
    load_block,
    load_rows,
    plus_times,
    scaled,
    store_block,
    store_rows,
)
from sigbilinear.kernels.cpu.jit import bare_helper, bare_kernel, bare_routine
from sigbilinear.kernels.cpu.simd import (
    LANES,
    Array,
    Pointer,
    fma,
    full,
    load,
    load_runs,
    pointer,
    prefetch,
    skip,
    store,
    store_runs,
    times,
)
from sigbilinear.kernels.cpu.taylor import SUBSTEP_NORM

MAX_SUBSTEPS = 128  # about where scaling and squaring becomes cheaper
_STEPS_AHEAD = 4  # steps lie too far apart in memory for the processor to foresee them


class _Group(NamedTuple):
    """A group's place among the items, and its working memory."""

    first: int
    gap: int
    lanes: int
    weights: Pointer  # (entries, letters) vectors
    M: Pointer
    terms: Pointer
    reach: Pointer
    work: Pointer


@bare_helper
def _group(number: int, data: Any, scratch: Any, work: Array) -> _Group:
    """Group `number`, with each lane's weights loaded."""
    weights, reach, groups = data[3:]
    blocks, entries, letters = weights.shape
    first, gap, lanes, own = groups[number, 0], groups[number, 1], groups[number, 2], pointer(scratch[0])
    for lane in range(LANES):
        source = skip(pointer(weights), (first + gap * min(lane, lanes - 1)) % blocks * entries * letters)
        for e in range(entries * letters):
            own[e * LANES + lane] = source[e]
    return _Group(first, gap, lanes, own, pointer(scratch[1]), pointer(scratch[2]), pointer(reach), pointer(work))


@bare_helper
def _row(array: Array, k: int, group: _Group, ahead: int) -> Pointer:
    """The first item's numbers at step k. The group's at step k + ahead are fetched into the cache."""
    _, items, channels = array.shape
    row = skip(pointer(array), (k * items + group.first) * channels)
    for lane in range(LANES):
        prefetch(skip(row, (ahead * items + lane * group.gap) * channels))
    return row


@bare_helper
def _read(array: Array, k: int, group: _Group, ahead: int, like: Any) -> Any:
    return load_rows(_row(array, k, group, ahead), len(like) * group.gap, group.lanes, like)


@bare_helper
def _write(array: Array, k: int, group: _Group, ahead: int, values: Any) -> None:
    store_rows(_row(array, k, group, ahead), len(values) * group.gap, group.lanes, values)


@bare_helper
def _take_inputs(inputs: Pointer, data: Any, k: int, group: _Group, like: Any) -> None:
    """Set `inputs` to (dt, u) of step k."""
    store(inputs, 0, load_runs(_row(data[1], k, group, _STEPS_AHEAD), group.gap, group.lanes))
    store_block(skip(inputs, LANES), _read(data[0], k, group, _STEPS_AHEAD, like))


@bare_routine
def _form(group: _Group, inputs: Pointer, likes: Any) -> tuple[int, int]:
    """Set M = dt·(A_0 + Σ u_i A_i) for one sub-step.

    Gives the number of sub-steps, or 0 for a step to be taken by squaring, and the number of terms in each.
    """
    M, dt, u = group.M, load(inputs, 0), load_block(skip(inputs, LANES), likes[1])
    for e in range(series.entry_count(likes[0])):
        weights = skip(group.weights, e * (len(u) + 1) * LANES)
        store(M, e, times(dt, inner(load(weights, 0), load_block(skip(weights, LANES), u), u)))
    norm = series.norm_bound(M, likes[0])
    if norm <= SUBSTEP_NORM:
        return 1, series.term_count(norm, group.reach)
    if norm > SUBSTEP_NORM * MAX_SUBSTEPS:
        return 0, 0
    substeps = math.ceil(norm / SUBSTEP_NORM)
    for e in range(series.entry_count(likes[0])):
        store(M, e, times(load(M, e), full(M, 1.0 / substeps)))
    return substeps, series.term_count(norm / substeps, group.reach)


@bare_helper
def _step(after: Pointer, before: Pointer, group: _Group, inputs: Pointer, likes: Any) -> None:
    substeps, count = _form(group, inputs, likes)
    if substeps == 0:
        squaring.advance(after, before, group.M, group.work, len(likes[0]))
    for sub in range(substeps):
        series.advance(after, after if sub else before, group.M, group.terms, count, likes[0])


@bare_kernel
def forward(data: Any, results: Any, scratch: Any, work: Array, likes: Any, begin: int, end: int) -> None:
    """Run the groups numbered from `begin` to `end`."""
    x, inputs = pointer(scratch[3]), pointer(scratch[4])
    for number in range(begin, end):
        group = _group(number, data, scratch, work)
        store_block(x, _read(data[2], 0, group, 0, likes[0]))
        for k in range(len(data[0])):
            _take_inputs(inputs, data, k, group, likes[1])
            _step(x, x, group, inputs, likes)
            _write(results[0], k, group, _STEPS_AHEAD, load_block(x, likes[0]))
        _write(results[1], 0, group, 0, load_block(x, likes[0]))


@bare_helper
def _step_back(adjoint: Pointer, G: Pointer, before: Pointer, group: _Group, inputs: Pointer, likes: Any) -> int:
    """Take the adjoint back through a step, and give its number of sub-steps: G is the sum of their gradients.

    The states of the sub-steps go after `before`, in the places of the later steps.
    """
    (substeps, count), like = _form(group, inputs, likes), likes[0]
    if substeps == 0:
        squaring.pull_back(adjoint, G, before, group.M, group.work, len(like))
        return 1
    stride = len(like) * LANES
    streams.clear(G, series.entry_count(like))
    for sub in range(substeps - 1):
        series.advance(skip(before, (sub + 1) * stride), skip(before, sub * stride), group.M, group.terms, count, like)
    for sub in range(substeps - 1, -1, -1):
        start = skip(before, sub * stride)
        series.advance(skip(start, stride), start, group.M, group.terms, count, like)
        series.pull_back(adjoint, G, start, group.M, group.terms, count, like)
    return substeps


@bare_helper
def _through_form(sums: Pointer, G: Pointer, group: _Group, inputs: Pointer, share: Any, likes: Any) -> tuple[Any, Any]:
    """From share·G, the gradient in M, add that in the weights to `sums` and give those in dt and u."""
    dt, u = times(load(inputs, 0), share), load_block(skip(inputs, LANES), likes[1])
    w, by_drift = scaled(dt, u), full(G, 0.0)
    by_inputs = scaled(by_drift, u)
    for e in range(series.entry_count(likes[0])):
        g, place = load(G, e), e * (len(u) + 1) * LANES
        weights, own = skip(group.weights, place), skip(sums, place)
        store(own, 0, fma(g, dt, load(own, 0)))
        store_block(skip(own, LANES), plus_times(load_block(skip(own, LANES), u), g, w))
        by_drift = fma(g, load(weights, 0), by_drift)
        by_inputs = plus_times(by_inputs, g, load_block(skip(weights, LANES), u))
    return times(share, inner(by_drift, by_inputs, u)), scaled(dt, by_inputs)


@bare_kernel
def backward(data: Any, grads: Any, scratch: Any, work: Array, likes: Any, begin: int, end: int) -> None:
    """Run forwards, keeping states and inputs, and then backwards. The weights' gradient is added to, not set."""
    grad_y, grad_last, grad_u, grad_dt, grad_state, grad_weights = grads
    adjoint, G, sums = pointer(scratch[3]), pointer(scratch[4]), pointer(scratch[5])
    states, all_inputs, like = pointer(scratch[6]), pointer(scratch[7]), likes[0]
    length, stride, letters = len(data[0]), len(like) * LANES, len(likes[1]) + 1
    size, one = series.entry_count(like) * letters, full(G, 1.0)
    for number in range(begin, end):
        group = _group(number, data, scratch, work)
        store_block(states, _read(data[2], 0, group, 0, like))
        for k in range(length):
            before, inputs = skip(states, k * stride), skip(all_inputs, k * letters * LANES)
            _take_inputs(inputs, data, k, group, likes[1])
            _step(skip(before, stride), before, group, inputs, likes)
        store_block(adjoint, _read(grad_last, 0, group, 0, like))
        streams.clear(sums, size)
        for k in range(length - 1, -1, -1):
            before, inputs = skip(states, k * stride), skip(all_inputs, k * letters * LANES)
            incoming = _read(grad_y, k, group, -_STEPS_AHEAD, like)
            store_block(adjoint, plus_times(load_block(adjoint, like), one, incoming))
            share = full(G, 1.0 / _step_back(adjoint, G, before, group, inputs, likes))
            by_dt, by_u = _through_form(sums, G, group, inputs, share, likes)
            store_runs(_row(grad_dt, k, group, -_STEPS_AHEAD), group.gap, group.lanes, by_dt)
            _write(grad_u, k, group, -_STEPS_AHEAD, by_u)
        _write(grad_state, 0, group, 0, load_block(adjoint, like))
        for lane in range(group.lanes):
            target = skip(pointer(grad_weights), (group.first + group.gap * lane) % len(grad_weights) * size)
            for e in range(size):
                target[e] += sums[e * LANES + lane]
