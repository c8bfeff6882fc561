"""The operators once more, for export: in standard operators alone, with loops that stay loops in the graph.

A twin's Python loops would fix the length, and it reads values on the host. Each function here takes the arguments of
the operator of its name. A loop's body may use no tensor but its arguments, so each is handed its constants.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.kernels import cayley, path_twins
from sigbilinear.kernels.block_twins import block_generators
from sigbilinear.kernels.reference import increments, series_length
from sigbilinear.kernels.signals import runge_kutta_step, substeps, vector_field

_SERIES_REACH = 2.0  # the largest norm for which a series is summed


def _own(tensor: Tensor) -> Tensor:
    """A loop wants its results in one layout, and none of them a view of another tensor."""
    return tensor.clone(memory_format=torch.contiguous_format)


def _scan(
    step: Callable[..., Tensor], state: Tensor, streams: list[Tensor], constants: list[Tensor], readout: Tensor | None
) -> tuple[Tensor, Tensor]:
    """x ← step(x, *items, *constants) along the streams' first axis. Gives the outputs of every x, and the last."""

    def body(*args: Tensor) -> list[Tensor]:
        x = step(*(args if readout is None else args[:-1]))
        return [_own(x), _own(x) if readout is None else x @ args[-1].T]

    given = [state], streams, constants if readout is None else [*constants, readout]
    start, items, rest = ([_own(part.detach()) for part in group] for group in given)
    last, outputs = torch.ops.higher_order.scan(body, start, items, tuple(rest))
    return outputs, last


def _by_run(
    step: Callable[..., Tensor], state: Tensor, streams: list[Tensor], constants: list[Tensor], readout: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`_scan` for streams and outputs (B, L, ...)."""
    outputs, last = _scan(step, state, [stream.transpose(0, 1) for stream in streams], constants, readout)
    return outputs.transpose(0, 1).contiguous(), last


def _repeat(change: Callable[..., Tensor], x: Tensor, counts: Tensor, *constants: Tensor) -> Tensor:
    """x ← change(x, *constants), as often in each run as `counts` says. That broadcasts to x, and NaN is never."""

    def is_due(done: Tensor, x: Tensor, counts: Tensor, *constants: Tensor) -> Tensor:
        return (done < counts).any()

    def body(done: Tensor, x: Tensor, counts: Tensor, *constants: Tensor) -> tuple[Tensor, Tensor]:
        return done + 1, _own(torch.where(done < counts, change(x, *constants), x))

    return torch.ops.higher_order.while_loop(is_due, body, (x.new_zeros(()), _own(x)), (counts, *constants))[1]


def _change(product: Callable[[Tensor], Tensor], x: Tensor, terms: int) -> Tensor:
    """(exp(M) − I) x by Horner's rule, where `product` multiplies by M."""
    total = x
    for j in range(terms, 1, -1):
        total = x + product(total) / j
    return product(total)


def _exponential_times(M: Tensor, x: Tensor) -> Tensor:
    """exp(M) x: by the series where M is small, and otherwise by scaling and squaring."""
    terms, x = series_length(_SERIES_REACH, torch.finfo(M.dtype).eps / 2), x.unsqueeze(-1)
    norms = M.abs().sum(-2, keepdim=True).amax(-1, keepdim=True)
    is_long = (norms > _SERIES_REACH) & (norms < math.inf)
    halvings = (torch.where(is_long, norms / _SERIES_REACH, 1.0).log() / math.log(2)).ceil()

    def by_squaring(_: Tensor, M: Tensor, x: Tensor, halvings: Tensor) -> Tensor:
        # E = exp(M) − I keeps the slow modes of a stiff system, which I + E would round away.
        E = _change((M * 0.5**halvings).matmul, torch.eye(M.shape[-1], dtype=M.dtype, device=M.device), terms)
        return _repeat(lambda E: 2 * E + E @ E, E, halvings) @ x

    # A loop of one round stands for a branch: torch cannot export a `cond` inside a `scan` to ONNX beside a loop.
    change = _repeat(by_squaring, _change(M.matmul, x, terms), is_long.to(M.dtype), M, x, halvings)
    return (x + change).squeeze(-1)


def signature_of_increments(w: Tensor, state: Tensor, readout: Tensor | None, depth: int) -> tuple[Tensor, Tensor]:
    sizes = [int(w.shape[-1]) ** level for level in range(depth + 1)]

    def step(x: Tensor, w: Tensor) -> Tensor:
        before = x.split(sizes, dim=-1)
        after = [before[0]]
        for level in range(1, depth + 1):
            horner = before[0]
            for lower in range(level):
                horner = (horner.unsqueeze(-1) * (w / (level - lower)).unsqueeze(-2)).flatten(-2) + before[lower + 1]
            after.append(horner)
        return torch.cat(after, dim=-1)

    return _by_run(step, state, [w], [], readout)


def signature(u: Tensor, dt: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return signature_of_increments(increments(u, dt), *rest)


def time_free_signature(u: Tensor, dt: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return signature_of_increments(dt.unsqueeze(-1) * u, *rest)


def path_signature(*arguments: Any) -> Tensor:
    return path_twins.of_path(signature_of_increments, *arguments)


def rollout(
    u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, A: Tensor, euler: bool
) -> tuple[Tensor, Tensor]:
    def step(x: Tensor, w: Tensor, A: Tensor) -> Tensor:
        M = (w @ A.flatten(1)).unflatten(-1, A.shape[1:])
        return x + (M @ x.unsqueeze(-1)).squeeze(-1) if euler else _exponential_times(M, x)

    return _by_run(step, state, [increments(u, dt)], [A], readout)


def sparse_rollout(u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, *system: Any) -> tuple[Tensor, Tensor]:
    values, index, rate, degree, euler = system
    terms = 1 if euler else degree + series_length(_SERIES_REACH if rate else 0.0, torch.finfo(u.dtype).eps)
    counts = substeps(dt, _SERIES_REACH / rate if rate else 1.0, euler or not rate).unsqueeze(-1)

    def substep(x: Tensor, entries: Tensor, row: Tensor, column: Tensor) -> Tensor:
        def product(x: Tensor) -> Tensor:
            return torch.zeros_like(x).scatter_add(1, row.expand_as(entries), entries * x.index_select(1, column))

        return x + _change(product, x, terms)

    def step(x: Tensor, w: Tensor, count: Tensor, values: Tensor, letter: Tensor, *places: Tensor) -> Tensor:
        return _repeat(substep, x + 0 * count, count, (w / count).index_select(1, letter) * values, *places)

    return _by_run(step, state, [increments(u, dt), counts], [values, *index.unbind()], readout)


def feedback(u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, *system: Any) -> tuple[Tensor, Tensor]:
    A, K, rectifying, max_step, euler = system

    def substep(x: Tensor, u: Tensor, h: Tensor, A: Tensor, K: Tensor) -> Tensor:
        return runge_kutta_step(x, u, h, A, K, rectifying)

    def step(x: Tensor, u: Tensor, dt: Tensor, count: Tensor, A: Tensor, K: Tensor) -> Tensor:
        if euler:
            return x + dt * vector_field(x, u, A, K, rectifying)
        return _repeat(substep, x + 0 * count, count, u, dt / count, A, K)  # a count of NaN spoils the state

    return _by_run(step, state, [u, dt.unsqueeze(-1), substeps(dt, max_step, euler).unsqueeze(-1)], [A, K], readout)


def _with_resets(
    step: Callable[..., Tensor], state: Tensor, streams: list[Tensor], constants: list[Tensor], reset: Tensor | None
) -> tuple[Tensor, Tensor]:
    if reset is None:
        return _scan(step, state, streams, constants, None)

    def anew(x: Tensor, marks: Tensor, *rest: Tensor) -> Tensor:
        return step(x.masked_fill(marks[:, None, None], 0), *rest)

    return _scan(anew, state, [reset, *streams], constants, None)


def blocks(
    u: Tensor, dt: Tensor, state: Tensor, skew: Tensor, damping: Tensor, drive: Tensor, reset: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    def step(x: Tensor, w: Tensor, A: Tensor) -> Tensor:
        return _exponential_times((w[..., None, None] * A).sum(2), pad(x, (1, 0), value=1.0))[..., 1:]

    return _with_resets(step, state, [increments(u, dt)], [block_generators(skew, damping, drive)], reset)


def cayley_blocks(u: Tensor, dt: Tensor, state: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return _with_resets(cayley.step, state, [u, dt], list(rest[:-1]), rest[-1])


OPERATORS = (
    signature,
    time_free_signature,
    path_signature,
    rollout,
    sparse_rollout,
    feedback,
    blocks,
    cayley_blocks,
)
