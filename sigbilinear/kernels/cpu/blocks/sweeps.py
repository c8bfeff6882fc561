"""The blocks' recurrence, forwards and backwards.

An item is one block of one run, and a group of up to eight items goes through all the steps, one in each lane. Spare
lanes repeat the last item. Arrays are (L, items, channels). `data` is (u, dt, state, reset, weights, groups), where
`reset` may have no steps, and a group is its first item, the distance to its next, and their number. `likes` are two
tuples, as long as a block's state and as its inputs, for whose lengths the kernels are compiled. They are also compiled
for one kind of step: the exact one if `exactly` holds its three arrays, and Cayley's if that is None.
"""

from typing import Any, NamedTuple

from sigbilinear.kernels.cpu import streams
from sigbilinear.kernels.cpu.blocks import cayley, exact
from sigbilinear.kernels.cpu.blocks.algebra import load_block, load_rows, plus_times, store_block, store_rows
from sigbilinear.kernels.cpu.blocks.formulas import Memory, formula
from sigbilinear.kernels.cpu.jit import bare_helper, bare_kernel
from sigbilinear.kernels.cpu.simd import (
    LANES,
    Array,
    Pointer,
    full,
    load,
    load_runs,
    pointer,
    prefetch,
    skip,
    store,
    store_runs,
)
from sigbilinear.kernels.cpu.subnormals import flush_subnormals, restore_subnormals

_STEPS_AHEAD = 4  # steps lie too far apart in memory for the processor to foresee them


class _Group(NamedTuple):
    """A group's place among the items."""

    first: int
    gap: int
    lanes: int


@bare_helper
def _is_like_next(number: int, data: Any, begin: int, end: int) -> bool:
    """Whether this group and the next are both in the range, and have the same blocks in their lanes."""
    blocks, groups = len(data[4]), data[5]
    if not begin <= number < end - 1:
        return False
    apart = groups[number + 1, 0] - groups[number, 0]
    return (
        apart % blocks == 0
        and groups[number, 1] == groups[number + 1, 1]
        and groups[number, 2] == groups[number + 1, 2]
    )


@bare_helper
def _group(number: int, data: Any, own: Pointer, is_loaded: bool) -> _Group:
    """Group `number`, with each lane's weights in `own`."""
    weights, groups = data[4:]
    blocks, entries, letters = weights.shape
    first, gap, lanes = groups[number, 0], groups[number, 1], groups[number, 2]
    for lane in range(0 if is_loaded else LANES):
        source = skip(pointer(weights), (first + gap * min(lane, lanes - 1)) % blocks * entries * letters)
        for e in range(entries * letters):
            own[e * LANES + lane] = source[e]
    return _Group(first, gap, lanes)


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


@formula
def _zero_where(x: Memory, marks: Memory, n: int) -> None:
    x.write([marks[0].choose(">", 0, 0, value) for value in x.read(n)])


@bare_helper
def _reset(x: Pointer, spare: Pointer, reset: Array, k: int, group: _Group, like: Any) -> None:
    if len(reset):
        store(spare, 0, load_runs(_row(reset, k, group, 0), group.gap, group.lanes))
        _zero_where(x, spare, like)


@bare_helper
def _room(M: Pointer, exactly: Any) -> exact.Room:
    return exact.Room(M, pointer(exactly[0]), pointer(exactly[1]), pointer(exactly[2]))


@bare_helper
def _advance(after: Pointer, before: Pointer, inputs: Pointer, scratch: Any, exactly: Any, likes: Any) -> None:
    weights, M = pointer(scratch[0]), pointer(scratch[1])
    if exactly is None:
        cayley.advance(after, before, inputs, weights, M, likes)
    else:
        exact.advance(after, before, inputs, weights, _room(M, exactly), likes)


@bare_helper
def _pull_back(grads: Any, before: Pointer, inputs: Pointer, scratch: Any, exactly: Any, likes: Any) -> None:
    weights, M = pointer(scratch[0]), pointer(scratch[1])
    if exactly is None:
        cayley.pull_back(grads, before, inputs, weights, M, likes)
    else:
        exact.pull_back(grads, before, inputs, weights, _room(M, exactly), likes)


@bare_kernel
def forward(data: Any, results: Any, scratch: Any, exactly: Any, likes: Any, begin: int, end: int) -> None:
    """Run the groups numbered from `begin` to `end`."""
    x, inputs, mode = pointer(scratch[2]), pointer(scratch[3]), flush_subnormals()
    for number in range(begin, end):
        group = _group(number, data, pointer(scratch[0]), _is_like_next(number - 1, data, begin, end))
        store_block(x, _read(data[2], 0, group, 0, likes[0]))
        for k in range(len(data[0])):
            _reset(x, inputs, data[3], k, group, likes[0])
            _take_inputs(inputs, data, k, group, likes[1])
            _advance(x, x, inputs, scratch, exactly, likes)
            _write(results[0], k, group, _STEPS_AHEAD, load_block(x, likes[0]))
        _write(results[1], 0, group, 0, load_block(x, likes[0]))
    restore_subnormals(mode)


@bare_kernel
def backward(data: Any, grads: Any, scratch: Any, exactly: Any, likes: Any, begin: int, end: int) -> None:
    """Run forwards, keeping states and inputs, and then backwards. The weights' gradient is added to, not set."""
    grad_y, grad_last, grad_u, grad_dt, grad_state, grad_weights = grads
    adjoint, grad_inputs, G, sums = pointer(scratch[2]), pointer(scratch[3]), pointer(scratch[4]), pointer(scratch[5])
    states, all_inputs, like = pointer(scratch[6]), pointer(scratch[7]), likes[0]
    length, stride, letters = len(data[0]), len(like) * LANES, len(likes[1]) + 1
    size, one, mode = grad_weights.shape[1] * letters, full(G, 1.0), flush_subnormals()
    for number in range(begin, end):
        group = _group(number, data, pointer(scratch[0]), _is_like_next(number - 1, data, begin, end))
        store_block(states, _read(data[2], 0, group, 0, like))
        for k in range(length):
            before, inputs = skip(states, k * stride), skip(all_inputs, k * letters * LANES)
            _reset(before, inputs, data[3], k, group, like)
            _take_inputs(inputs, data, k, group, likes[1])
            if k + 1 < length:
                _advance(skip(before, stride), before, inputs, scratch, exactly, likes)
        store_block(adjoint, _read(grad_last, 0, group, 0, like))
        for k in range(length - 1, -1, -1):
            before, inputs = skip(states, k * stride), skip(all_inputs, k * letters * LANES)
            incoming = _read(grad_y, k, group, -_STEPS_AHEAD, like)
            store_block(adjoint, plus_times(load_block(adjoint, like), one, incoming))
            _pull_back((grad_inputs, adjoint, G, sums), before, inputs, scratch, exactly, likes)
            store_runs(_row(grad_dt, k, group, -_STEPS_AHEAD), group.gap, group.lanes, load(grad_inputs, 0))
            _write(grad_u, k, group, -_STEPS_AHEAD, load_block(skip(grad_inputs, LANES), likes[1]))
            _reset(adjoint, grad_inputs, data[3], k, group, like)
        _write(grad_state, 0, group, 0, load_block(adjoint, like))
        if _is_like_next(number, data, begin, end):
            continue
        for lane in range(group.lanes):
            target = skip(pointer(grad_weights), (group.first + group.gap * lane) % len(grad_weights) * size)
            for e in range(size):
                target[e] += sums[e * LANES + lane]
        streams.clear(sums, size)
    restore_subnormals(mode)
