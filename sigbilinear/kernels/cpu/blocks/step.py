"""One step of a layer's blocks with feedback, straight from its parameters, on the tensors' own memory.

This does what `layers.block_forms.WithFeedback` and the operator do between them, without their tens of torch calls.
`own` has the addresses of skew, log_damping, drive and rate; `gains` are the form's constants; `sizes` is (runs,
features, width, whether there are biases). Items and `likes` are as in `sweeps`.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from sigbilinear.kernels.cpu import streams
from sigbilinear.kernels.cpu.blocks import cayley
from sigbilinear.kernels.cpu.blocks.algebra import load_block, load_rows, store_block, store_rows
from sigbilinear.kernels.cpu.blocks.tables import entry_count, pair_count
from sigbilinear.kernels.cpu.jit import bare_helper, bare_kernel, bare_routine
from sigbilinear.kernels.cpu.simd import LANES, Array, Pointer, pointer, pointer_at, skip
from sigbilinear.kernels.cpu.streams import rows_times_vector
from sigbilinear.kernels.cpu.subnormals import flush_subnormals, restore_subnormals


@bare_helper
def _count(sizes: Any, likes: Any) -> int:
    return -(-sizes[2] // len(likes[0]))


@bare_helper
def _clipped(value: float, limit: float) -> float:
    return math.copysign(limit, value) if abs(value) > limit else value


@bare_helper
def _of_block(addresses: Any, block: int, bias: int, n: int, m: int, like: Pointer) -> tuple[Pointer, Pointer, Pointer]:
    """Where a block's skew, log_damping and drive start. The last counts a row for b_0, whether or not there is one."""
    return (
        skip(pointer_at(addresses[0], like), block * (m + 1) * (n * (n - 1) // 2)),
        skip(pointer_at(addresses[1], like), block * (m + 1) * n),
        skip(pointer_at(addresses[2], like), (block * (2 * m + bias) + bias - 1) * n),
    )


@bare_routine
def _fill_table(table: Pointer, own: Any, gains: Any, block: int, sizes: Any, n: int, m: int) -> None:
    """One lane of the table that `cayley` reads."""
    coupling, damping, damping_gain, damping_limit, drive_gain, reading_limit, _ = gains
    skew, log_damping, drive = _of_block(own, block, sizes[3], n, m, table)
    pairs, used, row, e = n * (n - 1) // 2, sizes[2] - block * n, (m + 1) * LANES, 0
    for i in range(n):
        for j in range(i + 1, n):
            table[e * row] = skew[e] if j < used else 0
            for a in range(1, m + 1):
                table[e * row + a * LANES] = coupling * skew[a * pairs + e] if j < used else 0
            e += 1
    root_of_rate = math.sqrt(pointer_at(own[3], table)[block])
    for j in range(n):
        d, b, r = skip(table, (e + j) * row), skip(table, (e + n + j) * row), skip(table, (e + 2 * n + j) * row)
        growth = math.exp(-damping_gain / 2 * _clipped(log_damping[j], damping_limit))  # of the targets
        r[0], growth = damping * root_of_rate / (growth * growth), growth if j < used else 0
        d[0], b[0] = 0, growth * drive_gain * drive[j] if sizes[3] else 0
        for a in range(1, m + 1):
            d[a * LANES], reading = log_damping[a * n + j], drive[(m + a) * n + j]
            b[a * LANES] = growth * (drive_gain * drive[a * n + j] + (a == j + 1))
            r[a * LANES] = reading_limit * reading / (reading_limit + abs(reading))


@bare_routine
def _add_gradients(
    grads: Any, sums: Pointer, table: Pointer, own: Any, gains: Any, block: int, sizes: Any, n: int, m: int
) -> None:
    """The adjoint of `_fill_table`."""
    coupling, _, damping_gain, damping_limit, drive_gain, reading_limit, _ = gains
    skew, log_damping, drive = _of_block(grads, block, sizes[3], n, m, table)
    pairs, used, row, e = n * (n - 1) // 2, sizes[2] - block * n, (m + 1) * LANES, 0
    for i in range(n):
        for j in range(i + 1, n):
            for a in range(m + 1 if j < used else 0):
                skew[a * pairs + e] += (coupling if a else 1) * sums[e * row + a * LANES]
            e += 1
    for j in range(n):
        d, b, r = (e + j) * row, (e + n + j) * row, (e + 2 * n + j) * row
        given, by_log = _of_block(own, block, sizes[3], n, m, table)[1][j], table[r] * sums[r]
        growth = math.exp(-damping_gain / 2 * _clipped(given, damping_limit))
        for a in range(1 - sizes[3], m + 1 if j < used else 0):
            drive[a * n + j] += growth * drive_gain * sums[b + a * LANES]
            by_log -= table[b + a * LANES] * sums[b + a * LANES] / 2
        log_damping[j] += damping_gain * by_log if abs(given) < damping_limit else 0
        for a in range(1, m + 1):
            log_damping[a * n + j] += sums[d + a * LANES]
            drive[(m + a) * n + j] += (1 - abs(table[r + a * LANES]) / reading_limit) ** 2 * sums[r + a * LANES]


@bare_routine
def _copy_states(lanes: Pointer, address: int, first: int, sizes: Any, like: Any, outwards: bool) -> None:
    """Between a group's lanes and a tensor (runs, width), which is zeros if its address is. Spare lanes get zeros."""
    runs, width, n, count = sizes[0], sizes[2], len(like), -(-sizes[2] // len(like))
    if address and width == count * n and first + LANES <= runs * count:  # eight whole blocks, one after another
        rows = skip(pointer_at(address, lanes), first * n)
        if outwards:
            store_rows(rows, n, LANES, load_block(lanes, like))
        else:
            store_block(lanes, load_rows(rows, n, LANES, like))
        return
    run, block = divmod(first, count)
    for lane in range(LANES):
        values, used = skip(pointer_at(address, lanes), run * width + block * n), width - block * n if run < runs else 0
        for j in range(n):
            if not outwards:
                lanes[j * LANES + lane] = values[j] if j < used and address else 0
            elif j < used:
                values[j] = lanes[j * LANES + lane]
        run, block = (run, block + 1) if block + 1 < count else (run + 1, 0)


@bare_routine
def _take_inputs(
    inputs: Pointer, v: Pointer, gate: Pointer, first: int, items: int, steps: Pointer, limit: float, like: Any
) -> None:
    """Set (τ, u) in each lane, and beside the lanes' `steps` put the derivative of τ in the gate."""
    for lane in range(LANES):
        item = min(first + lane, items - 1)
        half = _clipped(gate[item], limit) / 2
        root = math.sqrt(1 + half * half)
        inputs[lane] = steps[lane] * (root + half)
        steps[LANES + lane] = inputs[lane] / (2 * root) if abs(gate[item]) < limit else 0
    m = len(like)
    store_block(skip(inputs, LANES), load_rows(skip(v, first * m), m, min(LANES, items - first), like))


@bare_helper
def _start_groups(
    first: int, own: Any, gains: Any, sizes: Any, dt: float, room: Pointer, likes: Any
) -> tuple[Any, ...]:
    """Load the weights of the group from item `first` on. Gives the table, and room for the rest of a step."""
    n, m, count, rows = len(likes[0]), len(likes[1]), _count(sizes, likes), entry_count(likes[0]) + len(likes[0])
    steps = skip(room, rows * (m + 1) * LANES)
    for lane in range(LANES):
        block = (first + lane) % count
        steps[lane] = dt * math.sqrt(pointer_at(own[3], room)[block])
        if first + lane < sizes[0] * count:
            _fill_table(skip(room, lane), own, gains, block, sizes, n, m)
    x = skip(steps, 2 * LANES)
    return room, steps, x, skip(x, n * LANES), skip(x, (n + m + 1) * LANES)


@bare_helper
def _period(count: int) -> int:
    """After so many items, a group's lanes hold the same blocks again."""
    return count * LANES // math.gcd(count, LANES)


@bare_kernel
def forward(linears: Any, own: Any, data: Any, sizes: Any, gains: Any, dt: float, scratch: Array, likes: Any) -> None:
    """`linears` has the addresses of x, the two weights and the two biases; `data` of v, the gate, h, y and the new h.

    With no features, v and the gate are given. Otherwise they are computed, in `scratch` if their addresses are zero.
    """
    m, count, room = len(likes[1]), _count(sizes, likes), pointer(scratch)
    runs, features, _, bias = sizes
    items, mode = runs * count, flush_subnormals()
    v = pointer_at(data[0], room) if data[0] else skip(room, len(scratch) - items * (m + 1))
    gate = pointer_at(data[1], room) if data[1] else skip(v, items * m)
    for which in range(2 if features else 0):
        rows = count if which else count * m
        for run in range(runs):
            out, x = skip(gate if which else v, run * rows), skip(pointer_at(linears[0], room), run * features)
            rows_times_vector(out, pointer_at(linears[1 + which], room), x, rows, features, 1.0)
            for i in range(rows if bias else 0):
                out[i] += pointer_at(linears[3 + which], room)[i]
    for start in range(0, min(items, _period(count)), LANES):
        table, steps, state, inputs, M = _start_groups(start, own, gains, sizes, dt, room, likes)
        for first in range(start, items, _period(count)):
            _copy_states(state, data[2], first, sizes, likes[0], False)
            _take_inputs(inputs, v, gate, first, items, steps, gains[6], likes[1])
            cayley.advance(state, state, inputs, table, M, likes)
            _copy_states(state, data[3], first, sizes, likes[0], True)
            _copy_states(state, data[4], first, sizes, likes[0], True)
    restore_subnormals(mode)


@bare_kernel
def backward(own: Any, data: Any, grads: Any, sizes: Any, gains: Any, dt: float, scratch: Array, likes: Any) -> None:
    """`data` has the addresses of v, the gate, h and the new state's gradient.

    `grads` has those of the gradients in skew, log_damping and drive, which are added to, and in v, the gate and h.
    """
    n, m, count, room = len(likes[0]), len(likes[1]), _count(sizes, likes), pointer(scratch)
    items, rows, mode = sizes[0] * count, pair_count(likes[0]) + 3 * n, flush_subnormals()
    for start in range(0, min(items, _period(count)), LANES):
        table, steps, state, inputs, M = _start_groups(start, own, gains, sizes, dt, room, likes)
        adjoint = skip(M, (rows + m) * LANES)
        by_inputs, G, sums = (
            skip(adjoint, n * LANES),
            skip(adjoint, (n + m + 1) * LANES),
            skip(adjoint, (rows + m + 1) * LANES),
        )
        streams.clear(sums, rows * (m + 1))
        for first in range(start, items, _period(count)):
            _copy_states(state, data[2], first, sizes, likes[0], False)
            _copy_states(adjoint, data[3], first, sizes, likes[0], False)
            _take_inputs(
                inputs, pointer_at(data[0], room), pointer_at(data[1], room), first, items, steps, gains[6], likes[1]
            )
            cayley.pull_back((by_inputs, adjoint, G, sums), state, inputs, table, M, likes)
            _copy_states(adjoint, grads[5], first, sizes, likes[0], True)
            for lane in range(min(LANES, items - first)):
                pointer_at(grads[4], room)[first + lane] = by_inputs[lane] * steps[LANES + lane]
                for a in range(m):
                    pointer_at(grads[3], room)[(first + lane) * m + a] = by_inputs[(a + 1) * LANES + lane]
        for lane in range(min(LANES, items - start)):
            _add_gradients(grads, skip(sums, lane), skip(table, lane), own, gains, (start + lane) % count, sizes, n, m)
    restore_subnormals(mode)


@cache
def _likes_and_room(n: int, m: int) -> tuple[Any, int]:
    rows = n * (n - 1) // 2 + 3 * n
    return ((0,) * n, (0,) * m), LANES * (2 * rows * (m + 2) + n + 3 * m + 4)


def launch(is_forward: bool, n: int, m: int, more: int, is_double: bool, *arguments: Any) -> None:
    """Call a kernel with its scratch memory, and so many `more` numbers. The caller vouches for every address."""
    likes, room = _likes_and_room(n, m)
    (forward if is_forward else backward)(*arguments, np.empty(room + more, "d" if is_double else "f"), likes)
