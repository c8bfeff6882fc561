"""The problem that `sweeps` solves, posed from a layer's input and parameters on the tensors' own memory; and back.

Tuples come unnamed, which Numba is quicker to recognise, and get their names here.
"""

import math
from typing import NamedTuple

from sigbilinear.kernels.block_forms import Sizes
from sigbilinear.kernels.cpu.blocks import parameters
from sigbilinear.kernels.cpu.blocks.parameters import Block
from sigbilinear.kernels.cpu.jit import bare_helper, bare_kernel, bare_routine
from sigbilinear.kernels.cpu.simd import Array, Pointer, address_of, carved, pointer, pointer_at, skip
from sigbilinear.kernels.cpu.streams import rows_times_vector


class Given(NamedTuple):
    """The addresses of what a layer is given, all contiguous. Zero stands for what is absent."""

    x: int
    hx: int
    dt: int  # (length, runs)
    reset: int  # likewise, with 1 for a mark
    v: int  # the two projections of x, if the caller has computed them
    gate: int
    skew: int
    log_damping: int
    drive: int
    rate: int
    projection_weight: int
    gate_weight: int
    projection_bias: int = 0
    gate_bias: int = 0


class Shared(NamedTuple):
    """Room for the problem, as addresses or as their sizes in vectors."""

    table: Pointer
    state: Pointer
    steps: Pointer
    marks: Pointer
    v: Pointer
    gate: Pointer


@bare_routine
def _linear(out: Pointer, weight: int, bias: int, x: int, outputs: int, sizes: Sizes) -> None:
    """What `nn.Linear` gives."""
    for row in range(sizes.length * sizes.runs):
        own, features = skip(out, row * outputs), skip(pointer_at(x, out), row * sizes.features)
        rows_times_vector(own, pointer_at(weight, out), features, outputs, sizes.features, 1.0)
        for i in range(outputs if bias else 0):
            own[i] += pointer_at(bias, out)[i]


@bare_helper
def _either(address: int, otherwise: Pointer) -> Pointer:
    return pointer_at(address, otherwise) if address else otherwise


@bare_helper
def _block(addresses: tuple, number: int, given: Given, sizes: Sizes, like: Pointer) -> Block:
    return parameters.block_at(addresses, number, sizes.size, sizes.inputs, sizes.width, given.gate_bias != 0, like)


@bare_kernel
def pose(addresses: tuple, numbers: tuple, room: tuple, entries: int, dt: float) -> tuple:
    """The addresses of `sweeps.Problem`. `entries` are those of a block's table, and `dt` is a factor of every step."""
    given, sizes, shared = Given(*addresses), Sizes(*numbers), Shared(*carved(room, 0))
    like, blocks = shared.table, sizes.blocks
    if not given.v:
        _linear(shared.v, given.projection_weight, given.projection_bias, given.x, blocks * sizes.inputs, sizes)
        _linear(shared.gate, given.gate_weight, given.gate_bias, given.x, blocks, sizes)
    gate = _either(given.gate, shared.gate)
    for item in range(sizes.length * sizes.runs * blocks):  # on its own, so that the compiler vectorises it
        shared.steps[item] = parameters.step_factor(gate[item])
    for number in range(blocks):
        block = _block((given.skew, given.log_damping, given.drive), number, given, sizes, like)
        rate = pointer_at(given.rate, like)[number]
        parameters.fill_table(skip(shared.table, number * entries), block, rate, sizes.size, sizes.inputs)
        scale = dt * math.sqrt(rate)
        for row in range(sizes.length * sizes.runs):
            item = row * blocks + number
            shared.steps[item] *= scale * pointer_at(given.dt, like)[row] if given.dt else scale
            if given.reset:
                shared.marks[item] = pointer_at(given.reset, like)[row]
    state, whole = given.hx, blocks * sizes.size
    if not state or whole != sizes.width:  # the last block's spare states are zero
        state = address_of(shared.state)
        for run in range(sizes.runs):
            for i in range(whole):
                is_given = given.hx != 0 and i < sizes.width
                shared.state[run * whole + i] = pointer_at(given.hx, like)[run * sizes.width + i] if is_given else 0
    marks = address_of(shared.marks) if given.reset else 0
    return address_of(_either(given.v, shared.v)), address_of(shared.steps), state, marks, address_of(shared.table)


@bare_kernel
def pull_back(addresses: tuple, numbers: tuple, room: tuple, by_tables: Array, by_steps: int, wanted: tuple) -> None:
    """The adjoint of `pose`. The gradient in the step lengths is replaced by that in the gate.

    `wanted` are the addresses for those in skew, log_damping and drive.
    """
    given, sizes, shared = Given(*addresses), Sizes(*numbers), Shared(*carved(room, 0))
    sums, entries = pointer(by_tables), by_tables[0].size
    for number in range(sizes.blocks):
        block = _block((given.skew, given.log_damping, given.drive), number, given, sizes, sums)
        grads, table = _block(wanted, number, given, sizes, sums), skip(shared.table, number * entries)
        parameters.through_table(grads, skip(sums, number * entries), table, block, sizes.size, sizes.inputs)
    gate, by_gate = _either(given.gate, shared.gate), pointer_at(by_steps, sums)
    for item in range(sizes.length * sizes.runs * sizes.blocks):
        by_gate[item] *= shared.steps[item] * parameters.step_growth(gate[item])
