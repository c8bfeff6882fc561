"""The blocks' recurrence, forwards and backwards.

An item is one block of one run, and a group of items goes through all the steps, one in each lane. Spare lanes repeat
the last item's inputs, with weights of zero.

`likes` are two tuples, as long as a block's state and as its inputs, for whose lengths the kernels are compiled. They
are also compiled for one kind of step: the exact one if `exactly` holds its three arrays, and Cayley's if that is None.
"""

from typing import Any, NamedTuple

from sigbilinear.kernels.cpu import streams
from sigbilinear.kernels.cpu.blocks import cayley, exact
from sigbilinear.kernels.cpu.formulas import Memory, formula
from sigbilinear.kernels.cpu.jit import bare_helper, bare_kernel, bare_routine, pasted_helper
from sigbilinear.kernels.cpu.simd import (
    Array,
    Pointer,
    array_at,
    carved,
    full,
    lanes,
    load,
    load_runs,
    pointer,
    pointer_at,
    prefetch,
    skip,
    store,
    store_runs,
    vector_at,
)
from sigbilinear.kernels.cpu.subnormals import flush_subnormals, restore_subnormals
from sigbilinear.kernels.cpu.teams import shared_out
from sigbilinear.kernels.cpu.tuples import load_block, load_rows, plus_times, store_block, store_rows

_STEPS_AHEAD = 4  # steps lie too far apart in memory for the processor to foresee them


class Problem(NamedTuple):
    """Contiguous arrays. The first four are (L, items, channels); the state has one step, and `reset` may have none."""

    u: Array
    dt: Array
    state: Array
    reset: Array
    weights: Array  # (blocks, rows, letters), as `tables` describes them
    groups: Array  # a row for each, with the fields of `_Group`


class Shape(NamedTuple):
    length: int
    items: int
    blocks: int
    rows: int  # of a block's table


class Room(NamedTuple):
    """A thread's scratch, as addresses or as their sizes in vectors. The last four serve the backward pass alone."""

    weights: Pointer  # each lane's table
    M: Pointer
    x: Pointer  # the state, or its adjoint
    inputs: Pointer  # (dt, u), or their gradient
    G: Pointer  # the gradient in M
    sums: Pointer  # that in `weights`
    states: Pointer  # before each step
    all_inputs: Pointer


class _Group(NamedTuple):
    """A group's first item, the distance to its next, and their number."""

    first: int
    gap: int
    items: int


@bare_helper
def _is_like_next(number: int, data: Problem, begin: int, end: int) -> bool:
    """Whether this group and the next are both in the range, and have the same blocks in their lanes."""
    blocks, groups = len(data.weights), data.groups
    if not begin <= number < end - 1:
        return False
    apart = groups[number + 1, 0] - groups[number, 0]
    return (
        apart % blocks == 0
        and groups[number, 1] == groups[number + 1, 1]
        and groups[number, 2] == groups[number + 1, 2]
    )


@bare_helper
def _group(number: int, data: Problem, own: Pointer, is_loaded: bool) -> _Group:
    """Group `number`, with each lane's weights in `own`."""
    blocks, entries, letters = data.weights.shape
    group = _Group(data.groups[number, 0], data.groups[number, 1], data.groups[number, 2])
    if is_loaded:
        return group
    if group.items < lanes(own):
        streams.clear(own, entries * letters)
    for lane in range(group.items):
        block = (group.first + group.gap * lane) % blocks
        source = skip(pointer(data.weights), block * entries * letters)
        for e in range(entries * letters):
            own[e * lanes(own) + lane] = source[e]
    return group


@bare_helper
def _row(array: Array, k: int, group: _Group, ahead: int) -> Pointer:
    """The first item's numbers at step k. The group's at step k + ahead are fetched into the cache."""
    _, items, channels = array.shape
    row = skip(pointer(array), (k * items + group.first) * channels)
    for lane in range(lanes(row)):
        prefetch(skip(row, (ahead * items + lane * group.gap) * channels))
    return row


@bare_helper
def _read(array: Array, k: int, group: _Group, ahead: int, like: Any) -> Any:
    return load_rows(_row(array, k, group, ahead), len(like) * group.gap, group.items, like)


@bare_helper
def _write(array: Array, k: int, group: _Group, ahead: int, values: Any) -> None:
    store_rows(_row(array, k, group, ahead), len(values) * group.gap, group.items, values)


@bare_helper
def _take_inputs(inputs: Pointer, data: Problem, k: int, group: _Group, like: Any) -> None:
    """Set `inputs` to (dt, u) of step k."""
    store(inputs, 0, load_runs(_row(data.dt, k, group, _STEPS_AHEAD), group.gap, group.items))
    store_block(vector_at(inputs, 1), _read(data.u, k, group, _STEPS_AHEAD, like))


@formula
def _zero_where(x: Memory, marks: Memory, n: int) -> None:
    x.write([marks[0].choose(">", 0, 0, value) for value in x.read(n)])


@bare_helper
def _reset(x: Pointer, spare: Pointer, reset: Array, k: int, group: _Group, like: Any) -> None:
    if len(reset):
        store(spare, 0, load_runs(_row(reset, k, group, 0), group.gap, group.items))
        _zero_where(x, spare, like)


@bare_helper
def _exact_room(M: Pointer, exactly: Any, worker: int) -> exact.Room:
    terms, reach, work = exactly
    return exact.Room(M, carved(terms, worker)[0], pointer(reach), pointer(work[worker]))


@bare_helper
def _advance(
    after: Pointer, before: Pointer, inputs: Pointer, room: Room, exactly: Any, worker: int, likes: Any
) -> None:
    weights, M = room.weights, room.M
    if exactly is None:
        cayley.advance(after, before, inputs, weights, M, likes)
    else:
        exact.advance(after, before, inputs, weights, _exact_room(M, exactly, worker), likes)


@bare_helper
def _pull_back(grads: Any, before: Pointer, inputs: Pointer, room: Room, exactly: Any, worker: int, likes: Any) -> None:
    weights, M = room.weights, room.M
    if exactly is None:
        cayley.pull_back(grads, before, inputs, weights, M, likes)
    else:
        exact.pull_back(grads, before, inputs, weights, _exact_room(M, exactly, worker), likes)


@shared_out
@bare_routine
def _forward(arguments: tuple, worker: int, piece: int, begin: int, end: int) -> None:
    """Run the groups numbered from `begin` to `end`."""
    data, y, last, scratch, exactly, likes = arguments
    room = Room(*carved(scratch, worker))
    x, inputs, mode = room.x, room.inputs, flush_subnormals()
    for number in range(begin, end):
        group = _group(number, data, room.weights, _is_like_next(number - 1, data, begin, end))
        store_block(x, _read(data.state, 0, group, 0, likes[0]))
        for k in range(len(data.u)):
            _reset(x, inputs, data.reset, k, group, likes[0])
            _take_inputs(inputs, data, k, group, likes[1])
            _advance(x, x, inputs, room, exactly, worker, likes)
            _write(y, k, group, _STEPS_AHEAD, load_block(x, likes[0]))
        _write(last, 0, group, 0, load_block(x, likes[0]))
    restore_subnormals(mode)


@shared_out
@bare_routine
def _backward(arguments: tuple, worker: int, piece: int, begin: int, end: int) -> None:
    """Run forwards, keeping states and inputs, and then backwards."""
    data, grad_y, grad_last, grad_u, grad_dt, grad_state, all_sums, scratch, exactly, likes = arguments
    grad_weights = all_sums[piece]
    room = Room(*carved(scratch, worker))
    adjoint, grad_inputs, G, sums = room.x, room.inputs, room.G, room.sums
    states, all_inputs, like = room.states, room.all_inputs, likes[0]
    length, stride, letters = len(data.u), len(like) * lanes(G), len(likes[1]) + 1
    size, one, mode = grad_weights.shape[1] * letters, full(G, 1.0), flush_subnormals()
    for number in range(begin, end):
        group = _group(number, data, room.weights, _is_like_next(number - 1, data, begin, end))
        store_block(states, _read(data.state, 0, group, 0, like))
        for k in range(length):
            before, inputs = skip(states, k * stride), vector_at(all_inputs, k * letters)
            _reset(before, inputs, data.reset, k, group, like)
            _take_inputs(inputs, data, k, group, likes[1])
            if k + 1 < length:
                _advance(skip(before, stride), before, inputs, room, exactly, worker, likes)
        store_block(adjoint, _read(grad_last, 0, group, 0, like))
        for k in range(length - 1, -1, -1):
            before, inputs = skip(states, k * stride), vector_at(all_inputs, k * letters)
            incoming = _read(grad_y, k, group, -_STEPS_AHEAD, like)
            store_block(adjoint, plus_times(load_block(adjoint, like), one, incoming))
            _pull_back((grad_inputs, adjoint, G, sums), before, inputs, room, exactly, worker, likes)
            store_runs(_row(grad_dt, k, group, -_STEPS_AHEAD), group.gap, group.items, load(grad_inputs, 0))
            _write(grad_u, k, group, -_STEPS_AHEAD, load_block(vector_at(grad_inputs, 1), likes[1]))
            _reset(adjoint, grad_inputs, data.reset, k, group, like)
        _write(grad_state, 0, group, 0, load_block(adjoint, like))
        if _is_like_next(number, data, begin, end):
            continue
        for lane in range(group.items):
            target = skip(pointer(grad_weights), (group.first + group.gap * lane) % len(grad_weights) * size)
            for e in range(size):
                target[e] += sums[e * lanes(G) + lane]
        streams.clear(sums, size)
    restore_subnormals(mode)


@pasted_helper
def _by_item(address: int, steps: int, channels: int, shape: Shape, like: Pointer) -> Array:
    return array_at(pointer_at(address, like), (steps, shape.items, channels))


@pasted_helper
def _problem(addresses: tuple, shape: Shape, groups: Array, like: Pointer, likes: Any) -> Problem:
    u, dt, state, reset, weights = addresses
    return Problem(
        _by_item(u, shape.length, len(likes[1]), shape, like),
        _by_item(dt, shape.length, 1, shape, like),
        _by_item(state, 1, len(likes[0]), shape, like),
        _by_item(reset, shape.length if reset else 0, 1, shape, like),
        array_at(pointer_at(weights, like), (shape.blocks, shape.rows, len(likes[1]) + 1)),
        groups,
    )


@bare_kernel
def forward(
    problem: tuple, results: tuple, sizes: tuple, groups: Array, scratch: tuple, exactly: Any, likes: Any, team: tuple
) -> None:
    """`problem` has the addresses of the arrays of `Problem`, and `results` those of all states and of the last."""
    shape, like, n = Shape(*sizes), pointer(scratch[0]), len(likes[0])
    y, last = _by_item(results[0], shape.length, n, shape, like), _by_item(results[1], 1, n, shape, like)
    _forward((_problem(problem, shape, groups, like, likes), y, last, scratch, exactly, likes), team)


@bare_kernel
def backward(
    problem: tuple,
    grads: tuple,
    sums: Array,
    sizes: tuple,
    groups: Array,
    scratch: tuple,
    exactly: Any,
    likes: Any,
    team: tuple,
) -> None:
    """`grads` has the addresses of the gradients in the two results, and then of those in u, dt and the state.

    Each piece of the work adds that in the weights to its own `sums`, so that their total does not depend on which
    thread took which.
    """
    shape, like, n = Shape(*sizes), pointer(scratch[0]), len(likes[0])
    arguments = (
        _problem(problem, shape, groups, like, likes),
        _by_item(grads[0], shape.length, n, shape, like),
        _by_item(grads[1], 1, n, shape, like),
        _by_item(grads[2], shape.length, len(likes[1]), shape, like),
        _by_item(grads[3], shape.length, 1, shape, like),
        _by_item(grads[4], 1, n, shape, like),
        sums,
        scratch,
        exactly,
        likes,
    )
    _backward(arguments, team)
