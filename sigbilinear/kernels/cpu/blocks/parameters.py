"""The table of a block with feedback from its parameters, and their gradients from the table's.

This is `block_forms.WithFeedback` once more, without its tens of torch calls, which take longer than a thousand steps
of a small layer.
"""

import math
from typing import NamedTuple

from sigbilinear.kernels.block_forms import DAMPING_GAIN, WithFeedback
from sigbilinear.kernels.cpu.jit import bare_helper, bare_routine
from sigbilinear.kernels.cpu.simd import Pointer, pointer_at, skip

# Numba reads constants from a module, but not from a class.
_COUPLING = WithFeedback.COUPLING
_DAMPING = WithFeedback.DAMPING
_DRIVE = WithFeedback.DRIVE
_GATE_LIMIT = WithFeedback.GATE_LIMIT
_LOG_DAMPING_LIMIT = WithFeedback.LOG_DAMPING_LIMIT
_READING_LIMIT = WithFeedback.READING_LIMIT


class Block(NamedTuple):
    """One block's part of the parameters, or of their gradients. `drive` counts a row for b_0 even without one."""

    skew: Pointer
    log_damping: Pointer
    drive: Pointer
    used: int  # its states that lie within the layer's width
    has_bias: bool


@bare_helper
def _clipped(value: float, limit: float) -> float:
    return math.copysign(limit, value) if abs(value) > limit else value


@bare_helper
def _growth(log_damping: float) -> float:
    """The factor of a state's targets."""
    return math.exp(-DAMPING_GAIN / 2 * _clipped(log_damping, _LOG_DAMPING_LIMIT))


@bare_helper
def step_factor(gate: float) -> float:
    half = _clipped(gate, _GATE_LIMIT) / 2
    return math.sqrt(1 + half * half) + half


@bare_helper
def step_growth(gate: float) -> float:
    """The derivative of the logarithm of `step_factor`."""
    return 1 / math.sqrt(4 + gate * gate) if abs(gate) < _GATE_LIMIT else 0.0


@bare_helper
def block_at(addresses: tuple, number: int, n: int, m: int, width: int, has_bias: bool, like: Pointer) -> Block:
    """`addresses` are those of the whole layer's skew, log_damping and drive."""
    skew, log_damping, drive = addresses
    return Block(
        skip(pointer_at(skew, like), number * (m + 1) * (n * (n - 1) // 2)),
        skip(pointer_at(log_damping, like), number * (m + 1) * n),
        skip(pointer_at(drive, like), (number * (2 * m + has_bias) + has_bias - 1) * n),
        width - number * n,
        has_bias,
    )


@bare_routine
def fill_table(table: Pointer, block: Block, rate: float, n: int, m: int) -> None:
    """The table that `cayley` reads."""
    pairs, row, e = n * (n - 1) // 2, m + 1, 0
    for i in range(n):
        for j in range(i + 1, n):
            table[e * row] = block.skew[e] if j < block.used else 0
            for a in range(1, m + 1):
                table[e * row + a] = _COUPLING * block.skew[a * pairs + e] if j < block.used else 0
            e += 1
    for j in range(n):
        d, b, r = skip(table, (e + j) * row), skip(table, (e + n + j) * row), skip(table, (e + 2 * n + j) * row)
        growth = _growth(block.log_damping[j])
        r[0] = _DAMPING * math.sqrt(rate) / (growth * growth)
        growth = growth if j < block.used else 0
        d[0] = 0
        b[0] = growth * _DRIVE * block.drive[j] if block.has_bias else 0
        for a in range(1, m + 1):
            d[a] = block.log_damping[a * n + j]
            b[a] = growth * (_DRIVE * block.drive[a * n + j] + (a == j + 1))
            reading = block.drive[(m + a) * n + j]
            r[a] = _READING_LIMIT * reading / (_READING_LIMIT + abs(reading))


@bare_routine
def through_table(grads: Block, sums: Pointer, table: Pointer, block: Block, n: int, m: int) -> None:
    """The adjoint of `fill_table`: set `grads` from `sums`, the gradient in the table."""
    pairs, row, e = n * (n - 1) // 2, m + 1, 0
    for i in range(n):
        for j in range(i + 1, n):
            for a in range(m + 1):
                grads.skew[a * pairs + e] = (_COUPLING if a else 1) * sums[e * row + a] if j < block.used else 0
            e += 1
    for j in range(n):
        d, b, r = (e + j) * row, (e + n + j) * row, (e + 2 * n + j) * row
        growth = _growth(block.log_damping[j]) if j < block.used else 0
        by_log = table[r] * sums[r]
        for a in range(1 - block.has_bias, m + 1):
            grads.drive[a * n + j] = growth * _DRIVE * sums[b + a]
            by_log -= table[b + a] * sums[b + a] / 2
        grads.log_damping[j] = DAMPING_GAIN * by_log if abs(block.log_damping[j]) < _LOG_DAMPING_LIMIT else 0
        for a in range(1, m + 1):
            grads.log_damping[a * n + j] = sums[d + a]
            grads.drive[(m + a) * n + j] = (1 - abs(table[r + a]) / _READING_LIMIT) ** 2 * sums[r + a]
